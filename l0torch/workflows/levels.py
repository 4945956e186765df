"""Converts restored pages to the dtypes and levels in which they are written."""

from dataclasses import replace
from typing import Any

import numpy as np

from l0torch.files.page import Page, Pixels, converted, marked, rounded, white_of
from l0torch.reporting import warn


def blended(data: Pixels, image: Pixels, amount: float) -> Pixels:
    """Return ``data + amount * (image - data)``, or the image where the data is missing."""
    wide = np.result_type(data, image, np.float32)
    start = np.where(np.isfinite(data), data, image).astype(wide, copy=False)
    values = start + amount * (image - start)
    return values.astype(image.dtype) if image.dtype.kind == "f" else rounded(values, image.dtype)


def with_pixels(page: Page, pixels: Pixels) -> Page:
    """Return the page with these pixels, and with its alpha in their type."""
    alpha = None if page.alpha is None else converted(page.alpha, pixels.dtype)
    return replace(page, pixels=pixels.reshape(page.pixels.shape), alpha=alpha)


def with_flux_kept(page: Page) -> Page:
    """Divide the counts of an enlarged FITS page by the factor squared, to conserve flux."""
    if page.fits is None or not page.fits.counts_flux:
        return page
    gain = 1 / page.fits.factor**2
    return replace(page, pixels=page.pixels * gain, fits=replace(page.fits, gain=gain))


def narrowed(pages: list[Page], originals: list[Page], notes: list[str]) -> list[Page]:
    """Round pages to their original integer types, unless a sharpened peak no longer fits."""
    pairs = list(zip(pages, (each.pixels.dtype for each in originals), strict=True))
    peaks = [(np.nanmax(page.with_nan().pixels), dtype) for page, dtype in pairs]
    for peak, dtype in sorted(peaks, key=lambda pair: -pair[0]):
        if dtype.kind != "f" and peak >= white_of(dtype) + 0.5:
            notes.append(f"The result reaches {peak:.0f}.")
            warn(f"The result is too bright for {dtype}, and is written as floats.")
            return pages
    return [page if dtype.kind == "f" else _rounded(page, dtype) for page, dtype in pairs]


def _rounded(page: Page, dtype: Any) -> Page:
    pixels = rounded(page.pixels, dtype)
    if page.no_data is not None:
        pixels = marked(pixels, page.missing(), page.no_data)
    return with_pixels(page, pixels)
