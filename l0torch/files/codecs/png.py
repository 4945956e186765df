"""Reads and writes PNG with Pillow, or with imagecodecs at 16 bits, which Pillow truncates."""

import io
import math
import struct
import zlib
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, PngImagePlugin

from l0torch.files import pillow_formats
from l0torch.files.page import Page, Pixels, SizeCheck
from l0torch.files.record import Format, Holds
from l0torch.files.refusals import Unsupported

_HEADER_END = 33
_BIT_DEPTH_AT, _COLOUR_TYPE_AT, _INTERLACE_AT = 24, 25, 28
_SAMPLES_OF_COLOUR_TYPE = {0: 1, 2: 3, 3: 1, 4: 2, 6: 4}
_ADAM7 = (
    (0, 0, 8, 8),
    (4, 0, 8, 8),
    (0, 4, 4, 8),
    (2, 0, 4, 4),
    (0, 2, 2, 4),
    (1, 0, 2, 2),
    (0, 1, 1, 2),
)
"""The first column and row of each interlaced pass, and its steps across and down."""
_COLOUR_CHUNKS = b"gAMA", b"cHRM", b"sRGB", b"cICP", b"mDCV", b"cLLI"
_OTHER_CHUNKS = b"iCCP", b"pHYs", b"eXIf", b"tEXt", b"zTXt", b"iTXt"
_XMP_KEY = "XML:com.adobe.xmp"
_REPEATS = _XMP_KEY, "Raw profile type exif", "Raw profile type APP1"
"""The text keys that duplicate the XMP or the EXIF, and would apply the orientation twice."""


def read(path: Path, check: SizeCheck) -> list[Page]:
    content = path.read_bytes()
    with PngImagePlugin.PngImageFile(io.BytesIO(content)) as image:
        check((image.n_frames, image.height, image.width))
        _require_every_row(content, image.size)
        pages = pillow_formats.pages_of(image, check, partial(_pixels, content))
        texts = {key: text for key, text in image.text.items() if not key.startswith(_REPEATS)}
    chunks = b"".join(each for each in _chunks(content) if each[4:8] in _COLOUR_CHUNKS)
    return [replace(pages[0], colour_chunks=chunks or None, texts=texts or None), *pages[1:]]


def _pixels(content: bytes, image: Any) -> Pixels:
    depth = content[_BIT_DEPTH_AT]
    if depth == 16:
        import imagecodecs

        if image.n_frames > 1:
            raise Unsupported("16-bit animated PNG is not supported; save the frames as a TIFF.")
        return imagecodecs.png_decode(content)
    if depth < 8 and content[_COLOUR_TYPE_AT] == 0 and "transparency" in image.info:
        # Pillow widens the grey levels to 8 bits, but not the one that is transparent.
        key = next(each[9] for each in _chunks(content) if each[4:8] == b"tRNS")
        grey, white = np.asarray(image.convert("L")), 2**depth - 1
        return np.dstack([grey, np.uint8(255) * (grey != (key & white) * 255 // white)])
    return pillow_formats.pixels_of(image)


def _require_every_row(content: bytes, size: tuple[int, int]) -> None:
    """Refuse a frame whose compressed stream ends early, which Pillow would fill with black."""
    streams: list[tuple[tuple[int, ...], list[bytes]]] = [(size, [])]
    for chunk in _chunks(content):
        if chunk[4:8] == b"IEND":
            break
        if chunk[4:8] == b"fcTL":
            streams.append((struct.unpack_from(">II", chunk, 12), []))
        elif chunk[4:8] in (b"IDAT", b"fdAT"):
            end = 8 + struct.unpack_from(">I", chunk)[0]
            streams[-1][1].append(chunk[8 if chunk[4:8] == b"IDAT" else 12 : end])
    for (width, height), parts in streams:
        if width > size[0] or height > size[1]:
            raise OSError("a frame is larger than the picture")
        needed = _stream_length(content, width, height)
        if (
            parts
            and needed
            and len(zlib.decompressobj().decompress(b"".join(parts), needed)) < needed
        ):
            raise OSError("some of its rows are missing")


def _stream_length(content: bytes, width: int, height: int) -> int:
    """Return the bytes of a frame before compression, where each row begins with its filter."""
    bits = content[_BIT_DEPTH_AT] * _SAMPLES_OF_COLOUR_TYPE[content[_COLOUR_TYPE_AT]]
    passes = _ADAM7 if content[_INTERLACE_AT] else ((0, 0, 1, 1),)
    sizes = ((len(range(x, width, dx)), len(range(y, height, dy))) for x, y, dx, dy in passes)
    return sum(rows * (1 + math.ceil(columns * bits / 8)) for columns, rows in sizes if columns)


def is_linear(page: Page) -> bool:
    """Return True if a PNG says that its gamma is 1, and no other chunk overrules that."""
    chunks = page.colour_chunks or b""
    is_overruled = page.profile is not None or b"sRGB" in chunks or b"cICP" in chunks
    return b"gAMA" + struct.pack(">I", 100_000) in chunks and not is_overruled


def code_points_chunk(primaries: int, transfer: int) -> bytes | None:
    """Return the cICP chunk for RGB with these ITU-T H.273 codes, or None if they mean sRGB."""
    if primaries in (1, 2) and transfer in (1, 2, 6, 13):
        return None
    body = b"cICP" + bytes([primaries, transfer, 0, 1])
    return struct.pack(">I", 4) + body + struct.pack(">I", zlib.crc32(body))


def encode(pages: list[Page], name: str) -> bytes:
    first = pages[0]
    if first.pixels.dtype == np.uint16:
        import imagecodecs

        png = bytes(imagecodecs.png_encode(np.ascontiguousarray(first.with_alpha()), level=3))
        # Pillow writes the metadata, for a picture that only carries it.
        carrier = pillow_formats.saved(Image.new("L", (1, 1)), first, "PNG", pnginfo=_texts(first))
        png = _with_chunks(png, b"".join(c for c in _chunks(carrier) if c[4:8] in _OTHER_CHUNKS))
    else:
        png = pillow_formats.encode(pages, "PNG", compress_level=3, pnginfo=_texts(first))
    return _with_chunks(png, first.colour_chunks or b"")


def _texts(page: Page) -> PngImagePlugin.PngInfo:
    info = PngImagePlugin.PngInfo()
    for key, text in (page.texts or {}).items():
        info.add_text(key, text)
    if page.comment is not None:
        info.add_text("Comment", page.comment.decode(errors="replace").replace("\0", ""))
    if page.xmp is not None:
        info.add_itxt(_XMP_KEY, page.xmp)
    return info


def _with_chunks(png: bytes, chunks: bytes) -> bytes:
    return png[:_HEADER_END] + chunks + png[_HEADER_END:]


def _chunks(png: bytes) -> Iterator[bytes]:
    start = _HEADER_END
    while start + 12 <= len(png):
        end = start + 12 + struct.unpack_from(">I", png, start)[0]
        yield png[start:end]
        start = end


FORMATS = [
    Format(
        "PNG",
        (".png",),
        rb"\x89PNG",
        read,
        encode,
        holds=Holds.ALPHA | Holds.SIXTEEN_BITS | Holds.FRAMES | Holds.STILL,
        metadata=("profile", "exif", "xmp", "dpi", "colour_chunks", "texts", "comment"),
        dots_per_inch=(0.02, 5e7),
    )
]
