"""The standard test image of computed tomography."""

import math

import torch
from torch import Tensor

# Shepp and Logan's ellipses with Toft's contrasts: value, half axes, centre, degrees.
_ELLIPSES = (
    (1.0, 0.69, 0.92, 0.0, 0.0, 0),
    (-0.8, 0.6624, 0.874, 0.0, -0.0184, 0),
    (-0.2, 0.11, 0.31, 0.22, 0.0, -18),
    (-0.2, 0.16, 0.41, -0.22, 0.0, 18),
    (0.1, 0.21, 0.25, 0.0, 0.35, 0),
    (0.1, 0.046, 0.046, 0.0, 0.1, 0),
    (0.1, 0.046, 0.046, 0.0, -0.1, 0),
    (0.1, 0.046, 0.023, -0.08, -0.605, 0),
    (0.1, 0.023, 0.023, 0.0, -0.606, 0),
    (0.1, 0.023, 0.046, 0.06, -0.605, 0),
)


def shepp_logan(size: int) -> Tensor:
    """The modified Shepp-Logan head phantom: ``(size, size)``, with values in [0, 1]."""
    if size < 1:
        raise ValueError(f"The phantom's size must be at least 1, not {size}.")
    axis = torch.linspace(-1, 1, size, dtype=torch.float64)
    image = axis.new_zeros(size, size)
    for value, a, b, x0, y0, degrees in _ELLIPSES:
        sin, cos = math.sin(math.radians(degrees)), math.cos(math.radians(degrees))
        x, y = axis - x0, -axis[:, None] - y0
        inside = ((x * cos + y * sin) / a) ** 2 + ((y * cos - x * sin) / b) ** 2 <= 1
        image += value * inside.double()
    return image.clamp(0, 1).float()
