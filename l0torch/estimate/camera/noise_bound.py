"""Checks a noise estimate against the differences between nearby pixels.

Whatever the picture shows, noise keeps those differences from crowding around 0. Fine patterns such
as dither and halftone look like noise in their spectrum, but not in this.
"""

import math

import torch
from torch import Tensor

from l0torch.sensor.noise import Noise, radii

_OFFSETS = (0, 1), (1, 0), (1, 1), (1, -1), (0, 2), (2, 0)
_PAIRS, _LEAST_PAIRS = 6000, 200
_QUANTILE, _ITS_DEVIATIONS = 0.2, 0.2533
_CONTRADICTED = 0.6
"""The fraction of the estimate below which the bound overrules it."""
_MOSTLY_CLIPPED, _THIN = 0.6, 0.25
"""A two-tone image has more of its pixels clipped than noise would, and only thin lines besides."""


def allowed_fraction(picture: Tensor, noise: Noise, step: float) -> float:
    """Return the fraction of ``noise`` that ``(C, H, W)`` can hold, or 1 if it allows all of it.

    ``step`` is the spacing of the picture's levels, which makes small differences 0.
    """
    sizes, usable = _differences(picture)
    sizes = (sizes + step / 2).masked_fill(~usable, math.inf) / _spreads(noise)[:, None]
    counts = usable.sum(1)
    # Counting the differences below the bound tests the quantile without sorting them.
    crowding = (sizes < _CONTRADICTED * _ITS_DEVIATIONS).sum(1) / counts.clamp(min=_LEAST_PAIRS)
    return min(_width_of_peak(sizes[crowding.argmax()]), 1) if crowding.max() > _QUANTILE else 1


def is_two_tone(picture: Tensor) -> bool:
    """Return True if the picture is black and white, with at most thin lines of other shades."""
    lines = picture[:, :: max(1, picture.shape[1] // 32)]
    low, high = picture.aminmax()
    inner = float(((lines > low) & (lines < high)).float().mean())
    if inner > 1 - _MOSTLY_CLIPPED:
        return False
    return float(_differences(picture)[1].all(0).float().mean()) <= _THIN * inner


def _differences(picture: Tensor) -> tuple[Tensor, Tensor]:
    """Return some differences' sizes at each offset, and whether neither pixel is clipped."""
    (low, high), (height, width) = picture.aminmax(), picture.shape[1:]
    skip = math.ceil(picture.numel() / _PAIRS) | 1
    own, *others = (
        picture[:, i : height - 2 + i : skip, 1 + j : width - 2 + j].flatten()
        for i, j in ((0, 0), *_OFFSETS)
    )
    around = torch.stack(others)
    return (around - own).abs(), (own > low) & (own < high) & (around > low) & (around < high)


def _spreads(noise: Noise) -> Tensor:
    """Return the deviation of the noise in the difference at each of the offsets."""
    grid = radii(32, torch.empty(0, device="cpu"))
    correlation = torch.fft.ifft2(noise.density_at(grid).mean(0)).real
    return noise.std * torch.stack([2 - 2 * correlation[offset] for offset in _OFFSETS]).sqrt()


def _width_of_peak(sizes: Tensor) -> float:
    """Return the deviation of the Gaussian peak at 0, leaving out the picture's own steps."""
    width = sizes[sizes.isfinite()].quantile(_QUANTILE) / _ITS_DEVIATIONS
    for _ in range(6):
        width = sizes[sizes <= 2.5 * width].median() / 0.665
    return float(width)
