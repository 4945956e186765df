"""Chooses the device that does the work, and how much it takes on at a time."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import cache, wraps
from typing import Any, ParamSpec

import torch
from torch import Tensor

P = ParamSpec("P")

_BYTES_PER_VALUE = 4000
"""Twice the peak of the hungriest solve, which is denoising a JPEG."""
_VALUES_ON_A_CPU = 2**22
_ASSUMED_MEMORY = 8e9


@cache
def values_at_a_time(device: torch.device) -> int:
    """Return how many pixel values are solved together when no gradient is wanted."""
    if device.type == "cpu":
        return _VALUES_ON_A_CPU
    memory = _ASSUMED_MEMORY
    if device.type == "cuda" and torch.cuda.is_available():
        memory = torch.cuda.get_device_properties(device).total_memory
    elif device.type == "mps" and torch.backends.mps.is_available():
        memory = torch.mps.recommended_max_memory()
    return int(memory / _BYTES_PER_VALUE)


def default_gpu() -> torch.device | None:
    """Return the default device, unless that is the CPU."""
    device = None if torch.compiler.is_compiling() else torch.get_default_device()
    return None if device is None or device.type in ("cpu", "meta") else device


def without_autocast(x: Tensor) -> torch.autocast:
    """Turn autocast off on the device of ``x``."""
    return torch.autocast("cpu" if x.is_meta else x.device.type, enabled=False)


def on_the_host() -> AbstractContextManager[Any]:
    """Make new tensors on the CPU, even if a GPU is the default device."""
    is_cpu = torch.compiler.is_compiling() or torch.get_default_device().type == "cpu"
    return nullcontext() if is_cpu else torch.device("cpu")


def made_on_the_host(make: Callable[P, Tensor]) -> Callable[P, Tensor]:
    """Compute on the CPU, which has float64, and put the result on the default device."""

    @wraps(make)
    def made(*arguments: P.args, **keywords: P.kwargs) -> Tensor:
        with on_the_host():
            value = make(*arguments, **keywords)
        return value.to(home) if (home := default_gpu()) is not None and value.is_cpu else value

    return made
