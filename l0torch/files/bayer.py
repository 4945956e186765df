"""Splits, joins and demosaics Bayer mosaics, whose colour filters repeat every 2×2 pixels."""

from dataclasses import replace

import numpy as np

from l0torch.files.page import Page, Pixels, rounded

CELL = (0, 0), (0, 1), (1, 0), (1, 1)
"""The row and column of each letter of a pattern such as RGGB."""


def planes_of(mosaic: Pixels) -> Pixels:
    """Return the four half-size planes as channels. An odd side repeats its last cell."""
    even = np.pad(mosaic, [(0, side % 2) for side in mosaic.shape], "reflect")
    return np.dstack([even[row::2, column::2] for row, column in CELL])


def interleaved(planes: Pixels, shape: tuple[int, ...]) -> Pixels:
    """Interleave four planes into a mosaic of this shape, which undoes ``planes_of``."""
    height, width, _ = planes.shape
    mosaic = planes.reshape(height, width, 2, 2).swapaxes(1, 2).reshape(2 * height, 2 * width)
    return mosaic[: shape[0], : shape[1]]


def _channel_numbers(pattern: str, shape: tuple[int, ...]) -> Pixels:
    cell = np.reshape(["RGB".index(letter) for letter in pattern], (2, 2))
    return cell[np.ix_(np.arange(shape[0]) % 2, np.arange(shape[1]) % 2)]


def sampled(colours: Pixels, pattern: str) -> Pixels:
    """Return the mosaic that a sensor with this pattern makes of an RGB picture."""
    channels = _channel_numbers(pattern, colours.shape)
    return np.take_along_axis(colours, channels[..., None], 2)[..., 0]


def demosaiced(page: Page) -> Page:
    """Interpolate a mosaic to RGB bilinearly, keeping each measured value.

    A page that is not a mosaic is returned unchanged.
    """
    if page.bayer is None:
        return page
    from scipy import ndimage

    values = page.pixels.astype(np.result_type(page.pixels, np.float32))[..., None]
    is_own = _channel_numbers(page.bayer, values.shape)[..., None] == np.arange(3)
    is_known, tent = is_own & np.isfinite(values), np.outer([1, 2, 1], [1, 2, 1])[..., None]
    sums, weights = (
        ndimage.convolve(each, tent, mode="constant")
        for each in (np.where(is_known, values, 0), is_known.astype(values.dtype))
    )
    with np.errstate(invalid="ignore"):  # A colour that no neighbour knows is missing.
        colours = np.where(is_own, values, sums / weights)
    dtype = page.pixels.dtype
    pixels = colours.astype(dtype) if dtype.kind == "f" else rounded(colours, dtype)
    return replace(page, pixels=pixels, bayer=None)
