"""The search for a step that the surrogate S_τ vouches for."""

import torch
from torch import Tensor

from l0torch.batch import can_read, dot, select, squared_norm
from l0torch.models.balanced import BalancedModel, Point

_MOST_TRIALS = 8


def backtrack(
    model: BalancedModel, y: Point, gradient: Tensor, tau: Tensor, sigma: Tensor | float
) -> tuple[Point, Tensor]:
    """Double τ until H(x) ≤ S_τ(x, y) − (σ/2)‖x − y‖², which τ = L + σ always satisfies."""
    safe = model.lipschitz + sigma
    for _ in range(_MOST_TRIALS):
        x = model.proximal_step(y, tau, gradient)
        with torch.no_grad():
            move = x.x - y.x
            bound = y.smooth + dot(gradient, move) + (tau - sigma) / 2 * squared_norm(move)
            acceptable = (x.smooth <= bound) | (tau >= safe)
        if can_read(acceptable) and acceptable.all():
            return x, tau
        tau = select(acceptable, tau, (2 * tau).minimum(safe.to(tau)))
    tau = select(acceptable, tau, safe.to(tau))
    return model.proximal_step(y, tau, gradient), tau
