"""Reads AVIF with Pillow, or with imagecodecs at 10 and 12 bits, which Pillow truncates."""

import re
import struct
from dataclasses import replace
from pathlib import Path

from l0torch.files import pillow_formats
from l0torch.files.codecs.png import code_points_chunk
from l0torch.files.page import Page, SizeCheck, at_full_depth
from l0torch.files.record import Format
from l0torch.files.xmp import ATTACHMENTS

_CONFIGURATION = re.compile(rb"av1C\x81.(.)", re.DOTALL)
_CODE_POINTS = re.compile(rb"colrnclx(.{4})", re.DOTALL)
_IS_DEEP, _HAS_TWELVE_BITS = 0x40, 0x20


def read(path: Path, check: SizeCheck) -> list[Page]:
    from PIL import AvifImagePlugin

    content = path.read_bytes()
    configuration, stated = _CONFIGURATION.search(content), _CODE_POINTS.search(content)
    flags = configuration[1][0] if configuration else 0
    with AvifImagePlugin.AvifImageFile(path) as image:
        if flags & _IS_DEEP:
            import imagecodecs

            check((image.n_frames, image.height, image.width))
            frames = imagecodecs.avif_decode(content)
            frames = at_full_depth(frames, 12 if flags & _HAS_TWELVE_BITS else 10)
            frames = frames if image.n_frames > 1 else frames[None]
            first, *rest = pillow_formats.pages_of(image, check, lambda each: frames[each.tell()])
        else:
            first, *rest = pillow_formats.pages_of(image, check)
    if stated and first.profile is None:
        first = replace(first, colour_chunks=code_points_chunk(*struct.unpack(">HH", stated[1])))
    has_gain_map = b"tmap" in content[8 : int.from_bytes(content[:4])]
    return [first.without(ATTACHMENTS) if has_gain_map else first, *rest]


FORMATS = [
    Format(
        "AVIF",
        (".avif", ".avifs"),
        rb".{4}ftyp(.{4}){0,12}?avi[fs]",
        read,
        precedence=1,  # It is one kind of HEIF.
        written_as=".png",
    )
]
