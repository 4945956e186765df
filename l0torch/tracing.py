"""Tells whether PyTorch is tracing, mapping or differentiating a computation."""

from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

import torch
from torch import Tensor
from torch._C import _functorch
from torch.autograd import forward_ad

P = ParamSpec("P")
R = TypeVar("R")


def can_read(x: Tensor) -> bool:
    """Return True if Python may read the values: not on ``meta``, in a graph or under ``vmap``."""
    if x.is_meta or is_tracing() or is_capturing(x):
        return False
    while _functorch.is_functorch_wrapped_tensor(x):
        if _functorch.is_batchedtensor(x):
            return False
        x = _functorch.get_unwrapped(x)
    return True


def is_tracing() -> bool:
    """Return True if a compiler, an exporter or ``torch.jit.trace`` is recording a graph."""
    return torch.compiler.is_compiling() or _is_in_jit_trace()


def is_capturing(x: Tensor) -> bool:
    """Return True if a CUDA graph is being captured, during which nothing may wait for the GPU."""
    try:
        return x.device.type == "cuda" and torch.cuda.is_current_stream_capturing()
    except RuntimeError:  # A fake tensor may name a GPU on a machine that has no driver.
        return False


def is_at_hand(x: Tensor) -> bool:
    """Return True if Python may read the values without waiting for a device."""
    return x.device.type == "cpu" and can_read(x)


def needs_plain_operations() -> bool:
    """Return True under a compiler, ``torch.func`` or forward mode.

    These see through neither NumPy nor a custom backward pass.
    """
    return is_tracing() or _is_transformed()


def records_derivatives() -> bool:
    """Return False under ``no_grad``, unless forward mode or ``torch.func`` looks through it."""
    # ``torch.jit.trace`` traces again under ``no_grad``, and wants the same graph.
    return torch.is_grad_enabled() or _is_transformed() or _is_in_jit_trace()


def _is_transformed() -> bool:
    return forward_ad._current_level >= 0 or torch._C._are_functorch_transforms_active()


def needs_plain_backward(gradient: Tensor) -> bool:
    """Return True if a backward pass is differentiated or batched, and so cannot use NumPy."""
    is_batched = _functorch.is_legacy_batchedtensor(gradient)
    return torch.is_grad_enabled() or is_batched or needs_plain_operations()


def _is_in_jit_trace() -> bool:
    # The old ONNX exporter lacks operations that the branch-free forms need.
    is_traced = torch.jit.is_tracing()  # type: ignore[attr-defined]
    return is_traced and not torch.onnx.is_in_onnx_export()


def is_exporting_to_onnx() -> bool:
    """Return True if ``torch.onnx.export`` is capturing the graph, through ``torch.export``."""
    return torch.compiler.is_exporting() and _is_in_onnx_export()


def _is_in_onnx_export() -> bool:
    return torch.onnx.is_in_onnx_export()


# Dynamo would always answer False. This is ``assume_constant_result`` without its slow import.
_is_in_onnx_export._dynamo_marked_constant = True  # type: ignore[attr-defined]


def is_differentiated(*inputs: Tensor) -> bool:
    """Return True if a derivative through one of these may be asked for, in either mode."""
    return records_derivatives() and (
        needs_plain_operations() or any(x.requires_grad for x in inputs)
    )


def without_graph(function: Callable[P, R]) -> Callable[P, R]:
    """Decorate as ``torch.no_grad()`` does, which ``torch.compile`` cannot trace on our methods."""

    @wraps(function)
    def untracked(*arguments: P.args, **keywords: P.kwargs) -> R:
        with torch.no_grad():
            return function(*arguments, **keywords)

    return untracked


def fix_sides(batch: Tensor) -> None:
    """Have a compiler make one graph for each size of image.

    Grids and margins depend on the size, and Inductor cannot lay out spectra of a symbolic size.
    """
    if torch.compiler.is_dynamo_compiling():
        for axis in range(2, batch.ndim):
            torch._dynamo.mark_static(batch, axis)
