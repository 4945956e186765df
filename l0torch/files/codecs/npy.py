"""Reads and writes NumPy's ``.npy``, never with pickled objects."""

import io
from pathlib import Path
from typing import Any

import numpy as np
import numpy.lib.format as npy

from l0torch.constants import MOST_CHANNELS
from l0torch.files.page import Page, Place, SizeCheck
from l0torch.files.record import Format, Holds
from l0torch.files.refusals import BoundedFile, Unsupported


def array_header(path: Path) -> tuple[tuple[int, ...], np.dtype[Any]]:
    with BoundedFile(path) as file:
        is_first_version = npy.read_magic(file) == (1, 0)
        read_header = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
        shape, _, dtype = read_header(file)
    if min(shape, default=0) < 0:
        raise OSError(f"it states the shape {shape}")
    return shape, dtype


def read(path: Path, check: SizeCheck) -> list[Page]:
    """Read a ``.npy`` file as pages.

    The last axis holds channels if it has up to four, and the axes before the rows count pages.
    """
    shape, dtype = array_header(path)
    if dtype.kind not in "biuf" or not 1 <= len(shape) <= 4 or 0 in shape:
        raise Unsupported(
            f"{dtype} arrays of shape {shape} are not supported; save real (H, W, C)."
        )
    has_channels = len(shape) > 2 and shape[-1] <= MOST_CHANNELS
    check(shape[:-1] if has_channels else shape)
    array = np.atleast_2d(np.load(path, allow_pickle=False))
    array = array.astype(dtype.newbyteorder("="), copy=False)
    sizes = array.shape[: array.ndim == 4 or (array.ndim == 3 and not has_channels)]
    return [Page(array[at.index], place=at) for at in Place.all_of("Q" * len(sizes), sizes)]


def encode(pages: list[Page], name: str) -> bytes:
    buffer, arrays = io.BytesIO(), [page.with_alpha() for page in pages]
    np.save(buffer, np.stack(arrays).reshape(*_stack_shape(pages), *arrays[0].shape))
    return buffer.getvalue()


def _stack_shape(pages: list[Page]) -> tuple[int, ...]:
    """Return the leading axes of the array to write; a stack of one page stays a stack."""
    place = pages[0].place
    return (len(pages),) * (len(pages) > 1 or (place is not None and place.axes == "Q"))


FORMATS = [Format("NPY", (".npy",), rb"\x93NUMPY", read, encode, holds=Holds.ALPHA | Holds.ARRAYS)]
