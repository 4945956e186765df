"""Checks the keywords of a Python caller, as the parser checks the command's flags."""

import difflib
import math
from collections.abc import Callable, Mapping
from numbers import Integral, Real
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from l0torch.files.page import Pixels
from l0torch.operators.convolution import Convolution
from l0torch.operators.mask import Mask
from l0torch.sensor.degradation import Degradation
from l0torch.sensor.noise import Noise
from l0torch.solvers.base import Restorer
from l0torch.workflows.names import METHODS, PRETRAINED, is_fan, method_named, whole_if_possible
from l0torch.workflows.options import OPTIONS_OF, Options, is_default

Check = Callable[[str, Any], Any]
"""A function from an argument's name and value to the value in the form that ``Options`` holds."""

_INSTEAD = {
    "no_mend": "give mend=False",
    "max_pixels": "set l0torch.limits.max_pixels",
    "max_kernel": "set l0torch.limits.max_kernel",
    "skip_existing": "catch FileExistsError",
}


def checked_options(task: object, keywords: Mapping[str, Any]) -> Options:
    """Return the options for a task, or raise an error that names the first wrong keyword."""
    task, given = _one_of(*OPTIONS_OF)("task", task), {}
    for name, value in keywords.items():
        if name not in _CHECKS:
            close = [f"did you mean {n}" for n in difflib.get_close_matches(name, _CHECKS, 1)]
            hint = (
                f"; {_INSTEAD[name]}." if name in _INSTEAD else f"; {close[0]}?" if close else "."
            )
            raise TypeError(f"There is no argument {name}{hint}")
        if is_default(name, value):
            continue
        require_task(name, task, [each for each, names in OPTIONS_OF.items() if name in names])
        given[name] = _CHECKS[name](name, value)
    return Options(task, **given)


def require_task(name: str, task: str, tasks: list[str]) -> None:
    """Refuse an argument that only other tasks read."""
    if task not in tasks:
        raise ValueError(f"{name} is for task={' or '.join(map(repr, tasks))}, not {task!r}.")


def path(name: str, value: object, wanted: str = "a path") -> Path:
    """Return text or a path-like object as a ``Path``."""
    if not isinstance(value, str | PathLike):
        raise _wrong(TypeError, name, wanted, value)
    if value == "":
        raise _wrong(ValueError, name, wanted, value)
    return Path(value)


def switch(name: str, value: object) -> bool:
    """Return a value that must be True or False, since text such as "no" would count as True."""
    if not isinstance(value, bool | np.bool_):
        raise _wrong(TypeError, name, "True or False", value)
    return bool(value)


def array(name: str, value: Any, wanted: str) -> Pixels:
    """Return a tensor, array or nested list of numbers as a NumPy array, uncopied if possible."""
    if isinstance(value, Tensor):
        value = value.detach().cpu().resolve_conj()
        value = (value.float() if value.dtype == torch.bfloat16 else value).numpy()
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries; fill them in.")
    try:
        values = np.asarray(value)
    except ValueError:
        raise _wrong(TypeError, name, wanted, value) from None
    if values.dtype.kind not in "biufc" or values.ndim == 0:
        raise _wrong(TypeError, name, wanted, value)
    if values.size == 0:
        raise ValueError(f"{name} is empty: its shape is {values.shape}.")
    if values.dtype.kind in "fc" and not np.isfinite(values).all():
        raise ValueError(f"{name} holds NaN or Inf values; replace them with finite ones.")
    return values.astype(values.dtype.newbyteorder("="), copy=False)


def real_array(name: str, value: Any, wanted: str, *ndims: int) -> Pixels:
    """Return a value as a real NumPy array, whose number of axes must be among ``ndims``."""
    values = array(name, value, wanted)
    if values.dtype.kind == "c":
        raise TypeError(f"{name} must be real, not {values.dtype}.")
    while values.ndim > min(ndims) and len(values) == 1:
        values = values[0]
    if values.ndim not in ndims:
        raise ValueError(f"{name} must be {wanted}, not an array of shape {np.shape(value)}.")
    return values


def _wrong(kind: type[Exception], name: str, wanted: str, value: object) -> Exception:
    is_short = len(shown := repr(value)) <= 60 and "\n" not in shown
    return kind(f"{name} must be {wanted}, not {shown if is_short else type(value).__name__}.")


