"""Removes the background from a measured 2-D or 3-D kernel, centres it, and bins it."""

from functools import reduce

import numpy as np

from l0torch.files.page import Pixels


def without_background(kernel: Pixels, level: float, noise: float) -> Pixels:
    """Subtract a flat background, and keep only the region connected to the brightest spot.

    The noise far from the spot would otherwise outweigh it.
    """
    from scipy import ndimage

    light = kernel - level
    smooth = ndimage.uniform_filter(light, 3)
    parts = ndimage.label(smooth > 2 * noise / 3 ** (kernel.ndim / 2))[0]
    return light.clip(min=0) * (parts == parts.flat[smooth.argmax()])


def moved_back(kernel: Pixels, offset: tuple[int, ...]) -> Pixels:
    """Shift the kernel by minus ``offset``, filling with zeros."""
    padded = np.pad(kernel, [(max(-n, 0), max(n, 0)) for n in offset])
    return padded[
        tuple(
            slice(max(n, 0), max(n, 0) + side) for n, side in zip(offset, kernel.shape, strict=True)
        )
    ]


def binned(kernel: Pixels, factors: tuple[float, ...]) -> Pixels:
    """Resample onto pixels ``factors`` times as large, weighting by the areas that overlap."""

    def along(values: Pixels, axis: int) -> Pixels:
        length, factor = values.shape[axis], factors[axis]
        reach = int(np.ceil((length // 2 + 0.5) / factor - 0.5))
        edges = (np.arange(-reach, reach + 2) - 0.5) * factor
        covered = (edges[:, None] - (np.arange(length) - length // 2 - 0.5)).clip(0, 1)
        return np.moveaxis(np.tensordot(np.diff(covered, axis=0), values, (1, axis)), 0, axis)

    return reduce(along, [axis for axis in range(kernel.ndim) if factors[axis] != 1], kernel)
