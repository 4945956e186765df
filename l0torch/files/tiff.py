"""Reads and writes TIFF with tifffile."""

import io
import math
import struct
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
import torch
from tifffile import DATATYPE, PHOTOMETRIC, RESUNIT

from l0torch.files.page import Page, SizeCheck, converted
from l0torch.files.refusals import Unsupported, quiet
from l0torch.files.tiff_decoding import Decoder
from l0torch.files.tiff_samples import IPTC, NO_DATA, pages_of
from l0torch.files.tiff_stacks import description_for, placed
from l0torch.reporting import warn

_ONE_FILE_ONLY: dict[str, Any] = dict.fromkeys(
    ("is_ome", "is_mmstack", "is_ndtiff", "is_scanimage"), False
)
"""The options that stop tifffile from opening other files, or guessing at pages it has not read."""
_XMP, _DNG_VERSION = 700, 50706
_OLD_JPEG = 6
"""The code of old-style JPEG, whose strips are often one stream, whatever the page states."""
_RAW = PHOTOMETRIC.CFA, PHOTOMETRIC.LINEAR_RAW


def read(path: Path, check: SizeCheck) -> list[Page]:
    with quiet("tifffile"), tifffile.TiffFile(path, **_ONE_FILE_ONLY) as tiff:
        stored = _at_full_size(_listed(tiff))
        if _DNG_VERSION in tiff.pages.first.tags or any(p.photometric in _RAW for p in stored):
            raise Unsupported(
                "it holds camera raw data; give it the camera's own suffix or .dng, or develop it."
            )
        _require_whole(tiff, stored)
        first = stored[0]
        # ImageJ and MetaMorph describe a large stack by its first page alone.
        is_packed = len(tiff.pages) == 1 and tiff.series[0].size > first.size
        samples = tiff.series[0].size if is_packed else sum(page.size for page in stored)
        largest = max(((page.imagelength, page.imagewidth) for page in stored), key=math.prod)
        check((math.ceil(samples / min(first.samplesperpixel, 4) / math.prod(largest)), *largest))
        if is_packed:
            head, *rest = pages_of(tiff.series[0].asarray(), first)
            pages = [head, *(replace(page, description=None) for page in rest)]
        else:
            pages = _with_masks(stored, Decoder(path))
        pages[0] = replace(pages[0], tags=pages[0].tags + _imagej_tags(tiff))
        return placed(pages, tiff, path)


def has_pages(path: Path) -> bool:
    """Return True if the file is a TIFF whose first page has pixels."""
    with suppress(Exception), quiet("tifffile"), tifffile.TiffFile(path, **_ONE_FILE_ONLY) as tiff:
        return bool(tiff.pages.first.dataoffsets)
    return False


def _listed(tiff: Any) -> list[Any]:
    """Return the pages, and refuse a list that loops, which tifffile would follow for ever."""
    pages: dict[int, Any] = {}
    for page in tiff.pages:
        if page.offset in pages:
            raise OSError("its list of pages leads back to an earlier page")
        pages[page.offset] = page.aspage()
    return list(pages.values())


def _at_full_size(stored: list[Any]) -> list[Any]:
    """Return the full-size pages, without the thumbnails and pyramids that repeat them.

    A page may be nested below its own thumbnail.
    """
    if not stored:
        raise OSError("it has no pages")
    nested = [each.aspage() for page in stored if page.is_reduced for each in page.pages or ()]
    full = [page for page in (*stored, *nested) if not page.is_reduced] or stored
    if len(full) < len(stored) or any(page.subifds for page in stored):
        warn("The reduced copies in this TIFF are left out.")
    return full


def _with_masks(stored: list[Any], decode: Decoder) -> list[Page]:
    """Decode the pages, making each transparency mask the alpha of the page before it."""
    pages: list[Page] = []
    for page in stored:
        if page.is_mask and pages and pages[-1].pixels.shape[:2] == page.shape:
            alpha = converted(decode(page) > 0, pages[-1].pixels.dtype)
            pages[-1] = replace(pages[-1], alpha=alpha)
        else:
            pages += pages_of(decode(page), page)
    return pages


def _require_whole(tiff: Any, stored: list[Any]) -> None:
    """Refuse a truncated file, which tifffile would only log and fill in with zeros."""
    file = tiff.filehandle
    file.seek(tiff.pages.next_page_offset)
    if struct.unpack(tiff.tiff.offsetformat, file.read(tiff.tiff.offsetsize))[0]:
        raise OSError("its list of pages is cut short")
    for page in stored:
        ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=False))
        if max(ends, default=math.inf) > file.size:
            raise OSError("its pixels are cut short")
        if len(page.dataoffsets) < math.prod(page.chunked) and page.compression != _OLD_JPEG:
            raise OSError("some of its rows are missing")


def _imagej_tags(tiff: Any) -> tuple[Any, ...]:
    """Return ImageJ's labels, lookup tables and notes as tags, in the byte order that we write."""
    stated = tiff.pages.first.tags.valueof("IJMetadata")
    return tuple(tifffile.imagej_metadata_tag(stated, "<")) if isinstance(stated, dict) else ()


def _own_tags(page: Page) -> Iterator[tuple[Any, ...]]:
    if page.xmp:
        yield _XMP, DATATYPE.BYTE, len(page.xmp), page.xmp, True
    if page.iptc:
        yield IPTC, DATATYPE.UNDEFINED, len(page.iptc), page.iptc, True
    if page.no_data is not None:
        yield NO_DATA, DATATYPE.ASCII, 0, repr(page.no_data).removesuffix(".0"), True


def encode(pages: list[Page], name: str) -> bytes:
    buffer = io.BytesIO()
    is_big = sum(page.pixels.nbytes for page in pages) > 2**31
    with tifffile.TiffWriter(buffer, bigtiff=is_big, byteorder="<") as tiff:
        for page in pages:
            pixels, text = page.with_alpha(), description_for(page, pages, name)
            extras = ["unspecified"] * (page.channels - (3 if page.has_colours else 1))
            if page.alpha is not None:
                extras.append("assocalpha" if page.premultiplied else "unassalpha")
            order = "separate" if page.is_planar else "contig"
            layout = None if pixels.ndim == 2 else order
            stored = page.resolution or (page.dpi and (*page.dpi, RESUNIT.INCH))
            tiff.write(
                np.moveaxis(pixels, 2, 0) if layout == "separate" else pixels,
                photometric="rgb" if page.has_colours else "minisblack",
                planarconfig=layout,
                extrasamples=extras or None,
                resolution=stored and stored[:2],
                resolutionunit=stored and stored[2],
                iccprofile=page.profile,
                description=text.encode() if text else None,
                extratags=[*page.tags, *_own_tags(page)],
                # Compressed pages are found by their offsets, also by ImageJ, which would
                # otherwise expect a stack's pixels to follow each other with no gap.
                compression="zlib",
                compressionargs={"level": 1},
                maxworkers=torch.get_num_threads(),
                metadata=None,
            )
    return buffer.getvalue()
