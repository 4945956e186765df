"""Estimation of coil maps and noise from the calibration region in the middle of k-space.

The region's small windows, taken over all coils, span only a subspace. The maps are the vectors
that the projection onto it leaves unchanged at each pixel: ESPIRiT, by Uecker et al. (2014). What
lies outside the subspace is noise.
"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from l0torch.batch import eigenpairs, eigenvalues, on_capable_device, per_image, ratio
from l0torch.operators.fourier import outermost
from l0torch.tracing import can_read

_MOST_CALIBRATION, LEAST_CALIBRATION, _WINDOW = 32, 6, 6
_WINDOW_OF_ONE_COIL = 13
"""With one coil only the air around the object shows the noise, and that takes wide windows."""
_MAP_SIDE = 72
"""Maps are smooth, so they are found on a coarse grid."""
_WEAKEST, _ABOVE_NOISE = 4e-4, 8.0
_SQUARINGS, _LEAST_ROWS = 5, 12
_EDGE_OF_SUPPORT = 0.7, 0.85
_FOLDED, _LEAST_FOLDED_AREA = 0.97, 0.02
"""An image folds over if its second eigenvalue exceeds the first number on this fraction of it."""


def centred_fft(x: Tensor, inverse: bool = False) -> Tensor:
    """Return the orthonormal 2-D FFT or its inverse, with both origins at the middle pixel."""
    transform = torch.fft.ifft2 if inverse else torch.fft.fft2
    shifted: Tensor = torch.fft.fftshift(
        transform(torch.fft.ifftshift(x, (-2, -1)), norm="ortho"), (-2, -1)
    )
    return shifted


def calibration_size(mask: Tensor) -> tuple[int, int]:
    """Return the size of the largest fully sampled block about the middle of k-space."""
    size, most = [1, 1], [min(n, _MOST_CALIBRATION) for n in mask.shape[-2:]]
    if not can_read(mask):
        return min(most[0], 16), min(most[1], 16)
    known, is_growing = (mask != 0).reshape(-1, *mask.shape[-2:]).all(0).cpu(), True
    while is_growing:
        is_growing = False
        for axis in (0, 1):
            grown = [n + (a == axis) for a, n in enumerate(size)]
            if grown[axis] <= most[axis] and middle_of(known, grown).all():
                size, is_growing = grown, True
    return size[0], size[1]


def middle_of(x: Tensor, size: tuple[int, int] | list[int]) -> Tensor:
    """Return a view of the block of this size about the middle pixel."""
    top, left = (n // 2 - m // 2 for n, m in zip(x.shape[-2:], size, strict=True))
    return x[..., top : top + size[0], left : left + size[1]]


def coarse_image(middle: Tensor, size: tuple[int, ...]) -> Tensor:
    """Return the low-resolution image of a block of k-space, tapered so that it does not ring."""
    tapers = (
        torch.hann_window(n + 2, False, device=middle.device)[1:-1] for n in middle.shape[-2:]
    )
    return centred_fft(_padded(middle * torch.outer(*tapers).sqrt(), size), inverse=True)


def noise_far_out(y: Tensor) -> Tensor:
    """Estimate the noise from the outermost samples of Cartesian k-space."""
    y = torch.fft.ifftshift(y, (-2, -1))
    far = outermost(y)
    count = far.flatten(2).sum(2).amax(1, keepdim=True).clamp(min=1)
    return noise_among((y * far).flatten(2), count)


def noise_among(samples: Tensor, count: Tensor | int) -> Tensor:
    """Estimate the noise in ``count`` samples ``(B, C, n)`` that hold little signal.

    Only the weaker principal components of the coils are used, since they see least of the object.
    """
    powers = eigenvalues(samples @ samples.mH).relu() / (2 * count)
    return powers[:, : (powers.shape[1] + 1) // 2].mean(1).sqrt()


def noise_beside_object(y: Tensor) -> Tensor:
    """Estimate the noise from the air beside the object; return ∞ if too few rows are whole.

    Fully sampled rows of k-space can be transformed along their length, and then show the air.
    """
    is_whole = (y != 0).all(3, keepdim=True)
    count = is_whole.sum((1, 2, 3))
    energies = (torch.fft.ifft(y, norm="ortho") * is_whole).abs().square().sum((1, 2))
    quiet = energies.sort(1).values[:, y.shape[3] // 25, None]
    is_air = energies <= quiet * (1 + 4 / count.clamp(min=1).sqrt()[:, None])
    noise = ((energies * is_air).sum(1) / (2 * is_air.sum(1) * count.clamp(min=1))).sqrt()
    return noise.masked_fill(count < _LEAST_ROWS, math.inf)


def noise_floor(middle: Tensor) -> Tensor:
    """Estimate the noise of each real or imaginary part from a region ``(B, C, h, w)``.

    The small eigenvalues of its windows' covariance follow the Marchenko-Pastur law.
    """
    side = max(_WINDOW, round(_WINDOW_OF_ONE_COIL / math.sqrt(middle.shape[1])))
    windows = _windows(middle, min(side, min(middle.shape[2:]) * 3 // 7))
    # The middle is far brighter than the noise, and squares lose half the digits.
    windows = on_capable_device(windows).to(torch.complex128)
    count, longer = sorted(windows.shape[1:])
    gram = windows @ windows.mH if windows.shape[1] == count else windows.mH @ windows
    powers = eigenvalues(gram).relu().to(middle.real)
    ranks = torch.arange(1, count + 1, device=powers.device)
    freedom = longer - count + ranks
    means = powers.cumsum(1) / ranks / freedom
    by_range = (powers - powers[:, :1]) / (4 * (ranks * freedom).sqrt())
    last = ((by_range < 1.15 * means) * (ranks - 1)).amax(1, keepdim=True)
    return (means.gather(1, last.clamp(min=count // 6))[:, 0] / 2).sqrt()


def coil_maps(middle: Tensor, size: tuple[int, ...], noise: Tensor, sets: int | str) -> Tensor:
    """Return maps ``(B, C, *size)`` whose squares sum to 1, fading to 0 away from the signal.

    Two sets are ``(B, 2, C, *size)``. With ``"auto"`` there are two if any image folds over.
    """
    coils, side = middle.shape[1], min(_WINDOW, min(middle.shape[2:]) // 2)
    windows = _windows(middle, side)
    powers, vectors = eigenpairs(windows @ windows.mH)
    of_noise = 2 * noise[:, None] ** 2 * sum(math.sqrt(n) for n in windows.shape[1:]) ** 2
    least = (_ABOVE_NOISE * of_noise).clamp(
        1e-3 * _WEAKEST * powers[:, -1:], _WEAKEST * powers[:, -1:]
    )
    vectors = vectors * (powers > least)[:, None]
    projector = (vectors @ vectors.mH).view(-1, coils, side, side, coils, side, side)
    kernel = middle.new_zeros(len(middle), coils, coils, 2 * side - 1, 2 * side - 1)
    for i in range(side):
        for j in range(side):
            lags = ..., slice(side - 1 - i, 2 * side - 1 - i), slice(side - 1 - j, 2 * side - 1 - j)
            kernel[lags] += projector[..., i, j].permute(0, 1, 4, 2, 3)
    grid = tuple(max(min(n, _MAP_SIDE), 2 * side - 1) for n in size)
    scale = math.sqrt(math.prod(grid)) / side**2
    at_pixels = centred_fft(_padded(kernel, grid), inverse=True) * scale
    matrices, samples = at_pixels.permute(0, 3, 4, 1, 2), middle.flatten(2)
    components = eigenpairs(samples @ samples.mH)[1][:, None, None]
    vectors, values = _leading(matrices, components[..., -1:])
    first, fade = _as_maps(vectors, values, size)
    if sets == 1 or (sets == "auto" and not can_read(middle)):
        return first * fade
    others, next_values = _leading(matrices - values * vectors @ vectors.mH, components[..., -2:-1])
    folded, inside = ((each.real > _FOLDED).flatten(1).sum(1) for each in (next_values, values))
    is_folded = (folded > _LEAST_FOLDED_AREA * inside) | (sets == 2)
    if sets == "auto" and not is_folded.any():
        return first * fade
    second, next_fade = _as_maps(others, next_values * per_image(is_folded, next_values), size)
    second = second - first * (first.conj() * second).sum(1, keepdim=True)
    return torch.stack([first * fade, second * next_fade], 1)


def _as_maps(vectors: Tensor, values: Tensor, size: tuple[int, ...]) -> tuple[Tensor, Tensor]:
    """Enlarge eigenvectors to maps of length 1, and their eigenvalues to a weight from 0 to 1."""
    maps, values = (_resampled(each[..., 0].movedim(-1, 1), size) for each in (vectors, values))
    low, high = _EDGE_OF_SUPPORT
    unit = ratio(maps, torch.linalg.vector_norm(maps, dim=1, keepdim=True))
    return unit, ((values.real - low) / (high - low)).clamp(0, 1)


def _leading(matrices: Tensor, reference: Tensor) -> tuple[Tensor, Tensor]:
    """Return each pixel's leading eigenvector, in phase with ``reference``, and its eigenvalue."""
    raised = matrices
    for _ in range(_SQUARINGS):
        raised = raised @ raised
        raised = raised / (torch.linalg.matrix_norm(raised, keepdim=True) + 1e-30)
    vectors = raised @ reference
    vectors = vectors / (torch.linalg.matrix_norm(vectors, keepdim=True) + 1e-30)
    return vectors, vectors.mH @ matrices @ vectors


def _resampled(x: Tensor, size: tuple[int, ...]) -> Tensor:
    """Resample linearly and periodically, keeping the middle pixels of both grids together."""
    for axis, length in zip((-2, -1), size, strict=True):
        coarse = x.shape[axis]
        offsets = torch.arange(length, device=x.device) - length // 2
        places = offsets * (coarse / length) + coarse // 2
        near, far = (x.index_select(axis, (places.floor().long() + n) % coarse) for n in (0, 1))
        x = near + (far - near) * (places % 1).view(-1, *[1] * (-1 - axis))
    return x


def _windows(middle: Tensor, side: int) -> Tensor:
    """Return the calibration matrix, ``(B, C·side², places)``."""
    windows = middle.unfold(2, side, 1).unfold(3, side, 1)
    return windows.permute(0, 1, 4, 5, 2, 3).flatten(1, 3).flatten(2)


def _padded(x: Tensor, size: tuple[int, ...]) -> Tensor:
    margins = []
    for length, own in zip(size[::-1], x.shape[:-3:-1], strict=True):
        before = length // 2 - own // 2
        margins += [before, length - own - before]
    return F.pad(x, margins)
