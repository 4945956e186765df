"""Estimates the data beyond an open border, for a scene with the spectrum of a photograph.

A mirror image is no blurred picture unless the kernel is symmetric. Deblurring one rings far into
the image, and boundary updates are slow to undo that.
"""

from typing import Any

import torch
from torch import Tensor

from l0torch.batch import constant
from l0torch.constants import device_constant
from l0torch.operators.base import PaddedDomain
from l0torch.operators.borders import FRAME_MARGIN
from l0torch.operators.circulant import Circulant, filtered, laplacian
from l0torch.operators.hermitian import solver_for

_SMOOTHNESS = 0.2
"""The weight of the scene's gradients, as a multiple of θ."""
_RIDGE = 1e-5
_PIXELS_PER_SWEEP, _MOST_SWEEPS = 12, 4
"""The two margins meet at the corners, and a wider kernel ties them more tightly."""


def completed(domain: PaddedDomain, theta: Tensor) -> Tensor:
    """Return the padded data, with the margins that minimise ‖Au − f‖² + λ‖∇u‖² together with u.

    A sweep solves exactly for the margin below the image, and then for that beside it.
    """
    data, blur, size = domain.data, domain.operator, domain.size
    if size is None or not isinstance(blur, Circulant) or blur.axes != 2:
        return data
    roughness = _SMOOTHNESS * theta * laplacian(data)
    weights = roughness / (blur.gains + roughness)
    taps, depth = torch.fft.irfft2(weights, data.shape[-2:]), domain.reach + FRAME_MARGIN
    below, beside = _Margin(taps, size[0], depth), _Margin(taps.mT, size[1], depth)
    for _ in range(min(1 + domain.reach // _PIXELS_PER_SWEEP, _MOST_SWEEPS)):
        data = below.corrected(data, filtered(data, weights))
        data = beside.corrected(data.mT, filtered(data, weights).mT).mT
    return data


@device_constant
def _indices(values: tuple[Any, ...]) -> Tensor:
    return torch.tensor(values)


class _Margin:
    """The rows from ``first`` on. Along them, each frequency has a small system of its own.

    That grows with the square of their number, so only ``depth`` rows from each edge take part.
    """

    def __init__(self, taps: Tensor, first: int, depth: int) -> None:
        height = taps.shape[-2]
        near = [row for row in range(first, height) if not first + depth <= row < height - depth]
        self.rows, lags = _indices(taps, tuple(near)), range(first - height + 1, height - first)
        lagged = taps.index_select(-2, _indices(taps, tuple(lag % height for lag in lags)))
        ridge = constant(tuple(_RIDGE * (lag == 0) for lag in lags), taps)
        differences = tuple(tuple(a - b + len(lags) // 2 for b in near) for a in near)
        systems = (torch.fft.rfft(lagged).mT + ridge)[..., _indices(taps, differences)]
        self.solve = solver_for(systems)

    def corrected(self, data: Tensor, gradient: Tensor) -> Tensor:
        """Change these rows of ``data`` so that the ``gradient`` in them vanishes."""
        spectrum = torch.fft.rfft(gradient[..., self.rows, :]).mT[..., None]
        change = self.solve(spectrum)[..., 0].mT
        return data.index_add(-2, self.rows, torch.fft.irfft(change, data.shape[-1]), alpha=-1)
