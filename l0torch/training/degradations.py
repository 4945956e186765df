"""Draws random numbers, blurs and noise levels from a generator, so that a seed repeats them."""

import math
from collections.abc import Sequence
from typing import TypeVar

import torch
import torch.nn.functional as F
from torch import Generator, Tensor

from l0torch.operators import kernels

T = TypeVar("T")

_TYPICAL_PROBABILITY, _FAINT_PROBABILITY = 0.6, 0.08
"""The probabilities of a typical noise level and, within that, of a faint one.

Faint noise leaves little to gain, and so gives weak gradients unless it is drawn often.
"""


def uniform(low: float, high: float, generator: Generator) -> float:
    return low + (high - low) * torch.rand((), generator=generator).item()


def log_uniform(low: float, high: float, generator: Generator) -> float:
    return math.exp(uniform(math.log(low), math.log(high), generator))


def random_index(count: int, generator: Generator) -> int:
    """Draw a whole number from 0 to ``count`` − 1."""
    return int(uniform(0, count, generator))


def random_item(items: Sequence[T], generator: Generator) -> T:
    return items[random_index(len(items), generator)]


def random_flips(generator: Generator) -> list[int]:
    """Draw the axes along which to mirror an image: each of the last two, half the time."""
    return [axis for axis in (-2, -1) if uniform(0, 1, generator) < 0.5]


def random_kernel(side: int, generator: Generator) -> Tensor:
    """Draw a Gaussian, disk, motion or shake kernel, centred in an odd square of ``side``."""
    kind, angle = uniform(0, 1, generator), uniform(0, 180, generator)
    if kind < 0.38:
        width = log_uniform(0.3 if kind < 0.04 else 0.9, max(1.0, min(3.2, side / 6)), generator)
        across = width * (uniform(0.4, 1, generator) if kind > 0.3 else 1)
        size = 2 * math.ceil(uniform(2.2, 3.5, generator) * width) + 1
        kernel = kernels.gaussian((width, across), min(size, side), angle)
    elif kind < 0.48:
        kernel = kernels.disk(log_uniform(1, min(7, side / 2), generator))
    elif kind < 0.56:
        kernel = kernels.motion(uniform(3, side, generator), angle)
    else:
        shake = kernels.tremor if kind > 0.8 and side >= 5 else kernels.camera_shake
        kernel = shake(int(uniform(min(9, side), side + 1, generator)), generator)
    return F.pad(kernel, [(side - len(kernel)) // 2] * 4)


def random_noise(blurred: bool, highest: float, generator: Generator) -> float:
    """Draw a noise level up to ``highest``, mostly a low one under blur, where more is gained."""
    draw = uniform(0, 1, generator)
    if draw >= _TYPICAL_PROBABILITY:
        low, high = 0.008, 1.0
    elif blurred:
        low, high = 0.03, 0.13
    else:
        low, high = (0.008, 0.06) if draw < _FAINT_PROBABILITY else (0.25, 0.9)
    return highest * log_uniform(low, high, generator)
