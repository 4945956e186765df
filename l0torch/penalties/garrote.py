"""The non-negative garrote, and Rodriguez's two-term penalty built on it."""

import torch
from torch import Tensor

from l0torch.penalties.base import MagnitudePenalty, Penalty, Weight, safe_sqrt
from l0torch.penalties.l1 import L1


class Garrote(MagnitudePenalty):
    """λ²(asinh(|x|/2λ) + |x|/(√(x² + 4λ²) + |x|)). With a unit step its prox is x − λ²/x."""

    def profile(self, size: Tensor, lam: Tensor) -> Tensor:
        root = (size.square() + 4 * lam.square()).sqrt()
        return lam.square() * (torch.asinh(size / (2 * lam)) + size / (root + size))

    def candidates(self, size: Tensor, lam: Tensor, step: Tensor) -> list[Tensor]:
        # x + step·(√(x² + 4λ²) − x)/2 = size squares to a quadratic. Of the two ways to write
        # its root, each divides by zero where the other does not.
        linear = (1 - step / 2) * size
        root = step / 2 * safe_sqrt(size.square() - 4 * (step - 1) * lam.square())
        short = step < 1.5
        numerator = torch.where(short, size.square() - (step * lam).square(), root - linear)
        return [numerator / torch.where(short, (linear + root).maximum(step * lam / 2), step - 1)]


class Mix(Penalty):
    """λα|x| plus the garrote at λβ: soft thresholding, and then the garrote's rule.

    Args:
        alpha: The share of ℓ1.
        beta: The share of the garrote; by default 1 − α.
        decay: α is multiplied by this at each iteration, and β gains what α loses.
            ``Mix(1.0, decay=0.98)`` starts as ℓ1 and drifts towards the garrote.
    """

    def __init__(self, alpha: float = 0.5, beta: float | None = None, decay: float = 1.0) -> None:
        super().__init__()
        beta = 1 - alpha if beta is None else beta
        if min(alpha, beta) < 0 or not 0 < decay <= 1:
            raise ValueError(
                f"Mix needs alpha ≥ 0, beta ≥ 0 and 0 < decay ≤ 1, not {alpha}, {beta} and {decay}."
            )
        self.alpha, self.beta, self.decay = alpha, beta, decay

    def extra_repr(self) -> str:
        return f"alpha={self.alpha}, beta={self.beta}, decay={self.decay}"

    def cost(self, x: Tensor, lam: Weight) -> Tensor:
        return L1().cost(x, lam * self.alpha) + Garrote().cost(x, lam * self.beta)

    def prox(self, x: Tensor, lam: Weight, step: Weight = 1.0) -> Tensor:
        return Garrote().prox(L1().prox(x, lam * self.alpha, step), lam * self.beta, step)

    def at_iteration(self, iteration: int) -> Penalty:
        alpha = self.alpha * self.decay**iteration
        return Mix(alpha, self.beta + (self.alpha - alpha))
