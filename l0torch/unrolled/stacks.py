"""Freezes and adds stages of ``UnrolledEPIHT``, whose weights' first axis is the stage."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

_BY_STAGE = "schedule.", "bank.", "neighbourhood."
_SHARED = "schedule.embed.", "schedule.sensor."
_MOMENTUM = "schedule.momentum"
"""It has one more row, for the output, which belongs to the last stage."""


def by_stage(network: nn.Module) -> Iterator[tuple[str, nn.Parameter]]:
    """Yield the named weights that have a row for each stage."""
    for name, weight in network.named_parameters():
        if name.startswith(_BY_STAGE) and not name.startswith(_SHARED):
            yield name, weight


def mask_gradients(network: Any) -> None:
    """Make the gradients of frozen stages 0. A copy of a network has lost its hooks."""
    for _, weight in by_stage(network):
        hooks = (weight._backward_hooks or {}).values()
        if weight.requires_grad and not any(getattr(h, "func", None) is _masked for h in hooks):
            weight.register_hook(partial(_masked, network._frozen, network.depth))


def extend(network: nn.Module, count: int) -> None:
    """Add ``count`` copies of the last stage to each weight."""
    for name, weight in list(by_stage(network)):
        last = len(weight) - 1 - (name == _MOMENTUM)
        rows = [*range(last), *[last] * count, *range(last, len(weight))]
        owner, _, own = name.rpartition(".")
        longer = nn.Parameter(weight.detach()[rows], weight.requires_grad or count > 0)
        setattr(network.get_submodule(owner), own, longer)


def _masked(frozen: set[int], depth: int, gradient: Tensor | None) -> Tensor | None:
    if gradient is None:
        return None
    rows = [row for row in range(len(gradient)) if min(row, depth - 1) in frozen]
    return gradient.index_fill(0, torch.tensor(rows, dtype=torch.long, device=gradient.device), 0)
