"""Point-spread functions. Each sums to 1 and is centred at ``(h // 2, w // 2)``."""

import math
from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from l0torch.size_limits import limits

_SAMPLES_PER_PIXEL = 16


def _require_positive(name: str, value: float) -> None:
    if not 0 < value < math.inf:
        raise ValueError(f"The blur's {name} must be a positive number of pixels, not {value}.")
    limits.check_kernel(math.ceil(value))


def gaussian_from_covariance(covariance: Tensor, size: tuple[int, int]) -> Tensor:
    """Sampled Gaussians for covariances (..., 2, 2), in (row, column) order."""
    rows, columns = (torch.arange(n).to(covariance) - n // 2 for n in size)
    rows = rows[:, None]
    yy, xy, xx = (covariance[..., i, j, None, None] for i, j in ((0, 0), (0, 1), (1, 1)))
    distance = (xx * rows**2 - 2 * xy * rows * columns + yy * columns**2) / (xx * yy - xy**2)
    # Cutting the far tail keeps denormal numbers, which are slow, out of the transforms.
    kernel = torch.exp(-distance / 2) * (distance < 60)
    return kernel / kernel.sum((-2, -1), keepdim=True)


def gaussian(
    sigma: float | tuple[float, float], size: int | None = None, angle: float = 0
) -> Tensor:
    """A Gaussian; a pair of widths lies along and across ``angle`` (degrees, anticlockwise)."""
    along, across = sigma if isinstance(sigma, tuple | list) else (sigma, sigma)
    for width in (along, across):
        _require_positive("width", width)
    size = 2 * math.ceil(3.5 * max(along, across)) + 1 if size is None else size
    _require_positive("size", size)
    sin, cos = math.sin(math.radians(angle)), math.cos(math.radians(angle))
    axes = torch.tensor([[-sin * along, cos * across], [cos * along, sin * across]]).double()
    return gaussian_from_covariance(axes @ axes.T, (size, size)).float()


def disk(radius: float) -> Tensor:
    """A defocus disk, each pixel weighted by the area covered."""
    _require_positive("radius", radius)
    half = math.ceil(radius - 0.5)
    size, fine = 2 * half + 1, _SAMPLES_PER_PIXEL
    limits.check_kernel(size)
    columns = (torch.arange(size * fine, dtype=torch.float64) + 0.5) / fine - half - 0.5
    chord = (radius**2 - columns**2).clamp(min=1e-24).sqrt()
    rows = torch.arange(size)[:, None] - half
    covered = (torch.minimum(rows + 0.5, chord) - torch.maximum(rows - 0.5, -chord)).clamp(min=0)
    kernel = covered.view(size, size, fine).sum(-1)
    kernel = kernel + kernel.T
    return (kernel / kernel.sum()).float()


def motion(length: float, angle: float = 0) -> Tensor:
    """A straight streak at ``angle`` degrees, anticlockwise from the horizontal."""
    _require_positive("length", length)
    if not math.isfinite(angle):
        raise ValueError(f"The blur's angle must be a finite number of degrees, not {angle}.")
    reach = max(length - 1, 0) / 2
    along = torch.linspace(-reach, reach, math.ceil(length * _SAMPLES_PER_PIXEL) + 1)
    direction = torch.tensor([-math.sin(math.radians(angle)), math.cos(math.radians(angle))])
    return _draw_path(along[:, None] * direction, torch.ones_like(along))


def bicubic(factor: int, offset: float = 0) -> Tensor:
    """Keys' cubic, widened to reduce by ``factor``, reading ``offset`` pixels down and right."""
    _require_positive("factor", 4 * factor)
    half = 2 * factor - 1 + math.ceil(offset)
    t = ((torch.arange(-half, half + 1) + offset) / factor).abs()
    taps = torch.where(t < 1, (1.5 * t - 2.5) * t**2 + 1, -0.5 * (t - 1) * (t - 2) ** 2 * (t < 2))
    return torch.outer(taps, taps) / taps.sum() ** 2


def camera_shake(size: int, generator: torch.Generator | None = None) -> Tensor:
    """A random hand-held trajectory that fits a square of side ``size`` (at least 5)."""
    steps = 256
    inertia, wander, softness = torch.rand(3, generator=generator).tolist()
    kicks = torch.randn(steps, 2, generator=generator)
    lags = torch.arange(steps)[:, None] - torch.arange(steps)
    memory = torch.exp(-lags.abs() / (8 + 120 * inertia)) * (lags >= 0)
    start = torch.randn(2, generator=generator) * 6 * memory[:, :1]
    path = (memory @ kicks + start).cumsum(0)
    dwell = torch.exp(wander * (memory @ torch.randn(steps, generator=generator)) / 6)
    return _exposed(path, dwell, size, 0.2 + 0.4 * softness)


def tremor(size: int, generator: torch.Generator | None = None) -> Tensor:
    """A random looping trajectory, from a few slow oscillations; ``size`` is at least 5."""
    roughness, softness, lingering = torch.rand(3, generator=generator).tolist()
    harmonics, time = torch.arange(1.0, 7)[:, None], torch.linspace(0, math.pi, 300)[:, None, None]
    amplitudes = torch.randn(6, 3, generator=generator) / harmonics ** (1.8 - roughness)
    phases = 2 * math.pi * torch.rand(6, 3, generator=generator)
    path, dwell = (amplitudes * (time * harmonics + phases).cos()).sum(1).split(2, 1)
    return _exposed(path, (1.6 * lingering * dwell[:, 0]).exp(), size, 0.3 + 0.4 * softness)


def centred(kernel: Tensor) -> Tensor:
    """The smallest odd square that holds the kernel with its centroid in the middle pixel."""
    places = kernel.nonzero()
    centre = (kernel[kernel != 0] @ places.to(kernel) / kernel.sum()).round().long()
    reach, (row, column) = int((places - centre).abs().max()), centre.tolist()
    return F.pad(kernel, [reach] * 4)[row : row + 2 * reach + 1, column : column + 2 * reach + 1]


def stacked(kernels: Sequence[Tensor]) -> Tensor:
    """Kernels of any sizes in one tensor, each with its centre ``(h // 2, w // 2)`` in place."""
    size = [max(kernel.shape[axis] for kernel in kernels) | 1 for axis in (0, 1)]
    stack = kernels[0].new_zeros(len(kernels), *size)
    for plane, kernel in zip(stack, kernels, strict=True):
        top, left = (n // 2 - m // 2 for n, m in zip(size, kernel.shape, strict=True))
        plane[top : top + kernel.shape[0], left : left + kernel.shape[1]] = kernel
    return stack


def warped(kernel: Tensor, turn: float, zoom: float) -> Tensor:
    """Turned by ``turn`` radians and made ``zoom`` times as wide, in a square with room for it."""
    side = 3 * max(kernel.shape) // 2 + 2 | 1
    top, left = (side // 2 - n // 2 for n in kernel.shape)
    square = F.pad(kernel, (left, side - left - kernel.shape[1], top, side - top - len(kernel)))
    cos, sin = math.cos(turn) / zoom, math.sin(turn) / zoom
    rotation = kernel.new_tensor([[[cos, -sin, 0], [sin, cos, 0]]])
    grid = F.affine_grid(rotation, [1, 1, side, side], align_corners=False)
    moved = F.grid_sample(square[None, None], grid, "bicubic", align_corners=False)[0, 0]
    return moved / moved.sum()


def _exposed(path: Tensor, dwell: Tensor, size: int, softness: float) -> Tensor:
    """A path scaled to fit a square, and seen through a slightly soft lens."""
    path = path - (path.amax(0) + path.amin(0)) / 2
    kernel = _draw_path(path * ((size - 1) // 2 - 1) / path.abs().max(), dwell)
    return torch.conv2d(kernel[None, None], gaussian(softness, 3)[None, None], padding=2)[0, 0]


def _draw_path(points: Tensor, weights: Tensor) -> Tensor:
    """Spread weighted (row, column) points bilinearly over the smallest odd square."""
    half = math.ceil(points.abs().max().item() - 1e-4)
    grid = torch.arange(-half, half + 1)
    rows, columns = (1 - (points.T[:, :, None] - grid).abs()).clamp(min=0)
    kernel = (rows.T * weights) @ columns
    return kernel / kernel.sum()
