"""Defines ``Page``, one picture of a file with its metadata, and converts pixels between types."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from l0torch.files.optics import Optics
from l0torch.reporting import warn
from l0torch.size_limits import limits

Pixels = np.ndarray[Any, Any]
SizeCheck = Callable[[tuple[int, ...]], None]
"""A function that gets ``(pages, height, width)`` before pixels are loaded, and may refuse them."""


MAP_TAGS = 33550, 33922, 34264, 34735, 34736, 34737
"""The GeoTIFF tags that tie pixels to places on the ground."""
PHOTOSHOP = "Photoshop layers, paths or other resources"


def check_pixel_count(shape: tuple[int, ...]) -> None:
    """Refuse a shape with more elements than ``limits.max_pixels``."""
    limits.check_pixels(math.prod(shape))


@dataclass(frozen=True)
class Place:
    """Says where a page lies in a stack."""

    axes: str
    """The axes' letters: Z is depth, C channels, T time, and Q one that the file does not name."""
    sizes: tuple[int, ...]
    index: tuple[int, ...]
    image: int = 0
    """The number of the stack, in a file that has several."""
    is_split: bool = False
    """Whether the file's pages do not add up to whole stacks, as when it is one of a set."""

    @classmethod
    def all_of(cls, axes: str, sizes: tuple[int, ...], image: int = 0) -> list[Place]:
        """Return every place in a stack of these sizes, with the last axis varying fastest."""
        return [cls(axes, sizes, index, image) for index in np.ndindex(*sizes)]

    def along(self, axis: str) -> int:
        """Return the page's index along an axis, or 0 if the stack has no such axis."""
        return self.index[self.axes.index(axis)] if axis in self.axes else 0

    def size_of(self, axis: str) -> int:
        """Return the length of an axis, or 1 if the stack has no such axis."""
        return self.sizes[self.axes.index(axis)] if axis in self.axes else 1


@dataclass(frozen=True)
class FitsOrigin:
    """Holds the FITS file that a page came from, and how the page has been enlarged since."""

    content: bytes = field(repr=False)
    """The whole file, whose headers and other extensions are written again."""
    factor: float = 1
    shift: float = 0.0
    """The position of the first old pixel on the grid enlarged by ``factor``."""
    counts_flux: bool = False
    """Whether a value is flux per pixel, which enlarging must divide among the new pixels."""
    gain: float = 1.0
    """The factor by which enlarging multiplied the values, to conserve the flux."""


