"""Reading any supported file into pages, and writing pages so that nothing is dropped."""

import io
import math
import struct
import warnings
import zlib
from dataclasses import replace
from pathlib import Path

import numpy as np
import numpy.lib.format as npy

from l0torch.files import pillow_formats
from l0torch.files.atomic import write_atomically
from l0torch.files.page import Page, Pixels, SizeCheck, check_pixel_count

SUFFIXES = {
    ".png": "PNG",
    ".jpg": "JPEG",
    ".jpeg": "JPEG",
    ".tif": "TIFF",
    ".tiff": "TIFF",
    ".bmp": "BMP",
    ".webp": "WEBP",
    ".npy": "NPY",
}
_SIGNATURES = {
    "PNG": (b"\x89PNG",),
    "JPEG": (b"\xff\xd8",),
    "TIFF": (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
    "BMP": (b"BM",),
    "WEBP": (b"RIFF",),
    "NPY": (b"\x93NUMPY",),
}
_DECODER_ERRORS = (
    OSError,
    SyntaxError,
    EOFError,
    RuntimeError,
    LookupError,
    TypeError,
    ArithmeticError,
    struct.error,
    zlib.error,
)
_MOST_CHANNELS_LAST = 4


def format_of(path: Path) -> str | None:
    """By the file's first bytes, whatever its name says."""
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    with path.open("rb") as file:
        head = file.read(8)
    return next((kind for kind, starts in _SIGNATURES.items() if head.startswith(starts)), None)


def format_for(path: Path) -> str:
    """By the suffix of a file yet to be written."""
    if path.suffix.lower() not in SUFFIXES:
        raise ValueError(f"Cannot write {path}: its suffix must be one of {' '.join(SUFFIXES)}.")
    return SUFFIXES[path.suffix.lower()]


def images_under(folder: Path) -> list[Path]:
    """The image files in a folder and its subfolders, sorted; hidden ones are left out."""
    if not folder.is_dir():
        raise FileNotFoundError(f"There is no folder {folder}.")
    paths = [
        path
        for path in sorted(folder.rglob("*"))
        if path.suffix.lower() in SUFFIXES
        and not path.is_dir()
        and not any(part.startswith(".") for part in path.relative_to(folder).parts)
    ]
    if not paths:
        raise ValueError(f"{folder} holds no images ({' '.join(SUFFIXES)}).")
    return paths


def read_pages(path: Path, check: SizeCheck = check_pixel_count) -> list[Page]:
    kind = format_of(path)
    if kind is None:
        raise ValueError(
            f"{path} is not a PNG, JPEG, TIFF, BMP, WebP or .npy file; convert it to one."
        )
    try:
        if kind == "NPY":
            return _array_pages(path, check)
        if kind == "TIFF":
            from l0torch.files import tiff

            return tiff.read(path, check)
        return pillow_formats.read(path, kind, check)
    except (*_DECODER_ERRORS, ValueError) as error:
        if "limit of" in str(error) or "not supported" in str(error):
            raise ValueError(f"{path}: {error}") from error
        raise ValueError(
            f"{path} is truncated or damaged ({error}); copy or export it again."
        ) from error


def _array_pages(path: Path, check: SizeCheck) -> list[Page]:
    """(H, W) and (H, W, 1 to 4) are one page; (N, H, W) and (N, H, W, C) are N."""
    with path.open("rb") as file:
        is_first_version = npy.read_magic(file) == (1, 0)
        read_header = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
        shape, _, dtype = read_header(file)
    if dtype.kind not in "biuf" or not 1 <= len(shape) <= 4 or 0 in shape:
        raise ValueError(f"{dtype} arrays of shape {shape} are not supported; save real (H, W, C).")
    has_channels = len(shape) > 2 and shape[-1] <= _MOST_CHANNELS_LAST
    check(shape[:-1] if has_channels else shape)
    array = np.atleast_2d(np.load(path, allow_pickle=False)).astype(
        dtype.newbyteorder("="), copy=False
    )
    return [Page(pixels) for pixels in ([array] if array.ndim == 2 + has_channels else array)]


def check_holds(path: Path, pages: list[Page]) -> None:
    """Refuse a format that would drop pages, channels, alpha or a range of values."""
    kind, first = format_for(path), pages[0]
    lacks = None
    if kind == "NPY":
        lacks = (
            "pages of different sizes" if len({p.with_alpha().shape for p in pages}) > 1 else None
        )
    elif kind != "TIFF":
        is_animation = kind in ("PNG", "WEBP") and all(
            p.pixels.dtype == np.uint8 and p.with_alpha().shape == first.with_alpha().shape
            for p in pages
        )
        if len(pages) > 1 and not (is_animation and all(p.duration is not None for p in pages)):
            lacks = f"{len(pages)} pages"
        elif math.prod(first.pixels.shape[2:]) not in (1, 3):
            lacks = f"{first.pixels.shape[2]} channels"
        elif not first.is_opaque() and (kind in ("JPEG", "BMP") or first.premultiplied):
            lacks = "this alpha channel"
        elif not _fits_integers(first.pixels):
            lacks = f"values from {first.pixels.min():.4g} to {first.pixels.max():.4g}"
    if lacks is not None:
        raise ValueError(f"{path.name}: {kind} cannot hold {lacks}; write a .tif instead.")


def _fits_integers(pixels: Pixels) -> bool:
    """Floats may overshoot [0, 1] as noise and ringing do, but may not be on another scale."""
    if pixels.dtype.kind == "f":
        return bool(pixels.min() >= -1 and pixels.max() <= 2)
    return pixels.dtype in (np.uint8, np.uint16, np.bool_)


def write_pages(path: Path, pages: list[Page], overwrite: bool) -> None:
    check_holds(path, pages)
    write_atomically(path, _encode(pages, format_for(path)), overwrite)


def _encode(pages: list[Page], kind: str) -> bytes:
    if kind == "NPY":
        buffer, arrays = io.BytesIO(), [page.with_alpha() for page in pages]
        np.save(buffer, arrays[0] if len(arrays) == 1 else np.stack(arrays))
        return buffer.getvalue()
    pages = [page.squeezed() for page in pages]
    if kind == "TIFF":
        from l0torch.files import tiff

        return tiff.encode(pages)
    if kind in ("JPEG", "BMP"):
        pages = [replace(page, alpha=None) for page in pages]
    is_deep = pages[0].pixels.itemsize > 1
    if kind != "PNG" and pages[0].pixels.dtype == np.uint16:
        warnings.warn(f"{kind} holds 8 bits; write a .png or .tif to keep all 16.", stacklevel=2)
    dtype = np.uint16 if is_deep and kind == "PNG" else np.uint8
    return pillow_formats.encode([page.as_dtype(dtype) for page in pages], kind)
