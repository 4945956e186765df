"""Thresholding an image in an undecimated frame: on conv2d, which is the definition, or fused."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal

import torch
import torch.nn.functional as F
from torch import Tensor

from l0torch.batch import last_axes
from l0torch.constants import device_constant
from l0torch.frames.base import Frame
from l0torch.frames.colour import spatial_part, to_opponent
from l0torch.frames.convolution import analyse, synthesise
from l0torch.frames.undecimated import UndecimatedFrame
from l0torch.penalties.l0 import Slope, differentiable_backward, hard_remainder, surrogate_of
from l0torch.tracing import is_differentiated, needs_plain_backward, needs_plain_operations

if TYPE_CHECKING:
    from l0torch.fused.shrink import FusedShrinkage

Rule = Literal["hard", "soft", "group soft", "group garrote"]


def undecimated(frame: Frame) -> UndecimatedFrame | None:
    """Return the spatial part of a frame, if the fused kernels can run it."""
    spatial = spatial_part(frame)
    return spatial if isinstance(spatial, UndecimatedFrame) else None


def needs_no_gradient(*inputs: Tensor) -> bool:
    """Return True if no gradient is wanted for any of the inputs."""
    return not (torch.is_grad_enabled() and any(x.requires_grad for x in inputs))


def is_cpu_inference(data: Tensor, *others: Tensor) -> bool:
    """Return True if the work is untraced, on the CPU and without gradients, and so divisible."""
    return data.is_cpu and not needs_plain_operations() and needs_no_gradient(data, *others)


@dataclass(frozen=True)
class Shrinkage:
    """A thresholding rule in a frame, which serves as a prior without a penalty's value.

    The grouped rules measure a pixel's bands of one level in units of their thresholds, and scale
    them all by 1 − 1/norm (soft) or 1 − 1/norm² (garrote).
    """

    frame: Frame
    thresholds: Tensor
    """``(B, C, bands, 1, 1)``, with 0 on the last band. On a GPU, see ``positive``."""
    rule: Rule
    fused: bool
    scale: Tensor | None = None
    """A factor on the thresholds at each pixel, ``(B, 1 or C, 1, H, W)``."""
    slope: Slope = "straight-through"
    """The derivative of the hard rule."""
    mean: Tensor | None = None
    """Roughly the mean of each plane, if it is known; see ``centred``."""

    def removed(self, image: Tensor) -> tuple[Tensor, None]:
        """Return Wᵀ(c − rule(c)) for c = W·image, and None in place of the Moreau envelope."""
        frame, scale = self.frame, self.scale
        if self.fused and scale is None and can_fuse(frame, image, self.thresholds):
            return self.fused_removed(image)[0], None
        spatial = spatial_part(frame)
        if not image.is_cpu and spatial.levels == 1 and frame.axes == 2 and scale is None:
            return self._in_few_launches(image), None
        coefficients = frame.forward(centred(image, frame.axes, self.mean))
        if scale is None:
            return frame.adjoint(self._remainder(coefficients, image)), None
        return frame.adjoint(self._remainder(coefficients / scale, image) * scale), None

    def fused_removed(self, image: Tensor) -> tuple[Tensor, Tensor]:
        """Return Wᵀ(c − rule(c)) by the fused kernels, and each image's Moreau envelope."""
        spatial = spatial_part(self.frame)
        planes = image if spatial is self.frame else to_opponent(image)
        definition = replace(self, frame=spatial, fused=False)
        removed, cost = _Fused.apply(planes, self.thresholds, definition)
        return removed if spatial is self.frame else to_opponent(removed, transpose=True), cost

    def _in_few_launches(self, image: Tensor) -> Tensor:
        """Return ``removed`` for a frame of one level, whose only group is all detail bands."""
        spatial, thresholds = spatial_part(self.frame), self.thresholds[:, :, :-1]
        planes = centred(image, 2, self.mean)
        planes = planes if spatial is self.frame else to_opponent(planes)
        bank, size = spatial.level_bank(image)[:-1], image.shape[2:]
        bands = analyse(planes.reshape(-1, 1, *size), bank, 1).unflatten(0, image.shape[:2])
        if self.rule.startswith("group"):
            relative = bands / thresholds
            if is_differentiated(relative):  # A norm has no second derivative at 0.
                norm = relative.square().sum(2, keepdim=True).clamp(min=1).sqrt()
            else:
                norm = torch.linalg.vector_norm(relative, dim=2, keepdim=True).clamp_(min=1)
            bands = bands / (norm if self.rule == "group soft" else norm.square())
        else:
            bands = replace(self, thresholds=thresholds)._remainder(bands, image)
        removed = synthesise(bands.flatten(0, 1), bank, 1).view(image.shape)
        return removed if spatial is self.frame else to_opponent(removed, transpose=True)

    def _remainder(self, coefficients: Tensor, image: Tensor) -> Tensor:
        thresholds = self.thresholds
        if self.rule == "hard" and not is_differentiated(coefficients, thresholds):
            return coefficients.abs().le_(thresholds).mul_(coefficients)
        if self.rule == "hard":
            return hard_remainder(coefficients, thresholds, self.slope)[0]
        if self.rule == "soft":
            return coefficients.clamp(-thresholds, thresholds)
        # Sums over a level, and their spreading back, are products with a 0/1 matrix.
        members = _members(image, spatial_part(self.frame).levels, self.frame.group_size)
        weights = members * positive(thresholds, self.rule).flatten(3) ** -2
        by_pixel = coefficients.movedim(2, -1)
        squared = (by_pixel.square().flatten(2, -2) @ weights).clamp(min=1)
        factor = squared.rsqrt() if self.rule == "group soft" else squared.reciprocal()
        return (by_pixel * (factor @ members.T).view(by_pixel.shape)).movedim(-1, 2)


