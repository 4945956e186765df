"""Registers TIFF. Its reader and writer are in ``files/tiff.py``, which loads tifffile."""

from pathlib import Path

from l0torch.files.page import Page, SizeCheck
from l0torch.files.record import Format, Holds


def read(path: Path, check: SizeCheck) -> list[Page]:
    from l0torch.files import tiff

    return tiff.read(path, check)


def has_pages(path: Path) -> bool:
    from l0torch.files import tiff

    return tiff.has_pages(path)


def encode(pages: list[Page], name: str) -> bytes:
    from l0torch.files import tiff

    return tiff.encode([page.squeezed() for page in pages], name)


FORMATS = [
    Format(
        "TIFF",
        (".tif", ".tiff"),
        rb"II[*+]\0|MM\0[*+]",
        read,
        encode,
        holds=Holds.ALPHA | Holds.ARRAYS | Holds.MIXED_PAGES,
        metadata=(
            *("profile", "xmp", "iptc", "dpi", "resolution", "description", "tags"),
            *("premultiplied", "no_data"),
        ),
        dots_per_inch=(0, 4e9),
    )
]
