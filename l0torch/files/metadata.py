"""Fits a page's metadata to a format. What it cannot hold is dropped with a warning."""

from dataclasses import replace

from l0torch.files.page import Page
from l0torch.files.record import Format
from l0torch.reporting import warn

_NAMES = {
    "profile": "the colour profile",
    "exif": "EXIF",
    "xmp": "XMP",
    "iptc": "the IPTC captions and rights",
    "comment": "the comment",
    "colour_chunks": "the gamma and primaries",
    "texts": "the PNG's text",
    "description": "the TIFF or OME description",
    "tags": "the TIFF's tags",
    "no_data": "the no-data value",
    "fits": "the FITS header",
}
_SCREENS = 1, 72, 96
"""The placeholder resolutions, in dots per inch, that writers store when they know of none."""


def with_storable_metadata(pages: list[Page], record: Format) -> list[Page]:
    """Return the pages with only the metadata that this format can store."""
    first = pages[0]
    lost = [what for key, what in _NAMES.items() if key not in record.metadata and _has(first, key)]
    low, high = record.dots_per_inch
    keeps_resolution = "resolution" in record.metadata
    stored = first.resolution[:2] if keeps_resolution and first.resolution else first.dpi
    if stored is not None and not low < min(stored) <= max(stored) <= high:
        lost += ["this resolution"] * all(abs(stored[0] - each) > 0.5 for each in _SCREENS)
        pages = [replace(page, dpi=None, resolution=None) for page in pages]
    for key in ("exif", "xmp", "iptc", "comment"):
        if len(getattr(first, key) or b"") > record.longest_metadata:
            lost.append(f"so much {key if key == 'comment' else key.upper()}")
            pages = [replace(page, **{key: None}) for page in pages]  # type: ignore[arg-type]
    if not record.metadata:  # Nobody expects a bare array to hold more.
        return pages
    if lost:
        warn(f"{record.name} cannot hold {' or '.join(lost)}; left out.")
    for what in dict.fromkeys(each for page in pages for each in page.left_out):
        warn(f"The output lacks the original's {what}.")
    return pages


def _has(page: Page, key: str) -> bool:
    """Return True if the page has metadata under ``key`` whose loss deserves a warning.

    Text that gives only the shape says nothing new, nor does a chunk that says sRGB.
    """
    if key == "description":
        return bool(page.description) and not str(page.description).startswith('{"shape"')
    if key == "colour_chunks":
        return page.colour_chunks is not None and b"sRGB" not in page.colour_chunks
    return page.no_data is not None if key == "no_data" else bool(getattr(page, key))
