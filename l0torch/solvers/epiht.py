"""Extrapolated proximal iterative hard thresholding (Bao, Dong, Hou, Shen, Zhang and Zhang).

H never rises. With ``variant="paper"`` each step lowers it by (σ/2)‖xₖ₊₁ − yₖ₊₁‖² or more, and for
t > 0 the iterates converge to a local minimiser. The fast variant descends, but not strictly.
"""

from typing import Any

from l0torch.families.extrapolating import ExtrapolatingSolver
from l0torch.unrolled.network import UnrolledEPIHT


class EPIHT(ExtrapolatingSolver):
    """Minimise the balanced ℓ0 model by extrapolating, then taking a thresholded gradient step.

    Args:
        momentum: The first extrapolation weight ω.
        adapt: What ω is multiplied by after a rejected and after an accepted extrapolation.
        extrapolation: ``"support"`` moves only the non-zero coefficients, which the safeguard
            accepts far more often; ``"paper"`` moves all. Either needs stored coefficients.
        sigma: σ in τ = L + t + σ, relative to L.
    """

    def unroll(self, stages: int = 8, **options: Any) -> UnrolledEPIHT:
        """An ``UnrolledEPIHT`` that, until trained, takes ``stages`` steps of this solver."""
        return UnrolledEPIHT.from_solver(self, stages, **options)
