"""The logarithmic and arctangent penalties of Selesnick and Bayram (2014)."""

import math

import torch
from torch import Tensor

from l0torch.operators.inputs import Scalar, checked_scalar, is_readable
from l0torch.penalties.base import MagnitudePenalty, safe_sqrt
from l0torch.penalties.settings import above, keep_setting, shown


class ConcavePenalty(MagnitudePenalty):
    """A penalty whose slope is λ at 0, and falls at the rate a = concavity/λ."""

    concavity: Scalar

    def __init__(self, concavity: Scalar = 1.0) -> None:
        super().__init__()
        concavity = checked_scalar(concavity, "concavity")
        if is_readable(concavity) and not concavity > 0:
            raise ValueError(f"concavity must be positive, not {shown(concavity)}; use L1 for 0.")
        keep_setting(self, "concavity", concavity)

    def extra_repr(self) -> str:
        return f"concavity={shown(self.concavity)}"


class Log(ConcavePenalty):
    """The logarithmic penalty is (λ/a)·log(1 + a|x|), with a = concavity/λ.

    It shrinks large coefficients less than ℓ1 does.

    Args:
        concavity: A positive number. Near 0 the penalty is ℓ1, and up to 1 the proximal problem of
            a unit step is convex. It may be a one-element tensor or an ``nn.Parameter``. One that
            training pushes to 0 or below acts as if just above.

    References:
    I. Selesnick and I. Bayram, "Sparse signal estimation by maximally sparse convex optimization",
        IEEE Transactions on Signal Processing 62(5), 1078–1092, 2014.

    Example:
        >>> import torch
        >>> import l0torch as l0
        >>> l0.Log().prox(torch.tensor([0.5, 2.0, -5.0]), 1.0)
        tensor([ 0.0000,  1.6180, -4.8284])
    """

    def profile(self, size: Tensor, lam: Tensor) -> Tensor:
        scale = lam / above(self.concavity, 0, size)
        return lam * scale * torch.log1p(size / scale)

    def candidates(self, size: Tensor, lam: Tensor, step: Tensor) -> list[Tensor]:
        scale = lam / above(self.concavity, 0, size)
        return [(size - scale + safe_sqrt((size + scale).square() - 4 * step * lam * scale)) / 2]


class Atan(ConcavePenalty):
    """The arctangent penalty is (2λ/(a√3))·(atan((1 + 2a|x|)/√3) − π/6), with a = concavity/λ.

    It is bounded, and shrinks large coefficients less than ``Log`` does.

    Args:
        concavity: A positive number. Near 0 the penalty is ℓ1, and up to 1 the proximal problem of
            a unit step is convex. It may be a one-element tensor or an ``nn.Parameter``. One that
            training pushes to 0 or below acts as if just above.

    References:
    I. Selesnick and I. Bayram, "Sparse signal estimation by maximally sparse convex optimization",
        IEEE Transactions on Signal Processing 62(5), 1078–1092, 2014.

    Example:
        >>> import torch
        >>> import l0torch as l0
        >>> l0.Atan().prox(torch.tensor([0.5, 2.0, -5.0]), 1.0)
        tensor([ 0.0000,  1.8393, -4.9674])
    """

    def profile(self, size: Tensor, lam: Tensor) -> Tensor:
        scale = lam / above(self.concavity, 0, size)
        # The difference of arctangents as one arctangent, which does not cancel near 0.
        angle = torch.atan(math.sqrt(3) * size / (2 * scale + size))
        return 2 / math.sqrt(3) * lam * scale * angle

    def candidates(self, size: Tensor, lam: Tensor, step: Tensor) -> list[Tensor]:
        # The stationarity condition is convex, so Newton's method from the right descends to
        # its largest root.
        concavity = above(self.concavity, 0, size)
        scale, point = lam / concavity, size
        for _ in range(24):
            t = (point / scale).clamp(max=1e6)
            slope = 1 / (1 + t + t.square())
            rate = 1 - step * concavity * (1 + 2 * t) * slope.square()
            point = (point - (point - size + step * lam * slope) / rate.clamp(min=1e-6)).relu()
        return [point]
