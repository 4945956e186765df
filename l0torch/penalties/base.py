"""What every penalty offers, and the comparison of candidates that non-convex ones share."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from l0torch.batch import constant

Weight = Tensor | float


class Penalty(nn.Module):
    """A cost of coefficients. A subclass defines ``cost`` and ``prox``.

    ``lam`` and ``step`` are numbers, or tensors that broadcast against the coefficients.
    """

    degree: int = 1
    """Scaling the data by s scales the equivalent weight by s to this power."""
    convex: bool = False

    def forward(self, x: Tensor, lam: Weight) -> Tensor:
        """The value, summed over all coefficients."""
        return self.cost(x, lam).sum()

    def cost(self, x: Tensor, lam: Weight) -> Tensor:
        """The terms of that sum, with the batch axis kept."""
        raise NotImplementedError

    def prox(self, x: Tensor, lam: Weight, step: Weight = 1.0) -> Tensor:
        """The minimiser of step·penalty + ½(· − x)²."""
        raise NotImplementedError

    def weight_for(self, threshold: Tensor) -> Tensor:
        """The weight at which a unit step sets to zero what lies below ``threshold``."""
        return threshold

    def for_groups_of(self, size: int) -> Penalty:
        """The penalty for a frame that has this many bands a level."""
        return self

    def for_volumes(self) -> Penalty:
        """The penalty for coefficients that have three axes after their bands."""
        return self

    def at_iteration(self, iteration: int) -> Penalty:
        """The penalty in force at an iteration, counted from 0."""
        return self


class MagnitudePenalty(Penalty):
    """A penalty of |x| whose prox is 0 or one of a few stationary points, whichever costs least.

    Comparing them keeps the prox exact at steps so long that its problem is no longer convex.
    """

    def cost(self, x: Tensor, lam: Weight) -> Tensor:
        return self.profile(x.abs(), _positive(lam, x))

    def prox(self, x: Tensor, lam: Weight, step: Weight = 1.0) -> Tensor:
        size, weight, length = x.abs(), _positive(lam, x), _positive(step, x)
        best, least = torch.zeros_like(size), size.square() / 2
        for candidate in self.candidates(size, weight, length):
            point = candidate.clamp(min=0).minimum(size)
            with torch.no_grad():
                value = length * self.profile(point, weight) + (point - size).square() / 2
            best, least = torch.where(value < least, point, best), torch.minimum(value, least)
        return best * x.sign()

    def profile(self, size: Tensor, lam: Tensor) -> Tensor:
        """The cost of a magnitude."""
        raise NotImplementedError

    def candidates(self, size: Tensor, lam: Tensor, step: Tensor) -> list[Tensor]:
        """Finite points among which lies the prox of ``size``, unless it is 0."""
        raise NotImplementedError


def _positive(weight: Weight, like: Tensor) -> Tensor:
    """A weight of 0, as on the low-pass band, becomes one too small to matter."""
    tensor = constant(weight, like)
    return tensor.clamp(min=torch.finfo(like.dtype).tiny ** 0.3)


def safe_sqrt(x: Tensor) -> Tensor:
    """√max(x, 0), with a finite gradient."""
    return x.clamp(min=torch.finfo(x.dtype).tiny).sqrt()
