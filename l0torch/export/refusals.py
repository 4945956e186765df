"""Refuses the methods of graph capture that a solver does not support, and names those it does."""

from typing import Any, NoReturn

import torch
from torch import nn

from l0torch.operators.base import LinearOperator


class Capturable(nn.Module):
    """A module that raises a helpful error where TorchScript cannot capture it."""

    follows_jit_trace = False
    """Whether ``torch.jit.trace`` is supported."""
    follows_old_exporter = False
    """Whether ``torch.onnx.export(dynamo=False)`` is supported for sparse recovery."""

    def check_jit_trace(self, operator: LinearOperator | None) -> None:
        """Refuse TorchScript's tracer, and its ONNX exporter, where they would fail."""
        if not torch.jit.is_tracing():  # type: ignore[attr-defined]
            return
        is_sparse = operator is not None and operator.signal_axes is not None
        is_exportable = self.follows_old_exporter and is_sparse
        if not (is_exportable if torch.onnx.is_in_onnx_export() else self.follows_jit_trace):
            refuse(_jit_tracer())

    def __prepare_scriptable__(self) -> NoReturn:
        refuse("torch.jit.script")

    def _slow_forward(self, *arguments: Any, **keywords: Any) -> Any:
        # Only TorchScript's tracer calls this. Its ONNX exporter passes keywords by position.
        if len(arguments) > 2 and torch.onnx.is_in_onnx_export():
            refuse(_jit_tracer())
        return super()._slow_forward(*arguments, **keywords)


def refuse(way: str) -> NoReturn:
    """Raise an error that says ``way`` cannot capture a solver, and names the ways that can."""
    raise RuntimeError(
        f"{way} cannot capture this solver. Use torch.export.export(solver, (y,)), "
        "torch.compile(solver), or torch.onnx.export(solver, (y,), path) with dynamo=True."
    )


def check_capture(y: Any) -> None:
    """Refuse tracing by ``torch.fx``, which fails wherever a tensor's value is read."""
    if torch.compiler.is_compiling():
        return
    if isinstance(y, torch.fx.Proxy):
        refuse("torch.fx.symbolic_trace")
    if torch._C._get_dispatch_mode(torch._C._TorchDispatchModeKey.PROXY) is not None:
        refuse("make_fx")


def _jit_tracer() -> str:
    """Return the name of the call that started TorchScript's tracer."""
    return (
        "torch.onnx.export(dynamo=False)" if torch.onnx.is_in_onnx_export() else "torch.jit.trace"
    )