def _one_of(*words: str) -> Check:
    def check(name: str, value: object) -> str:
        if not isinstance(value, str) or value not in words:
            kind = ValueError if isinstance(value, str) else TypeError
            raise _wrong(kind, name, f"one of {', '.join(map(repr, words))}", value)
        return value

    return check


def _number(name: str, value: Any, wanted: str, holds: Callable[[float], bool]) -> float:
    if isinstance(value, Tensor | np.ndarray) and math.prod(value.shape) == 1:
        value = value.item()
    if not isinstance(value, Real) or isinstance(value, bool):
        raise _wrong(TypeError, name, wanted, value)
    if not math.isfinite(value) or not holds(float(value)):
        raise _wrong(ValueError, name, wanted, value)
    return float(value)


def _amount(name: str, value: object, wanted: str = "a number of at least 0") -> float:
    return _number(name, value, wanted, lambda number: number >= 0)


def _positive(name: str, value: object, wanted: str = "a number above 0") -> float:
    return _number(name, value, wanted, lambda number: number > 0)


def _whole(least: int) -> Check:
    def check(name: str, value: object) -> int:
        wanted = f"a whole number of at least {least}"
        if not isinstance(value, Integral) or isinstance(value, bool):
            raise _wrong(TypeError, name, wanted, value)
        if int(value) < least:
            raise _wrong(ValueError, name, wanted, value)
        return int(value)

    return check


def _fraction(name: str, value: object) -> float:
    return _number(name, value, "a number from 0 to 1", lambda number: 0 <= number <= 1)


def _factor(name: str, value: object) -> float:
    return whole_if_possible(_number(name, value, "a number of at least 1", lambda n: n >= 1))


def _text(name: str, value: object) -> str:
    if not isinstance(value, str):
        raise _wrong(TypeError, name, "text", value)
    return value


def _text_or_path(name: str, value: object, wanted: str) -> str | Path:
    """Check a path, but keep text as text, since it may be a description such as ``disk:3``."""
    checked = path(name, value, wanted)
    return value if isinstance(value, str) else checked


def _method(name: str, value: object) -> str | Restorer:
    if isinstance(value, Restorer):
        return value
    if not isinstance(value, str):
        raise _wrong(TypeError, name, "a name such as 'fista', or a solver such as FISTA()", value)
    return _one_of(*METHODS)(name, method_named(value) or value)


def _weights(name: str, value: object) -> str | Path:
    is_word = isinstance(value, str) and value == PRETRAINED
    return PRETRAINED if is_word else path(name, value, f"a path or {PRETRAINED!r}")


def _noise(name: str, value: object) -> float | Noise:
    wanted = "a number of at least 0 or a Noise"
    return value if isinstance(value, Noise) else _amount(name, value, wanted)


def _degradation(name: str, value: object) -> Degradation | Path:
    return value if isinstance(value, Degradation) else path(name, value, "a path or a Degradation")


def _device(name: str, value: object) -> str:
    return str(value) if isinstance(value, torch.device) else _text(name, value)


def _gamma(name: str, value: object) -> float | str:
    # Other words are refused by Given, which every run builds first.
    return value if isinstance(value, str) else _positive(name, value, "'srgb' or an exponent")


def _clip(name: str, value: object) -> float | None:
    return None if value is None else _positive(name, value, "'auto', None or a level above 0")


def _bounds(name: str, value: Any) -> tuple[float | None, ...] | None:
    wanted = "'auto', None or (low, high)"
    if value is None:
        return None
    if not isinstance(value, tuple | list) or len(value) != 2:
        raise _wrong(
            ValueError if isinstance(value, str | tuple) else TypeError, name, wanted, value
        )
    ends = zip(value, (-math.inf, math.inf), strict=True)
    return tuple(
        None if end is None or end == free else _number(name, end, wanted, math.isfinite)
        for end, free in ends
    )


def _voxel(name: str, value: object) -> tuple[float, ...]:
    wanted = "three lengths above 0, as (Z, Y, X)"
    sides = real_array(name, value, wanted, 1)
    if len(sides) != 3 or sides.min() <= 0:
        raise _wrong(ValueError, name, wanted, value)
    return tuple(map(float, sides))


