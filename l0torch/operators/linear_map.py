"""A linear function whose transpose is known: differentiable to any order, with nothing stored."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from l0torch.tracing import is_tracing, records_derivatives

Map = Callable[..., Tensor]


class _LinearMap(torch.autograd.Function):
    @staticmethod
    def forward(apply: Map, transpose: Map, x: Tensor, *constants: Any) -> Tensor:
        return apply(x, *constants)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.maps, ctx.constants = inputs[:2], inputs[3:]

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        apply, transpose = ctx.maps
        back = opaque_linear_map(transpose, apply, gradient, *_like(ctx.constants, gradient))
        return None, None, back, *[None] * len(ctx.constants)

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Tensor:
        apply, transpose = ctx.maps
        return opaque_linear_map(apply, transpose, tangents[2], *ctx.constants)

    @staticmethod
    def vmap(info: Any, axes: tuple[Any, ...], *inputs: Any) -> tuple[Tensor, int]:
        apply, transpose, x, *constants = inputs
        stack = x.movedim(axes[2], 0)
        mapped = opaque_linear_map(apply, transpose, stack.flatten(0, 1), *constants)
        return mapped.unflatten(0, stack.shape[:2]), 0


def _like(constants: tuple[Any, ...], x: Tensor) -> list[Any]:
    """Cast the tensors among the constants to the dtype of ``x``, which autocast may have set."""
    return [each.to(x.dtype) if isinstance(each, Tensor) else each for each in constants]


def opaque_linear_map(apply: Map, transpose: Map, x: Tensor, *constants: Any) -> Tensor:
    """Return ``apply(x, *constants)``, for a function on batches that PyTorch cannot trace."""
    mapped: Tensor = _LinearMap.apply(apply, transpose, x, *constants)
    return mapped


def linear_map(apply: Map, transpose: Map, x: Tensor, *constants: Any) -> Tensor:
    """Return ``apply(x, *constants)``, for a function that a compiler can trace."""
    # Where nothing is differentiated, a Function would only cost time.
    if is_tracing() or not records_derivatives():
        return apply(x, *constants)
    return opaque_linear_map(apply, transpose, x, *constants)
