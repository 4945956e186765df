"""Registers FITS. Its reader and writer are in ``files/fits.py``, which loads astropy."""

from pathlib import Path

from l0torch.files.fits_structure import unpacked
from l0torch.files.page import Page, SizeCheck
from l0torch.files.record import Format, Holds


def _is_fits(path: Path) -> bool:
    with unpacked(path) as file:
        return file.read(8) == b"SIMPLE  "


def read(path: Path, check: SizeCheck) -> list[Page]:
    from l0torch.files import fits

    return fits.read(path, check)


def encode(pages: list[Page], name: str) -> bytes:
    from l0torch.files import fits

    return fits.encode([page.squeezed() for page in pages], name)


FORMATS = [
    Format(
        "FITS",
        (".fits", ".fit", ".fts", ".fits.gz", ".fit.gz", ".fits.fz"),
        rb"SIMPLE  |\x1f\x8b",
        read,
        encode,
        confirms=_is_fits,
        holds=Holds.ARRAYS,
        metadata=("fits", "bayer"),
    )
]
