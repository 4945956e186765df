"""Collects the table of formats, and uses it to read any file into pages and to write them."""

import pkgutil
from dataclasses import replace
from importlib import import_module
from pathlib import Path

import numpy as np

from l0torch.files import bayer, codecs
from l0torch.files.atomic import write_atomically
from l0torch.files.metadata import with_storable_metadata
from l0torch.files.page import Page, Pixels, SizeCheck, check_pixel_count
from l0torch.files.record import SIGNATURE_BYTES, Format, Holds
from l0torch.files.refusals import blamed_on
from l0torch.reporting import warn


def _records() -> list[Format]:
    """Collect the ``FORMATS`` of every module in ``codecs``, the highest precedence first."""
    names = sorted(each.name for each in pkgutil.iter_modules(codecs.__path__))
    modules = [import_module(f"{codecs.__name__}.{name}") for name in names]
    records = [record for module in modules for record in module.FORMATS]
    return sorted(records, key=lambda record: -record.precedence)


FORMATS = {record.name: record for record in _records()}
BY_SUFFIX = {suffix: record for record in FORMATS.values() for suffix in record.suffixes}
SUFFIXES = {suffix: record.name for suffix, record in BY_SUFFIX.items() if record.encode}
"""The suffixes that can be written, with the names of their formats."""
HOLD_FLOATS = tuple(name for name, record in FORMATS.items() if Holds.ARRAYS in record.holds)


def format_of(path: Path) -> str | None:
    """Return a file's format from its first bytes, whatever its name says, or None."""
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    with path.open("rb") as file:
        head = file.read(SIGNATURE_BYTES)
    with blamed_on(path):
        return next((name for name, each in FORMATS.items() if each.matches(head, path)), None)


def suffix_of(path: Path) -> str:
    """Return the suffix in lower case, with the one before it if it is that of a compressor."""
    is_packed = path.suffix.lower() in (".gz", ".fz")
    return "".join(path.suffixes[-2 if is_packed else -1 :]).lower()


def format_for(path: Path) -> str:
    """Return the format that the suffix of a file yet to be written asks for."""
    if suffix_of(path) not in SUFFIXES:
        raise ValueError(f"Cannot write {path}: its suffix must be one of {' '.join(SUFFIXES)}.")
    return SUFFIXES[suffix_of(path)]


def read_pages(path: Path, check: SizeCheck = check_pixel_count) -> list[Page]:
    """Read a file of any format, or raise a ``ValueError`` that names it and the cause."""
    name = format_of(path)
    if name is None and not path.stat().st_size:
        raise ValueError(f"{path} is empty.")
    if name is None:
        known = ", ".join(sorted(name for name, each in FORMATS.items() if each.read))
        raise ValueError(f"{path} is not in a format that is read ({known}); convert it to one.")
    read, obstacle = FORMATS[name].read, FORMATS[name].obstacle()
    if read is None or obstacle is not None:
        raise ValueError(f"{path}: {obstacle}.")
    with blamed_on(path):
        pages = read(path, check)
        if not pages or not all(page.pixels.size for page in pages):
            raise OSError("it has no pixels")
        return pages


def check_holds(path: Path, pages: list[Page]) -> None:
    """Refuse a format that would drop pages, channels, alpha or a range of values."""
    name = format_for(path)
    if (lack := _lack_of(FORMATS[name], pages)) is not None:
        raise ValueError(f"{path.name}: {name} cannot hold {lack}; write a .tif instead.")


def _lack_of(record: Format, pages: list[Page]) -> str | None:
    first, are_alike = pages[0], len({page.with_alpha().shape for page in pages}) == 1
    holds = record.holds
    if Holds.MIXED_PAGES in holds or (first.fits is not None and "fits" in record.metadata):
        return None
    if Holds.ALPHA not in holds and not all(page.is_opaque() for page in pages):
        return "this alpha channel"
    if Holds.ARRAYS in holds:
        return None if are_alike else "pages of different sizes"
    frames = pages[1:] if Holds.STILL in holds else pages
    is_timed = all(page.duration is not None and page.pixels.dtype == np.uint8 for page in frames)
    if pages[1:] and not (Holds.FRAMES in holds and is_timed and are_alike):
        return f"{len(pages)} pages"
    if first.channels not in (1, 3):
        return f"{first.channels} channels"
    if first.pixels.dtype.kind == "f" and first.missing().any():
        return "missing pixels"
    if not _fits_integers(first.pixels):
        return f"values from {first.pixels.min():.4g} to {first.pixels.max():.4g}"
    return None


def _fits_integers(pixels: Pixels) -> bool:
    """Return True if the pixels can be stored in 8 or 16 bits.

    Floats may overshoot [0, 1] as noise and ringing do, but may not be on another scale.
    """
    if pixels.dtype.kind == "f":
        return bool(pixels.min() >= -1 and pixels.max() <= 2)
    return pixels.dtype in (np.uint8, np.uint16, np.bool_)


def write_pages(path: Path, pages: list[Page], overwrite: bool) -> None:
    """Write pages in the format that the suffix asks for, whole or not at all."""
    check_holds(path, pages)
    record = FORMATS[format_for(path)]
    pages = with_storable_metadata([_with_storable_pixels(page, record) for page in pages], record)
    if Holds.ARRAYS not in record.holds:
        _warn_of_clipping(pages[0].pixels, record)
        pages = _as_integers(pages, record)
    assert record.encode is not None  # Otherwise its suffix is refused.
    write_atomically(path, record.encode(pages, path.name), overwrite)


def _warn_of_clipping(pixels: Pixels, record: Format) -> None:
    """Warn if more lies outside [0, 1] than noise or ringing would put there."""
    if pixels.dtype.kind == "f" and (np.abs(pixels[::4] - 0.5) > 0.75).mean() > 0.1:
        warn(
            f"{record.name} holds values from 0 to 1, and much of this picture was clipped. Scale "
            "it to that range, or write a .tif."
        )


def _with_storable_pixels(page: Page, record: Format) -> Page:
    """Return the page with its alpha, mosaic and no-data value in a form that the format holds."""
    if "premultiplied" not in record.metadata:
        page = page.straight()
    if "bayer" not in record.metadata:
        page = bayer.demosaiced(page)
    if "no_data" not in record.metadata and Holds.ARRAYS in record.holds:
        page = page.with_nan()
    return page if Holds.ALPHA in record.holds else replace(page, alpha=None)


def _as_integers(pages: list[Page], record: Format) -> list[Page]:
    dtype, holds_deep = pages[0].pixels.dtype, Holds.SIXTEEN_BITS in record.holds
    if dtype == np.uint16 and not holds_deep:
        warn(f"{record.name} holds 8 bits; write a .png or .tif to keep all 16.")
    stored = np.uint16 if holds_deep and dtype.itemsize > 1 else np.uint8
    return [page.squeezed().as_dtype(stored) for page in pages]
