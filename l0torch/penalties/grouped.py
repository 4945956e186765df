"""Isotropic penalties: a pixel's detail coefficients at one level count as one magnitude."""

import torch
from torch import Tensor

from l0torch.batch import constant
from l0torch.penalties.base import Penalty, Weight, safe_sqrt
from l0torch.penalties.l0 import L0
from l0torch.penalties.l1 import L1


class GroupPenalty(Penalty):
    """A scalar penalty applied to each group's Euclidean norm; ``lam`` is constant in a group.

    Args:
        size: Consecutive entries in a group. By default a frame's level, or the whole axis.
        dim: The axis of the groups. By default the band axis −3, or the last of a vector.
    """

    of_norm: Penalty

    def __init__(self, size: int | None = None, dim: int | None = None) -> None:
        super().__init__()
        if size is not None and size < 1:
            raise ValueError(f"A group must have at least one entry, not {size}.")
        self.size, self.dim = size, dim

    def extra_repr(self) -> str:
        return f"size={self.size}, dim={self.dim}"

    def cost(self, x: Tensor, lam: Weight) -> Tensor:
        dim, groups = self._groups(x, lam)
        norms = ((torch.linalg.vector_norm(g, dim=dim, keepdim=True), w) for g, w in groups)
        return torch.cat([self.of_norm.cost(norm, weight) for norm, weight in norms], dim)

    def prox(self, x: Tensor, lam: Weight, step: Weight = 1.0) -> Tensor:
        dim, groups = self._groups(x, lam * step)
        shrunk = []
        for group, weight in groups:
            norm = safe_sqrt(group.square().sum(dim, keepdim=True))
            shrunk.append(group * (self.of_norm.prox(norm, weight) / norm))
        return torch.cat(shrunk, dim)

    def weight_for(self, threshold: Tensor) -> Tensor:
        return self.of_norm.weight_for(threshold)

    def for_groups_of(self, size: int) -> Penalty:
        return self if self.size or size == 1 else type(self)(size, self.dim)

    def for_volumes(self) -> Penalty:
        return self if self.dim is not None else type(self)(self.size, -4)

    def _groups(self, x: Tensor, lam: Weight) -> tuple[int, list[tuple[Tensor, Tensor]]]:
        bands_axis = -3 if x.ndim >= 3 else -1
        dim = bands_axis if self.dim is None else self.dim
        size = self.size or x.shape[dim]
        weights = constant(lam, x)
        weights = weights.reshape([1] * (x.ndim - weights.ndim) + list(weights.shape))
        return dim, [
            (group, weights.narrow(dim, i * size if weights.shape[dim] > 1 else 0, 1))
            for i, group in enumerate(x.split(size, dim))
        ]


class GroupL1(GroupPenalty):
    """The group ℓ1 penalty is λ·Σ‖g‖₂, summed over the groups g of coefficients.

    Its proximal map shrinks each group's norm by λ·step, and keeps its direction.

    Args:
        size: The number of consecutive entries in a group. By default a solver groups the bands of
            each level of its frame; used alone, the penalty groups the whole axis.
        dim: The axis along which groups lie. By default it is the band axis, −3, or the last axis
            of a vector.

    References:
    M. Yuan and Y. Lin, "Model selection and estimation in regression with grouped variables",
        Journal of the Royal Statistical Society B 68(1), 49–67, 2006.

    Example:
        >>> import torch
        >>> import l0torch as l0
        >>> l0.GroupL1(2).prox(torch.tensor([3.0, 4.0, 0.3, 0.4]), 1.0)
        tensor([2.4000, 3.2000, 0.0000, 0.0000])
    """

    convex = True

    def __init__(self, size: int | None = None, dim: int | None = None) -> None:
        super().__init__(size, dim)
        self.of_norm = L1()


class GroupL0(GroupPenalty):
    """The group ℓ0 penalty is λ times the number of groups that are not all zero.

    Its proximal map keeps the groups whose norm exceeds √(2λ·step), and zeroes the others.

    Args:
        size: The number of consecutive entries in a group. By default a solver groups the bands of
            each level of its frame; used alone, the penalty groups the whole axis.
        dim: The axis along which groups lie. By default it is the band axis, −3, or the last axis
            of a vector.

    Example:
        >>> import torch
        >>> import l0torch as l0
        >>> l0.GroupL0(2).prox(torch.tensor([3.0, 0.4, 0.3, 0.4]), 1.0)
        tensor([3.0000, 0.4000, 0.0000, 0.0000])
    """

    degree = 2

    def __init__(self, size: int | None = None, dim: int | None = None) -> None:
        super().__init__(size, dim)
        self.of_norm = L0()
