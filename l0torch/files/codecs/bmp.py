"""Reads and writes BMP with Pillow. Bit fields that Pillow refuses are read with imagecodecs."""

import struct
from contextlib import suppress
from pathlib import Path

from PIL import BmpImagePlugin

from l0torch.files import pillow_formats
from l0torch.files.page import Page, SizeCheck, split_alpha
from l0torch.files.record import Format
from l0torch.files.refusals import Unsupported

_BIT_FIELDS = 3
_HEADERS, _DEPTHS = (16, 40, 52, 56, 64, 108, 124), (0, 1, 2, 4, 8, 16, 24, 32, 64)
"""The header lengths and the bit depths that Windows and OS/2 have defined."""
_INCH = 0.0254


def read(path: Path, check: SizeCheck) -> list[Page]:
    try:
        image = BmpImagePlugin.BmpImageFile(path)
    except OSError as error:
        if not str(error).startswith("Unsupported"):
            raise
        return [_unusual(path.read_bytes(), check, error)]
    with image:
        return pillow_formats.pages_of(image, check)


def _unusual(content: bytes, check: SizeCheck, error: OSError) -> Page:
    import imagecodecs

    fields = struct.unpack_from("<IIiiHHIIii", content, 10)
    start, header, width, height, _, bits, compression, _, across, down = fields
    if header not in _HEADERS or bits not in _DEPTHS or "Palette" in str(error):
        raise error
    if header >= 40 and compression == _BIT_FIELDS and bits in (16, 32):
        check((1, abs(height), abs(width)))
        if width <= 0 or start + abs(height) * ((width * bits + 31) // 32 * 4) > len(content):
            raise OSError("its pixels are cut short")
        dpi = (across * _INCH, down * _INCH) if min(across, down) > 0 else None
        with suppress(imagecodecs.BmpError):
            return Page(*split_alpha(imagecodecs.bmp_decode(content)), dpi=dpi)
    raise Unsupported(f"this rare kind of BMP is not read ({error}); save it as a PNG.")


def encode(pages: list[Page], name: str) -> bytes:
    return pillow_formats.encode(pages, "BMP")


FORMATS = [
    Format("BMP", (".bmp",), rb"BM", read, encode, metadata=("dpi",), dots_per_inch=(0.02, 5e7))
]
