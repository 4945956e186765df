"""Turns an operator that the caller already has into the options of its task."""

import copy
from dataclasses import replace
from typing import Any

from l0torch.operators.base import LinearOperator
from l0torch.operators.coil_array import CoilArray
from l0torch.operators.convolution import Convolution
from l0torch.operators.downsample import Downsample
from l0torch.operators.identity import Identity
from l0torch.operators.mask import Mask
from l0torch.operators.radon import Radon
from l0torch.workflows.options import GEOMETRY_OPTIONS, KERNEL_OPTIONS, Options

_TASKS: dict[str, tuple[type[LinearOperator], tuple[str, ...]]] = {
    "deblur": (Convolution, (*KERNEL_OPTIONS, "blur", "pick")),
    "denoise": (Identity, ("volume",)),
    "inpaint": (Mask, ("mask", "mask_index", "invert_mask")),
    "upscale": (Downsample, (*KERNEL_OPTIONS, "factor")),
    "ct": (Radon, GEOMETRY_OPTIONS),
    "mri": (CoilArray, ("coils", "sets", "trajectory", "size")),
}
"""Each task's operator, and the options that describe it."""


def operator_options(options: Options) -> list[str]:
    """Return the names of the options that are set and describe the operator."""
    return [name for name in _TASKS[options.task][1] if options.is_set(name)]


def is_wanted(options: Options, operator: LinearOperator) -> bool:
    """Return True if the operator is the task's, and the options describe no other."""
    is_open = options.degradation is None and not operator_options(options)
    return is_open and isinstance(operator, _TASKS[options.task][0])


def with_operator(options: Options, operator: LinearOperator, owner: str) -> Options:
    """Return the options that describe ``operator``. Errors name its source, ``owner``."""
    if not isinstance(operator, _TASKS[options.task][0]):
        tasks = [task for task, (kind, _) in _TASKS.items() if isinstance(operator, kind)]
        raise ValueError(
            f"{owner} has the operator {type(operator).__name__}, which is for "
            f"{f'the task {tasks[0]}' if tasks else 'no task'}, not {options.task}."
        )
    return replace(options, **_described(operator))


def _described(operator: LinearOperator) -> dict[str, Any]:
    if isinstance(operator, Downsample):
        return {"factor": operator.factor, "kernel": operator.blur}
    if isinstance(operator, Identity):
        return {"volume": operator} if operator.axes == 3 else {"volume": False}
    if isinstance(operator, Radon):
        return {"angles": copy.deepcopy(operator)}  # It is moved to the device in place.
    if isinstance(operator, CoilArray):
        return {"coils": operator}
    return {"mask" if isinstance(operator, Mask) else "kernel": operator}
