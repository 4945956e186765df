"""The analysis model ½‖Au − f‖² + p(Wu, λ), whose unknown is the image.

Splitting Wu from its sparse copy y gives the model of Yang et al.:
½‖Au − f‖² + p(y, λ) + (η/2)‖Wu − y‖².
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from l0torch.batch import per_image, squared_norm
from l0torch.frames.base import Frame
from l0torch.models.base import Model, Point, Variables
from l0torch.models.fidelity import Fit, fidelity_for
from l0torch.models.sparsity import Sparsity
from l0torch.operators.base import PaddedDomain
from l0torch.operators.linalg import conjugate_gradients
from l0torch.tracing import without_graph

_STEPS_TO_FIND_MULTIPLIER = 20


@dataclass(frozen=True)
class Mapped:
    """An image or a direction, stored with its products with A and W so that they move with it."""

    image: Tensor
    data: Tensor
    """Au, or Au − f for an image; 0 where nothing was measured."""
    coefficients: Tensor

    def times(self, amount: Tensor) -> "Mapped":
        return Mapped(*(per_image(amount, part) * part for part in vars(self).values()))

    def plus(self, other: "Mapped", amount: Tensor) -> "Mapped":
        """Return self + amount·other, with one amount for each image."""
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Mapped(*(mine + per_image(amount, theirs) * theirs for mine, theirs in pairs))


@dataclass(frozen=True)
class AnalysisModel(Model):
    """The analysis model, whose data term has D = I."""

    sparsity: Sparsity
    coupling: Tensor
    """η in the split model, or the weight ρ of the constraint Wu = y, for each image."""
    is_split: bool = False
    """Whether y is only drawn towards Wu, and not constrained to equal it."""

    @property
    def domain(self) -> PaddedDomain:
        return self.fidelity.domain

    @property
    def frame(self) -> Frame:
        return self.sparsity.frame

    @property
    def takes_momentum(self) -> bool:
        return self.is_split

    def start(self, image: Tensor, target: Tensor | None) -> Point:
        misfit, fit = self.misfit(image, target)
        return Point(image, image, fit, misfit)

    def direction(self, image: Tensor) -> Mapped:
        """Return a direction d with Ad and Wd."""
        data = self._measured(self.domain.operator.forward(image))
        return Mapped(image, data, self.frame.forward(image))

    def at(self, image: Tensor) -> Mapped:
        """Return an image u with Au − f and Wu."""
        mapped = self.direction(image)
        return Mapped(image, mapped.data - self._measured(self.domain.data), mapped.coefficients)

    def pull_back(self, point: Mapped, weights: Tensor) -> Tensor:
        """Return Aᵀ·data + Wᵀ(weights·coefficients), the gradient of a weighted quadratic model."""
        prior = self.frame.adjoint(weights * point.coefficients)
        return self.domain.operator.adjoint(point.data) + prior

    @without_graph
    def value(self, point: Mapped) -> Tensor:
        return squared_norm(point.data) / 2 + self.sparsity.cost(point.coefficients)

    def misfit(self, image: Tensor, target: Tensor | None) -> tuple[Tensor, Fit]:
        """Return ½‖Au − f‖² and its fit, with the unmeasured part of f taken from Au."""
        fit = self.fidelity.with_updated_boundary(self.fidelity.fit(image, target))
        with torch.no_grad():
            return self.fidelity.value(fit), fit

    def nearest(self, coefficients: Tensor, weight: Tensor, target: Tensor, last: Tensor) -> Tensor:
        """Return the u that minimises ‖Au − f‖² + weight·‖Wu − coefficients‖².

        Without a closed form, conjugate gradients improve on the ``last`` such u.
        """
        anchor, operator, frame = self.frame.adjoint(coefficients), self.domain.operator, self.frame
        if frame.tight and operator.preconditions_exactly:
            fidelity = fidelity_for(self.domain, per_image(weight, self.domain.data))
            return fidelity.descend(fidelity.fit(anchor, target), anchor, anchor, weight)
        weight = per_image(weight, anchor)

        def gram(u: Tensor) -> Tensor:
            return weight * (u if frame.tight else frame.adjoint(frame(u)))

        gradient = (
            self.fidelity.gradient(self.fidelity.fit(last, target)) + gram(last) - weight * anchor
        )
        return last - conjugate_gradients(
            lambda u: operator.adjoint(operator(u)) + gram(u), gradient, 0.02, 20
        )

    def answer(self, image: Tensor, sparse: Tensor) -> Tensor:
        """Return u, or where W is invertible the image of its sparse copy, which has true zeros."""
        return image if self.frame.redundant else self.frame.dual().adjoint(sparse)

    def variables(self, point: Point, dual: Tensor | None) -> Variables:
        """Return the argument of the proximal map, the image and the boundary data."""
        u, rest = point.image, self.fidelity.boundary_of(point.fit)
        if self.is_split and not self.frame.redundant:
            u = self.nearest(self.frame.forward(u), self.coupling, point.fit.target, u)
        ahead = self.frame.forward(u)
        if self.is_split:
            return ahead, u, *rest
        if dual is None and not self.frame.redundant:
            gradient = self.fidelity.gradient(self.fidelity.fit(u, point.fit.target))
            dual = -self.frame.dual().forward(gradient)
        if dual is not None:
            return ahead + dual / per_image(self.coupling, dual), u, *rest
        variables: Variables = ahead, u, *rest
        for _ in range(_STEPS_TO_FIND_MULTIPLIER):
            variables = self.fixed_point_step(variables)[0]
        return variables

    def fixed_point_step(self, variables: Variables) -> tuple[Variables, Tensor]:
        """Take a Douglas-Rachford step, or for the split model minimise in y and then in u."""
        ahead, last, *boundary = variables
        y = self.shrunk(ahead, last)
        fit = self.fidelity.fit_with(last, boundary)
        dual = 0 if self.is_split else ahead - y
        u = self.nearest(y - dual, self.coupling, fit.target, last)
        stepped = self.frame.forward(u) + dual, u, *self.fidelity.boundary_of(fit)
        return stepped, self.answer(u, y)

    def shrunk(self, ahead: Tensor, last: Tensor) -> Tensor:
        """Return the proximal map of the fixed-point step, which came from the image ``last``."""
        return self.sparsity.prox(ahead, per_image(1 / self.coupling, ahead))

    def _measured(self, data: Tensor) -> Tensor:
        return data if self.domain.observed is None else data * self.domain.observed