@dataclass(frozen=True)
class Page:
    """One picture of a file, with all the metadata that must survive its restoration."""

    pixels: Pixels
    """The upright pixels, ``(H, W)`` or ``(H, W, C)``, in the file's dtype with black at 0."""
    alpha: Pixels | None = None
    """The opacity, ``(H, W)``, in the same dtype."""
    premultiplied: bool = False
    """Whether the colours are already multiplied by alpha, which TIFF calls associated alpha."""
    no_data: float | None = None
    """The value that marks a missing sample, as in a GeoTIFF."""
    bayer: str | None = None
    """The colours of a mosaic's first 2×2 pixels, such as RGGB."""
    is_colour: bool | None = None
    """Whether the first three channels are red, green and blue; by default, if there are three."""
    place: Place | None = None
    spacing: tuple[float | None, ...] = (None, None, None)
    """The spacing of planes, rows and columns: in micrometres, or on the sky in arcseconds."""
    optics: Optics | None = None
    """The microscope's optics, if the format can describe them."""
    profile: bytes | None = None
    """The ICC profile, where it describes ``pixels``."""
    dpi: tuple[float, float] | None = None
    exif: bytes | None = None
    xmp: bytes | None = None
    iptc: bytes | None = None
    """The IPTC records: captions, keywords and rights."""
    comment: bytes | None = None
    duration: float | None = None
    """An animation frame's duration in milliseconds; None for a PNG's fallback still."""
    loops: int | None = None
    colour_chunks: bytes | None = None
    """A PNG's gamma, primaries and the like, as they were stored."""
    texts: dict[str, str] | None = None
    """A PNG's text chunks, by keyword."""
    description: str | None = None
    """A TIFF's text, where microscopes keep the meaning of the pages."""
    resolution: tuple[float, float, int] | None = None
    """A TIFF's resolution and unit as they were stored."""
    tags: tuple[Any, ...] = ()
    """Other TIFF tags that still hold for a restored picture."""
    is_planar: bool = False
    fits: FitsOrigin | None = None
    left_out: tuple[str, ...] = ()
    """The parts of the file that no output will have, in the words of the warning."""

    @property
    def channels(self) -> int:
        return math.prod(self.pixels.shape[2:])

    @property
    def has_colours(self) -> bool:
        return self.channels == 3 if self.is_colour is None else self.is_colour

    @property
    def is_section(self) -> bool:
        """Whether the page is an XZ scan, whose rows follow the optical axis."""
        return self.optics is not None and self.optics.is_section

    def without(self, what: str) -> Page:
        """Return the page with a record that ``what`` cannot be carried over to the output."""
        return replace(self, left_out=(*self.left_out, what))

    def missing(self) -> Pixels:
        """Return where the samples are NaN or have the no-data value."""
        is_nan = np.isnan(self.pixels)
        return is_nan if self.no_data is None else is_nan | (self.pixels == self.no_data)

    def with_nan(self) -> Page:
        """Replace the no-data value by NaN. Where it occurs, integers become floats, unscaled."""
        if self.no_data is None or not (missing := self.missing()).any():
            return replace(self, no_data=None)
        floats = self.pixels.astype(np.result_type(self.pixels, np.float32))
        return replace(self, pixels=np.where(missing, np.nan, floats), no_data=None)

    def straight(self) -> Page:
        """Return the page with colours that are not multiplied by alpha."""
        if not self.premultiplied or self.alpha is None:
            return self
        opacity, dtype = self.opacity(), self.pixels.dtype
        colours = self.pixels / np.where(opacity > 0, opacity, 1)
        pixels = colours.astype(dtype) if dtype.kind == "f" else rounded(colours, dtype)
        if self.no_data is not None:
            pixels = np.where(self.missing(), self.pixels, pixels)
        return replace(self, pixels=pixels, premultiplied=False)

    def opacity(self) -> Pixels:
        """Return alpha from 0 to 1, in a shape that multiplies ``pixels``."""
        assert self.alpha is not None
        opacity = converted(self.alpha, np.result_type(self.alpha, np.float32))
        return opacity if self.pixels.ndim == 2 else opacity[..., None]

    def squeezed(self) -> Page:
        """Return the page without a channel axis of length 1."""
        is_grey = self.pixels.shape[2:] == (1,)
        return replace(self, pixels=self.pixels[..., 0]) if is_grey else self

    def is_opaque(self) -> bool:
        return self.alpha is None or bool((self.alpha == white_of(self.alpha.dtype)).all())

    def with_alpha(self) -> Pixels:
        """Return the pixels with alpha, if there is any, as their last channel."""
        return self.pixels if self.alpha is None else np.dstack([self.pixels, self.alpha])

    def grey(self) -> Pixels:
        return self.pixels if self.pixels.ndim == 2 else self.pixels.mean(2)

    def as_premultiplied_grey(self) -> Pixels:
        """Return the mean of the channels, multiplied by alpha."""
        is_weighted = self.alpha is None or self.premultiplied
        return self.grey() if is_weighted else self.grey() * converted(self.alpha, np.float64)

    def enlarged(self, pixels: Pixels, alpha: Pixels | None, factor: float, shift: float) -> Page:
        """Return the page with these larger pixel arrays, keeping its physical size."""
        down, across = (pixels.shape[axis] / self.pixels.shape[axis] for axis in (0, 1))
        stored = self.resolution
        return replace(
            self,
            pixels=pixels,
            alpha=alpha,
            dpi=self.dpi and (self.dpi[0] * across, self.dpi[1] * down),
            resolution=stored and (stored[0] * across, stored[1] * down, stored[2]),
            tags=without_map_tags(self.tags) if factor > 1 else self.tags,
            fits=self.fits and replace(self.fits, factor=factor, shift=shift),
        )

    def as_dtype(self, dtype: Any) -> Page:
        """Convert the page so that white stays white, and what is missing stays missing."""
        alpha = None if self.alpha is None else converted(self.alpha, dtype)
        if self.no_data is None or self.pixels.dtype == dtype:
            return replace(self, pixels=converted(self.pixels, dtype), alpha=alpha)
        missing, no_data = self.missing(), self.no_data
        pixels = converted(np.where(missing, self.pixels.dtype.type(0), self.pixels), dtype)
        if np.dtype(dtype).kind == "f":
            no_data = math.nan
        elif self.pixels.dtype.kind != "f":
            no_data = int(converted(np.array([no_data], self.pixels.dtype), dtype)[0])
        else:
            no_data = 0
        return replace(self, pixels=marked(pixels, missing, no_data), alpha=alpha, no_data=no_data)


