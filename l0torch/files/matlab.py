"""Reads the arrays of a MATLAB file of version 4 to 7.3, also those inside cells and structs."""

import math
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from l0torch.files.matlab_structure import check_elements
from l0torch.files.page import Pixels, SizeCheck, check_pixel_count
from l0torch.files.refusals import BoundedFile, blamed_on

Named = Iterator[tuple[str, Pixels]]

_DEEPEST, _LONGEST_TEXT = 8, 1000
_NUMERIC = {"double", "single", "logical"} | {
    f"{u}int{8 << n}" for u in ("", "u") for n in range(4)
}


def is_matlab(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(6) == b"MATLAB" or path.suffix.lower() == ".mat"


def read_arrays(path: Path, check: SizeCheck) -> list[tuple[str, Pixels]]:
    """Return the named arrays of more than one number. ``check`` sees shapes before loading."""
    variables = read_variables(path, check)
    return [(name, each) for name, each in variables if each.dtype.kind != "U" and each.size > 1]


def read_variables(path: Path, check: SizeCheck) -> list[tuple[str, Pixels]]:
    """Return the named arrays, single numbers and texts. ``check`` sees shapes before loading."""
    import scipy.io

    from l0torch.files import hdf5

    if hdf5.is_hdf5(path):
        with hdf5.opened(path) as file:
            return list(_in_hdf5(file, "", _in_total(check), set(), 0))
    with blamed_on(path), BoundedFile(path) as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Duplicate variable name")  # Objects have none.
        check_elements(file)
        check_each = _in_total(check)
        for shape in _shapes(file):
            check_each(shape)
        variables = scipy.io.loadmat(file).items()
        return [
            pair
            for name, value in variables
            if name[:2] != "__"
            for pair in _in_version_5(value, name, check)
        ]


def _in_total(check: SizeCheck) -> SizeCheck:
    """Return a check that also applies the pixel limit to the total of all arrays it has seen."""
    total = 0

    def counting(shape: tuple[int, ...]) -> None:
        nonlocal total
        check(shape)
        total += math.prod(shape)
        check_pixel_count((total,))

    return counting


def _shapes(file: BoundedFile) -> Iterator[tuple[int, ...]]:
    """Yield the shapes of the numeric variables without loading them.

    SciPy cannot list a file that holds an object, so there each variable is listed alone.
    """
    import scipy.io

    try:
        listed = scipy.io.whosmat(file)
    except TypeError:
        listed = []
        for name, variable in scipy.io.matlab.varmats_from_mat(file):
            listed += scipy.io.whosmat(variable) if name != "None" else []
    yield from (
        shape for name, shape, kind in listed if kind in _NUMERIC | {"sparse"} and name[:2] != "__"
    )


def _in_version_5(value: Any, name: str, check: SizeCheck) -> Named:
    if type(value).__name__ in ("MatlabOpaque", "MatlabFunction"):  # Strings, tables and so on.
        return
    if hasattr(value, "toarray"):
        check(value.shape)
    value = value.toarray() if hasattr(value, "toarray") else np.asarray(value)
    if value.dtype.names:
        for field in value.dtype.names:
            yield from _in_version_5(value[field], f"{name}.{field}", check)
    elif value.dtype == object:
        for number, cell in enumerate(value.ravel("F"), 1):
            yield from _in_version_5(cell, f"{name}{{{number}}}" if value.size > 1 else name, check)
    elif value.dtype.kind in "biufcU" and value.size:
        yield name, value


def _in_hdf5(node: Any, name: str, check: SizeCheck, entered: set[Any], depth: int) -> Named:
    import h5py

    from l0torch.files.hdf5 import loaded

    if depth > _DEEPEST or "MATLAB_object_decode" in node.attrs or node.attrs.get("MATLAB_empty"):
        return
    if isinstance(node, h5py.Group) or h5py.check_ref_dtype(node.dtype):
        # MATLAB stores a copy each time, so only a damaged file leads to one place twice.
        if node.id in entered:
            raise OSError(f"{name} holds itself, or a cell or struct that it has already")
        entered.add(node.id)
    if "MATLAB_sparse" in node.attrs:
        yield name, _dense(node, check)
    elif isinstance(node, h5py.Group):
        for key in node:
            if key[0] != "#" and isinstance(node.get(key, getlink=True), h5py.HardLink):
                field = f"{name}.{key}".lstrip(".")
                yield from _in_hdf5(node[key], field, check, entered, depth + 1)
    elif h5py.check_ref_dtype(node.dtype):
        for number, reference in enumerate(loaded(node).ravel(), 1):
            cell = node.file[reference]
            yield from _in_hdf5(cell, f"{name}{{{number}}}", check, entered, depth + 1)
    elif node.attrs.get("MATLAB_class") == b"char" and node.dtype == np.uint16:
        if math.prod(node.shape) <= _LONGEST_TEXT:
            yield name, np.array([loaded(node).tobytes().decode("utf-16-le", "replace")])
    elif math.prod(node.shape) and _holds_numbers(node):
        check(node.shape[::-1])
        yield name, _numbers(node).T  # MATLAB stores columns first.


def _dense(group: Any, check: SizeCheck) -> Pixels:
    import scipy.sparse

    from l0torch.files.hdf5 import loaded

    shape = int(group.attrs["MATLAB_sparse"]), len(group["jc"]) - 1
    check(shape)
    if "data" not in group:
        return np.zeros(shape)
    rows, starts = (loaded(group[key]).astype(np.int64) for key in ("ir", "jc"))
    matrix = scipy.sparse.csc_array((_numbers(group["data"]), rows, starts), shape)
    matrix.check_format()
    return matrix.toarray()


def _numbers(node: Any) -> Pixels:
    from l0torch.files.hdf5 import loaded

    values = loaded(node)
    return values["real"] + 1j * values["imag"] if values.dtype.names else values


def _holds_numbers(node: Any) -> bool:
    kind = node.attrs.get("MATLAB_class", "double")
    is_numeric = node.dtype.kind in "biufc" or node.dtype.names == ("real", "imag")
    return is_numeric and (kind.decode() if isinstance(kind, bytes) else kind) in _NUMERIC
