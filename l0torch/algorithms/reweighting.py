"""Descent on a smoothed ℓ1 model, which IRLS and nonlinear conjugate gradients share.

Both minimise ½‖Au − f‖² + λ‖Wu‖₁, with √(z² + ε²) in place of |z| and ε falling to a floor. They
differ in their direction. The step along it minimises a quadratic majorant, or is found by the
exact line search of ``line_search.py``.
"""

from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor

from l0torch.algorithms.base import Algorithm, State, record_of
from l0torch.algorithms.line_search import Method, minimise_along
from l0torch.batch import dot, peak, per_image, ratio, squared_norm
from l0torch.frames.base import NoFrame
from l0torch.models.analysis import Mapped
from l0torch.models.base import Point
from l0torch.models.smoothed_l1 import SmoothedL1Model


@dataclass(frozen=True)
class ReweightingState(State):
    mapped: Mapped
    smoothing: Tensor
    """ε."""
    gradient: Tensor
    direction: Tensor
    descent: Tensor
    """⟨gradient, preconditioned gradient⟩."""


@dataclass(frozen=True)
class ReweightingIteration(Algorithm):
    """The step along a direction that a subclass chooses."""

    line_search: Method | None
    column_energy: Tensor
    """The mean squared norm of A's columns."""
    smoothing_decay: ClassVar[float]

    def direction(
        self,
        model: SmoothedL1Model,
        state: ReweightingState,
        weights: Tensor,
        gradient: Tensor,
        scaled: Tensor,
    ) -> Tensor:
        """Return the direction. ``scaled`` is the gradient divided by the majorant's diagonal."""
        raise NotImplementedError

    def start(self, model: SmoothedL1Model, point: Point) -> ReweightingState:
        u, energy = model.at(point.image), self.column_energy.detach()
        if model.frame.redundant:
            first = (peak(model.sparsity.lam) / model.coupling).detach()
        else:
            first = 0.1 * peak(model.domain.operator.adjoint(u.data.detach())) / energy
        zero, descent = torch.zeros_like(u.image), torch.zeros_like(point.objective)
        return ReweightingState(point, u, first.maximum(model.smoothing), zero, zero, descent)

    def step(self, model: SmoothedL1Model, state: ReweightingState) -> ReweightingState:
        u, lam = state.mapped, model.sparsity.lam
        weights = model.weights(u.coefficients, state.smoothing)
        gradient = model.pull_back(u, weights)
        scaled = gradient / self.diagonal(model, weights, gradient)
        along = model.direction(self.direction(model, state, weights, gradient, scaled))

        curvature = squared_norm(along.data)
        majorant = curvature + dot(weights * along.coefficients, along.coefficients)
        alpha = -ratio(dot(gradient, along.image), majorant)
        if self.line_search is not None:
            slope = dot(u.data, along.data)
            exact = minimise_along(
                curvature, slope, u.coefficients, along.coefficients, lam, self.line_search
            )
            # The direction suits the smoothed model; the exact one may have a kink at once.
            alpha = torch.where(exact > alpha / 2, exact, alpha)
        new = u.plus(along, alpha)

        point = Point(new.image, new.image, state.point.fit, model.value(new))
        record, least = record_of(model, point, state.point, alpha), model.smoothing
        record = replace(record, change=record.change.masked_fill(state.smoothing > least, 1))
        smoothing = (self.smoothing_decay * state.smoothing).maximum(least)
        descent = dot(gradient, scaled)
        return ReweightingState(
            point, new, smoothing, gradient, along.image, descent, record=record
        )

    def diagonal(self, model: SmoothedL1Model, weights: Tensor, like: Tensor) -> Tensor:
        """Return the majorant's diagonal as far as it is known; with no frame it holds weights."""
        energy = per_image(self.column_energy, like)
        return energy + weights if isinstance(model.frame, NoFrame) else energy
