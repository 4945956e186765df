"""The non-negative garrote, and Rodriguez's two-term penalty built on it."""

import math

import torch
from torch import Tensor

from l0torch.operators.inputs import Scalar, checked_scalar, is_readable
from l0torch.penalties.base import MagnitudePenalty, Penalty, Weight, safe_sqrt
from l0torch.penalties.l1 import L1
from l0torch.penalties.settings import is_fixed_at, keep_setting, shown

_LEAST_ALPHA = 1e-15
"""Added to a learned α, since soft thresholding at exactly 0 loses half of its gradient."""


class Garrote(MagnitudePenalty):
    """The garrote penalty is the one whose unit-step prox is x − λ²/x beyond λ, and 0 within.

        p(x) = λ²·(asinh(|x|/2λ) + |x| / (√(x² + 4λ²) + |x|))

    References:
    L. Breiman, "Better subset regression using the nonnegative garrote", Technometrics 37(4),
        373–384, 1995.

    Example:
        >>> import torch
        >>> import l0torch as l0
        >>> l0.Garrote().prox(torch.tensor([0.5, 2.0, -4.0]), 1.0)
        tensor([ 0.0000,  1.5000, -3.7500])
    """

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
    """The two-term penalty adds ℓ1 at the weight λα to the garrote at the weight λβ.

        p(x, λ) = λα|x| + Garrote(x, λβ)

    Its proximal map is soft thresholding followed by the garrote's. Each setting may be a
    one-element tensor or an ``nn.Parameter``. One that training pushes out of its range acts as if
    at the nearest end.

    Args:
        alpha: The weight α of ℓ1, at least 0.
        beta: The weight β of the garrote, at least 0; by default 1 − α.
        decay: α is multiplied by this at each iteration, and β gains what α loses. It is above 0
            and at most 1. ``Mix(1.0, decay=0.98)`` starts as ℓ1 and drifts towards the garrote.

    References:
    P. Rodriguez, "A two-term penalty function for inverse problems with sparsity constrains",
        European Signal Processing Conference (EUSIPCO), 2017.

    Example:
        >>> import torch
        >>> import l0torch as l0
        >>> l0.Mix(0.5).prox(torch.tensor([1.5, 3.0, -5.0]), 2.0)
        tensor([ 0.0000,  1.5000, -3.7500])
        >>> l0.Mix(1.0, decay=0.5).at_iteration(2)
        Mix(alpha=0.25, beta=0.75, decay=1.0)
    """

    alpha: Scalar
    beta: Scalar | None
    """None where it follows a tensor ``alpha`` as 1 − α."""
    decay: Scalar

    def __init__(
        self, alpha: Scalar = 0.5, beta: Scalar | None = None, decay: Scalar = 1.0
    ) -> None:
        super().__init__()
        alpha, decay = checked_scalar(alpha, "alpha"), checked_scalar(decay, "decay")
        second = 1 - alpha if beta is None else checked_scalar(beta, "beta")
        if all(map(is_readable, (alpha, second, decay))) and not (
            alpha >= 0 and second >= 0 and 0 < decay <= 1
        ):
            raise ValueError(
                "Mix needs alpha ≥ 0, beta ≥ 0 and 0 < decay ≤ 1, "
                f"not {shown(alpha)}, {shown(second)} and {shown(decay)}."
            )
        keep_setting(self, "alpha", alpha)
        # A stored 1 − α would go stale as soon as an optimiser changed α.
        keep_setting(self, "beta", None if beta is None and isinstance(alpha, Tensor) else second)
        keep_setting(self, "decay", decay)

    def extra_repr(self) -> str:
        alpha, beta = self._weights()
        return f"alpha={shown(alpha)}, beta={shown(beta)}, decay={shown(self.decay)}"

    def cost(self, x: Tensor, lam: Weight) -> Tensor:
        alpha, beta = self._weights_like(x)
        return L1().cost(x, lam * alpha) + Garrote().cost(x, lam * beta)

    def prox(self, x: Tensor, lam: Weight, step: Weight = 1.0) -> Tensor:
        alpha, beta = self._weights_like(x)
        return Garrote().prox(L1().prox(x, lam * alpha, step), lam * beta, step)

    def at_iteration(self, iteration: int) -> Penalty:
        if iteration == 0 or is_fixed_at(self.decay, 1) or is_fixed_at(self.alpha, 0):
            return self
        first, beta = self._weights()
        alpha = first * _clamped(self.decay, 1) ** iteration
        drifted = Mix()  # Checking the values again would make a GPU wait at each iteration.
        keep_setting(drifted, "alpha", alpha)
        keep_setting(drifted, "beta", beta + (first - alpha))
        return drifted

    def _weights(self) -> tuple[Scalar, Scalar]:
        if self.beta is None:
            alpha = _clamped(self.alpha, 1)
            return alpha, 1 - alpha
        return _clamped(self.alpha), _clamped(self.beta)

    def _weights_like(self, x: Tensor) -> tuple[Scalar, Scalar]:
        alpha, beta = (w.to(x) if isinstance(w, Tensor) else w for w in self._weights())
        is_learned = isinstance(alpha, Tensor) and alpha.requires_grad
        return alpha + _LEAST_ALPHA if is_learned else alpha, beta


def _clamped(value: Scalar, most: float = math.inf) -> Scalar:
    """Keep a tensor from 0 to ``most``, since an optimiser may have pushed it out."""
    if not isinstance(value, Tensor):
        return value
    # clamp would drop the gradient at the ends themselves, where α and the decay often start.
    return torch.where(value > most, most, torch.where(value < 0, 0, value)).reshape(())
