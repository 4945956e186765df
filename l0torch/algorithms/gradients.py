"""Gradients of a solution that store none of the iterations that found it.

A solution is a fixed point x = T(x, p) of its model's plain step, so dx = Σ Jⁿ(∂T/∂p)dp with
J = ∂T/∂x. The first k terms are the gradient through k steps, and the whole sum is the implicit
gradient. In J, hard thresholding's slope is at most 1, since a larger one would compound; only the
last step, from x to the image, is straight-through.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Literal

import torch
from torch import Tensor

from l0torch.batch import known_all, squared_norm
from l0torch.models.base import Model, Point, Variables
from l0torch.operators.implicit import LinearMap, with_implicit_derivative
from l0torch.tracing import needs_plain_operations, records_derivatives

Gradient = Literal["auto", "unrolled", "implicit"] | int

_STEPS_BETWEEN_RESTARTS = 40


def with_fixed_point_gradient(
    model: Model, point: Point, dual: Tensor | None, steps: int, is_implicit: bool
) -> Tensor:
    """Return the point's image, with the gradient of ``steps`` plain steps from it.

    With ``is_implicit`` the steps have momentum, end once the sum has converged, and are taken in
    the backward pass.
    """
    if not (records_derivatives() and model.is_differentiated(point)):
        return point.image
    with torch.no_grad():
        variables = tuple(each.detach() for each in model.variables(point, dual))

    def step(x: Tensor) -> Tensor:
        return _packed(model.fixed_point_step(_unpacked(x, variables))[0])

    x, has_momentum = _packed(variables), is_implicit and model.takes_momentum
    if is_implicit and not needs_plain_operations():
        x = _implicit(step, x, lambda apply, b: _summed(apply, b, steps, has_momentum))
    else:
        x = _unrolled(step, x, steps if is_implicit else steps - 1, has_momentum)
    slope = "straight-through" if model.sparsity.slope == "capped" else model.sparsity.slope
    last = replace(model, sparsity=model.sparsity.with_slope(slope))
    image = last.fixed_point_step(_unpacked(x, variables))[1]
    return point.image.detach() + (image - image.detach())


def _unrolled(step: LinearMap, x: Tensor, steps: int, has_momentum: bool) -> Tensor:
    """Return x with the derivative of so many steps, all taken at x."""
    change = previous = torch.zeros_like(x)
    for count in range(steps):
        stepped = step(x + _ahead(change, previous, count, has_momentum))
        previous, change = change, stepped - stepped.detach()
    return x + change


def _summed(apply: LinearMap, b: Tensor, steps: int, has_momentum: bool) -> Tensor:
    """Solve x = b + apply(x) by the recurrence of ``_unrolled``, which is linear in b."""
    tol = 1e-10 if b.dtype == torch.float64 else 1e-5
    x, previous = b, torch.zeros_like(b)
    for count in range(1, steps):
        ahead = _ahead(x, previous, count, has_momentum)
        previous, x = x, b + apply(ahead)
        if known_all(squared_norm(x - ahead) <= tol**2 * squared_norm(b)):
            break
    return x


def _ahead(x: Tensor, previous: Tensor, count: int, has_momentum: bool) -> Tensor:
    """Apply Nesterov's momentum, restarted so that an easy system still converges linearly."""
    phase = count % _STEPS_BETWEEN_RESTARTS
    return torch.lerp(x, previous, -phase / (phase + 3)) if has_momentum else x


def _implicit(step: LinearMap, x: Tensor, solve: Callable[[LinearMap, Tensor], Tensor]) -> Tensor:
    """Return x with the derivative (I − J)⁻¹∂T/∂p. All products with J reuse one step's graph."""
    source = x.clone().requires_grad_()
    stepped = step(source)

    def pulled(v: Tensor) -> Tensor:
        return torch.autograd.grad(stepped, source, v, retain_graph=True)[0]

    @cache
    def transposed() -> tuple[Tensor, Tensor]:
        """Record v → Jᵀv, whose own transpose is J. Only second derivatives need it."""
        with torch.enable_grad():
            v = torch.zeros_like(x, requires_grad=True)
            return torch.autograd.grad(step(source), source, v, create_graph=True)[0], v

    def pushed(w: Tensor) -> Tensor:
        return torch.autograd.grad(*transposed(), w, retain_graph=True)[0]

    matrix = (lambda w: w - pushed(w)), (lambda v: v - pulled(v))
    inverse = (lambda w: solve(pushed, w)), (lambda v: solve(pulled, v))
    return with_implicit_derivative(x, stepped - x, lambda u: step(u) - u, matrix, inverse)


def _packed(variables: Variables) -> Tensor:
    return torch.cat([each.flatten(1) for each in variables], 1)


def _unpacked(x: Tensor, like: Variables) -> Variables:
    parts = x.split([each.shape[1:].numel() for each in like], 1)
    return tuple(part.reshape(each.shape) for part, each in zip(parts, like, strict=True))
