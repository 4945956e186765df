"""Restores a part of a picture with each candidate kernel, for the report page."""

import warnings
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from l0torch.estimate.blur.windows import richest_window
from l0torch.estimate.degradation import estimate_candidates
from l0torch.reporting import RestorationWarning
from l0torch.solvers.base import Restorer

_MOST_PIXELS, _SIDE = 420**2, 352
"""The most pixels that are previewed whole, and the side of the window for a larger picture."""
_MARGIN = 8


@dataclass(frozen=True)
class Preview:
    """One candidate kernel, with a window of the picture restored by it."""

    blur: str
    kernel: Tensor
    window: tuple[slice, slice]
    image: Tensor
    """The restored window, ``(C, H, W)``, in the data's units."""


@torch.no_grad()
def previews_of(picture: Tensor, solver: Restorer, noise: Any) -> tuple[Preview, ...]:
    """Return a preview for each candidate of ``(C, H, W)``, in the order that ``pick`` counts.

    The candidates come from the whole picture, since a part of it would have others.
    """
    known = {name: value for name, value in vars(solver.given).items() if name != "pick"}
    side = max(picture.shape[1:]) if picture[0].numel() <= _MOST_PIXELS else _SIDE
    window, previews = detailed_window(picture, side), []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RestorationWarning)  # They would not concern the result.
        for found in estimate_candidates(picture, noise=noise, colour=solver.colour, **known):
            kernel = found.operator.kernel
            # A margin keeps the border of the solve out of sight.
            (rows, inner_rows), (columns, inner_columns) = (
                _widened(span, max(kernel.shape) // 2 + _MARGIN) for span in window
            )
            image = solver.solve(picture[:, rows, columns], found, contrast=found.contrast).image
            inside = image[:, inner_rows, inner_columns].float()  # A worker cannot pickle uint16.
            previews.append(Preview(found.blur, kernel.cpu(), window, inside.cpu()))
    return tuple(previews)


def detailed_window(picture: Tensor, side: int) -> tuple[slice, slice]:
    """Return the window of ``(C, H, W)`` with the most detail, even if some pixels are missing."""
    return richest_window(
        picture.nan_to_num(0, 0, 0) if picture.is_floating_point() else picture, side
    )


def _widened(span: slice, margin: int) -> tuple[slice, slice]:
    """Return a span with a margin, and where the span lies within that."""
    start = max(span.start - margin, 0)
    return slice(start, span.stop + margin), slice(span.start - start, span.stop - start)
