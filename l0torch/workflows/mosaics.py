"""Restores Bayer mosaics, whose pattern would otherwise be removed as noise.

The solver sees two colour pictures of half the width, one with each of the greens, so that it
meets only measured values. Deblurring a demosaiced picture would amplify the interpolation's
errors. Only enlarging starts from one.
"""

from dataclasses import replace

import numpy as np
import torch
import torch.nn.functional as F

from l0torch.files import bayer
from l0torch.files.page import Page, rounded
from l0torch.operators.base import LinearOperator
from l0torch.operators.blur import Blur
from l0torch.operators.mask import Mask
from l0torch.workflows.solving import Solving

NOTE = "The Bayer mosaic was restored as two colour pictures of half its width."
GROUPS = [range(3), range(3, 6)]
"""The channels of the two pictures."""


def check_task(solving: Solving, stays_mosaic: bool) -> None:
    """Refuse what cannot be done to a mosaic."""
    task = solving.options.task
    if task == "upscale" and stays_mosaic:
        raise ValueError("A Bayer mosaic is enlarged in colour; write a .tif or .png instead.")
    if task in ("deblur", "inpaint") and (solving.will_save or solving.replay is not None):
        raise ValueError(
            "A Bayer mosaic is restored at half its width, where its kernel or mask is another; "
            "leave out --degradation and --save-degradation."
        )


def in_colour(page: Page, task: str) -> Page:
    """Return a mosaic demosaiced for upscaling, or else as six channels; other pages unchanged."""
    if page.bayer is None or task == "upscale":
        return bayer.demosaiced(page)
    return replace(page, pixels=bayer.planes_of(page.pixels)[..., _planes(page.bayer)])


def as_stored(page: Page, original: Page) -> Page:
    """Return six restored channels as a mosaic again, and any other page unchanged."""
    if page.bayer is None:
        return page
    numbers, dtype = np.array(_planes(page.bayer)), page.pixels.dtype
    planes = np.dstack([page.pixels[..., numbers == plane].mean(2) for plane in range(4)])
    mosaic = bayer.interleaved(planes, original.pixels.shape)
    return replace(page, pixels=mosaic if dtype.kind == "f" else rounded(mosaic, dtype))


def on_planes(
    operator: LinearOperator | None, pattern: str, channels: range
) -> LinearOperator | None:
    """Return the operator of a whole mosaic as it acts on some of its six channels."""
    if isinstance(operator, Mask):
        known = operator.mask.reshape(-1, *operator.mask.shape[-2:]).amin(0).cpu().numpy()
        planes = bayer.planes_of(known)[..., np.take(_planes(pattern), channels)]
        return Mask(torch.tensor(planes).permute(2, 0, 1))
    if isinstance(operator, Blur):
        return Blur(_halved(operator.kernel.cpu()), operator.boundary, check=False)
    return operator


def _halved(kernel: torch.Tensor) -> torch.Tensor:
    """Return the kernel on a plane's half-size grid, with the scene interpolated linearly."""
    height, width = kernel.shape[-2:]
    # The centre, at size // 2, must land on the centre of a grid with every second tap.
    reaches = [(side // 2 + 1) // 2 * 2 + 1 for side in (width, height)]
    sides = zip(reaches, (width, height), strict=True)
    widths = [w for reach, n in sides for w in (reach - n // 2, reach - (n - 1 - n // 2))]
    tent = kernel.new_tensor([0.5, 1, 0.5])
    padded = F.pad(kernel.reshape(1, 1, height, width), widths)
    return F.conv2d(padded, torch.outer(tent, tent)[None, None], stride=2)[0, 0]


def _planes(pattern: str) -> list[int]:
    """Return which of the mosaic's four planes each of the six channels is."""
    return [find(letter) for find in (pattern.find, pattern.rfind) for letter in "RGB"]
