"""Reads and writes JPEG with Pillow."""

import io
import re
import struct
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from PIL import JpegImagePlugin

from l0torch.files import pillow_formats
from l0torch.files.page import PHOTOSHOP, Page, SizeCheck
from l0torch.files.record import Format
from l0torch.files.xmp import ATTACHMENTS

_MARKER = re.compile(rb"\xff[^\x00\x01\xd0-\xd8\xff]")
"""Finds the next segment or the end, passing over coded data and restart markers."""
_SEQUENTIAL, _PROGRESSIVE, _SCAN, _END, _JUMBF = (0xC0, 0xC1), 0xC2, 0xDA, 0xD9, 0xEB
_IPTC = 0x0404
_OF_THE_AUTHOR = 0x040A, 0x040B, *range(2000, 3000)
"""The Photoshop resources that hold an author's work: the copyright flag, its URL, and paths."""
_LOOKAHEAD = 16
"""The bytes of padding that the decoder needs, since it fetches a few more than it uses."""


def read(path: Path, check: SizeCheck) -> list[Page]:
    content = path.read_bytes()
    with JpegImagePlugin.JpegImageFile(path) as image:
        check((1, image.height, image.width))
        segments = list(_segments(content))
        _require_every_row(content, segments, image.width * image.height)
        (page,) = pillow_formats.pages_of(image, check)
        resources = image.info.get("photoshop", {})
        page = replace(page, iptc=resources.get(_IPTC) or None, comment=image.info.get("comment"))
    if any(code in resources for code in _OF_THE_AUTHOR):
        page = page.without(PHOTOSHOP)
    if any(code == _JUMBF and content[at + 4 : at + 6] == b"JP" for code, at in segments):
        page = page.without("content credentials")
    last, at = segments[-1]
    has_more = last == _END and content[at + 2 :].strip(b"\0\xff\r\n ")
    return [page.without(ATTACHMENTS) if has_more else page]


def _segments(content: bytes) -> Iterator[tuple[int, int]]:
    """Yield the code and the offset of each marker, up to the end of the first picture."""
    start = 2
    while marker := _MARKER.search(content, start):
        yield marker[0][1], marker.start()
        if marker[0][1] == _END:
            return
        start = marker.end() + int.from_bytes(content[marker.end() : marker.end() + 2])


def _require_every_row(content: bytes, segments: list[tuple[int, int]], pixels: int) -> None:
    """Refuse coded data that ends before the picture does, which libjpeg would fill with grey."""
    codes = [code for code, _ in segments]
    is_sequential = any(code in _SEQUENTIAL for code in codes)
    # Huffman codes spend at least one bit on each block of 8×8.
    if (is_sequential or _PROGRESSIVE in codes) and pixels > 64 * 8 * len(content):
        raise OSError("some of its rows are missing")
    if is_sequential and codes.count(_SCAN) == 1 and codes[-1] != _SCAN:
        # Without the marker that ends the scan, the decoder asks for the data that is lacking.
        end = segments[codes.index(_SCAN) + 1][1]
        with JpegImagePlugin.JpegImageFile(io.BytesIO(content[:end] + bytes(_LOOKAHEAD))) as image:
            image.draft(None, (1, 1))
            image.load()


def encode(pages: list[Page], name: str) -> bytes:
    page, extra = pages[0], b""
    if page.iptc is not None:
        resource = b"8BIM" + struct.pack(">HHI", _IPTC, 0, len(page.iptc)) + page.iptc
        body = b"Photoshop 3.0\0" + resource + bytes(len(resource) % 2)
        extra = b"\xff\xed" + struct.pack(">H", len(body) + 2) + body
    options = {"quality": 95, "subsampling": 0, "comment": page.comment, "extra": extra}
    return pillow_formats.encode(pages, "JPEG", **options)


FORMATS = [
    Format(
        "JPEG",
        (".jpg", ".jpeg"),
        rb"\xff\xd8",
        read,
        encode,
        metadata=("profile", "exif", "xmp", "dpi", "iptc", "comment"),
        dots_per_inch=(0.5, 65535),
        longest_metadata=65_500,
    )
]
