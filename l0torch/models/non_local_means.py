"""Non-local means, which averages each pixel with those nearby whose patches are similar.

A frame's windows are too small to follow an edge, and so leave noise and ripples along it.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from l0torch.batch import per_image
from l0torch.frames.colour import to_opponent
from l0torch.frames.convolution import wrap
from l0torch.penalties.l0 import differentiable_backward
from l0torch.tracing import needs_plain_backward


@dataclass(frozen=True)
class NonLocalMeans:
    """The settings of one pass. The first three are (B, C, 1, 1), and the other tensors (B,)."""

    blend: Tensor
    """The weight of the first estimate in what is averaged; the rest is the data."""
    sharpness: Tensor
    """The factor on the first estimate's differences."""
    trust: Tensor
    """How far the first estimate moves to the average."""
    falloff: Tensor
    """How fast a pixel's weight falls with its squared distance."""
    tolerance: Tensor
    ceiling: Tensor
    power: Tensor
    """These three say how much more may differ in textured areas."""
    reach: int
    noise_map: Tensor | None = None
    """The noise at each pixel against the level that ``sharpness`` assumes."""


def averaged(
    data: Tensor, first: Tensor, settings: NonLocalMeans, colour: bool, fused: bool
) -> Tensor:
    """Improve a ``first`` estimate, which shows what is similar in the noisy ``data``."""
    data, first = (to_opponent(x) if colour else x for x in (data, first))
    values, guide = torch.lerp(data, first, settings.blend), first * settings.sharpness
    numbers = [settings.falloff, settings.tolerance, settings.ceiling, settings.power]
    noise = settings.noise_map
    if not colour:  # Each channel is a picture of its own.
        noise = None if noise is None else noise.expand_as(values).flatten(0, 1)[:, None]
        values, guide = (x.flatten(0, 1)[:, None] for x in (values, guide))
        numbers = [x.repeat_interleave(data.shape[1]) for x in numbers]
    falloff, tolerance, ceiling, power = (per_image(x, guide) for x in numbers)
    # In textured areas more counts as alike; but never what is far beyond the noise.
    texture = tolerance * _roughness(guide)
    texture = texture if noise is None else texture / noise.square()
    scale = (1 + ceiling * texture / (ceiling + texture)) ** -power
    scale = scale if noise is None else scale / noise
    means = weighted_means(values, guide, scale, falloff.flatten(), settings.reach, fused)
    result = torch.lerp(first, means.view(first.shape), settings.trust)
    return to_opponent(result, transpose=True) if colour else result


def weighted_means(
    values: Tensor, guide: Tensor, scale: Tensor, falloff: Tensor, reach: int, fused: bool
) -> Tensor:
    """Average over a periodic square, weighting q for p by (1 − d·sₚ·s_q − falloff·|p − q|²)₊⁴.

    d is the squared difference of the guide's 3×3 surroundings, summed over its channels.
    """
    margins = [reach + 1] * 2
    values, guide, scale = (wrap(x, margins, margins) for x in (values, guide, scale))
    means: Tensor = (_Fused.apply if fused else _defined)(values, guide, scale, falloff, reach)
    return means


class _Fused(torch.autograd.Function):
    """Runs ``_defined`` on the fused kernels, and stores no weights."""

    @staticmethod
    def forward(ctx: Any, *arguments: Any) -> Tensor:
        from l0torch.fused.non_local_means import fused_means  # The compiler is slow to import.

        *inputs, ctx.reach = arguments
        means = fused_means(inputs, ctx.reach)
        ctx.save_for_backward(means, *inputs)
        return means[:, :-1].clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        from l0torch.fused.non_local_means import fused_gradients

        means, *inputs = ctx.saved_tensors
        if needs_plain_backward(gradient):
            defined = partial(_defined, reach=ctx.reach)
            return *differentiable_backward(defined, gradient, *inputs), None
        return *fused_gradients(inputs, ctx.reach, means, gradient), None


def _defined(values: Tensor, guide: Tensor, scale: Tensor, falloff: Tensor, reach: int) -> Tensor:
    """Return the means of pictures that come padded by ``reach`` + 1 pixels."""
    height, width = (n - 2 * reach - 2 for n in values.shape[2:])

    def shifted(x: Tensor, down: int) -> Tensor:
        """Return every shift along a row, as ``(B, C, shifts, H + 2, W + 2)``."""
        rows = x.narrow(2, reach + down, height + 2)
        return torch.stack([rows.narrow(3, k, width + 2) for k in range(2 * reach + 1)], 2)

    inside = ..., slice(1, -1), slice(1, -1)
    own_guide, own_scale = (x[:, :, None, reach:-reach, reach:-reach] for x in (guide, scale))
    across = torch.arange(-reach, reach + 1, device=values.device).square()[:, None, None]
    sums = totals = values.new_zeros(())
    for down in range(-reach, reach + 1):
        distance = _smoothed((shifted(guide, down) - own_guide).square().sum(1, keepdim=True))
        room = 1 - per_image(falloff, distance) * (across + down**2)
        scales = shifted(scale, down)[inside] * own_scale[inside]
        weights = torch.addcmul(room, distance, scales, value=-1).relu().square().square()
        sums = sums + (weights * shifted(values, down)[inside]).sum(2)
        totals = totals + weights.sum(2)
    return sums / totals


def _roughness(guide: Tensor) -> Tensor:
    """Sum the squared differences between neighbours, around each pixel."""
    total = guide.new_zeros(())
    for down, along in ((0, 1), (1, 0), (1, 1), (1, -1)):
        step = (guide.roll((down, along), (2, 3)) - guide).square().sum(1, keepdim=True)
        total = total + step + step.roll((-down, -along), (2, 3))
    return _smoothed(wrap(total, (1, 1), (1, 1)))


def _smoothed(x: Tensor) -> Tensor:
    """Sum with the weights 1, 2, 1 each way; the outermost pixels are lost."""
    x = torch.add(x[..., :-2, :] + x[..., 2:, :], x[..., 1:-1, :], alpha=2)
    return torch.add(x[..., :-2] + x[..., 2:], x[..., 1:-1], alpha=2)
