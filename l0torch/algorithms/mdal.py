"""The mean doubly augmented Lagrangian method (MDAL).

Bin Dong and Yong Zhang, "An efficient algorithm for ℓ0 minimization in wavelet frame based image
restoration", Journal of Scientific Computing 54, 2013.

It minimises ½‖Au − f‖² + λ‖α‖₀ subject to α = Wu by repeating

    uₖ₊₁ = argmin ‖Au − f‖² + μ‖Wu − αₖ + bₖ‖² + γ‖u − uₖ‖²
    αₖ₊₁ = argmin λ‖α‖₀ + (μ/2)‖α − Wuₖ₊₁ − bₖ‖² + (γ/2)‖α − αₖ‖²
    bₖ₊₁ = bₖ + Wuₖ₊₁ − αₖ₊₁

The iterates oscillate, and their running mean is the answer. No convergence proof is known.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from l0torch.algorithms.base import Algorithm, State, record_of
from l0torch.batch import per_image
from l0torch.models.analysis import AnalysisModel
from l0torch.models.base import Point


@dataclass(frozen=True)
class MDALState(State):
    coefficients: Tensor
    """Wu of the last iterate."""
    alpha: Tensor
    dual: Tensor
    count: int


@dataclass(frozen=True)
class MDALIteration(Algorithm):
    """The MDAL step. μ is the model's coupling, and the point is the running mean."""

    gamma: Tensor

    def start(self, model: AnalysisModel, point: Point) -> MDALState:
        coefficients = model.frame.forward(point.image)
        step = per_image(1 / (model.coupling + self.gamma), coefficients)
        alpha = model.sparsity.prox(coefficients, step)
        return MDALState(point, coefficients, alpha, torch.zeros_like(alpha), 0)

    def step(self, model: AnalysisModel, state: MDALState) -> MDALState:
        both, last = model.coupling + self.gamma, state.point
        inertia = per_image(self.gamma / both, state.alpha)
        wanted = torch.lerp(state.alpha - state.dual, state.coefficients, inertia)
        u = model.nearest(wanted, both, last.fit.target, last.image)
        coefficients = model.frame.forward(u)
        ahead = coefficients + state.dual
        step = per_image(1 / both, ahead)
        alpha = model.sparsity.prox(torch.lerp(ahead, state.alpha, inertia), step)

        # A sparse unknown's iterates settle, and a mean would only blur their support.
        weight = 1 / (state.count + 1) if model.sparsity.lam.ndim > 2 else 1.0
        mean = torch.lerp(last.image, model.answer(u, alpha), weight)
        misfit, fit = model.misfit(mean, last.fit.target)
        point = Point(mean, mean, fit, misfit + model.sparsity.cost(alpha))
        record = record_of(model, point, last, 1 / both)
        return MDALState(point, coefficients, alpha, ahead - alpha, state.count + 1, record=record)
