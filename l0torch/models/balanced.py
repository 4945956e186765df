"""The balanced model of Bao et al.:

    H(x) = p(x, λ) + G(x),   G(x) = ½‖AWᵀx − f‖²_D + (κ/2)‖(I − WWᵀ)x‖² + (t/2)‖x‖².

With no frame, or one that is not redundant, the κ term vanishes and this is the synthesis model.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from l0torch.batch import Number, broadcast, extrapolate, per_image, ratio, squared_norm, wide_dtype
from l0torch.frames.base import Frame
from l0torch.models.base import Model, Point, Variables
from l0torch.models.fidelity import Fit
from l0torch.models.sparsity import Sparsity
from l0torch.tracing import without_graph


@dataclass(frozen=True)
class BalancedModel(Model):
    """The balanced model in its general form, whose points store their coefficients."""

    sparsity: Sparsity
    kappa: Tensor
    t: Number
    lipschitz: Tensor
    """L + t, the Lipschitz constant of ∇G for each image."""
    stops_on_residual: bool = False
    """Whether a small relative residual also ends the iterations, as in Bao et al."""

    @property
    def frame(self) -> Frame:
        return self.sparsity.frame

    @property
    def step_size(self) -> Tensor:
        """The safe step 1/(L + t), shaped to broadcast against the coefficients."""
        return per_image(1 / self.lipschitz, self.sparsity.lam)

    def start(self, image: Tensor, target: Tensor | None) -> Point:
        return self._point(
            self.frame.dual().forward(image), image, self.fidelity.fit(image, target)
        )

    def at(self, x: Tensor, after: Point | None = None) -> Point:
        """Return the point with coefficients x, whose boundary data goes on from ``after``'s."""
        if after is not None and x.shape != after.x.shape:
            raise ValueError(
                f"model.at takes coefficients of shape {tuple(after.x.shape)}, "
                f"not {tuple(x.shape)}."
            )
        image = self.frame.adjoint(x)
        if after is None:
            return self._point(x, image, self.fidelity.fit(image))
        fit = self.fidelity.fit(image, after.fit.target)
        return self._point(x, image, self.fidelity.with_updated_boundary(fit))

    def moved(self, point: Point, x: Tensor) -> Point:
        """Return the point with coefficients x and the same boundary data as ``point``."""
        image = self.frame.adjoint(x)
        return self._point(x, image, self.fidelity.fit(image, point.fit.target))

    def evaluated(self, point: Point) -> Point:
        return replace(point, objective=self._objective(point.x, point.image, point.fit))

    def extrapolate(
        self,
        current: Point,
        previous: Point,
        weight: Tensor,
        on_support: bool = False,
    ) -> Point:
        """Return current + weight·(current − previous), with its boundary data updated."""
        x = extrapolate(current.x, previous.x, weight)
        if x is current.x and self.fidelity.domain.observed is None:
            return current
        if on_support and x is not current.x:
            x = x * current.x.detach().sign().abs_()
            image = self.frame.adjoint(x)
            fit = self.fidelity.fit(image, current.fit.target)
        else:
            frameless = current.image is current.x
            image = x if frameless else extrapolate(current.image, previous.image, weight)
            fit = current.fit.extrapolated(previous.fit, weight)
        return self._point(x, image, self.fidelity.with_updated_boundary(fit))

    def gradient(self, point: Point) -> Tensor:
        """Return ∇G = W[AᵀD(Au − f) − κu] + (κ + t)x, with u = Wᵀx."""
        if isinstance(point, Tensor):
            raise TypeError("model.gradient takes a point, as model.at(x) gives, and not a tensor.")
        in_image = self.fidelity.gradient(point.fit)
        if self.frame.redundant:
            in_image = in_image - per_image(self.kappa, in_image) * point.image
        return torch.addcmul(
            self.frame.forward(in_image), per_image(self.kappa + self.t, point.x), point.x
        )

    def residual(self, point: Point) -> Tensor:
        """Return f − Au."""
        return self.fidelity.residual(point.fit)

    def prox(self, x: Tensor, step: Number) -> Tensor:
        """Return the minimiser of step·p(·, λ) + ½‖· − x‖²."""
        return self.sparsity.prox(x, broadcast(step, x))

    def proximal_step(self, point: Point, tau: Tensor, gradient: Tensor | None = None) -> Point:
        """Return the minimiser of the surrogate S_τ(·, point), which is prox(x − ∇G(x)/τ)."""
        gradient = self.gradient(point) if gradient is None else gradient
        step = per_image(1 / tau, point.x)
        return self.moved(point, self.prox(torch.addcmul(point.x, step, gradient, value=-1), step))

    def variables(self, point: Point, dual: Tensor | None) -> Variables:
        return point.x, *self.fidelity.boundary_of(point.fit)

    def fixed_point_step(self, variables: Variables) -> tuple[Variables, Tensor]:
        x, *boundary = variables
        image = self.frame.adjoint(x)
        fit = self.fidelity.fit_with(image, boundary)
        point = self.proximal_step(Point(x, image, fit, self.lipschitz), self.lipschitz)
        return self.variables(point, None), point.image

    @without_graph
    def stopping_measure(self, point: Point, change: Tensor) -> Tensor:
        if not self.stops_on_residual:
            return change
        nothing = Fit(torch.zeros_like(point.fit.mapped), point.fit.target)
        residual = ratio(self.fidelity.value(point.fit), self.fidelity.value(nothing)).sqrt()
        return change.fmin(residual)

    @without_graph
    def curvature(self, a: Point, b: Point) -> Tensor:
        """Return ⟨∇G(a) − ∇G(b), a − b⟩ / ‖a − b‖² from stored values, since G is quadratic."""
        move = squared_norm(a.x - b.x)
        difference = Fit(a.fit.mapped - b.fit.mapped, torch.zeros_like(a.fit.target))
        product = 2 * self.fidelity.value(difference) + self.t * move
        if self.frame.redundant:
            product = product + self.kappa * (move - squared_norm(a.image - b.image))
        return ratio(product, move).detach()

    @without_graph
    def _objective(self, x: Tensor, image: Tensor, fit: Fit) -> Tensor:
        if self.frame.redundant:
            # ‖(I − WWᵀ)x‖² = ‖x‖² − ‖u‖² cancels badly unless every term is summed in float64.
            energy, kept = (_wide_norm(v).square() for v in (x, image))
            quadratic = self.kappa * (energy - kept) + self.t * energy
        else:
            quadratic = self.t * squared_norm(x)
        return self.sparsity.cost(x) + self.fidelity.value(fit) + quadratic / 2

    def _point(self, x: Tensor, image: Tensor, fit: Fit) -> Point:
        return Point(x, image, fit, self._objective(x, image, fit))


def _wide_norm(x: Tensor) -> Tensor:
    norm: Tensor = torch.linalg.vector_norm(x.flatten(1), dim=1, dtype=wide_dtype(x))
    return norm
