"""Proximal alternating iterative hard thresholding (PAIHT).

Fan Yang, Yi Shen and Zhi Song Liu, "The proximal alternating iterative hard thresholding method for
l0 minimization, with complexity O(1/√k)", Journal of Computational and Applied Mathematics 311,
2017.

It minimises

    Ψ(u, y) = ½‖Au − f‖² + λ‖y‖₀ + (η/2)‖Wu − y‖²                      (1.1)

by repeating

    uₖ₊₁ = argmin Ψ(·, yₖ),   yₖ₊₁ = argmin Ψ(uₖ₊₁, ·) + (d/2)‖· − yₖ‖².   (1.2)

Each iteration lowers Ψ by (d/2)‖yₖ₊₁ − yₖ‖² or more, so the least of k steps is O(1/√k). With d = 0
this is block coordinate descent, and with a rising η also the penalty decomposition method.
"""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from l0torch.algorithms.base import Algorithm, State, record_of
from l0torch.batch import Number, per_image, squared_norm
from l0torch.models.analysis import AnalysisModel
from l0torch.models.base import Point

_MOST_ETA = 1e12


@dataclass(frozen=True)
class PAIHTState(State):
    eta: Tensor


@dataclass(frozen=True)
class PAIHTIteration(Algorithm):
    """The PAIHT step. η starts as the model's coupling, and the point's x is y."""

    d: Tensor
    growth: Number | None = None
    """The factor on η after each iteration."""

    def start(self, model: AnalysisModel, point: Point) -> PAIHTState:
        y = model.frame.forward(point.image)
        return PAIHTState(Point(y, point.image, point.fit, point.objective), model.coupling)

    def step(self, model: AnalysisModel, state: PAIHTState) -> PAIHTState:
        last, eta = state.point, state.eta
        u = model.nearest(last.x, eta, last.fit.target, last.image)
        coefficients, curvature = model.frame.forward(u), self.curvature(eta)
        ahead = torch.lerp(last.x, coefficients, per_image(eta / curvature, coefficients))
        y = model.sparsity.prox(ahead, per_image(1 / curvature, ahead))

        misfit, fit = model.misfit(u, last.fit.target)
        coupling = eta.detach() / 2 * squared_norm(coefficients.detach() - y.detach())
        point = Point(y, model.answer(u, y), fit, misfit + model.sparsity.cost(y) + coupling)
        eta = eta if self.growth is None else (eta * self.growth).clamp(max=_MOST_ETA)
        return PAIHTState(point, eta, record=record_of(model, point, last, 1 / curvature))

    def resumed(self, model: AnalysisModel, state: PAIHTState, last: Any, last_model: Any) -> State:
        return replace(state, eta=state.eta * (model.coupling / last_model.coupling))

    def curvature(self, eta: Tensor) -> Tensor:
        """Return the weight of the quadratic term in the step for y."""
        return eta + self.d
