"""What is often wrong with a measured kernel: a camera's offset under it, or its place.

Kernels here are NumPy arrays of two or three axes.
"""

from functools import reduce
from typing import Any

import numpy as np

Kernel = np.ndarray[Any, Any]

_LEAST_SIDE = 7
_RIM, _INNER_RIM = 0.85, 0.6
_FLAT_TO, _NOISIEST, _LEAST_MASS = 0.1, 0.35, 0.02
_A_FEW_PIXELS = 4
_CORE = 0.2
"""As a share of the peak. Haze and noise lie below it, and say nothing of the kernel's place."""


def background_of(kernel: Kernel) -> tuple[float, float] | None:
    """The level and the noise of a flat ground under the kernel. True wings keep falling."""
    if min(kernel.shape[-2:]) < _LEAST_SIDE:
        return None
    rows, columns = (np.abs(np.linspace(-1, 1, n)) for n in kernel.shape[-2:])
    outward = np.maximum(rows[:, None], columns)
    rim = kernel[..., outward > _RIM]
    level = float(np.median(rim))
    if level * kernel.size <= _LEAST_MASS * abs(kernel.sum()):
        return None
    inner = float(np.median(kernel[..., (outward > _INNER_RIM) & (outward <= _RIM)]))
    noise = 1.48 * float(np.median(np.abs(rim - level)))
    is_flat = abs(inner - level) < _FLAT_TO * level and noise < _NOISIEST * level
    return (level, noise) if is_flat and kernel.max() > 1.1 * level + 8 * noise else None


def without_background(kernel: Kernel, level: float, noise: float) -> Kernel:
    """Noise far from the spot would outweigh it, so only what is joined to it stays."""
    from scipy import ndimage

    light = kernel - level
    smooth = ndimage.uniform_filter(light, 3)
    parts = ndimage.label(smooth > 2 * noise / 3 ** (kernel.ndim / 2))[0]
    return light.clip(min=0) * (parts == parts.flat[smooth.argmax()])


def is_laid_out_for_fft(kernel: Kernel) -> bool:
    """Whether it is far more compact about its first pixel, with the edges joined."""
    if min(kernel.shape[-2:]) < 5:
        return False
    (_, spread), (offset, shifted) = _moments(kernel), _moments(np.fft.fftshift(kernel))
    is_wrapped = np.square(shifted).sum() < np.square(spread).sum() / 4
    return bool(is_wrapped and (np.abs(offset) <= _A_FEW_PIXELS).all())


def far_offset(kernel: Kernel) -> tuple[int, ...] | None:
    """Of a kernel that lies well away from its middle. A streak that starts there does not."""
    offset, spread = _moments(kernel)
    is_far = np.abs(offset) > np.maximum(_A_FEW_PIXELS + 0.5, 2 * spread)
    is_far &= np.abs(_moments(kernel, 0)[0]) > _A_FEW_PIXELS  # A shake may linger at one end.
    return tuple(map(int, offset.round())) if is_far.any() else None


def moved_back(kernel: Kernel, offset: tuple[int, ...]) -> Kernel:
    padded = np.pad(kernel, [(max(-n, 0), max(n, 0)) for n in offset])
    return padded[
        tuple(
            slice(max(n, 0), max(n, 0) + side) for n, side in zip(offset, kernel.shape, strict=True)
        )
    ]


def binned(kernel: Kernel, factors: tuple[float, ...]) -> Kernel:
    """On pixels that are so many times as large along each axis, by the areas that overlap."""

    def along(values: Kernel, axis: int) -> Kernel:
        length, factor = values.shape[axis], factors[axis]
        reach = int(np.ceil((length // 2 + 0.5) / factor - 0.5))
        edges = (np.arange(-reach, reach + 2) - 0.5) * factor
        covered = (edges[:, None] - (np.arange(length) - length // 2 - 0.5)).clip(0, 1)
        return np.moveaxis(np.tensordot(np.diff(covered, axis=0), values, (1, axis)), 0, axis)

    return reduce(along, [axis for axis in range(kernel.ndim) if factors[axis] != 1], kernel)


def flaw_of(kernel: Kernel) -> str | None:
    if background_of(kernel) is not None:
        return "stands on a flat background"
    if is_laid_out_for_fft(kernel):
        return "is laid out for an FFT, with its middle in the corners"
    return None if far_offset(kernel) is None else "lies far from its middle pixel"


def _moments(kernel: Kernel, least: float = _CORE) -> tuple[Kernel, Kernel]:
    """Along each axis: the centroid's distance from the middle, and the deviation about it."""
    core = np.where(np.abs(kernel) >= least * np.abs(kernel).max(), np.abs(kernel), 0)
    means, spreads = [], []
    for axis, length in enumerate(kernel.shape):
        mass = np.moveaxis(core, axis, 0).reshape(length, -1).sum(1) / core.sum()
        places = np.arange(length) - length // 2
        means.append(mass @ places)
        spreads.append(np.sqrt(mass @ np.square(places - means[-1])))
    return np.array(means), np.array(spreads)
