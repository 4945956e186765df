"""Splits a TIFF page's samples into colours, further channels and alpha."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from tifffile import EXTRASAMPLE, PHOTOMETRIC, RESUNIT

from l0torch.files.colour_spaces import cmyk_to_rgb, lab_to_rgb
from l0torch.files.page import MAP_TAGS, PHOTOSHOP, Page, Pixels, at_full_depth, converted, upright
from l0torch.files.refusals import Unsupported
from l0torch.files.xmp import with_xmp

NO_DATA, IPTC = 42113, 33723

_PER_INCH = {RESUNIT.INCH: 1.0, RESUNIT.CENTIMETER: 2.54}
_LAB = PHOTOMETRIC.CIELAB, PHOTOMETRIC.ICCLAB
_COLOURS = {PHOTOMETRIC.SEPARATED: 4} | dict.fromkeys(
    (PHOTOMETRIC.RGB, PHOTOMETRIC.YCBCR, *_LAB), 3
)
_AS_STORED = PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.RGB
_LEFT_OUT = {34665: "EXIF", 34853: "EXIF", 37724: PHOTOSHOP, 50844: "RPC coordinates"}
_LASTING_TAGS = 269, 271, 272, 285, 306, 315, 316, 33432, 42112, *MAP_TAGS
"""The tags that still hold after restoring: names, makers, dates, rights and maps."""


def pages_of(block: Pixels, stored: Any) -> list[Page]:
    """Return the pages in a block of samples, of any planar configuration and depth."""
    separate, _, height, width, contiguous = stored.shaped
    if separate > 1:
        block = np.moveaxis(block.reshape(-1, *stored.shaped[:4]), 1, -1)
    planes = block.reshape(-1, height, width, separate * contiguous)
    return [_page(samples, stored) for samples in planes]


def _page(samples: Pixels, stored: Any) -> Page:
    count = _COLOURS.get(stored.photometric, 1)
    whole = at_full_depth(samples, stored.bitspersample)
    is_indexed = stored.photometric == PHOTOMETRIC.PALETTE
    pixels, profile = _colours((samples if is_indexed else whole)[..., :count], stored)
    is_colour, extra = pixels.shape[2] == 3, converted(whole[..., count:], pixels.dtype)
    alpha, kinds = None, tuple(stored.extrasamples)[: extra.shape[2]]
    # Old writers leave out the tag that says what a single extra sample is.
    kinds = kinds or (EXTRASAMPLE.UNASSALPHA,) * (extra.shape[2] == 1)
    for number in [n for n, kind in enumerate(kinds) if kind != EXTRASAMPLE.UNSPECIFIED][:1]:
        alpha, extra = extra[..., number], np.delete(extra, number, 2)
    pixels = np.dstack([pixels, extra]) if extra.size else pixels
    no_data = _no_data(stored, samples.dtype)
    keeps_values = stored.photometric in (*_AS_STORED, PHOTOMETRIC.YCBCR) and whole is samples
    if no_data is not None and not keeps_values:  # A palette's index, say, is now a colour.
        known = converted((samples[..., :count] != no_data).any(2), pixels.dtype)
        alpha, no_data = known if alpha is None else np.minimum(alpha, known), None
    resolution, dpi = None, None
    if "XResolution" in stored.tags and min(stored.resolution) > 0:
        (x, y), unit = stored.resolution, stored.resolutionunit
        resolution = x, y, int(unit)
        dpi = (x * _PER_INCH[unit], y * _PER_INCH[unit]) if unit in _PER_INCH else None
    orientation = int(stored.tags.valueof("Orientation", 1))
    is_as_stored = stored.photometric in _AS_STORED and stored.shaped[1] == orientation == 1
    tags = [stored.tags[code] for code in _LASTING_TAGS if code in stored.tags]
    page = Page(
        pixels[..., 0] if pixels.shape[2] == 1 else pixels,
        alpha,
        premultiplied=EXTRASAMPLE.ASSOCALPHA in kinds,
        no_data=no_data,
        is_colour=is_colour,
        profile=profile,
        dpi=dpi,
        iptc=_iptc(stored),
        # tifffile's own text gives only the layout of the samples.
        description=(stored.description or None) if is_as_stored or not stored.is_shaped else None,
        resolution=resolution,
        tags=tuple(tag.astuple() for tag in tags),
        is_planar=stored.shaped[0] > 1 and is_as_stored,
    )
    page = replace(page, left_out=tuple(v for k, v in _LEFT_OUT.items() if k in stored.tags))
    return upright(with_xmp(page, stored.tags.valueof("XMP")), orientation)


def _no_data(stored: Any, dtype: Any) -> float | None:
    """Return GDAL's no-data value as the samples hold it, or None if no sample can have it."""
    text = str(stored.tags.valueof(NO_DATA, "")).strip().replace(",", ".")
    try:
        value = float(text)
    except ValueError:
        return None
    if dtype.kind == "f":
        # The extremes are often printed with too few digits, and then lie just out of range.
        largest = float(np.finfo(dtype).max)
        is_extreme = math.isclose(abs(value), largest, rel_tol=1e-5)
        with np.errstate(over="ignore"):
            return float(dtype.type(math.copysign(largest, value) if is_extreme else value))
    if dtype.kind not in "iu" or not value.is_integer():
        return None
    whole = int(text) if text.lstrip("-").isdecimal() else int(value)
    return whole if np.iinfo(dtype).min <= whole <= np.iinfo(dtype).max else None


def _iptc(stored: Any) -> bytes | None:
    """Return the IPTC records as bytes, though most writers declare them as 32-bit numbers."""
    if (tag := stored.tags.get(IPTC)) is None:
        return None
    file = stored.parent.filehandle
    file.seek(tag.valueoffset)
    return bytes(file.read(min(tag.valuebytecount, file.size))) or None


def _colours(samples: Pixels, stored: Any) -> tuple[Pixels, bytes | None]:
    """Return the samples as grey or RGB, with the profile that describes them."""
    photometric, profile = stored.photometric, stored.iccprofile
    if photometric == PHOTOMETRIC.PALETTE:
        table = np.asarray(stored.colormap).T
        if table.max() < 256:  # Against the specification, some writers store eight bits.
            table = table.astype(np.uint8)
        elif stored.bitspersample <= 8:
            table = converted(table, np.uint8)
        return table[samples[..., 0].astype(np.intp)], profile
    if photometric == PHOTOMETRIC.SEPARATED:
        return cmyk_to_rgb(samples, profile), None
    if photometric == PHOTOMETRIC.MINISWHITE:
        return 1 - samples if samples.dtype.kind == "f" else ~samples, profile
    if photometric in _LAB and samples.shape[2] == 3 and samples.dtype in (np.uint8, np.uint16):
        return lab_to_rgb(samples, photometric == PHOTOMETRIC.CIELAB), None
    if photometric not in (*_AS_STORED, PHOTOMETRIC.YCBCR):  # The decoder has made that RGB.
        raise Unsupported(f"the colour space {photometric!r} is not supported; convert it to RGB.")
    return samples, profile
