"""TIFF, through tifffile."""

import io
import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from tifffile import EXTRASAMPLE, PHOTOMETRIC, RESUNIT

from l0torch.files.page import Page, Pixels, SizeCheck, converted, upright, white_of
from l0torch.files.pillow_formats import cmyk_to_rgb

_PER_INCH = {RESUNIT.INCH: 1.0, RESUNIT.CENTIMETER: 2.54}


def read(path: Path, check: SizeCheck) -> list[Page]:
    with _broken_chain_refused(), tifffile.TiffFile(path) as tiff:
        stored: list[Any] = list(tiff.pages)
        if not stored:
            raise OSError("it has no pages")
        first = stored[0]
        # ImageJ describes a large stack by its first page alone.
        is_packed = len(stored) == 1 and tiff.series[0].size > first.size
        samples = [tiff.series[0].size] if is_packed else [page.size for page in stored]
        largest = max(((page.imagelength, page.imagewidth) for page in stored), key=math.prod)
        check(
            (math.ceil(sum(samples) / min(first.samplesperpixel, 4) / math.prod(largest)), *largest)
        )
        blocks = [tiff.series[0].asarray()] if is_packed else [page.asarray() for page in stored]
        return [
            _page(plane, page)
            for block, page in zip(blocks, stored, strict=True)
            for plane in _planes(block, page)
        ]


@contextmanager
def _broken_chain_refused() -> Iterator[None]:
    """tifffile logs a cut-off list of pages and goes on, which would drop pages in silence."""
    messages: list[str] = []

    def collect(record: logging.LogRecord) -> bool:
        messages.append(record.getMessage())
        return False

    logger = logging.getLogger("tifffile")
    logger.addFilter(collect)
    try:
        yield
    finally:
        logger.removeFilter(collect)
    if any("invalid page offset" in text or "corrupted" in text for text in messages):
        raise OSError("its list of pages is cut short")


def _planes(block: Pixels, page: Any) -> Pixels:
    """(planes, H, W, samples), from any planar configuration and depth."""
    separate, _, height, width, contiguous = page.shaped
    if separate == 1:
        return block.reshape(-1, height, width, contiguous)
    by_sample = block.reshape(-1, *page.shaped[:4])
    return np.moveaxis(by_sample, 1, -1).reshape(-1, height, width, separate)


def _page(samples: Pixels, page: Any) -> Page:
    photometric, profile = page.photometric, page.iccprofile
    is_jpeg_colour = photometric == PHOTOMETRIC.YCBCR and page.compression in (6, 7)
    if photometric != PHOTOMETRIC.PALETTE and page.bitspersample in range(1, 8):
        samples = (samples * (255 / (2**page.bitspersample - 1))).round().astype(np.uint8)
    colours = {PHOTOMETRIC.RGB: 3, PHOTOMETRIC.YCBCR: 3, PHOTOMETRIC.SEPARATED: 4}.get(
        photometric, 1
    )
    pixels, extra = samples[..., :colours], samples[..., colours:]
    if photometric == PHOTOMETRIC.PALETTE:
        pixels = np.asarray(page.colormap).T[pixels[..., 0].astype(np.intp)]
        pixels = converted(pixels, np.uint8) if pixels.max() > 255 else pixels.astype(np.uint8)
    elif photometric == PHOTOMETRIC.SEPARATED:
        pixels, profile = cmyk_to_rgb(pixels, profile), None
    elif photometric == PHOTOMETRIC.MINISWHITE:
        white = (
            2**page.bitspersample - 1
            if page.bitspersample in range(9, 16)
            else white_of(pixels.dtype)
        )
        pixels = pixels.dtype.type(white) - pixels
    elif photometric not in (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.RGB) and not is_jpeg_colour:
        raise ValueError(f"the colour space {photometric!r} is not supported; convert it to RGB.")
    alpha = None
    is_channel = colours == 1 and EXTRASAMPLE.UNSPECIFIED in page.extrasamples
    if extra.shape[2] == 1 and not is_channel:
        alpha = converted(extra[..., 0], pixels.dtype)
    elif extra.shape[2]:
        pixels = np.dstack([pixels, extra])
    resolution, dpi = None, None
    if "XResolution" in page.tags and min(page.resolution) > 0:
        (x, y), unit = page.resolution, page.resolutionunit
        resolution = x, y, int(unit)
        dpi = (x * _PER_INCH[unit], y * _PER_INCH[unit]) if unit in _PER_INCH else None
    result = Page(
        pixels[..., 0] if pixels.shape[2] == 1 else pixels,
        alpha,
        premultiplied=EXTRASAMPLE.ASSOCALPHA in page.extrasamples,
        profile=profile,
        dpi=dpi,
        description=_lasting_description(page),
        resolution=resolution,
    )
    return upright(result, int(page.tags.valueof("Orientation", 1)))


def _lasting_description(page: Any) -> str | None:
    """Text that describes the layout of samples is dropped if we store them another way."""
    is_plain = page.shaped[:2] == (1, 1) and page.photometric in (
        PHOTOMETRIC.MINISBLACK,
        PHOTOMETRIC.RGB,
    )
    is_plain &= page.tags.valueof("Orientation", 1) == 1
    return (page.description or None) if is_plain or not page.is_shaped else None


def encode(pages: list[Page]) -> bytes:
    buffer = io.BytesIO()
    is_big = sum(page.pixels.nbytes for page in pages) > 2**31
    with tifffile.TiffWriter(buffer, bigtiff=is_big) as tiff:
        for page in pages:
            pixels = page.with_alpha()
            channels = math.prod(page.pixels.shape[2:])
            alpha = (
                [] if page.alpha is None else ["assocalpha" if page.premultiplied else "unassalpha"]
            )
            stored = page.resolution or (page.dpi and (*page.dpi, RESUNIT.INCH))
            tiff.write(
                pixels,
                photometric="rgb" if channels == 3 else "minisblack",
                planarconfig="contig" if pixels.ndim == 3 else None,
                extrasamples=alpha or None,
                resolution=stored and stored[:2],
                resolutionunit=stored and stored[2],
                iccprofile=page.profile,
                description=page.description.encode() if page.description else None,
                # Compressed pages are found by their offsets, also by ImageJ, which would
                # otherwise expect a stack's pixels to follow each other with no gap.
                compression="zlib",
                compressionargs={"level": 1},
                metadata=None,
            )
    return buffer.getvalue()
