"""Periodic analysis and synthesis by fixed conv2d or conv3d filters, each the other's gradient.

On a CPU, coefficients are kept channels-last and synthesis is a depthwise convolution and a sum:
both are several times quicker than the plain forms when one side has a single channel.
"""

from collections.abc import Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from l0torch.batch import last_axes
from l0torch.constants import device_constant
from l0torch.operators.linear_map import linear_map


def wrap(x: Tensor, before: Sequence[int], after: Sequence[int]) -> Tensor:
    """Pad the last axes periodically, by margins that may be wider than the image."""
    if not x.is_cpu and not x.is_meta:  # One launch, and not one for each axis.
        sides = zip(last_axes(len(before)), before, after, strict=True)
        places: list[Any] = [
            _wrapped(x, x.shape[axis], lead, trail, axis) for axis, lead, trail in sides
        ]
        return x[(..., *places)]
    for axis, lead, trail in zip(last_axes(len(before)), before, after, strict=True):
        length = x.shape[axis]
        if max(lead, trail) > length:
            x = x.index_select(axis, torch.arange(-lead, length + trail, device=x.device) % length)
        else:
            x = torch.cat([x.narrow(axis, length - lead, lead), x, x.narrow(axis, 0, trail)], axis)
    return x


@device_constant
def _wrapped(length: int, lead: int, trail: int, axis: int) -> Tensor:
    return (torch.arange(-lead, length + trail) % length).view(-1, *[1] * (-1 - axis))


@device_constant
def _margins(length: int, lead: int, trail: int) -> Tensor:
    return torch.arange(-lead, trail) % length


def fold(x: Tensor, before: Sequence[int], size: Sequence[int]) -> Tensor:
    """Add the margins back onto an image of ``size``, which is the transpose of ``wrap``."""
    for axis, lead, length in zip(last_axes(len(before)), before, size, strict=True):
        trail = x.shape[axis] - lead - length
        head, middle, tail = x.split([lead, length, trail], axis)
        x = middle.index_add(axis, _margins(x, length, lead, trail), torch.cat([head, tail], axis))
    return x


def _padded_for(planes: Tensor, bank: Tensor, dilation: int) -> Tensor:
    reach, axes = (bank.shape[-1] - 1) * dilation, bank.ndim - 2
    return wrap(planes, (reach // 2,) * axes, (reach - reach // 2,) * axes)


def _correlated(planes: Tensor, bank: Tensor, dilation: int) -> Tensor:
    padded = _padded_for(planes, bank, dilation)
    return F.conv2d(padded, bank[:, 0, :, :, None].permute(0, 3, 1, 2), dilation=dilation)


def _spread(bands: Tensor, bank: Tensor, dilation: int) -> Tensor:
    reach = (bank.shape[-1] - 1) * dilation
    if not bands.is_cpu or bands.dtype == torch.float64:  # It has no quick depthwise kernel.
        padded = wrap(bands, (reach - reach // 2,) * 2, (reach // 2,) * 2)
        return F.conv_transpose2d(padded, bank, padding=reach, dilation=dilation)
    # Through a flat view, since conv2d misreads the layout if an axis of 1 has an odd stride.
    last = bands.permute(0, 2, 3, 1)
    bands = last.reshape(-1).view(last.shape).permute(0, 3, 1, 2)
    spread = F.conv2d(bands, bank.flip(2, 3), None, 1, reach, dilation, groups=len(bank))
    summed = (spread.permute(0, 2, 3, 1) @ spread.new_ones(len(bank)))[:, None]
    return fold(summed, (reach // 2,) * 2, (bands.shape[2], bands.shape[3]))


def analyse(planes: Tensor, bank: Tensor, dilation: int) -> Tensor:
    """Correlate planes ``(N, 1, H, W)`` with a bank ``(bands, 1, n, n)``, or volumes likewise."""
    if bank.ndim == 5:
        return F.conv3d(_padded_for(planes, bank, dilation), bank, dilation=dilation)
    return linear_map(_correlated, _spread, planes, bank, dilation)


def synthesise(bands: Tensor, bank: Tensor, dilation: int) -> Tensor:
    """Apply the transpose of ``analyse``."""
    if bank.ndim == 5:
        spread = F.conv_transpose3d(bands, bank, dilation=dilation)
        return fold(spread, ((bank.shape[-1] - 1) * dilation // 2,) * 3, bands.shape[2:])
    return linear_map(_spread, _correlated, bands, bank, dilation)
