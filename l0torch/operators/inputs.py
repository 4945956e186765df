"""Conversion of arrays, lists and scalar settings, without importing NumPy."""

import math
import sys
from array import array
from collections.abc import Sequence
from functools import reduce
from numbers import Real
from typing import Any, Protocol

import torch
from torch import Tensor, nn

from l0torch.tracing import can_read


class SupportsArray(Protocol):
    """A NumPy array, or anything that can turn itself into one."""

    def __array__(self) -> Any: ...


ArrayLike = SupportsArray | Sequence[Any]
Scalar = float | Tensor
"""A number, or a tensor or parameter that holds one number."""

_PYTHON_DTYPES = {
    bool: torch.bool,
    int: torch.int64,
    float: torch.float64,
    complex: torch.complex128,
}
_FLOATS_BY_BYTES = {1: torch.float16, 2: torch.float32}
"""The narrowest float that holds integers of so many bytes; wider ones need float64."""
_DTYPES_BY_KIND = {"b": "uint", "u": "uint", "i": "int", "f": "float", "c": "complex"}


def copied_to_tensor(values: Any, name: str) -> Tensor:
    """Copy an array or nested lists into a tensor; Python's floats become float64, as in NumPy."""
    tensor = _converted(values, name)
    if tensor is None:
        raise TypeError(f"The {name} must be an array of numbers, not {type(values).__name__}.")
    return tensor


def checked_scalar(value: Any, name: str) -> Scalar:
    """Return a real number or a one-element tensor as it is, and refuse anything else by name."""
    if isinstance(value, Real):
        return value  # type: ignore[return-value]
    if not (isinstance(value, Tensor) or hasattr(value, "__array__")):
        raise TypeError(f"{name} must be a number or a tensor, not {type(value).__name__}.")
    tensor = value if isinstance(value, Tensor) else copied_to_tensor(value, f"value of {name}")
    if tensor.is_complex() or tensor.dtype == torch.bool:
        raise TypeError(f"{name} must be a real number, not {tensor.dtype}.")
    if tensor.numel() != 1:
        raise ValueError(f"{name} must hold one number, but its shape is {tuple(tensor.shape)}.")
    return value if tensor is value else tensor.item()


def is_readable(value: Scalar) -> bool:
    """Return True unless the value is a tensor that is being traced or mapped over."""
    return not isinstance(value, Tensor) or can_read(value)


def number_in(value: Scalar) -> float:
    """Return a scalar's present value, without its graph."""
    return value.detach().item() if isinstance(value, Tensor) else value


def _converted(values: Any, name: str) -> Tensor | None:
    """Return the values as a tensor, or None if they are not all numbers."""
    if isinstance(values, Tensor):
        return values
    if hasattr(values, "__array__"):
        held = values.__array__()
        if held.dtype.kind not in _DTYPES_BY_KIND:
            return None
        # PyTorch takes no foreign byte order, negative stride or read-only memory.
        return torch.from_numpy(held.astype(held.dtype.newbyteorder("="), order="C"))
    if hasattr(values, "__array_interface__"):
        return _from_interface(values.__array_interface__)
    if isinstance(values, array | memoryview):
        view = memoryview(values)
        dtype = torch.float64 if view.format == "d" else torch.float32
        return torch.tensor(view.tolist(), dtype=dtype, device="cpu")
    for kind, dtype in _PYTHON_DTYPES.items():
        if isinstance(values, kind):
            return torch.tensor(values, dtype=dtype, device="cpu")
    if isinstance(values, Sequence) and not isinstance(values, str | bytes):
        return _from_sequence(values, name)
    return None


