"""Decodes a TIFF page: with tifffile, or with libtiff where tifffile fails or is wrong."""

import struct
from functools import cached_property
from pathlib import Path
from typing import Any

import torch
from tifffile import COMPRESSION, PHOTOMETRIC, TIFF

from l0torch.files.page import Pixels, check_pixel_count
from l0torch.files.refusals import Unsupported

_FAX = COMPRESSION.CCITTRLE, COMPRESSION.CCITTFAX3, COMPRESSION.CCITTFAX4
"""The fax compressions, in which tifffile's decoder loses its place at a run of length 0."""
_ONLY_IN_LIBTIFF = 32766, 32771, 32809
"""The compressions NeXT, word-aligned CCITT and ThunderScan."""
_JPEG = 7, 34892, 33007
_ORIENTATION = 274


class Decoder:
    """Decodes the samples of any page of one file, converting YCbCr to RGB."""

    def __init__(self, path: Path) -> None:
        self.path = path

    @cached_property
    def _content(self) -> bytearray:
        return bytearray(self.path.read_bytes())

    def __call__(self, page: Any) -> Pixels:
        if page.is_tiled:  # A tile is decoded whole, however little of it the picture covers.
            check_pixel_count((page.tiledepth, page.tilelength, page.tilewidth))
        if not isinstance(page.compression, int):
            raise OSError("a page states several compressions")
        is_ycbcr = page.photometric == PHOTOMETRIC.YCBCR and page.compression not in _JPEG
        if is_ycbcr or page.compression in (*_FAX, *_ONLY_IN_LIBTIFF):
            return self._by_libtiff(page, is_ycbcr)
        if page.compression not in TIFF.DECOMPRESSORS:
            name = getattr(page.compression, "name", page.compression)
            raise Unsupported(f"the TIFF compression {name} is not read; save it with LZW or none.")
        return page.asarray(maxworkers=torch.get_num_threads())

    def _by_libtiff(self, page: Any, as_rgb: bool) -> Pixels:
        import imagecodecs

        if as_rgb and (page.bitspersample != 8 or page.samplesperpixel != 3):
            raise Unsupported("YCbCr is read only with three samples of 8 bits; convert it to RGB.")
        # In our copy the page becomes the first, and upright, so that libtiff reads it as stored.
        content, layout = self._content, page.parent.tiff
        struct.pack_into(layout.offsetformat, content, layout.offsetsize, page.offset)
        if (tag := page.tags.get(_ORIENTATION)) is not None:
            struct.pack_into(f"{layout.byteorder}H", content, tag.valueoffset, 1)
        samples = imagecodecs.tiff_decode(content, index=0, asrgb=as_rgb)
        if not as_rgb:
            return samples
        return samples[..., :3].transpose(2, 0, 1) if page.shaped[0] > 1 else samples[..., :3]
