"""A small network that sets each coefficient's threshold from the coefficients around it."""

import math
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from l0torch.penalties.l0 import straight_through
from l0torch.tracing import needs_plain_operations
from l0torch.unrolled.architecture import Architecture
from l0torch.unrolled.schedule import CONDITION_SIZE

_SHARPNESS = 4.0
_RETENTION = 0.9
_DILATIONS = (1, 2, 1, 3)


class Neighbourhood(nn.Module):
    """Compares log(1 + |c|) with a bar that it predicts; the bar starts at the plain threshold.

    A memory of features passes from stage to stage, so each stage's one 3×3 convolution widens
    the view. Chroma planes also read the brightness plane's memory.
    """

    def __init__(self, architecture: Architecture) -> None:
        super().__init__()
        self.architecture = architecture
        copies, bands, width = architecture.copies, architecture.bands, architecture.width
        self.read = nn.Parameter(torch.randn(copies, width, bands) / math.sqrt(bands))
        self.bias = nn.Parameter(torch.zeros(copies, 2 * width, CONDITION_SIZE))
        self.mix = nn.Parameter(torch.randn(copies, width, 9 * width) / math.sqrt(18 * width))
        self.guide = nn.Parameter(torch.zeros(copies, width, width))
        self.write = nn.Parameter(torch.zeros(copies, bands, width))

    def forward(
        self, bands: Tensor, memory: Tensor | None, condition: Tensor, stage: int, colour: bool
    ) -> tuple[Tensor, Tensor]:
        """The coefficients that hard thresholding removes, and the new memory."""
        copy, count = self.architecture.copy_for(stage), bands.shape[0]
        read, guide, write = (w[copy].to(bands) for w in (self.read, self.guide, self.write))
        inner_bias, outer_bias = (condition @ self.bias[copy].to(bands).T)[:, None].chunk(2, 2)
        size = _log_size(bands).flatten(2)
        # The memory is (N, pixels, width): channels-last, which conv2d takes without a copy.
        start = outer_bias if memory is None else torch.add(outer_bias, memory, alpha=_RETENTION)
        memory = torch.baddbmm(start, size.mT, read.T.expand(count, -1, -1))
        if colour:
            luma, chroma = memory.unflatten(0, (-1, 3)).split([1, 2], 1)
            memory = torch.cat([luma, chroma + luma.relu() @ guide.T], 1).flatten(0, 1)
        dilation = _DILATIONS[stage % len(_DILATIONS)]
        weights = self.mix[copy].to(bands).view(len(read), -1, 3, 3)
        features = memory.relu().unflatten(1, bands.shape[2:]).permute(0, 3, 1, 2)
        mixed = F.conv2d(features, weights, padding=dilation, dilation=dilation)
        memory = mixed.add_(memory.mT.view(mixed.shape)).flatten(2).mT
        margin = torch.baddbmm(size, write.expand(count, -1, -1), (memory + inner_bias).relu_().mT)
        return _removed(bands, margin.view(bands.shape)), memory


def _log_size(x: Tensor) -> Tensor:
    return (x.abs() + 1).log() if needs_plain_operations() else _LogSize.apply(x)


def _removed(x: Tensor, margin: Tensor) -> Tensor:
    if needs_plain_operations():
        return x * straight_through(margin < math.log(2), _SHARPNESS * (math.log(2) - margin))
    return _Removed.apply(x, margin)


class _LogSize(torch.autograd.Function):
    """log(1 + |x|), in fewer passes over memory than autograd would take."""

    @staticmethod
    def forward(ctx: Any, x: Tensor) -> Tensor:
        ctx.save_for_backward(x)
        return x.abs().add_(1).log_()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        (x,) = ctx.saved_tensors
        return gradient * x.sign() / (x.abs() + 1)


class _Removed(torch.autograd.Function):
    """x where ``margin`` is below log 2, and else 0, with a sigmoid's gradient for the mask."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, margin: Tensor) -> Tensor:
        ctx.save_for_backward(x, margin)
        return _is_below(margin).mul_(x)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor]:
        x, margin = ctx.saved_tensors
        gate = torch.sigmoid(_SHARPNESS * (margin - math.log(2)))
        slope = torch.ops.aten.sigmoid_backward(gradient * x, gate)
        return gradient * _is_below(margin), -_SHARPNESS * slope


def _is_below(margin: Tensor) -> Tensor:
    """As floats, since comparing into booleans and multiplying by them is slow on a CPU."""
    return (math.log(2) - margin).sign_().relu_()
