"""Proximal iterative hard thresholding (Lu, 2014): EPIHT with no extrapolation."""

from typing import Any

from l0torch.solvers.epiht import EPIHT


class PIHT(EPIHT):
    """x ← hard(x − ∇G(x)/τ) on the balanced ℓ0 model. H never rises."""

    patience = 1.5

    def __init__(self, operator: Any = None, **options: Any) -> None:
        super().__init__(operator, momentum=0.0, **options)
