"""Thresholds that a user's module sets for each coefficient."""

import inspect
from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from l0torch.models.sparsity import Sparsity

_LEAST_FACTOR = 1e-3


class AdaptiveSparsity(Sparsity):
    """A prior whose thresholds are multiplied by a function of the coefficients.

    The function sees the coefficients in units of the solver's thresholds: a vector's as they are,
    and an image's as ``(B·C, bands, H, W)`` without the free low-pass band.
    """

    def __init__(self, base: Sparsity, factors: Callable[[Tensor], Tensor]) -> None:
        super().__init__(base.frame, base.penalty, base.lam, False, base.slope)
        self.base, self.factors, self._rule = base, factors, None

    def cost(self, x: Tensor) -> Tensor:
        return self.base.cost(x)

    def prox(self, x: Tensor, step: Tensor | float = 1.0) -> Tensor:
        weight, degree = self.lam * step, self.penalty.degree
        relative = weight / self.penalty.weight_for(weight.new_ones(()))
        unit = relative.clamp(min=1e-20) ** (1 / degree)
        if self.frame.redundant:
            seen = (x[:, :, :-1] / unit.expand_as(x)[:, :, :-1]).flatten(0, 1)
            factors = self._checked(seen).expand_as(seen).unflatten(0, x.shape[:2])
            factors = F.pad(factors, (0, 0) * self.frame.axes + (0, 1), value=1)
        else:
            seen = torch.where(weight > 0, x / unit, 0)
            seen = seen.flatten(0, 1) if seen.ndim > 4 else seen
            factors = self._checked(seen).expand_as(seen).reshape(x.shape)
        if (size := self.group_size) > 1:  # A group has one threshold.
            groups = factors[:, :, :-1].unflatten(2, (-1, size)).mean(3)
            factors = torch.cat([groups.repeat_interleave(size, 2), factors[:, :, -1:]], 2)
        return self.base.with_lam(self.lam * factors**degree).prox(x, step)

    def _checked(self, seen: Tensor) -> Tensor:
        factors = self.factors(seen)
        shape = factors.shape if isinstance(factors, Tensor) else None
        pairs = zip(reversed(shape or ()), reversed(seen.shape), strict=False)
        if shape is None or len(shape) > seen.ndim or any(a not in (1, b) for a, b in pairs):
            found = type(factors).__name__ if shape is None else tuple(shape)
            raise ValueError(
                f"thresholds must return a tensor that broadcasts to the shape of its input, "
                f"{tuple(seen.shape)}, not {found}."
            )
        return factors.abs().to(seen.real).clamp(min=_LEAST_FACTOR)


def for_stage(module: nn.Module, stage: int) -> Callable[[Tensor], Tensor]:
    """Return a stage's function: its entry of a list, or the module with the stage's number."""
    module = module[stage] if isinstance(module, nn.ModuleList) else module
    if "stage" in inspect.signature(module.forward).parameters:
        return lambda x: module(x, stage=stage)
    return module
