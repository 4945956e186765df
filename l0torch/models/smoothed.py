"""The analysis model with a smoothed ℓ0 penalty:

    F(u) = ½‖Au − f‖² + Σ λ·φ(Wu) + (t/2)‖u‖² + ½·distance(u, bounds)²,   φ(z) = z²/(2δ² + z²).

φ tends to the count of non-zeros as δ tends to 0.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from l0torch.batch import Number, broadcast, peak, per_image, squared_norm, total
from l0torch.models.analysis import AnalysisModel, Mapped
from l0torch.models.base import Point, Variables
from l0torch.tracing import without_graph


@dataclass(frozen=True, kw_only=True)
class SmoothedModel(AnalysisModel):
    delta: Tensor
    t: Number
    low: Tensor | None
    high: Tensor | None

    @property
    def takes_momentum(self) -> bool:
        return True

    @property
    def quadratic_weight(self) -> Number:
        """The most curvature that the last two terms have."""
        return self.t + (self.low is not None or self.high is not None)

    def weights(self, coefficients: Tensor) -> Tensor:
        """Return λ·φ′(z)/z, the weights of the quadratic majorant at z."""
        spread = 2 * self.delta.square()
        softened = spread + self.sparsity.squares(coefficients)
        return 2 * (self.sparsity.lam / softened) * (spread / softened)

    def excess(self, image: Tensor) -> Tensor:
        """Return how far each pixel lies outside the bounds."""
        if self.low is None and self.high is None:
            return torch.zeros_like(image)
        return image - image.clamp(self.low, self.high)

    @without_graph
    def value(self, point: Mapped) -> Tensor:
        z, spread = point.coefficients, 2 * self.delta.square()
        prior = total(self.sparsity.lam * z.square() / (spread + self.sparsity.squares(z)))
        quadratic = squared_norm(point.data) + self.t * squared_norm(point.image)
        return prior + (quadratic + squared_norm(self.excess(point.image))) / 2

    def variables(self, point: Point, dual: Tensor | None) -> Variables:
        return point.image, *self.fidelity.boundary_of(self.misfit(point.image, None)[1])

    def fixed_point_step(self, variables: Variables) -> tuple[Variables, Tensor]:
        """Take a gradient step on all but the data term, and then a proximal step on that."""
        image, *boundary = variables
        most = peak(self.sparsity.lam / self.delta.square()) + self.quadratic_weight
        curvature, z = most.detach().clamp(min=1e-12), self.frame.forward(image)
        gradient = self.weights(z) * z
        if self.sparsity.slope == "capped":  # Where φ is concave, the step's slope would exceed 1.
            fixed = z.detach()
            is_concave = 3 * self.sparsity.squares(fixed) > 2 * self.delta.square()
            gradient = torch.where(is_concave, self.weights(fixed) * fixed, gradient)
        rest = self.frame.forward(broadcast(self.t, image) * image + self.excess(image))
        stepped = z - (gradient + rest) / per_image(curvature, z)
        fit = self.fidelity.fit_with(image, boundary)
        image = self.nearest(stepped, curvature, fit.target, image)
        return (image, *self.fidelity.boundary_of(fit)), image
