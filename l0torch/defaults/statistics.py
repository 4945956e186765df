"""Measures the noise and contrast of a whole batch on a bounded sample. It can be traced."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from l0torch.arrays import normalised
from l0torch.batch import last_axes, peak, per_image, power_of_two, square_root
from l0torch.defaults.probing import Probing
from l0torch.defaults.white_noise import noise_level
from l0torch.operators.base import LinearOperator
from l0torch.operators.mask import Mask
from l0torch.sensor.noise import Noise
from l0torch.sensor.per_image_fields import noise_models_of
from l0torch.setting_values import PerImage, as_map, broadcasts, one_per_image, zero_per_image

_BANDS, _BAND = 6, 128
_MOSAIC = _BANDS * _BAND
"""The side of the mosaic of squares that stands in for a larger image."""
_MOST_VOXELS = 2_000_000
_MANY_HOLES = 0.005


@dataclass(frozen=True)
class Statistics:
    """Holds what the defaults need to know of a batch, in the data's units, for each image."""

    operator: LinearOperator
    noise: Tensor
    contrast: Tensor
    """The standard deviation of the image itself; weights depend on noise ÷ contrast."""
    spectra: tuple[Noise, ...] = ()
    """The noise of each image, or of all, if it is not white."""
    noise_map: Tensor | None = None
    """The noise of each datum against ``noise``, if it varies."""
    floor: Tensor | None = None
    """See ``LinearOperator.floor_for``."""
    place: tuple[tuple[int, ...], int] | None = None
    """For images taken out of a batch: their indices, and the size of that batch."""


def measure(
    batch: Tensor,
    operator: LinearOperator,
    noise: PerImage | None = None,
    contrast: PerImage | None = None,
    probes: bool = False,
) -> Statistics:
    """Measure whichever of the white noise's level and the contrast is not given.

    ``probes`` says whether the default tables are those for a probed operator.
    """
    if noise is not None and contrast is not None:
        like = zero_per_image(batch)
        levels = one_per_image(noise, like, "noise")
        return Statistics(operator, levels, one_per_image(contrast, like, "contrast"))
    sample, seen_by = sampled(batch, operator)
    sample, scale = normalised(sample)
    probing = Probing(sample, seen_by) if probes else None
    if noise is None:
        noise = (noise_level(sample, seen_by) if probing is None else probing.noise()) * scale
    else:
        noise = one_per_image(noise, scale, "noise")
    if contrast is not None:
        contrast = one_per_image(contrast, scale, "contrast")
    elif seen_by.signal_axes is not None:
        contrast = scale
    else:
        guess = seen_by.first_guess(sample) if probing is None else probing.image()
        guess = guess.abs() if guess.is_complex() else guess
        deviation = guess - guess.mean(last_axes(seen_by.axes), keepdim=True)
        contrast = (deviation.square().flatten(1).mean(1) + 1e-20).sqrt() * scale
    return Statistics(operator, noise, contrast)


def noise_between(batch: Tensor, missing: Tensor, plain: Tensor) -> Tensor:
    """Measure the noise between the holes, for images with so many that ``plain`` is too low."""
    has_many = missing.flatten(1).float().mean(1) > _MANY_HOLES
    if not has_many.any():
        return plain
    return torch.where(has_many, measure(batch, Mask(~missing, check=False), None, 1).noise, plain)


def split_noise(noise: Any, batch: Tensor) -> tuple[PerImage | None, Tensor | None]:
    """Return each image's level of a given noise, and where that varies its map over the level."""
    if noise is None:
        return None, None
    if models := noise_models_of(noise):
        return [each.deviation_at(0.5) for each in models], None
    values = as_map(noise, batch, "noise")
    if values is None:
        return noise, None
    if not broadcasts(values, batch.shape):
        raise ValueError(
            f"noise is read as {tuple(values.shape)}, which does not broadcast to the data's "
            f"shape {tuple(batch.shape)}; give one number, or one for each image or each pixel."
        )
    unit = power_of_two(peak(values))
    levels = unit * square_root((values / per_image(unit, values)).square().flatten(1).mean(1))
    return levels, (values / per_image(levels, values)).expand(-1, -1, *batch.shape[2:])


def sampled(batch: Tensor, operator: LinearOperator) -> tuple[Tensor, LinearOperator]:
    """Return a mosaic of squares from all over a large image, with the operator for it."""
    if batch.ndim == 5 and operator.axes == 3:
        planes = max(4, _MOST_VOXELS // math.prod(min(n, _MOSAIC) for n in batch.shape[3:]))
        rows, columns = (_bands(length, batch.device) for length in batch.shape[3:])
        step = math.ceil(batch.shape[2] / planes)
        return gather(batch[:, :, step // 2 :: step], rows, columns), operator
    if batch.ndim != 4 or max(batch.shape[-2:]) <= _MOSAIC or operator.reach > _MOSAIC:
        return batch, operator
    rows, columns = (_bands(length, batch.device) for length in batch.shape[-2:])
    part = operator.window(rows, columns)
    return (batch, operator) if part is None else (gather(batch, rows, columns), part)


def aligned_length(length: int, grid: int) -> int:
    """Shorten a side until all squares in ``sampled`` start on multiples of ``grid``."""
    return length if length <= _MOSAIC else length - (length - _BAND) % ((_BANDS - 1) * grid)


def _bands(length: int, device: torch.device) -> Tensor:
    if length <= _MOSAIC:
        return torch.arange(length, device=device)
    starts = torch.arange(_BANDS, device=device) * (length - _BAND) // (_BANDS - 1)
    return (starts[:, None] + torch.arange(_BAND, device=device)).flatten()


def gather(batch: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    """Select those rows and columns of every image."""
    return batch[..., rows[:, None], columns]