def _from_sequence(values: Sequence[Any], name: str) -> Tensor | None:
    kinds = set(map(type, values)) or {float}
    if kinds <= _PYTHON_DTYPES.keys():  # One call for a whole row is far quicker.
        dtype = reduce(torch.promote_types, (_PYTHON_DTYPES[kind] for kind in kinds))
        return torch.tensor(list(values), dtype=dtype, device="cpu")
    parts = [part for each in values if (part := _converted(each, name)) is not None]
    if len(parts) < len(values):
        return None
    if len({part.shape for part in parts}) > 1:
        raise ValueError(f"The {name} has an inhomogeneous shape: its rows differ in length.")
    dtype = _common_dtype({part.dtype for part in parts})
    return torch.stack([part.to(dtype) for part in parts])


def _common_dtype(dtypes: set[torch.dtype]) -> torch.dtype:
    """Return a dtype that loses no digits; PyTorch alone would put int64 into float32."""
    inexact = {dtype for dtype in dtypes if dtype.is_floating_point or dtype.is_complex}
    if not inexact:
        return torch.int64 if len(dtypes) > 1 else next(iter(dtypes))
    widened = {_FLOATS_BY_BYTES.get(dtype.itemsize, torch.float64) for dtype in dtypes - inexact}
    return reduce(torch.promote_types, inexact | widened)


def _from_interface(interface: dict[str, Any]) -> Tensor | None:
    """Read packed bytes that NumPy's array interface describes, as a Pillow image gives them."""
    order, kind, *digits = interface["typestr"]
    data = interface.get("data")
    if kind not in _DTYPES_BY_KIND or not isinstance(data, bytes) or interface.get("strides"):
        return None
    if not data:
        return torch.empty(interface["shape"], device="cpu")
    size = int("".join(digits))
    raw = torch.frombuffer(bytearray(data), dtype=torch.uint8)
    if order == (">" if sys.byteorder == "little" else "<"):
        raw = raw.view(-1, size // 2 if kind == "c" else size).flip(1).flatten()
    values = raw.view(getattr(torch, f"{_DTYPES_BY_KIND[kind]}{8 * size}"))
    return (values != 0 if kind == "b" else values).view(interface["shape"])


def full_precision(x: Tensor) -> Tensor:
    """Convert integers and half precision to float32, which FFTs and sparse products need."""
    return x.to(torch.promote_types(x.dtype, torch.float32))


def restore_precision(result: Tensor, x: Tensor) -> Tensor:
    """Undo ``full_precision`` for floating-point ``x``."""
    return result.to(x.dtype) if x.is_floating_point() else result


def as_finite_tensor(values: object, name: str) -> Tensor:
    """Return a tensor as it is, or a copy of anything else as one; refuse NaN and Inf.

    Integers become float32. Errors call the values by ``name``.
    """
    if not isinstance(values, Tensor):
        values = copied_to_tensor(values, name)
    if values.numel() == 0:
        raise ValueError(f"The {name} is empty: its shape is {tuple(values.shape)}.")
    if not (values.is_floating_point() or values.is_complex()):
        values = values.float()
    if can_read(values) and not values.isfinite().all():
        raise ValueError(f"The {name} holds NaN or Inf values; replace them with finite ones.")
    return values


def hold(module: nn.Module, name: str, values: Tensor | None) -> None:
    """Keep a tensor on a module, as a parameter if it is one and otherwise as a buffer."""
    if isinstance(values, nn.Parameter):
        module.register_parameter(name, values)
    else:
        module.register_buffer(name, values)


def checked_voxel(voxel: Any) -> tuple[float, float, float] | None:
    """Return a voxel's three sides as floats, or None for None; refuse anything else."""
    if voxel is None:
        return None
    is_list = isinstance(voxel, Sequence) and not isinstance(voxel, str | bytes)
    try:
        sides = list(map(float, voxel)) if is_list or getattr(voxel, "ndim", 0) == 1 else []
    except (TypeError, ValueError):
        sides = []
    if len(sides) != 3 or not all(0 < side < math.inf for side in sides):
        raise ValueError(f"voxel must be three positive lengths, depth first, not {voxel!r}.")
    depth, height, width = sides
    return depth, height, width