@device_constant
def _members(levels: int, group_size: int) -> Tensor:
    """Return a row for each band, with 1 in the column of its level."""
    return F.pad(torch.eye(levels).repeat_interleave(group_size, 0), (0, 0, 0, 1))


def positive(thresholds: Tensor, rule: Rule) -> Tensor:
    """Return thresholds that the rule can divide by, if it is a grouped one."""
    return thresholds.clamp(min=1e-15) if rule.startswith("group") else thresholds


def mean_of(image: Tensor, axes: int) -> Tensor | None:
    """Return each plane's mean for ``centred`` to remove, or None on the CPU."""
    return None if image.is_cpu else image.detach().mean(last_axes(axes), keepdim=True)


def centred(image: Tensor, axes: int, mean: Tensor | None = None) -> Tensor:
    """Remove the mean on a GPU, whose convolutions may keep only 10 bits. Details ignore it."""
    mean = mean_of(image, axes) if mean is None else mean
    return image if mean is None else image - mean


def shrink(frame: Frame, image: Tensor, thresholds: Tensor, rule: Rule, fused: bool) -> Tensor:
    """Return Wᵀ rule(W·image); see ``Shrinkage``."""
    return image - Shrinkage(frame, positive(thresholds, rule), rule, fused).removed(image)[0]


def can_fuse(frame: Frame, image: Tensor, thresholds: Tensor) -> bool:
    """Return True if the fused kernels apply. Their backward pass is for 2-D images only."""
    return frame.axes == 2 or needs_no_gradient(image, thresholds)


class _Fused(torch.autograd.Function):
    """Runs a ``Shrinkage`` on the fused kernels, and stores only its input."""

    @staticmethod
    def forward(
        ctx: Any, planes: Tensor, thresholds: Tensor, definition: Shrinkage
    ) -> tuple[Tensor, Tensor]:
        ctx.save_for_backward(planes, thresholds)
        ctx.definition = definition
        removed, cost = _kernels(planes, thresholds, definition).removed()
        ctx.mark_non_differentiable(cost)
        return removed, cost

    @staticmethod
    def backward(ctx: Any, gradient: Tensor, _: Tensor) -> tuple[Tensor | None, ...]:
        (planes, thresholds), definition = ctx.saved_tensors, ctx.definition

        def defined(planes: Tensor, thresholds: Tensor) -> Tensor:
            removed: Tensor = replace(definition, thresholds=thresholds).removed(planes)[0]
            return removed

        if needs_plain_backward(gradient):
            return *differentiable_backward(defined, gradient, planes, thresholds), None
        kernels = _kernels(planes, thresholds, definition)
        to_planes, by_band = kernels.gradients(gradient, surrogate_of(definition.slope))
        return (
            to_planes,
            F.pad(by_band, (0, 1))[..., None, None].sum_to_size(thresholds.shape),
            None,
        )


def _kernels(planes: Tensor, thresholds: Tensor, definition: Shrinkage) -> "FusedShrinkage":
    from l0torch.fused.shrink import FusedShrinkage  # The compiler is slow to import.

    frame = spatial_part(definition.frame)
    details = thresholds.flatten(-1 - frame.axes)[..., :-1].expand(*planes.shape[:2], -1)
    return FusedShrinkage(planes, frame.filters, frame.levels, details, definition.rule)
