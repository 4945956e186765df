"""Penalties that level off, so that large coefficients are not shrunk at all."""

import torch
from torch import Tensor

from l0torch.batch import ratio
from l0torch.penalties.base import MagnitudePenalty


class Firm(MagnitudePenalty):
    """λ|x| − x²/2γ up to |x| = γλ, then constant: Gao and Bruce's firm rule between λ and γλ."""

    def __init__(self, gamma: float = 2.0) -> None:
        super().__init__()
        if not gamma > 1:
            raise ValueError(f"gamma must exceed 1, not {gamma}.")
        self.gamma = gamma

    def profile(self, size: Tensor, lam: Tensor) -> Tensor:
        capped = torch.minimum(size, self.gamma * lam)
        return capped * (lam - capped / (2 * self.gamma))

    def candidates(self, size: Tensor, lam: Tensor, step: Tensor) -> list[Tensor]:
        return [size, ratio(size - step * lam, 1 - step / self.gamma)]


class SCAD(MagnitudePenalty):
    """Fan's penalty: λ|x| up to λ, a parabola up to aλ, then constant."""

    def __init__(self, a: float = 3.7) -> None:
        super().__init__()
        if not a > 2:
            raise ValueError(f"a must exceed 2, not {a}.")
        self.a = a

    def profile(self, size: Tensor, lam: Tensor) -> Tensor:
        capped = torch.minimum(size, self.a * lam)
        return lam * capped - (capped - lam).relu().square() / (2 * (self.a - 1))

    def candidates(self, size: Tensor, lam: Tensor, step: Tensor) -> list[Tensor]:
        between = ratio((self.a - 1) * size - step * self.a * lam, self.a - 1 - step)
        return [size, size - step * lam, between]
