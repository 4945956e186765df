"""Penalties that level off, so that large coefficients are not shrunk at all."""

import torch
from torch import Tensor

from l0torch.batch import ratio
from l0torch.operators.inputs import Scalar, checked_scalar, is_readable
from l0torch.penalties.base import MagnitudePenalty
from l0torch.penalties.settings import above, keep_setting, shown


class Firm(MagnitudePenalty):
    """The firm penalty is λ|x| − x²/2γ up to |x| = γλ, and constant beyond.

    At a unit step its proximal map is firm thresholding: it is 0 up to λ, leaves values beyond γλ
    as they are, and is linear between.

    Args:
        gamma: The ratio γ of the two thresholds, above 1. It may be a one-element tensor or an
            ``nn.Parameter``. One that training pushes to 1 or below acts as if just above.

    References:
    H.-Y. Gao and A. G. Bruce, "WaveShrink with firm shrinkage", Statistica Sinica 7, 855–874, 1997.

    Example:
        >>> import torch
        >>> import l0torch as l0
        >>> l0.Firm(gamma=2).prox(torch.tensor([0.5, 1.5, -3.0]), 1.0)
        tensor([ 0.,  1., -3.])
    """

    gamma: Scalar

    def __init__(self, gamma: Scalar = 2.0) -> None:
        super().__init__()
        gamma = checked_scalar(gamma, "gamma")
        if is_readable(gamma) and not gamma > 1:
            raise ValueError(f"gamma must exceed 1, not {shown(gamma)}.")
        keep_setting(self, "gamma", gamma)

    def extra_repr(self) -> str:
        return f"gamma={shown(self.gamma)}"

    def profile(self, size: Tensor, lam: Tensor) -> Tensor:
        gamma = above(self.gamma, 1, size)
        capped = torch.minimum(size, gamma * lam)
        return capped * (lam - capped / (2 * gamma))

    def candidates(self, size: Tensor, lam: Tensor, step: Tensor) -> list[Tensor]:
        return [size, ratio(size - step * lam, 1 - step / above(self.gamma, 1, size))]


class SCAD(MagnitudePenalty):
    """The smoothly clipped absolute deviation is λ|x| up to λ, a parabola up to aλ, then constant.

        p(x) = λm − max(m − λ, 0)² / (2(a − 1)),  with m = min(|x|, aλ)

    Args:
        a: The multiple of λ beyond which nothing is shrunk, above 2. It may be a one-element tensor
            or an ``nn.Parameter``. One that training pushes to 2 or below acts as if just above.

    References:
    J. Fan and R. Li, "Variable selection via nonconcave penalized likelihood and its oracle
        properties", Journal of the American Statistical Association 96(456), 1348–1360, 2001.

    Example:
        >>> import torch
        >>> import l0torch as l0
        >>> l0.SCAD().prox(torch.tensor([0.5, 1.5, -5.0]), 1.0)
        tensor([ 0.0000,  0.5000, -5.0000])
    """

    a: Scalar

    def __init__(self, a: Scalar = 3.7) -> None:
        super().__init__()
        a = checked_scalar(a, "a")
        if is_readable(a) and not a > 2:
            raise ValueError(f"a must exceed 2, not {shown(a)}.")
        keep_setting(self, "a", a)

    def extra_repr(self) -> str:
        return f"a={shown(self.a)}"

    def profile(self, size: Tensor, lam: Tensor) -> Tensor:
        a = above(self.a, 2, size)
        capped = torch.minimum(size, a * lam)
        return lam * capped - (capped - lam).relu().square() / (2 * (a - 1))

    def candidates(self, size: Tensor, lam: Tensor, step: Tensor) -> list[Tensor]:
        a = above(self.a, 2, size)
        between = ratio((a - 1) * size - step * a * lam, a - 1 - step)
        return [size, size - step * lam, between]
