"""Pseudo proximal alternating linearised minimisation (Yang, Shen and Liu, equations 1.3 and 1.4):

    Ψ(x, y) = f(x) + g(y) + H(x, y).

Ψ never rises if d exceeds the Lipschitz constant of H's gradient in y.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from l0torch.pipeline.loop import Report, State, iterate
from l0torch.pipeline.result import History
from l0torch.solvers.paiht import PAIHT, Alternating


class TwoBlocks(NamedTuple):
    x: Tensor
    y: Tensor
    history: History
    converged: bool


@dataclass(frozen=True)
class _Pair(State):
    y: Tensor


class PPALM(PAIHT):
    """Called like any solver, it minimises PAIHT's objective with H linearised; then d > η.

    ``minimise`` takes any f, g and H.
    """

    default_d_per_eta = 1.1

    def weight_of_y_step(self, state: Alternating) -> Tensor:
        if self.d is not None and self.d == 0:
            raise ValueError("PPALM's step is 1/d, so d must be positive, and should exceed eta.")
        return state.d

    def minimise(
        self,
        f: Callable[[Tensor], Tensor],
        g: Callable[[Tensor], Tensor],
        H: Callable[[Tensor, Tensor], Tensor],
        x: Tensor,
        y: Tensor,
        *,
        prox_g: Callable[[Tensor, float], Tensor],
        argmin_x: Callable[[Tensor], Tensor] | None = None,
    ) -> TwoBlocks:
        """Minimise Ψ from ``(x, y)``, with this solver's ``d``, ``max_iter`` and ``tol``.

        Args:
            f, g, H: Each returns one value, or one for each entry of a leading batch axis.
            prox_g: ``prox_g(v, step)`` minimises step·g + ½‖· − v‖².
            argmin_x: ``argmin_x(y)`` minimises f + H(·, y). By default L-BFGS does, which needs a
                smooth f and passes no gradient on.
        """
        if not self.d:
            raise ValueError("Give PPALM a d above the Lipschitz constant of H's gradient in y.")
        d = self.d
        count = (f(x) + g(y) + H(x, y)).numel()

        def pair(x: Tensor, y: Tensor, before: Tensor) -> _Pair:
            value = (f(x) + g(y) + H(x, y)).detach().reshape(count).double()
            moved = y.reshape(count, -1), before.reshape(count, -1)
            report = Report.of_move(value, *moved, torch.full_like(value, 1 / d))
            return _Pair(x, report, y)

        def step(_: int, state: _Pair) -> _Pair:
            y = state.y
            x = argmin_x(y) if argmin_x else _descend(lambda v: f(v) + H(v, y), state.image)
            slope = torch.func.grad(lambda v: H(x, v).sum())(y)
            return pair(x, prox_g(y - slope / d, 1 / d), y)

        max_iter = 500 if self.max_iter is None else self.max_iter
        run = iterate(step, pair(x, y, y), max_iter, 1e-6 if self.tol is None else self.tol)
        return TwoBlocks(run.state.image, run.state.y, run.history, run.converged)


def _descend(function: Callable[[Tensor], Tensor], start: Tensor) -> Tensor:
    x = start.detach().clone().requires_grad_()
    optimizer = torch.optim.LBFGS(
        [x], max_iter=100, tolerance_change=1e-14, line_search_fn="strong_wolfe"
    )

    def value() -> Tensor:
        total = function(x).sum()
        (x.grad,) = torch.autograd.grad(total, x)
        return total.detach()

    optimizer.step(value)
    return x.detach()
