"""Enlarges by a fractional factor, by resampling the result for the next integer factor."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from l0torch.files.page import Page, Pixels, enlarged_side, nearest_resized, rounded
from l0torch.operators.mask import fill_holes


@dataclass(frozen=True)
class Grid:
    """The pixels of an enlarged page, and where they lie on the page's own."""

    shape: tuple[int, ...]
    factors: tuple[float, ...]
    """The scale factors of the rows and of the columns."""
    is_centred: bool
    """Whether the two grids share their first edge, or else their first pixel's centre."""

    @classmethod
    def of(cls, page: Page, factor: float, is_centred: bool) -> "Grid":
        """Return the grid that covers the page, or for FITS the one whose pixels stay square."""
        sides = page.pixels.shape[:2]
        shape = tuple(enlarged_side(side, factor) for side in sides)
        covering = tuple(new / old for new, old in zip(shape, sides, strict=True))
        return cls(shape, covering if page.fits is None else (factor, factor), is_centred)

    def resampled(self, pixels: Pixels, fineness: int, method: Image.Resampling) -> Pixels:
        """Resample pixels that are ``fineness`` times as fine as the page's onto this grid.

        Their dtype and range are kept, and what is missing stays so.
        """
        steps = [fineness / factor for factor in self.factors]
        if pixels.shape[:2] == self.shape and steps == [1, 1]:
            return pixels
        planes = np.moveaxis(np.atleast_3d(pixels), 2, 0)
        resampled = np.dstack([self._plane(plane, steps, method) for plane in planes])
        return resampled.reshape(*self.shape, *pixels.shape[2:])

    def _plane(self, plane: Pixels, steps: list[float], method: Image.Resampling) -> Pixels:
        known = np.isfinite(plane)
        if not known.any():
            return np.full(self.shape, np.nan, plane.dtype)
        # Pillow's floats have 32 bits, which a high pedestal would use up.
        low, high = float(plane[known].min()), float(plane[known].max())
        wide = np.result_type(plane, np.float32)
        values = ((plane.astype(wide) - low) / (high - low or 1)).astype(np.float32)
        if not known.all():
            weighted = torch.from_numpy(np.where(known, values, 0))[None, None]
            values = fill_holes(weighted, torch.from_numpy(known)[None, None].float())[0, 0].numpy()
        margin = 4 * math.ceil(max(steps))  # Pillow's box may not leave the image.
        top, left = (margin + (0 if self.is_centred else (1 - step) / 2) for step in steps)
        box = left, top, left + self.shape[1] * steps[1], top + self.shape[0] * steps[0]
        padded = Image.fromarray(np.pad(values, margin, "edge"))
        values = np.asarray(padded.resize((self.shape[1], self.shape[0]), method, box))
        values = values.clip(0, 1).astype(wide) * (high - low) + low
        if not known.all():
            values[~nearest_resized(known, self.shape, [1 / step for step in steps])] = np.nan
        return (
            values.astype(plane.dtype) if plane.dtype.kind == "f" else rounded(values, plane.dtype)
        )


def for_whole_factor(kernel: Tensor, factor: float) -> Tensor:
    """Resample a kernel from the result's grid to the finer one of the next integer factor."""
    step = factor / math.ceil(factor)
    if step == 1:
        return kernel
    from scipy import ndimage

    # A spline keeps the kernel's width, whereas area weighting would widen it by a pixel.
    reaches = [(side // 2, math.ceil(side // 2 / step)) for side in kernel.shape]
    axes = (centre + step * np.arange(-reach, reach + 1) for centre, reach in reaches)
    places = np.meshgrid(*axes, indexing="ij")
    fine = ndimage.map_coordinates(kernel.cpu().numpy(), places, mode="grid-constant")
    return torch.from_numpy(fine).to(kernel) * (kernel.sum() / float(fine.sum()))
