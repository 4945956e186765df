"""The threshold network on a few rows at a time, where no gradient is wanted on a CPU.

Its dozen temporaries are then small enough to be reused. Those of a large tile come fresh from the
system each time, and faulting them in takes as long as the arithmetic.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from l0torch.pipeline.allocator import LARGEST_REUSED_BLOCK
from l0torch.unrolled.neighbourhood import REACH, Memory

_ROWS = 48
"""The rows of a strip. Their number is even, since ``Memory.far`` has half as many."""

Stage = Callable[[Tensor, Memory], tuple[Tensor, Memory]]


def in_strips(stage: Stage, bands: Tensor, memory: Memory) -> tuple[Tensor, Memory]:
    """Return ``stage(bands, memory)``, whose outputs depend on no row further than ``REACH``."""
    if bands.nbytes <= LARGEST_REUSED_BLOCK:
        return stage(bands, memory)
    height = bands.shape[2]
    wholes: list[Tensor] = []
    for first in range(0, height, _ROWS):
        top, bottom = max(first - REACH, 0), first + _ROWS + REACH
        removed, own = stage(bands[:, :, top:bottom], memory.of_rows(top, bottom))
        parts = [each for each in (removed, own.near, own.far) if each is not None]
        steps = (1, 1, 2)[: len(parts)]
        wholes = wholes or [_taller(p, -(-height // n)) for p, n in zip(parts, steps, strict=True)]
        for whole, part, step in zip(wholes, parts, steps, strict=True):
            kept = part[:, :, (first - top) // step :][:, :, : _ROWS // step]
            whole[:, :, first // step : (first + _ROWS) // step] = kept
    return wholes[0], Memory(*wholes[1:])


def _taller(part: Tensor, height: int) -> Tensor:
    shape = *part.shape[:2], height, part.shape[3]
    return torch.empty(shape, dtype=part.dtype, device="cpu", memory_format=torch.channels_last)