def enlarged_side(side: int, factor: float) -> int:
    """Return how many pixels a side has after enlarging."""
    return round(side * factor)


def nearest_resized(values: Pixels, shape: Sequence[int], factors: Sequence[float]) -> Pixels:
    """Resize the last two axes by ``factors``, giving each pixel the value under its centre."""
    for axis, side, factor in zip((-2, -1), shape, factors, strict=True):
        values = values.take(((np.arange(side) + 0.5) / factor).astype(int), axis, mode="clip")
    return values


def marked(pixels: Pixels, missing: Pixels, no_data: float) -> Pixels:
    """Put the no-data value where samples are missing, and move others that have it by one step."""
    marker = pixels.dtype.type(no_data)
    if pixels.dtype.kind == "f":
        beside = np.nextafter(marker, pixels.dtype.type(0 if marker else 1))
    else:
        beside = marker - 1 if marker > 0 else marker + 1
    return np.where(missing, marker, np.where(pixels == marker, beside, pixels))


def without_map_tags(tags: tuple[Any, ...]) -> tuple[Any, ...]:
    """Return TIFF tags without the GeoTIFF coordinates, and warn if there were any."""
    kept = tuple(tag for tag in tags if tag[0] not in MAP_TAGS)
    if len(kept) < len(tags):
        warn("The GeoTIFF coordinates no longer fit, and were dropped.")
    return kept


def split_alpha(pixels: Pixels) -> tuple[Pixels, Pixels | None]:
    """Split off the last of two or four channels as alpha."""
    if pixels.ndim == 3 and pixels.shape[2] in (2, 4):
        return pixels[..., 0] if pixels.shape[2] == 2 else pixels[..., :3], pixels[..., -1]
    return pixels, None


def white_of(dtype: Any) -> float:
    """Return the level of white: an integer type's largest value, and otherwise 1."""
    return float(np.iinfo(dtype).max) if np.dtype(dtype).kind in "iu" else 1.0


def converted(pixels: Any, dtype: Any) -> Pixels:
    """Convert pixels to ``dtype`` so that white stays white. Integers are rounded and clipped."""
    dtype = np.dtype(dtype)
    if pixels.dtype == dtype:
        return pixels
    is_wide = any(each.kind in "iu" and each.itemsize > 2 for each in (pixels.dtype, dtype))
    values = pixels.astype(np.result_type(np.float64 if is_wide else np.float32, pixels.dtype))
    values = values.astype(np.result_type(values, dtype) if dtype.kind == "f" else values.dtype)
    values /= white_of(pixels.dtype)
    return values.astype(dtype) if dtype.kind == "f" else rounded(values * white_of(dtype), dtype)


def at_full_depth(samples: Pixels, bits: Any) -> Pixels:
    """Scale samples of n bits, whose white is 2ⁿ − 1, to the whole range of their dtype."""
    is_whole = not isinstance(bits, int) or bits == 8 * samples.itemsize
    if is_whole or samples.dtype.kind not in "bu":
        return samples
    dtype = np.dtype(f"u{samples.itemsize}")
    return rounded(samples * (white_of(dtype) / (2**bits - 1)), dtype)


def rounded(values: Pixels, dtype: Any) -> Pixels:
    """Round to the nearest whole number that ``dtype`` holds."""
    if np.dtype(dtype).kind == "b":
        return values > 0.5
    held = np.iinfo(dtype)
    # As a float, the largest of a wide type is one too many and would wrap around.
    is_over = values >= float(held.max)
    whole = np.where(is_over, 0, values).round().clip(min=held.min).astype(dtype)
    return np.where(is_over, np.dtype(dtype).type(held.max), whole)


def upright(page: Page, orientation: int) -> Page:
    """Apply an EXIF or TIFF orientation, from 1 to 8."""
    if orientation not in range(2, 9):
        return page

    def turned(pixels: Pixels) -> Pixels:
        pixels = pixels.swapaxes(0, 1) if orientation > 4 else pixels
        rows, columns = orientation in (3, 4, 7, 8), orientation in (2, 3, 6, 7)
        return np.ascontiguousarray(pixels[:: -1 if rows else 1, :: -1 if columns else 1])

    page = replace(
        page, pixels=turned(page.pixels), alpha=None if page.alpha is None else turned(page.alpha)
    )
    if orientation > 4 and page.dpi is not None:
        page = replace(page, dpi=page.dpi[::-1])
    if orientation > 4 and page.resolution is not None:
        page = replace(
            page, resolution=(page.resolution[1], page.resolution[0], page.resolution[2])
        )
    return page
