"""Reads camera raw files, which LibRaw develops through rawpy."""

from pathlib import Path

from l0torch.files.page import Page, SizeCheck
from l0torch.files.record import Extra, Format
from l0torch.files.refusals import Unsupported

_SUFFIXES = (
    *(".3fr", ".arw", ".cr2", ".cr3", ".crw", ".dcr", ".dng", ".erf", ".iiq", ".kdc", ".mef"),
    *(".mos", ".mrw", ".nef", ".nrw", ".orf", ".pef", ".raf", ".rw2", ".rwl", ".sr2", ".srf"),
    ".srw",
)
_TIFF = b"II*\0", b"MM\0*"
_SIGNATURE = rb"II\*\0|MM\0\*|IIR[OS]|MMOR|IIU\0|FUJIFILMCCD|\0MRM|II.{4}HEAPCCDR|.{4}ftypcrx "
_SRGB = 2.4, 12.92


def _is_raw(path: Path) -> bool:
    """Return False for a plain TIFF. Most raw formats share its signature, so suffixes decide."""
    with path.open("rb") as file:
        return path.suffix.lower() in _SUFFIXES or file.read(4) not in _TIFF


def read(path: Path, check: SizeCheck) -> list[Page]:
    """Develop the file to 16-bit sRGB, with the camera's white balance and no brightening."""
    import rawpy

    try:
        with path.open("rb") as file, rawpy.RawPy() as raw:
            raw.open_buffer(file)
            check((1, raw.sizes.raw_height, raw.sizes.raw_width))
            check((1, raw.sizes.height, raw.sizes.width))
            pixels = raw.postprocess(
                use_camera_wb=True, no_auto_bright=True, gamma=_SRGB, output_bps=16
            )
    except rawpy.LibRawError as error:
        raise Unsupported(
            f"LibRaw cannot decode this camera raw file ({type(error).__name__}). If it is whole, "
            "upgrade rawpy, or develop it to a 16-bit TIFF."
        ) from error
    return [Page(pixels).squeezed().without("EXIF")]


FORMATS = [
    Format(
        "camera raw",
        _SUFFIXES,
        _SIGNATURE,
        read,
        confirms=_is_raw,
        precedence=1,
        extra=Extra("camera", "rawpy"),
    )
]
