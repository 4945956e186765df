"""Inpainting: some pixels were not measured."""

import math
from collections.abc import Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from l0torch.batch import as_signed, nanmedian, of_images, ratio, real_dtype, zeroed
from l0torch.constants import MOST_CHANNELS
from l0torch.operators.base import LinearOperator, PaddedDomain
from l0torch.operators.borders import with_margin
from l0torch.operators.circulant import largest_gain
from l0torch.operators.inputs import ArrayLike, as_finite_tensor, hold
from l0torch.reporting import warn
from l0torch.tracing import can_read

_INTEGER_WHITES = 255, 65535
LEAST_KNOWN = 0.97
"""A pixel that is partly marked, as at the soft edge of a brush, is a hole."""


class Mask(LinearOperator):
    """A mask keeps the known pixels and zeroes the rest, so that solving with it is inpainting.

        Ax = mask · x

    A solver ignores whatever the data holds at the missing pixels, NaN included.

    Args:
        mask: 1 or True at known pixels and 0 at missing ones: ``(H, W)``, ``(C, H, W)`` or
            ``(B, 1 or C, H, W)``. It may hold 0 and 255, or have its channels last as a picture.
        check: False skips the checks of the mask's values, which make a GPU wait.

    Example:
        >>> import torch
        >>> import l0torch as l0
        >>> l0.Mask([[1, 0, 1]])(torch.tensor([[2.0, 3.0, 4.0]]))
        tensor([[2., 0., 4.]])
    """

    mask: Tensor
    reach = 32
    recipe_name, complex_data = "Mask", False
    mixes_pixels = False

    def __init__(self, mask: Tensor | ArrayLike, *, check: bool = True) -> None:
        super().__init__()
        hold(self, "mask", checked_mask(_as_meant(mask)) if check else torch.as_tensor(mask))

    @property
    def image_size(self) -> tuple[int, ...]:
        return tuple(self.mask.shape[-2:])

    def forward(self, x: Tensor) -> Tensor:
        return x * fitted_mask(self.mask, x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.forward(y)

    def norm(self, x: Tensor) -> Tensor:
        return largest_gain(self.mask.to(x).abs())

    def precondition(self, residual: Tensor, theta: Tensor) -> Tensor:
        return self.solve(residual, theta)

    def solve(self, b: Tensor, theta: Tensor) -> Tensor:
        return b / (self.mask.to(b).square() + theta)

    def first_guess(self, y: Tensor) -> Tensor:
        mask = fitted_mask(self.mask, y).expand_as(y)
        return fill_holes(mask * y, mask.square())

    def measured(self, y: Tensor) -> Tensor:
        holes = fitted_mask(self.mask, y) == 0
        if y.device.type == "cpu" and can_read(y) and can_read(holes) and _is_inverted(holes, y):
            warn(
                "The data is 0 where the mask says that it is known, and not in the holes. If the "
                "mask marks the holes, invert it."
            )
        return zeroed(y, holes)

    def noise_samples(self, y: Tensor) -> Tensor:
        return between_holes(y, fitted_mask(self.mask, y) != 0)

    def facts(self) -> dict[str, Any]:
        return {"missing": float((self.mask == 0).float().mean())}

    def padded_domain(self, y: Tensor) -> PaddedDomain:
        mask = fitted_mask(self.mask, y)
        return PaddedDomain(
            Mask(with_margin(mask), check=False), with_margin(y), (y.shape[-2], y.shape[-1])
        )

    def without(self, missing: Tensor) -> LinearOperator:
        return Mask(self.mask.to(missing.device) * ~missing, check=False)

    def for_images(self, indices: Sequence[int]) -> LinearOperator:
        mask = of_images(self.mask, indices)
        return self if mask is self.mask else Mask(mask, check=False)

    def window(self, rows: Tensor, columns: Tensor) -> LinearOperator:
        return Mask(self.mask.to(rows.device)[..., rows[:, None], columns], check=False)


def _is_inverted(holes: Tensor, y: Tensor) -> bool:
    """Return True if nearly all known pixels are 0, and most of the holes are not."""
    if y.ndim != 4 or y.requires_grad:
        return False
    some = ..., slice(None, None, y.shape[-2] // 32 | 1), slice(None)
    is_zero = as_signed(y)[some] == 0
    holes = holes[some].expand(is_zero.shape)
    return bool(is_zero[~holes].float().mean() > 0.98 and is_zero[holes].float().mean() < 0.5)


def _as_meant(values: Tensor | ArrayLike) -> Tensor:
    """Read a mask as other libraries hold it: with spare axes, channels last, or 255 for known."""
    mask = as_finite_tensor(values, "mask")
    while mask.ndim > 4 and 1 in (mask.shape[0], mask.shape[-1]):
        mask = mask[0] if mask.shape[0] == 1 else mask[..., 0]
    if mask.ndim > 2 and mask.shape[-1] <= MOST_CHANNELS < min(mask.shape[-3:-1]):
        mask = mask.movedim(-1, -3).contiguous()
    if can_read(mask) and not (mask.requires_grad or mask.is_complex()):
        top = float(mask.max())
        if top in _INTEGER_WHITES and mask.min() >= 0:
            mask = (mask >= LEAST_KNOWN * top).to(mask.dtype)
    return mask


def checked_mask(values: Tensor | ArrayLike) -> Tensor:
    """Return a mask as a tensor, and refuse one that is complex, misshapen or 0 everywhere."""
    mask = as_finite_tensor(values, "mask")
    if not 2 <= mask.ndim <= 4 or mask.is_complex():
        raise ValueError(
            "A mask must be real, with shape (H, W), (C, H, W) or (B, C, H, W); "
            f"this one is {mask.dtype} with shape {tuple(mask.shape)}."
        )
    if can_read(mask) and not mask.any():
        raise ValueError("The mask is 0 everywhere, so nothing is known; mark known pixels with 1.")
    return mask


def fitted_mask(mask: Tensor, x: Tensor) -> Tensor:
    """Return the mask in the precision of ``x``, and refuse one whose shape does not fit."""
    leading = zip(reversed(mask.shape[:-2]), reversed(x.shape[:-2]), strict=False)
    if mask.shape[-2:] != x.shape[-2:] or any(m not in (1, n) for m, n in leading):
        raise ValueError(
            f"The mask has shape {tuple(mask.shape)} but the image has {tuple(x.shape)}; "
            "give a mask of the image's height and width, with any channels first."
        )
    return mask.to(x.device, torch.promote_types(real_dtype(x.dtype), torch.float16))


def between_holes(y: Tensor, known: Tensor) -> Tensor:
    """Return the diagonal differences of the flatter 2×2 blocks with no hole, and NaN elsewhere."""
    if min(y.shape[-2:]) < 2:
        return torch.zeros_like(y)
    blocks = F.unfold(torch.where(known, y, math.nan).flatten(0, 1)[:, None], 2)
    a, b, c, d = (corner.reshape(y.shape[0], -1) for corner in blocks.unbind(1))
    slope = (a - d).square() + (b - c).square()
    flat = slope <= nanmedian(slope)
    return torch.where(flat, (a - b - c + d) / 2, math.nan)


def fill_holes(weighted: Tensor, weights: Tensor) -> Tensor:
    """Fill the holes from ever coarser averages of the known pixels, which stay as they are."""
    known = ratio(weighted, weights)
    if max(weights.shape[-2:]) == 1:
        return known
    halves = (F.avg_pool2d(x, 2, ceil_mode=True) for x in (weighted, weights))
    coarse = F.interpolate(fill_holes(*halves), scale_factor=2, mode="bilinear")
    return torch.where(weights > 0, known, coarse[..., : known.shape[-2], : known.shape[-1]])
