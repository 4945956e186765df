"""One picture of a file, with all that must survive its restoration."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from l0torch.size_limits import limits

Pixels = np.ndarray[Any, Any]
SizeCheck = Callable[[tuple[int, ...]], None]
"""Sees a file's pages, height and width before its pixels are loaded, and may refuse them."""


def check_pixel_count(shape: tuple[int, ...]) -> None:
    limits.check_pixels(math.prod(shape))


@dataclass(frozen=True)
class Page:
    pixels: Pixels
    """(H, W) or (H, W, C), upright, in the file's own dtype, with black at 0."""
    alpha: Pixels | None = None
    """(H, W), in the same dtype."""
    premultiplied: bool = False
    profile: bytes | None = None
    """The ICC profile, where it describes ``pixels``."""
    dpi: tuple[float, float] | None = None
    exif: bytes | None = None
    description: str | None = None
    """A TIFF's text, where microscopes keep the meaning of the pages."""
    resolution: tuple[float, float, int] | None = None
    """A TIFF's resolution and unit as they were stored."""
    duration: float | None = None
    """Milliseconds, for a frame of an animation."""

    def squeezed(self) -> Page:
        is_grey = self.pixels.shape[2:] == (1,)
        return replace(self, pixels=self.pixels[..., 0]) if is_grey else self

    def is_opaque(self) -> bool:
        return self.alpha is None or bool((self.alpha == white_of(self.alpha.dtype)).all())

    def with_alpha(self) -> Pixels:
        return self.pixels if self.alpha is None else np.dstack([self.pixels, self.alpha])

    def as_premultiplied_grey(self) -> Pixels:
        grey = self.pixels if self.pixels.ndim == 2 else self.pixels.mean(2)
        return grey if self.alpha is None else grey * converted(self.alpha, np.float64)

    def with_pixels(self, pixels: Pixels) -> Page:
        """The page with its restored pixels. If they are more, it keeps its size on paper."""
        factor = len(pixels) // len(self.pixels)
        if factor == 1:
            return replace(self, pixels=pixels)
        return replace(
            self,
            pixels=pixels,
            alpha=None if self.alpha is None else self.alpha.repeat(factor, 0).repeat(factor, 1),
            dpi=self.dpi and (self.dpi[0] * factor, self.dpi[1] * factor),
            resolution=self.resolution
            and (self.resolution[0] * factor, self.resolution[1] * factor, self.resolution[2]),
            description=None if self.describes_shape() else self.description,
        )

    def describes_shape(self) -> bool:
        return '"shape"' in (self.description or "") or "SizeX" in (self.description or "")

    def as_dtype(self, dtype: Any) -> Page:
        alpha = None if self.alpha is None else converted(self.alpha, dtype)
        return replace(self, pixels=converted(self.pixels, dtype), alpha=alpha)


def split_alpha(pixels: Pixels) -> tuple[Pixels, Pixels | None]:
    """Two channels are grey and alpha, and four are red, green, blue and alpha."""
    if pixels.ndim == 3 and pixels.shape[2] in (2, 4):
        return pixels[..., 0] if pixels.shape[2] == 2 else pixels[..., :3], pixels[..., -1]
    return pixels, None


def white_of(dtype: Any) -> float:
    return float(np.iinfo(dtype).max) if np.dtype(dtype).kind in "iu" else 1.0


def converted(pixels: Pixels, dtype: Any) -> Pixels:
    """White stays white. Integers are rounded and clipped."""
    if pixels.dtype == dtype:
        return pixels
    if np.dtype(dtype).kind == "f":
        return pixels.astype(dtype) / np.dtype(dtype).type(white_of(pixels.dtype))
    scaled = pixels.astype(np.float32) * np.float32(white_of(dtype) / white_of(pixels.dtype))
    return scaled.round().clip(0, white_of(dtype)).astype(dtype)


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
