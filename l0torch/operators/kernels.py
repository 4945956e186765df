"""Point-spread functions. Each sums to 1 and is centred at ``(h // 2, w // 2)``."""

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from l0torch.devices import made_on_the_host
from l0torch.operators.inputs import Scalar, checked_scalar, is_readable, number_in
from l0torch.size_limits import limits

SHARP_KERNEL_PEAK = 0.25
"""A kernel whose largest tap is above this barely blurs: a point of light stays a spike."""
_SAMPLES_PER_PIXEL = 16

_SAMPLE_SLACK = 0.03
"""Moves the steps in a streak's number of samples off round lengths, which then have a gradient."""

Widths = Scalar | Sequence[Scalar]


def gaussian_from_covariance(covariance: Tensor, size: tuple[int, int]) -> Tensor:
    """Return sampled Gaussians for covariances (..., 2, 2), in (row, column) order."""
    rows, columns = (torch.arange(n).to(covariance) - n // 2 for n in size)
    rows = rows[:, None]
    yy, xy, xx = (covariance[..., i, j, None, None] for i, j in ((0, 0), (0, 1), (1, 1)))
    distance = (xx * rows**2 - 2 * xy * rows * columns + yy * columns**2) / (xx * yy - xy**2)
    # Cutting the far tail keeps denormal numbers, which are slow, out of the transforms.
    kernel = torch.exp(-distance / 2) * (distance < 60)
    return kernel / kernel.sum((-2, -1), keepdim=True)


@made_on_the_host
def gaussian(sigma: Widths, size: int | None = None, angle: Scalar = 0) -> Tensor:
    """Return a Gaussian; two widths lie along and across ``angle`` (degrees, anticlockwise)."""
    along, across = (_checked_length(width, "sigma", "width") for width in _pair_of(sigma))
    angle = _checked_angle(angle)
    if size is None:
        size = 2 * math.ceil(3.5 * max(number_in(along), number_in(across))) + 1
    _checked_length(size, "size")
    if not _tensors_among(along, across, angle):
        sin, cos = math.sin(math.radians(angle)), math.cos(math.radians(angle))
        axes = torch.tensor([[-sin * along, cos * across], [cos * along, sin * across]]).double()
    else:
        first, turn = _direction(angle), _precise(angle).deg2rad()
        second = torch.stack([turn.cos(), turn.sin()])
        axes = torch.stack([first * _precise(along), second * _precise(across)], 1)
    return _finished(gaussian_from_covariance(axes @ axes.T, (size, size)), along, across, angle)


@made_on_the_host
def disk(radius: Scalar) -> Tensor:
    """Return a defocus disk, with each pixel weighted by the area covered."""
    radius = _checked_length(radius, "radius")
    half = math.ceil(number_in(radius) - 0.5)
    size, fine = 2 * half + 1, _SAMPLES_PER_PIXEL
    limits.check_kernel(size)
    columns = (torch.arange(size * fine, dtype=torch.float64) + 0.5) / fine - half - 0.5
    squared = (_precise(radius) if isinstance(radius, Tensor) else radius) ** 2
    chord = (squared - columns**2).clamp(min=1e-24).sqrt()
    rows = torch.arange(size)[:, None] - half
    covered = (torch.minimum(rows + 0.5, chord) - torch.maximum(rows - 0.5, -chord)).clamp(min=0)
    kernel = covered.view(size, size, fine).sum(-1)
    kernel = kernel + kernel.T
    return _finished(kernel / kernel.sum(), radius)


def motion(length: Scalar, angle: Scalar = 0) -> Tensor:
    """Return a straight streak at ``angle`` degrees, anticlockwise from the horizontal."""
    length, angle = _checked_length(length, "length"), _checked_angle(angle)
    if _tensors_among(length, angle):
        count = math.ceil(number_in(length) * _SAMPLES_PER_PIXEL - _SAMPLE_SLACK) + 1
        along = torch.linspace(-1, 1, count, dtype=torch.float64, device="cpu")
        along = along * (_precise(length) - 1).clamp(min=0) / 2
        direction = _direction(angle)
    else:
        reach = max(number_in(length) - 1, 0) / 2
        along = torch.linspace(-reach, reach, math.ceil(length * _SAMPLES_PER_PIXEL) + 1)
        direction = torch.tensor([-math.sin(math.radians(angle)), math.cos(math.radians(angle))])
    kernel = _draw_path(along[:, None] * direction, torch.ones_like(along))
    return _finished(kernel, length, angle) if _tensors_among(length, angle) else kernel


def bicubic(factor: int, offset: float = 0) -> Tensor:
    """Return Keys' cubic for reducing by ``factor``, read ``offset`` pixels down and right."""
    _checked_length(4 * factor, "factor")
    half = 2 * factor - 1 + math.ceil(offset)
    t = ((torch.arange(-half, half + 1) + offset) / factor).abs()
    taps = torch.where(t < 1, (1.5 * t - 2.5) * t**2 + 1, -0.5 * (t - 1) * (t - 2) ** 2 * (t < 2))
    return torch.outer(taps, taps) / taps.sum() ** 2


def camera_shake(size: int, generator: torch.Generator | None = None) -> Tensor:
    """Return a random hand-held trajectory that fits a square of side ``size`` (at least 5)."""
    steps = 256
    inertia, wander, sigma = torch.rand(3, generator=generator).tolist()
    kicks = torch.randn(steps, 2, generator=generator)
    lags = torch.arange(steps)[:, None] - torch.arange(steps)
    memory = torch.exp(-lags.abs() / (8 + 120 * inertia)) * (lags >= 0)
    start = torch.randn(2, generator=generator) * 6 * memory[:, :1]
    path = (memory @ kicks + start).cumsum(0)
    dwell = torch.exp(wander * (memory @ torch.randn(steps, generator=generator)) / 6)
    return _exposed(path, dwell, size, 0.2 + 0.4 * sigma)


def tremor(size: int, generator: torch.Generator | None = None) -> Tensor:
    """Return a random looping trajectory of a few slow oscillations; ``size`` is at least 5."""
    roughness, sigma, lingering = torch.rand(3, generator=generator).tolist()
    harmonics, time = torch.arange(1.0, 7)[:, None], torch.linspace(0, math.pi, 300)[:, None, None]
    amplitudes = torch.randn(6, 3, generator=generator) / harmonics ** (1.8 - roughness)
    phases = 2 * math.pi * torch.rand(6, 3, generator=generator)
    path, dwell = (amplitudes * (time * harmonics + phases).cos()).sum(1).split(2, 1)
    return _exposed(path, (1.6 * lingering * dwell[:, 0]).exp(), size, 0.3 + 0.4 * sigma)


def centred(kernel: Tensor) -> Tensor:
    """Return the kernel in the smallest odd square that has its centroid in the middle pixel."""
    places = kernel.nonzero()
    centre = (kernel[kernel != 0] @ places.to(kernel) / kernel.sum()).round().long()
    reach, (row, column) = int((places - centre).abs().max()), centre.tolist()
    return F.pad(kernel, [reach] * 4)[row : row + 2 * reach + 1, column : column + 2 * reach + 1]


def stacked(kernels: Sequence[Tensor]) -> Tensor:
    """Stack kernels of any sizes in one tensor, with their centres ``(h // 2, w // 2)`` aligned."""
    size = [max(kernel.shape[axis] for kernel in kernels) | 1 for axis in (0, 1)]
    stack = kernels[0].new_zeros(len(kernels), *size)
    for plane, kernel in zip(stack, kernels, strict=True):
        top, left = (n // 2 - m // 2 for n, m in zip(size, kernel.shape, strict=True))
        plane[top : top + kernel.shape[0], left : left + kernel.shape[1]] = kernel
    return stack


def principal_variances(kernel: Tensor) -> Tensor:
    """Return the variances of a kernel that sums to 1, along its narrowest and its widest axis."""
    places = torch.cartesian_prod(*map(torch.arange, kernel.shape)).to(kernel)
    places = places - kernel.flatten() @ places
    variances: Tensor = torch.linalg.eigvalsh(places.T * kernel.flatten() @ places)
    return variances.relu()


def warped(kernel: Tensor, turn: float, zoom: float) -> Tensor:
    """Rotate a kernel by ``turn`` radians and scale it by ``zoom``, in a larger square."""
    side = 3 * max(kernel.shape) // 2 + 2 | 1
    top, left = (side // 2 - n // 2 for n in kernel.shape)
    square = F.pad(kernel, (left, side - left - kernel.shape[1], top, side - top - len(kernel)))
    cos, sin = math.cos(turn) / zoom, math.sin(turn) / zoom
    rotation = kernel.new_tensor([[[cos, -sin, 0], [sin, cos, 0]]])
    grid = F.affine_grid(rotation, [1, 1, side, side], align_corners=False)
    moved = F.grid_sample(square[None, None], grid, "bicubic", align_corners=False)[0, 0]
    return moved / moved.sum()


def _exposed(path: Tensor, dwell: Tensor, size: int, sigma: float) -> Tensor:
    """Draw a path scaled to fit a square, and blur it with a Gaussian of width ``sigma``."""
    path = path - (path.amax(0) + path.amin(0)) / 2
    kernel = _draw_path(path * ((size - 1) // 2 - 1) / path.abs().max(), dwell)
    return torch.conv2d(kernel[None, None], gaussian(sigma, 3)[None, None], padding=2)[0, 0]


def _draw_path(points: Tensor, weights: Tensor) -> Tensor:
    """Spread weighted (row, column) points bilinearly over the smallest odd square."""
    half = math.ceil(points.abs().max().item() - 1e-4)
    grid = torch.arange(-half, half + 1, device=points.device)
    # Unlike clamp, maximum gives a point on a pixel's centre the mean of its two slopes.
    rows, columns = (1 - (points.T[:, :, None] - grid).abs()).maximum(points.new_zeros(()))
    kernel = (rows.T * weights) @ columns
    return kernel / kernel.sum()


def _pair_of(sigma: Widths) -> Sequence[Any]:
    if isinstance(sigma, Tensor) and sigma.numel() != 1 and sigma.shape != (2,):
        raise ValueError(f"sigma must be one width or two, but its shape is {tuple(sigma.shape)}.")
    if isinstance(sigma, tuple | list) and len(sigma) != 2:
        raise ValueError(f"sigma must be one width or a pair, not a list of {len(sigma)}.")
    is_pair = isinstance(sigma, tuple | list) or getattr(sigma, "shape", None) == (2,)
    return list(sigma) if is_pair else (sigma, sigma)  # type: ignore[arg-type]


def _checked_length(value: Any, name: str, meaning: str | None = None) -> Scalar:
    length = checked_scalar(value, name)
    if not is_readable(length):
        return length
    if not 0 < (number := number_in(length)) < math.inf:
        what = name if meaning is None else f"{meaning}, {name},"
        raise ValueError(f"The blur's {what} must be a positive number of pixels, not {number}.")
    limits.check_kernel(math.ceil(number))
    return length


def _checked_angle(value: Any) -> Scalar:
    angle = checked_scalar(value, "angle")
    if is_readable(angle) and not math.isfinite(number_in(angle)):
        raise ValueError(
            f"The blur's angle must be a finite number of degrees, not {number_in(angle)}."
        )
    return angle


def _tensors_among(*settings: Scalar) -> list[Tensor]:
    return [each for each in settings if isinstance(each, Tensor)]


def _precise(value: Scalar) -> Tensor:
    """Return a setting in float64 on the CPU, where kernels are drawn, with its graph."""
    if isinstance(value, Tensor):
        return value.cpu().double().reshape(())
    return torch.tensor(float(value), dtype=torch.float64, device="cpu")


def _direction(angle: Scalar) -> Tensor:
    """Return the unit vector (row, column) at ``angle``; along an axis it has an exact zero."""
    turn = _precise(angle).deg2rad()
    direction = torch.stack([-turn.sin(), turn.cos()])
    return direction - direction.detach() * (direction.abs() < 1e-12)


def _finished(kernel: Tensor, *settings: Scalar) -> Tensor:
    """Return the kernel on its settings' device, in float32 unless one of them is float64."""
    tensors = _tensors_among(*settings)
    dtype = reduce(torch.promote_types, (each.dtype for each in tensors), torch.float32)
    devices = [each.device for each in tensors if each.device.type != "cpu"]
    return kernel.to(dtype).to(devices[0] if devices else kernel.device)
