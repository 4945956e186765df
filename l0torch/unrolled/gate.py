"""The threshold network's first and last steps, each with a backward pass of its own for speed."""

import math
from typing import Any

import torch
from torch import Tensor

from l0torch.penalties.l0 import differentiable_backward, straight_through
from l0torch.tracing import needs_plain_operations

_SHARPNESS = 4.0


def log_size(x: Tensor) -> Tensor:
    """Return log(1 + |x|)."""
    return (x.abs() + 1).log() if needs_plain_operations() else _LogSize.apply(x)


def removed_by(x: Tensor, margin: Tensor) -> Tensor:
    """Return x where ``margin`` is below log 2, and 0 elsewhere."""
    return _plainly_removed(x, margin) if needs_plain_operations() else _Removed.apply(x, margin)


def _plainly_removed(x: Tensor, margin: Tensor) -> Tensor:
    return x * straight_through(margin < math.log(2), _SHARPNESS * (math.log(2) - margin))


class _LogSize(torch.autograd.Function):
    """Computes log(1 + |x|) in fewer passes over memory than autograd would take."""

    @staticmethod
    def forward(ctx: Any, x: Tensor) -> Tensor:
        ctx.save_for_backward(x)
        return x.abs().add_(1).log_()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        (x,) = ctx.saved_tensors
        return gradient * x.sign() / (x.abs() + 1)


class _Removed(torch.autograd.Function):
    """Keeps x where ``margin`` is below log 2, with a sigmoid's gradient for the mask."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, margin: Tensor) -> Tensor:
        ctx.save_for_backward(x, margin)
        return _is_below(margin).mul_(x)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        x, margin = ctx.saved_tensors
        if torch.is_grad_enabled():
            return differentiable_backward(_plainly_removed, gradient, x, margin)
        gate = torch.sigmoid(_SHARPNESS * (margin - math.log(2)))
        slope = torch.ops.aten.sigmoid_backward(gradient * x, gate)
        return gradient * _is_below(margin), -_SHARPNESS * slope


def _is_below(margin: Tensor) -> Tensor:
    """Return the mask as floats, since making booleans and multiplying by them is slow on a CPU."""
    return (math.log(2) - margin).sign_().relu_()
