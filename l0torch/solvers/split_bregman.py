"""Split Bregman iteration for the analysis model (Goldstein and Osher; Cai, Osher and Shen)."""

from typing import Any

from l0torch.solvers.admm import ADMM


class SplitBregman(ADMM):
    """Minimise ½‖Au − f‖² + λ‖Wu‖₁. It is ADMM with a fixed weight ``mu`` and no relaxation."""

    def __init__(self, operator: Any = None, *, mu: float | None = None, **options: Any) -> None:
        super().__init__(operator, rho=mu, adaptive=False, relaxation=1.0, **options)
