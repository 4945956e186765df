"""The numeric arrays of a MATLAB file, of version 5 or 7.3, also those inside cells and structs."""

import math
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from l0torch.files.page import Pixels, SizeCheck

Named = Iterator[tuple[str, Pixels]]

_DEEPEST = 8


def read_arrays(path: Path, check: SizeCheck) -> list[tuple[str, Pixels]]:
    """Arrays of more than one number, by name. ``check`` sees shapes before arrays are loaded."""
    import h5py
    import scipy.io

    try:
        if h5py.is_hdf5(path):
            with h5py.File(path, "r") as file:
                return list(_in_hdf5(file, file, "", check, 0))
        for _, shape, kind in scipy.io.whosmat(path):
            if kind not in ("cell", "struct", "char"):
                check(shape)
        variables = scipy.io.loadmat(path).items()
        return [
            pair for name, v in variables if name[:2] != "__" for pair in _in_version_5(v, name)
        ]
    except (OSError, LookupError, TypeError, zlib.error, scipy.io.matlab.MatReadError) as error:
        raise ValueError(f"{path} is a truncated or damaged MATLAB file ({error}).") from error


def _in_version_5(value: Any, name: str) -> Named:
    value = value.toarray() if hasattr(value, "toarray") else np.asarray(value)
    if value.dtype.names:
        for field in value.dtype.names:
            yield from _in_version_5(value[field], f"{name}.{field}")
    elif value.dtype == object:
        for number, cell in enumerate(value.ravel("F"), 1):
            yield from _in_version_5(cell, f"{name}{{{number}}}" if value.size > 1 else name)
    elif value.dtype.kind in "biuf" and value.size > 1:
        yield name, value


def _in_hdf5(file: Any, node: Any, name: str, check: SizeCheck, depth: int) -> Named:
    import h5py

    if depth > _DEEPEST:
        return
    if isinstance(node, h5py.Group):
        for key in node:
            if key[0] != "#" and isinstance(node.get(key, getlink=True), h5py.HardLink):
                yield from _in_hdf5(file, node[key], f"{name}.{key}".lstrip("."), check, depth + 1)
    elif h5py.check_ref_dtype(node.dtype):
        for number, reference in enumerate(node[()].ravel(), 1):
            yield from _in_hdf5(file, file[reference], f"{name}{{{number}}}", check, depth + 1)
    elif node.dtype.kind in "biuf" and math.prod(node.shape) > 1 and _holds_numbers(node):
        check(node.shape[::-1])
        yield name, node[()].T  # MATLAB stores columns first.


def _holds_numbers(node: Any) -> bool:
    return node.attrs.get("MATLAB_class") != b"char" and not node.attrs.get("MATLAB_empty")
