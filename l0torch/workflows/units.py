"""Converts a degradation between a file's units and those with white at 1."""

import dataclasses
from typing import Any

import numpy as np
import torch
from torch import Tensor

from l0torch.files.page import Pixels
from l0torch.reporting import logger, warn
from l0torch.sensor.degradation import Degradation
from l0torch.sensor.noise import Noise
from l0torch.sensor.per_image_fields import as_list

_MOST_OVERSHOOT, _MOST_BRIGHTER = 2, 50


def rescaled(found: Degradation, factor: float, dtype: torch.dtype = torch.float64) -> Degradation:
    """Return the degradation of data ``factor`` times as large, with its levels in ``dtype``.

    It scales in float64, so that float32 levels survive the way to white at 1 and back exactly.
    A last digit would change which coefficients pass a hard threshold.
    """
    return found if factor == 1 else _cast(_cast(found, torch.float64).scaled(factor), dtype)


def check_units(found: Degradation, data: Pixels, white: float) -> None:
    """Refuse, or for floats warn of, a degradation on another scale than ``data / white``."""
    samples = None if found.content is None else found.content.samples
    known = [*as_list("white", found.white), None if samples is None else samples.abs().max()]
    peak = max((float(each) for each in known if each is not None), default=None)
    if white != 1:
        noises = (n.std if isinstance(n, Noise) else n for n in as_list("noise", found.noise))
        noise = max((float(torch.as_tensor(n).max()) for n in noises if n is not None), default=0)
        if noise >= 1 or (peak or 0) > _MOST_OVERSHOOT:
            raise ValueError(
                "--degradation must have white at 1 for a file of integers, and is in other units; "
                "for one in grey levels of 8 bits, use Degradation.scaled(1 / 255)."
            )
        return
    if (
        peak is not None
        and data.dtype.kind == "f"
        and np.nanmax(data) > _MOST_BRIGHTER * max(peak, 1)
    ):
        logger.info("The data reaches %.4g, and the degradation's %.4g.", np.nanmax(data), peak)
        warn(
            "The data is far brighter than the degradation's was, so its levels may be in other "
            "units; scale one of them."
        )


def _cast(found: Degradation, dtype: torch.dtype) -> Degradation:
    levels = {name: getattr(found, name) for name in ("noise", "contrast", "floor")}
    tensors: dict[str, Any] = {
        name: each for name, each in levels.items() if isinstance(each, Tensor)
    }
    return dataclasses.replace(found, **{n: each.cpu().to(dtype) for n, each in tensors.items()})
