"""Kernels and masks from images, ``.npy``, text and MATLAB files."""

import math
from os import PathLike
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from l0torch.files import matlab, text
from l0torch.files.atomic import write_atomically
from l0torch.files.formats import format_of, read_pages, write_pages
from l0torch.files.page import Page, Pixels, SizeCheck, check_pixel_count
from l0torch.operators.base import as_finite_tensor
from l0torch.size_limits import limits

_MOST_LISTED = 12
_WRITTEN_SUFFIXES = ".npy", ".txt", ".csv", ".tif", ".tiff", ".png"
_MOST_BYTES_PER_NUMBER = 128


def read_kernel(
    path: str | PathLike[str], index: int | None = None, *, normalise: bool = True
) -> Tensor:
    """A float kernel ``(h, w)``, scaled to sum 1 unless ``normalise`` is off.

    ``index`` picks among the several kernels of a MATLAB file or a stack, counted from 0.
    """
    kernel = as_finite_tensor(read_table(Path(path), index, _check_kernel), f"kernel in {path}")
    if not normalise:
        return kernel.float()
    if kernel.sum().abs() <= 1e-6 * kernel.abs().sum():
        raise ValueError(f"The kernel in {path} sums to 0, so it is no blur; check the file.")
    return (kernel / kernel.sum()).float()


def check_kernel_path(path: Path) -> None:
    if path.suffix.lower() not in _WRITTEN_SUFFIXES:
        raise ValueError(
            f"A kernel's suffix must be one of {' '.join(_WRITTEN_SUFFIXES)}, unlike {path}."
        )


def write_kernel(path: Path, kernel: Tensor) -> None:
    """In a form that ``read_kernel`` reads back. A PNG has 16 bits, with the peak at white."""
    check_kernel_path(path)
    values, suffix = kernel.detach().float().cpu().numpy(), path.suffix.lower()
    if suffix in (".txt", ".csv"):
        rows = (("," if suffix == ".csv" else " ").join(f"{v:.8e}" for v in row) for row in values)
        write_atomically(path, "".join(f"{row}\n" for row in rows).encode(), overwrite=True)
    elif suffix == ".png":
        write_pages(path, [Page(values / values.max()).as_dtype(np.uint16)], overwrite=True)
    else:
        write_pages(path, [Page(values)], overwrite=True)


def read_mask(path: Path, index: int | None) -> Tensor:
    """True where the file is nearer to its brightest value than to 0."""
    values = as_finite_tensor(read_table(path, index), f"mask in {path}")
    return torch.gt(values, values.max() / 2)


def read_table(path: Path, index: int | None, check: SizeCheck = check_pixel_count) -> Pixels:
    """One 2-D array of a file, in float64. Colour is averaged, and alpha multiplies it."""
    tables = _tables(path, check)
    if not tables:
        raise ValueError(f"{path} holds no 2-D array of real numbers.")
    if (index is None and len(tables) > 1) or not 0 <= (index or 0) < len(tables):
        shown = (
            f"{i}: {name} {t.shape[0]}×{t.shape[1]}"
            for i, (name, t) in enumerate(tables[:_MOST_LISTED])
        )
        raise ValueError(
            f"{path} holds {len(tables)} arrays ({', '.join(shown)}). Which one? "
            "Give its number as --kernel-index, --mask-index or index=."
        )
    table = tables[index or 0][1]
    check(table.shape)
    return table.astype(np.float64)


def _tables(path: Path, check: SizeCheck) -> list[tuple[str, Pixels]]:
    if format_of(path) is not None:
        pages = [page.as_premultiplied_grey() for page in read_pages(path, check)]
        return [(f"page {number}", page) for number, page in enumerate(pages)]
    with path.open("rb") as file:
        is_matlab = file.read(6) == b"MATLAB"
    if is_matlab or path.suffix.lower() == ".mat":
        return [
            (name, plane)
            for name, array in matlab.read_arrays(path, check)
            for plane in np.moveaxis(array.reshape(*np.atleast_2d(array).shape[:2], -1), -1, 0)
        ]
    check((math.isqrt(path.stat().st_size // _MOST_BYTES_PER_NUMBER),) * 2)
    return [("table", text.read_numbers(path))]


def _check_kernel(shape: tuple[int, ...]) -> None:
    limits.check_kernel(max(shape))
