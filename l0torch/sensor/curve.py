"""Between stored values and linear light, with white at 1. Both maps are odd and unbounded."""

from typing import Literal

import torch
from torch import Tensor

Gamma = Literal["srgb"] | float

_TOE_SLOPE, _TOE_END = 12.92, 0.04045
_OFFSET, _EXPONENT = 0.055, 2.4
_POWER_TOE_END = 0.01
"""A pure power has an infinite slope at 0, so it too is a line below this value."""


def to_light(values: Tensor, gamma: Gamma) -> Tensor:
    if gamma == 1:
        return values
    offset, exponent, toe_end, slope = _shape_of(gamma)
    size = values.abs()
    curved = _power((size.clamp(min=toe_end) + offset) / (1 + offset), exponent)
    return torch.where(size > toe_end, curved.copysign(values), values / slope)


def to_values(light: Tensor, gamma: Gamma) -> Tensor:
    if gamma == 1:
        return light
    offset, exponent, toe_end, slope = _shape_of(gamma)
    size = light.abs()
    curved = (1 + offset) * _power(size.clamp(min=toe_end / slope), 1 / exponent) - offset
    return torch.where(size > toe_end / slope, curved.copysign(light), light * slope)


def _shape_of(gamma: Gamma) -> tuple[float, float, float, float]:
    if gamma == "srgb":
        return _OFFSET, _EXPONENT, _TOE_END, _TOE_SLOPE
    return 0, gamma, _POWER_TOE_END, _POWER_TOE_END ** (1 - gamma)


def _power(base: Tensor, exponent: float) -> Tensor:
    return (exponent * base.log()).exp()  # Several times quicker than ``pow`` on a CPU.
