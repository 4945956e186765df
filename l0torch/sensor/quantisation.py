"""What a JPEG did to a picture's brightness: it rounded each 8×8 block's cosine transform."""

from dataclasses import dataclass, replace
from functools import cache

import torch
from torch import Tensor

from l0torch.frames.undecimated import patch_cosines

BLOCK = 8
_DEVIATION_PER_STEP, _DEVIATION_EXPONENT = 1.45, 0.6
_LUMA = 0.299, 0.587, 0.114
_LIKELY_REACH = 0.3
"""In steps. The truth is within half of one, but is seldom that far from the stored value."""


@dataclass(frozen=True)
class Quantisation:
    steps: Tensor
    """(64,), with white at 1."""
    origin: tuple[int, int]
    """The first whole block's corner."""

    @property
    def coarseness(self) -> float:
        """The typical step of the lowest frequencies, in levels of 255."""
        return 255 * float(self.steps[[1, 2, 8, 9, 16]].mean())

    @property
    def deviation(self) -> float:
        """Of the white noise that is best removed in its place, with white at 1."""
        return float(_DEVIATION_PER_STEP * self.coarseness**_DEVIATION_EXPONENT / 255)

    def from_corner(self, top: int, left: int) -> "Quantisation":
        """For the part of the picture that starts there."""
        return replace(
            self, origin=((self.origin[0] - top) % BLOCK, (self.origin[1] - left) % BLOCK)
        )

    def consistent(self, picture: Tensor, stored: Tensor, white: float) -> Tensor:
        """The nearest picture, ``(C, H, W)``, that is likely to have been stored as ``stored``."""
        if min(picture.shape[1:]) < 2 * BLOCK:
            return picture
        blocks = blocks_of(brightness(picture - stored), self.origin)
        basis, reach = cosines().to(picture), (_LIKELY_REACH * white * self.steps).to(picture)
        moved = blocks.flatten(2) @ basis.T
        excess = ((moved - moved.clamp(-reach, reach)) @ basis).view(blocks.shape)
        excess = excess.transpose(1, 2).flatten(2).flatten(0, 1)
        (top, left), (height, width) = self.origin, picture.shape[1:]
        margins = left, width - left - excess.shape[1], top, height - top - excess.shape[0]
        return picture - torch.nn.functional.pad(excess, margins)


@cache
def cosines() -> Tensor:
    with torch.inference_mode(False):
        return patch_cosines(BLOCK, BLOCK).float()


def brightness(picture: Tensor) -> Tensor:
    """JPEG's Y, ``(H, W)``, of a picture ``(C, H, W)``; the mean, if it is not in colour."""
    if len(picture) != 3:
        return picture.mean(0)
    return torch.tensordot(picture.new_tensor(_LUMA), picture, 1)


def blocks_of(plane: Tensor, origin: tuple[int, int]) -> Tensor:
    """A view of the whole blocks, ``(rows, columns, 8, 8)``."""
    return plane[origin[0] :, origin[1] :].unfold(0, BLOCK, BLOCK).unfold(1, BLOCK, BLOCK)
