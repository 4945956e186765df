"""The balanced model at κ = τ = 1 and t = 0, where no coefficient has to be stored.

The proximal step is then u ← Wᵀ prox(Wz) with z = (AᵀA + θ)⁻¹(Aᵀf + θu). With r = Wz − x, the
part that the prox removes, ‖(I − WWᵀ)x‖² = ‖r‖² − ‖Wᵀr‖², so H comes out of the same pass.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from l0torch.batch import squared_norm, wide_dtype
from l0torch.models.anchor import Anchor
from l0torch.models.base import Model, Point, Variables


@dataclass(frozen=True)
class CoefficientFreeModel(Model):
    """The balanced model with points that hold only images. H is known only after a step.

    The prior needs only a method ``removed``, as ``Sparsity`` and ``Shrinkage`` have.
    """

    project: Callable[[Tensor], Tensor] | None = None
    """Keeps an image within its bounds."""
    anchor: Anchor | None = None

    def start(self, image: Tensor, target: Tensor | None) -> Point:
        unknown = image.new_full(image.shape[:1], math.inf, dtype=wide_dtype(image))
        return Point(image, image, self.fidelity.fit(image, target), unknown)

    def evaluated(self, point: Point) -> Point:
        return replace(point, objective=torch.full_like(point.objective, math.inf))

    def step_ahead(
        self,
        current: Point,
        previous: Point,
        weight: Tensor,
        updates_boundary: Tensor | bool = True,
    ) -> Point:
        """Take the proximal gradient step from current + weight·(current − previous)."""
        ahead = current.fit.extrapolated(previous.fit, weight)
        if updates_boundary is not False:
            where = updates_boundary if isinstance(updates_boundary, Tensor) else None
            ahead = self.fidelity.with_updated_boundary(ahead, where)
        z = self.fidelity.descend(ahead, current.image, previous.image, weight)
        z = z if self.anchor is None else self.anchor.pulled(z)
        return self.thresholded(z, ahead.target, current)

    def thresholded(self, z: Tensor, target: Tensor, last: Point) -> Point:
        """Return the point Wᵀ prox(Wz). A prior without a value leaves the objective as it was."""
        removed, envelope = self.sparsity.removed(z)
        image = z - removed if self.project is None else self.project(z - removed)
        fit = self.fidelity.fit(image, target)
        if envelope is None:
            return Point(image, image, fit, last.objective)
        with torch.no_grad():
            misfit = self.fidelity.value(fit)
            misfit = misfit if self.anchor is None else self.anchor.value(misfit, image)
            objective = misfit + envelope - squared_norm(removed) / 2
        return Point(image, image, fit, objective)

    def variables(self, point: Point, dual: Tensor | None) -> Variables:
        return point.image, *self.fidelity.boundary_of(point.fit)

    def fixed_point_step(self, variables: Variables) -> tuple[Variables, Tensor]:
        image, *boundary = variables
        point = Point(image, image, self.fidelity.fit_with(image, boundary), image.new_zeros(()))
        model = self
        if self.anchor is not None:
            # The warm start follows the data much as the solution does, so it moves with that.
            moving = self.anchor.image.detach() + (image - image.detach())
            model = replace(self, anchor=replace(self.anchor, image=moving))
        point = model.step_ahead(point, point, point.objective, updates_boundary=False)
        return self.variables(point, None), point.image
