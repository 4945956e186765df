"""Reads the 2-D arrays of numbers in an image, ``.npy``, text or MATLAB file."""

import math
from pathlib import Path

import numpy as np

from l0torch.files import matlab, text
from l0torch.files.formats import format_of, read_pages
from l0torch.files.page import Page, Pixels, Place, SizeCheck, check_pixel_count

Table = tuple[str, Page]

_MOST_LISTED = 12
_MOST_BYTES_PER_NUMBER = 128


def read_table(path: Path) -> Pixels:
    """Read a file's only 2-D array, in float64. Colour is averaged, and alpha multiplies it."""
    return one_of(tables_in(path), None, path).as_premultiplied_grey().astype(np.float64)


def one_of(tables: list[Table], index: int | None, path: Path) -> Page:
    """Return the table at ``index``, or the only one. Otherwise raise an error that lists them."""
    if (index is None and len(tables) > 1) or not 0 <= (index or 0) < len(tables):
        shown = (
            f"{number}: {name} {page.pixels.shape[0]}×{page.pixels.shape[1]}"
            for number, (name, page) in enumerate(tables[:_MOST_LISTED])
        )
        raise ValueError(
            f"{path} holds {len(tables)} arrays ({', '.join(shown)}). Which one? "
            "Give its number as --kernel-index, --mask-index or index=."
        )
    return tables[index or 0][1]


def tables_in(path: Path, check: SizeCheck = check_pixel_count) -> list[Table]:
    """Return each 2-D array of a file as a page, with a name for messages."""
    if format_of(path) is not None:
        return [(f"page {n}", page) for n, page in enumerate(read_pages(path, check))]
    if matlab.is_matlab(path):
        arrays = [pair for pair in matlab.read_arrays(path, check) if pair[1].dtype.kind != "c"]
        if not arrays:
            raise ValueError(f"{path} holds no 2-D array of real numbers.")
        tables = [
            (name, page) for n, (name, array) in enumerate(arrays) for page in _planes(array, n)
        ]
    else:
        check((math.isqrt(path.stat().st_size // _MOST_BYTES_PER_NUMBER),) * 2)
        tables = [("table", Page(text.read_numbers(path)))]
    for _, page in tables:
        check(page.pixels.shape)
    return tables


def _planes(array: Pixels, image: int) -> list[Page]:
    """Split a MATLAB array into pages along its last axes, where MATLAB puts depth."""
    planes = np.moveaxis(array.reshape(*np.atleast_2d(array).shape[:2], -1), -1, 0)
    places = Place.all_of("Q", (len(planes),), image)
    return [Page(plane, place=place) for plane, place in zip(planes, places, strict=True)]
