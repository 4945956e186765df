"""Periodic analysis and synthesis by fixed conv2d filters, each the other's gradient.

Coefficients are kept channels-last and synthesis is a depthwise convolution followed by a sum:
both are several times quicker than the plain forms when one side has a single channel.
"""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor


def wrap(x: Tensor, before: tuple[int, int], after: tuple[int, int]) -> Tensor:
    """Periodic margins on the last two axes, which may be wider than the image."""
    for axis, lead, trail in zip((-2, -1), before, after, strict=True):
        length = x.shape[axis]
        if max(lead, trail) > length:
            x = x.index_select(axis, torch.arange(-lead, length + trail, device=x.device) % length)
        else:
            x = torch.cat([x.narrow(axis, length - lead, lead), x, x.narrow(axis, 0, trail)], axis)
    return x


def fold(x: Tensor, before: tuple[int, int], size: tuple[int, int]) -> Tensor:
    """The transpose of ``wrap``: add the margins back onto an image of ``size``."""
    for axis, lead, length in zip((-2, -1), before, size, strict=True):
        trail = x.shape[axis] - lead - length
        head, middle, tail = x.split([lead, length, trail], axis)
        places = torch.arange(-lead, trail, device=x.device) % length
        x = middle.index_add(axis, places, torch.cat([head, tail], axis))
    return x


class _Analysis(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, planes: Tensor, bank: Tensor, dilation: int) -> Tensor:
        ctx.bank, ctx.dilation = bank, dilation
        reach = (bank.shape[-1] - 1) * dilation
        padded = wrap(planes, (reach // 2,) * 2, (reach - reach // 2,) * 2)
        return F.conv2d(padded, bank[:, 0, :, :, None].permute(0, 3, 1, 2), dilation=dilation)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return synthesise(gradient, ctx.bank.to(gradient.dtype), ctx.dilation), None, None


class _Synthesis(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, bands: Tensor, bank: Tensor, dilation: int) -> Tensor:
        ctx.bank, ctx.dilation = bank, dilation
        reach = (bank.shape[-1] - 1) * dilation
        # Through a flat view, since conv2d misreads the layout if an axis of 1 has an odd stride.
        last = bands.permute(0, 2, 3, 1)
        bands = last.flatten().view(last.shape).permute(0, 3, 1, 2)
        spread = F.conv2d(bands, bank.flip(2, 3), None, 1, reach, dilation, groups=len(bank))
        summed = (spread.permute(0, 2, 3, 1) @ spread.new_ones(len(bank)))[:, None]
        return fold(summed, (reach // 2,) * 2, (bands.shape[2], bands.shape[3]))

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return analyse(gradient, ctx.bank.to(gradient.dtype), ctx.dilation), None, None


def analyse(planes: Tensor, bank: Tensor, dilation: int) -> Tensor:
    """Correlate planes ``(N, 1, H, W)`` with a bank ``(bands, 1, n, n)``."""
    bands: Tensor = _Analysis.apply(planes, bank, dilation)
    return bands


def synthesise(bands: Tensor, bank: Tensor, dilation: int) -> Tensor:
    """The transpose of ``analyse``."""
    planes: Tensor = _Synthesis.apply(bands, bank, dilation)
    return planes
