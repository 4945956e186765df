"""Reads WebP, and writes it losslessly, with Pillow."""

from pathlib import Path

from l0torch.files import pillow_formats
from l0torch.files.page import Page, SizeCheck
from l0torch.files.record import Format, Holds


def read(path: Path, check: SizeCheck) -> list[Page]:
    from PIL import WebPImagePlugin

    with path.open("rb") as file:
        head = file.read(30)
    if head[12:16] == b"VP8X":  # Opening the file already allocates the size that this states.
        check((1, *(int.from_bytes(head[at : at + 3], "little") + 1 for at in (27, 24))))
    with WebPImagePlugin.WebPImageFile(path) as image:
        return pillow_formats.pages_of(image, check)


def encode(pages: list[Page], name: str) -> bytes:
    # WebP has only colour, which a grey profile does not fit.
    profile = pages[0].profile if pages[0].channels == 3 else None
    options = {"lossless": True, "exact": True, "method": 2, "icc_profile": profile}
    return pillow_formats.encode(pages, "WEBP", **options)


FORMATS = [
    Format(
        "WEBP",
        (".webp",),
        rb"RIFF(?!.{4}(AVI |WAVE))",
        read,
        encode,
        holds=Holds.ALPHA | Holds.FRAMES,
        metadata=("profile", "exif", "xmp"),
    )
]
