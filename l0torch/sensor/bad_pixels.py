"""Bad-pixel correction: hot and dead pixels take the values that their neighbours suggest."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from l0torch.arrays import working
from l0torch.batch import as_signed

_NEIGHBOURS = [(i, j) for i in (-1, 0, 1) for j in (-1, 0, 1) if i or j]
_DENSE = 0.002


@dataclass(frozen=True)
class BadPixels:
    """Single pixels of an image or a batch, with their replacements."""

    places: tuple[Tensor, ...]
    """The indices along each axis, with rows and columns last."""
    values: Tensor

    def __len__(self) -> int:
        return len(self.values)

    @classmethod
    def interpolated(cls, data: Tensor, places: Tensor) -> BadPixels:
        """Give each of the ``places``, one to a row, the median of its opposite pairs' means."""
        around = neighbours(data, places)
        means = ((around + around.flip(1)) / 2)[:, :4]  # These agree on a slope too.
        values = means.sort(1).values[:, 1:3].mean(1)
        return cls(places.unbind(1), values if data.is_floating_point() else values.round())

    def within(self, rows: Tensor, columns: Tensor) -> BadPixels:
        """Select those in a window of consecutive rows and columns, counted from its corner."""
        *leading, row, column = self.places
        row, column = row - rows[0], column - columns[0]
        inside = (row >= 0) & (row < len(rows)) & (column >= 0) & (column < len(columns))
        return BadPixels(tuple(x[inside] for x in (*leading, row, column)), self.values[inside])

    def corrected(self, data: Tensor) -> Tensor:
        bits, values = as_signed(data), as_signed(self.values.to(data.dtype))
        corrected = bits.index_put(self.places, values)
        return corrected if bits is data else corrected.view(data.dtype)


def corrected(data: Tensor, places: Tensor) -> Tensor:
    """Interpolate the ``places`` of an image or a batch, or of a volume's planes."""
    planes = data if data.ndim == places.shape[1] else data.flatten(-4, -3)
    return BadPixels.interpolated(planes, places).corrected(planes).view_as(data)


def is_dense(count: Any, pixels: int) -> Any:
    """Return True if bad pixels are so many that they must be left out, and not interpolated."""
    return count > max(_DENSE * pixels, 32)


def as_mask(places: Tensor, like: Tensor) -> Tensor:
    """Return a mask shaped as ``like`` that is True at each row of ``places``."""
    mask = torch.zeros(like.shape, dtype=torch.bool, device=like.device)
    mask[places.unbind(1)] = True
    return mask


def neighbours(data: Tensor, places: Tensor, distance: int = 1) -> Tensor:
    """Return eight neighbours of each place, reflected at the edges."""
    last = places.new_tensor(data.shape[-2:]) - 1
    steps = distance * places.new_tensor(_NEIGHBOURS)
    around = (last - (last - (places[:, None, -2:] + steps).abs()).abs()).clamp(min=0)
    bits = as_signed(data)
    values = bits[(*places[:, None, :-2].unbind(-1), *around.unbind(-1))]
    return working(values if bits is data else values.view(data.dtype))
