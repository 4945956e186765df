"""Reads GIF with Pillow. It is not written, since a restored picture can exceed 256 colours."""

from dataclasses import replace
from pathlib import Path

from l0torch.files import pillow_formats
from l0torch.files.page import Page, SizeCheck
from l0torch.files.record import Format


def read(path: Path, check: SizeCheck) -> list[Page]:
    from PIL import GifImagePlugin

    with GifImagePlugin.GifImageFile(path) as image:
        comment, repeats = image.info.get("comment"), image.info.get("loop")
        pages = pillow_formats.pages_of(image, check)
    # GIF counts repeats and PNG counts plays; in both, 0 means no end.
    loops = 1 if repeats is None else repeats and repeats + 1
    return [replace(p, duration=p.duration or 0, loops=loops, comment=comment) for p in pages]


FORMATS = [Format("GIF", (".gif",), rb"GIF8[79]a", read, written_as=".png")]
