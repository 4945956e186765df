"""Extrapolated hard thresholding of a sparse vector, at a level that follows the residual.

With P the pseudo-inverse of A, its rows scaled so that diag(PA) = 1, it repeats

    vₖ = xₖ + ω(xₖ − xₖ₋₁) + β·(α/(1 − α))·(xₖ − zₖ)
    g = P(f − Avₖ),   zₖ₊₁ = vₖ + γg,   xₖ₊₁ = hard(zₖ₊₁, τ·rms(g)),

where α is the fraction of non-zeros. Off the support, g is nearly Gaussian interference, whose size
is the level that a new entry must exceed. Entries of the present support have a lower threshold.

P is close to the matrix of Liu, Chen, Wang and Yin, "ALISTA: analytic weights are as good as
learned weights in LISTA", ICLR 2019. The term in β keeps the interference Gaussian, as in Ma and
Ping, "Orthogonal AMP", IEEE Access 5, 2017.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from l0torch.algorithms.base import Algorithm, State
from l0torch.batch import Number, broadcast, extrapolate, per_image, squared_norm
from l0torch.models.balanced import BalancedModel
from l0torch.models.base import Point

_LEAST_LEVEL, _DENSEST = 1e-12, 0.4


@dataclass(frozen=True)
class ResidualState(State):
    previous: Tensor
    unthresholded: Tensor
    """z, the last iterate before thresholding."""


@dataclass(frozen=True)
class ResidualThresholding(Algorithm):
    """The step on a model that has D ≈ (AAᵀ)⁻¹, γ as its step size, and τ as its threshold."""

    leverage: Tensor
    """The diagonal of AᵀDA."""
    omega: Tensor
    onsager: Number
    """β, the weight of the Onsager correction."""
    on_support: Number
    """The factor on τ for the entries of the present support."""

    def start(self, model: BalancedModel, point: Point) -> ResidualState:
        return ResidualState(point, point.x, point.x)

    def step(self, model: BalancedModel, state: ResidualState) -> ResidualState:
        x, support = state.point.x, state.point.x != 0
        fraction = support.to(self.omega).mean(1, keepdim=True).clamp(max=_DENSEST)
        correction = (
            broadcast(self.onsager, x) * fraction / (1 - fraction) * (x - state.unthresholded)
        )
        v = extrapolate(x, state.previous, self.omega) + correction
        g = -model.fidelity.gradient(model.fidelity.fit(v)) / self.leverage
        z = v + model.step_size * g
        level = per_image((squared_norm(g) / g.shape[1] + _LEAST_LEVEL**2).sqrt(), g)
        level = torch.where(support, level * self.on_support, level)
        return ResidualState(model.at(level * model.prox(z / level, 1.0)), x, z)
