"""Thresholding an image in an undecimated frame: on conv2d, which is the definition, or fused."""

from typing import Literal

import torch
from torch import Tensor

from l0torch.frames.base import Frame
from l0torch.frames.colour import Decorrelated, to_opponent
from l0torch.frames.undecimated import UndecimatedFrame
from l0torch.penalties.l0 import hard_remainder
from l0torch.tracing import needs_plain_operations

Rule = Literal["hard", "soft", "group soft", "group garrote"]


def undecimated(frame: Frame) -> UndecimatedFrame | None:
    """The spatial part of a frame, if the fused kernels can run it."""
    spatial = frame.frame if isinstance(frame, Decorrelated) else frame
    return spatial if isinstance(spatial, UndecimatedFrame) else None


def needs_no_gradient(*inputs: Tensor) -> bool:
    """The fused kernels have none."""
    return not (torch.is_grad_enabled() and any(x.requires_grad for x in inputs))


def is_cpu_inference(data: Tensor, *others: Tensor) -> bool:
    """Untraced, on the CPU and with no gradient to keep, so that the work may be cut up freely."""
    return data.is_cpu and not needs_plain_operations() and needs_no_gradient(data, *others)


def shrink(frame: Frame, image: Tensor, thresholds: Tensor, rule: Rule, fused: bool) -> Tensor:
    """Wᵀ rule(W·image), for thresholds ``(B, C, bands, 1, 1)`` that are 0 on the last band.

    The grouped rules measure a pixel's bands of one level in units of their thresholds, and scale
    them all by 1 − 1/norm (soft) or 1 − 1/norm² (garrote).
    """
    if fused and needs_no_gradient(image, thresholds):
        return image - fused_removed(frame, image, thresholds, rule)[0]
    coefficients = frame.forward(image)
    if rule == "hard":
        return image - frame.adjoint(hard_remainder(coefficients, thresholds)[0])
    if rule == "soft":
        return image - frame.adjoint(coefficients.clamp(-thresholds, thresholds))
    # Sums over a level, and their spreading back, are products with a 0/1 matrix.
    levels = frame.level_of(image).flatten()
    members = (
        levels[:, None] == torch.arange(len(levels) // frame.group_size, device=levels.device) + 1
    ).to(image)
    weights = members / thresholds.flatten(3).clamp(min=1e-15).square()
    by_pixel = coefficients.movedim(2, -1)
    squared = (by_pixel.square().flatten(2, -2) @ weights).clamp(min=1)
    share = squared.rsqrt() if rule == "group soft" else squared.reciprocal()
    return image - frame.adjoint(
        (by_pixel * (share @ members.T).view(by_pixel.shape)).movedim(-1, 2)
    )


def fused_removed(
    frame: Frame, image: Tensor, thresholds: Tensor, rule: Rule
) -> tuple[Tensor, Tensor]:
    """Wᵀ(c − rule(c)) for c = W·image, and each image's penalty + ½‖c − rule(c)‖²."""
    from l0torch.fused.shrink import removed_part  # The compiler is slow to import.

    spatial = undecimated(frame)
    assert spatial is not None
    details = thresholds.flatten(-1 - spatial.axes)[..., :-1].expand(*image.shape[:2], -1)
    planes = image if spatial is frame else to_opponent(image)
    removed, cost = removed_part(planes, spatial.filters, spatial.levels, details, rule)
    return removed if spatial is frame else to_opponent(removed, transpose=True), cost
