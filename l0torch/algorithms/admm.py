"""The alternating direction method of multipliers (ADMM).

Stephen Boyd, Neal Parikh, Eric Chu, Borja Peleato and Jonathan Eckstein, "Distributed optimization
and statistical learning via the alternating direction method of multipliers", Foundations and
Trends in Machine Learning 3, 2011.

It minimises ½‖Au − f‖² + p(y, λ) subject to Wu = y by repeating

    u = argmin ‖Au − f‖² + ρ‖Wu − y + b‖²
    v = αWu + (1 − α)y + b
    y = prox(v, λ/ρ),   b = v − y

and converges for convex penalties. With α = 1 and a fixed ρ this is split Bregman iteration. With a
wavelet or a dictionary it is Rodriguez's basis pursuit denoising or convolutional sparse coding.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from l0torch.algorithms.base import Algorithm, State
from l0torch.algorithms.history import Record
from l0torch.batch import Number, broadcast, per_image, ratio, squared_norm
from l0torch.models.analysis import AnalysisModel
from l0torch.models.base import Point

_IMBALANCE, _LARGEST_RESCALING, _ADAPTING_ITERATIONS = 1.5, 4.0, 200
_UNDAMPED_ITERATIONS = 10
_SETTLING_GROWTH, _SETTLING_ITERATIONS = 4.0, 100


@dataclass(frozen=True)
class ADMMState(State):
    dual: Tensor
    """b: the multiplier, divided by the ρ of the iteration that made it."""
    rho: Tensor
    rescaling: Tensor
    """What ρ is to be multiplied by."""
    iteration: int


class _Residuals:
    """The norms by which a step is judged, for each image and without gradients."""

    def __init__(self, coefficients: Tensor, y: Tensor, previous: Tensor, dual: Tensor) -> None:
        coefficients, y, previous, dual = (x.detach() for x in (coefficients, y, previous, dual))
        self.distance = squared_norm(y - previous).sqrt()
        self.gap = squared_norm(coefficients - y).sqrt()
        self.size, self.dual_size = squared_norm(y).sqrt(), squared_norm(dual).sqrt()

    def change(self) -> Tensor:
        """Return the measure that ``tol`` bounds."""
        return torch.maximum(self.distance, self.gap) / self.size.clamp(min=1)

    def imbalance(self, least_size: Number = 1.0) -> Tensor:
        """Return the relative primal residual over the relative dual residual."""
        primal = self.gap / self.size.clamp(min=least_size)
        return ratio(primal, ratio(self.distance, self.dual_size))


@dataclass(frozen=True)
class ADMMIteration(Algorithm):
    """The ADMM step. ρ starts as the model's coupling, and the point's x is y."""

    adaptive: bool
    """Whether ρ is rescaled to balance the two residuals (section 3.4.1)."""
    relaxation: Number
    """α, which only convex penalties get."""

    def start(self, model: AnalysisModel, point: Point) -> ADMMState:
        rho, coefficients = self._first_rho(model), model.frame.forward(point.image)
        y = model.sparsity.prox(coefficients, per_image(1 / rho, model.sparsity.lam))
        first = Point(y, point.image, point.fit, point.objective)
        return ADMMState(first, torch.zeros_like(y), rho, torch.ones_like(rho), 0)

    def step(self, model: AnalysisModel, state: ADMMState) -> ADMMState:
        last, target = state.point.x, state.point.fit.target
        rho, dual_scale = state.rho * state.rescaling, per_image(1 / state.rescaling, last)
        wanted = torch.addcmul(last, state.dual, dual_scale, value=-1)
        u = model.nearest(wanted, rho, target, state.point.image)
        coefficients = model.frame.forward(u)
        alpha = broadcast(self.relaxation, last) if self._relaxes(model, state) else 1.0
        ahead = torch.lerp(last, coefficients, alpha).addcmul_(state.dual, dual_scale)
        y = model.sparsity.prox(ahead, per_image(1 / rho, ahead))
        dual = ahead - y

        image = model.answer(u, y)
        misfit, fit = model.misfit(image, target)
        objective = misfit + model.sparsity.cost(coefficients if model.frame.redundant else y)
        residuals = _Residuals(coefficients, y, last, dual)
        rescaling = self._rescaling(model, state.iteration, rho, residuals).to(rho)
        point = Point(y, image, fit, objective)
        record = Record(objective, residuals.distance, residuals.change(), 1 / rho)
        return ADMMState(point, dual, rho, rescaling, state.iteration + 1, record=record)

    def resumed(self, model: AnalysisModel, state: ADMMState, last: Any, last_model: Any) -> State:
        change = self._first_rho(model) / last._first_rho(last_model)
        return replace(state, rescaling=state.rescaling * change)

    def multiplier(self, state: ADMMState) -> Tensor:
        return state.dual * per_image(state.rho, state.dual)

    def _first_rho(self, model: AnalysisModel) -> Tensor:
        return model.coupling

    def _relaxes(self, model: AnalysisModel, state: ADMMState) -> bool:
        return model.sparsity.penalty.convex

    def _rescaling(
        self, model: AnalysisModel, iteration: int, rho: Tensor, residuals: _Residuals
    ) -> Tensor:
        """Return the factor on ρ, which must settle, and for non-convex penalties may only grow."""
        if not self.adaptive or iteration >= _ADAPTING_ITERATIONS:
            return torch.ones_like(rho)
        if not model.sparsity.penalty.convex:
            return _balancing_factor(residuals.imbalance(), 1)
        # Undamped, ρ can swing to and fro in step with the iterates, which then diverge.
        damping = min(1, _UNDAMPED_ITERATIONS / (iteration + 1))
        return _balancing_factor(residuals.imbalance(), 1 / _LARGEST_RESCALING) ** damping


@dataclass(frozen=True)
class NonConvexCoding(ADMMIteration):
    """ADMM for a sparse unknown and a non-convex penalty, where ρ decides which minimum is found.

    With a large ρ coefficients leave the support too slowly, and the code stays dense. With the ρ
    that balances the residuals the support keeps changing, and y fits the data poorly. So ρ follows
    the geometric mean of a large value and the balanced one, with over-relaxation. Once adaptation
    ends, so does over-relaxation, and ρ grows fourfold to make the support settle.
    """

    least_rho: Tensor
    """Each image's first ρ, and its lower bound."""
    large_rho: Tensor
    """Each image's large value in the geometric mean."""

    def _first_rho(self, model: AnalysisModel) -> Tensor:
        return self.least_rho

    def _relaxes(self, model: AnalysisModel, state: ADMMState) -> bool:
        return state.iteration < _ADAPTING_ITERATIONS

    def _rescaling(
        self, model: AnalysisModel, iteration: int, rho: Tensor, residuals: _Residuals
    ) -> Tensor:
        if iteration >= _ADAPTING_ITERATIONS:
            grows = iteration < _ADAPTING_ITERATIONS + _SETTLING_ITERATIONS
            return torch.full_like(rho, _SETTLING_GROWTH ** (grows / _SETTLING_ITERATIONS))
        imbalance = residuals.imbalance(least_size=self.least_rho.rsqrt())  # y scales as 1/A.
        # The imbalance is about the balanced ρ over ρ, so this product is 1 at the geometric mean.
        factor = _balancing_factor(imbalance * self.large_rho / rho, 1 / _LARGEST_RESCALING)
        return factor.maximum(self.least_rho / rho)


def _balancing_factor(imbalance: Tensor, least: float) -> Tensor:
    """Return the factor on ρ that moves the imbalance towards 1, or 1 if it is near enough."""
    factor = imbalance.sqrt()
    is_balanced = (factor == 0) | (factor.log().abs() < math.log(_IMBALANCE) / 2)
    return torch.where(is_balanced, 1, factor.clamp(least, _LARGEST_RESCALING))
