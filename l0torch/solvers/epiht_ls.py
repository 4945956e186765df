"""EPIHT with a line search (Bao et al., equations 15 to 17 and 21).

It has the guarantees of EPIHT's ``"paper"`` variant, and always stores its coefficients.
"""

import torch

from l0torch.models.balanced import BalancedModel
from l0torch.solvers.backtracking import backtrack
from l0torch.solvers.balanced import AnyBalanced
from l0torch.solvers.epiht import EPIHT, Extrapolating

_LEAST_TAU = 0.01


class EPIHTLS(EPIHT):
    """EPIHT whose τ starts at the Barzilai-Borwein value and doubles until H falls enough."""

    needs_coefficients = True

    def step(self, model: AnyBalanced, state: Extrapolating) -> Extrapolating:
        assert isinstance(model, BalancedModel)
        y, accepted = self.safeguarded_extrapolation(model, state)  # Equation 16.
        sigma = self.sigma * model.lipschitz
        tau = model.curvature(state.x, state.previous)  # Equation 21.
        tau = torch.where(
            tau > 0, tau.maximum(_LEAST_TAU * model.lipschitz), model.lipschitz + sigma
        )
        x, tau = backtrack(model, y, model.gradient(y), tau, sigma)  # Equation 17.
        return self.advanced(state, x, accepted, self.report(model, x, state.x, tau))
