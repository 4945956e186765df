"""The analysis model with a smoothed ℓ1 penalty: ½‖Au − f‖² + Σ λ·√((Wu)² + ε²)."""

from dataclasses import dataclass

from torch import Tensor

from l0torch.batch import per_image, ratio
from l0torch.models.analysis import AnalysisModel
from l0torch.models.base import Point, Variables
from l0torch.models.complex_sparsity import ComplexSparsity, summed_over_parts


@dataclass(frozen=True, kw_only=True)
class SmoothedL1Model(AnalysisModel):
    smoothing: Tensor
    """ε, for each image."""

    def weights(self, z: Tensor, smoothing: Tensor) -> Tensor:
        """Return λ/√(z² + ε²), the weights of the quadratic majorant at z."""
        return (
            self.sparsity.lam
            * (self.sparsity.squares(z) + per_image(smoothing, z).square()).rsqrt()
        )

    def variables(self, point: Point, dual: Tensor | None) -> Variables:
        z = self.frame.forward(point.image)
        return super().variables(point, self.weights(z, self.smoothing) * z)

    def shrunk(self, ahead: Tensor, last: Tensor) -> Tensor:
        """Take a Newton step from the last image towards the proximal map, which has no formula."""
        z, squared = self.frame.forward(last), per_image(self.smoothing, ahead).square()
        weights = self.weights(z, self.smoothing) / per_image(self.coupling, z)
        squares, excess = self.sparsity.squares(z), z + weights * z - ahead
        curvature = weights * squared / (squares + squared)
        if not isinstance(self.sparsity, ComplexSparsity):
            return z - excess / (1 + curvature)
        # Across its own direction, the modulus's curvature is the whole weight.
        along = z * ratio(summed_over_parts(z * excess), squares)
        return z - along / (1 + curvature) - (excess - along) / (1 + weights)
