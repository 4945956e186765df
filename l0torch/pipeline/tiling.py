"""Large images, restored in overlapping tiles so that memory and time per pixel stay flat."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from l0torch.operators.base import LinearOperator

_AUTOMATIC_FROM_PIXELS = 1_500_000
_AUTOMATIC_SIDE = 960
_MARGIN = 24


@dataclass(frozen=True)
class Span:
    """One tile along one axis."""

    read: Tensor
    """The positions of its data, margins included."""
    keep: slice
    """The part of its result that is kept."""
    write: slice
    """Where that part goes."""

    def fine(self, factor: int) -> Tensor:
        """``read`` on the grid of the result."""
        return (factor * self.read[:, None] + torch.arange(factor).to(self.read)).flatten()


def plan_tiles(
    batch: Tensor, operator: LinearOperator, side: int | None
) -> list[tuple[Span, Span]]:
    """Tiles that keep at most ``side`` pixels each way, or none to solve the image whole."""
    if batch.ndim != 4 or side == 0:
        return []
    margin = _MARGIN + 3 * operator.reach // 2
    if side is None:
        if math.prod(batch.shape[-2:]) * operator.factor**2 < _AUTOMATIC_FROM_PIXELS:
            return []
        side = max(_AUTOMATIC_SIDE // operator.factor, 6 * margin)
    rows, columns = (_spans(n, side, margin, operator, batch.device) for n in batch.shape[-2:])
    if len(rows) == len(columns) == 1 or operator.window(rows[0].read, columns[0].read) is None:
        return []
    return [(row, column) for row in rows for column in columns]


def _spans(
    length: int, side: int, margin: int, operator: LinearOperator, device: torch.device
) -> list[Span]:
    count, factor, spans = math.ceil(length / side), operator.factor, []
    for index in range(count):
        first, last = length * index // count, length * (index + 1) // count
        start, stop = first - margin, last + margin
        if not operator.wraps:
            start, stop = max(start, 0), min(stop, length)
        keep = slice((first - start) * factor, (last - start) * factor)
        read = torch.arange(start, stop, device=device) % length
        spans.append(Span(read, keep, slice(first * factor, last * factor)))
    return spans
