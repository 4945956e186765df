"""Pseudo proximal alternating linearised minimisation (PPALM), from the paper of ``paiht.py``.

It minimises

    Ψ(x, y) = f(x) + g(y) + H(x, y)                                      (1.3)

by repeating

    xₖ₊₁ = argmin f + H(·, yₖ),   yₖ₊₁ = prox_g(yₖ − ∇ᵧH(xₖ₊₁, yₖ)/d, 1/d).   (1.4)

Ψ never rises if d exceeds the Lipschitz constant of H's gradient in y.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from l0torch.algorithms.base import Algorithm, State
from l0torch.algorithms.history import Record
from l0torch.algorithms.paiht import PAIHTIteration
from l0torch.batch import Number, wide_dtype
from l0torch.models.base import Point
from l0torch.models.fidelity import Fit


@dataclass(frozen=True)
class PPALMIteration(PAIHTIteration):
    """The step on PAIHT's objective, where H is the coupling term and so d must exceed η."""

    def curvature(self, eta: Tensor) -> Tensor:
        return self.d


@dataclass(frozen=True)
class TwoBlockModel:
    """Any objective of the form 1.3; ``PPALM.minimise`` explains the fields."""

    f: Callable[[Tensor], Tensor]
    g: Callable[[Tensor], Tensor]
    H: Callable[[Tensor, Tensor], Tensor]
    prox_g: Callable[[Tensor, Any], Tensor]
    argmin_x: Callable[[Tensor], Tensor] | None

    def at(self, x: Tensor, y: Tensor) -> Point:
        """Return the point whose variable is y and whose image is x."""
        value = self.f(x) + self.g(y) + self.H(x, y)
        return Point(y, x, Fit(x, x), value.detach().flatten().to(wide_dtype(x)))

    def best_x(self, y: Tensor, start: Tensor) -> Tensor:
        """Return the x that minimises f + H(·, y), by L-BFGS if no ``argmin_x`` is given."""
        if self.argmin_x is not None:
            return self.argmin_x(y)
        x = start.detach().clone().requires_grad_()
        optimizer = torch.optim.LBFGS(
            [x], max_iter=100, tolerance_change=1e-14, line_search_fn="strong_wolfe"
        )

        def value() -> Tensor:
            total = (self.f(x) + self.H(x, y)).sum()
            (x.grad,) = torch.autograd.grad(total, x)
            return total.detach()

        optimizer.step(value)
        return x.detach()


@dataclass(frozen=True)
class TwoBlockIteration(Algorithm):
    """The step on a ``TwoBlockModel``."""

    d: Number

    def step(self, model: TwoBlockModel, state: State) -> State:
        y = state.point.x
        x = model.best_x(y, state.point.image)
        slope = torch.func.grad(lambda v: model.H(x, v).sum())(y)
        point = model.at(x, model.prox_g(y - slope / self.d, 1 / self.d))
        new, old = (each.reshape(len(point.objective), -1) for each in (point.x, y))
        step_size = torch.ones_like(point.objective) / self.d
        return State(point, record=Record.of_move(point.objective, new, old, step_size))