def _kernel(name: str, value: object) -> Any:
    wanted = "text like 'gaussian:1.5', a path, a Blur, or an (h, w) or (d, h, w) array"
    if isinstance(value, Convolution):
        return value
    if isinstance(value, str | PathLike):
        return _text_or_path(name, value, wanted)
    return real_array(name, value, wanted, 2, 3)


def _kernels(name: str, value: object) -> list[Any]:
    if not isinstance(value, list | tuple) or not value:
        raise _wrong(TypeError, name, "a list with one kernel for each channel", value)
    return [_kernel(name, each) for each in value]


def _mask(name: str, value: object) -> Any:
    wanted = "a path or an (H, W) array"
    if isinstance(value, Mask):
        return value
    if isinstance(value, str | PathLike):
        return path(name, value, wanted)
    values = real_array(name, value, wanted, 2, 3)
    if values.ndim == 3 and 3 not in (len(values), values.shape[2]):
        raise ValueError(f"{name} must be {wanted}, not an array of shape {values.shape}.")
    return values if values.ndim == 2 else values.mean(0 if len(values) == 3 else 2)


def _angles(name: str, value: object) -> Any:
    wanted = "a count, a list of angles, text like '0:180' or a path"
    if isinstance(value, str | PathLike):
        return _text_or_path(name, value, wanted)
    if isinstance(value, Integral):
        return _whole(1)(name, value)
    return real_array(name, value, wanted, 1).astype(np.float64)


def _coils(name: str, value: object) -> Any:
    wanted = "a path or an array of maps"
    is_path = isinstance(value, str | PathLike)
    return path(name, value, wanted) if is_path else array(name, value, wanted)


def _fan(name: str, value: object) -> tuple[float, ...]:
    wanted = "(source, detector) or (source, detector, pitch), as lengths"
    lengths = tuple(map(float, real_array(name, value, wanted, 1)))
    if not is_fan(lengths):
        raise _wrong(ValueError, name, wanted, value)
    return lengths


def _sets(name: str, value: object) -> int:
    return int(_number(name, value, "'auto', 1 or 2", lambda number: number in (1, 2)))


def _trajectory(name: str, value: object) -> Any:
    wanted = "a path or an array of shape (shots, points, 2)"
    is_path = isinstance(value, str | PathLike)
    return path(name, value, wanted) if is_path else real_array(name, value, wanted, 2, 3)


def _strength(name: str, value: object) -> float | str:
    is_auto = isinstance(value, str) and value == "auto"
    return "auto" if is_auto else _amount(name, value, "a number of at least 0 or 'auto'")


_SWITCHES = "progress raw_kernel volume invert_mask keep_stripes magnitude mend float"
_CHECKS: dict[str, Check] = {
    "method": _method,
    "weights": _weights,
    "degradation": _degradation,
    "noise": _noise,
    "device": _device,
    "bounds": _bounds,
    "jobs": lambda name, value: None if value is None else _whole(1)(name, value),
    "kernel": _kernel,
    "channel_kernel": _kernels,
    "kernel_binning": _positive,
    "boundary": _one_of("open", "periodic"),
    "blur": _one_of("auto", "gaussian", "defocus", "shake"),
    "voxel": _voxel,
    "factor": _factor,
    "amount": _fraction,
    "align": _one_of("centre", "corner"),
    "mask": _mask,
    "angles": _angles,
    "angle_unit": _one_of("auto", "degrees", "radians"),
    "views": _one_of("auto", "columns", "rows", "pages"),
    "data": _one_of("auto", "counts", "integrals"),
    "fan": _fan,
    "coils": _coils,
    "sets": _sets,
    "trajectory": _trajectory,
    "strength": _strength,
    "coil_axis": _one_of("auto", "first", "last", "none"),
    "gamma": _gamma,
    "clip": _clip,
    "nan": _one_of("auto", "refuse", "fill", "keep"),
    **dict.fromkeys(("centre", "gain"), _amount),
    **dict.fromkeys(("tile", "kernel_index", "mask_index"), _whole(0)),
    **dict.fromkeys(("size", "pick"), _whole(1)),
    **dict.fromkeys(("axes", "variable"), _text),
    **dict.fromkeys(_SWITCHES.split(), switch),
}
