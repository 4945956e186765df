"""Implements the small network that sets each coefficient's threshold from its neighbours."""

import math
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from l0torch.penalties.l0 import Slope
from l0torch.unrolled.architecture import Architecture
from l0torch.unrolled.gate import log_size, removed_by
from l0torch.unrolled.schedule import CONDITION_SIZE

_RETENTION = 0.9
_DILATIONS = (1, 2, 1, 3)
_CONTEXT_PER_WIDTH = 1.5
REACH = 4
"""The radius of a stage's receptive field in rows, rounded up to an even number."""


@dataclass(frozen=True)
class Memory:
    """Holds the hidden state that passes between stages, at full and at half resolution."""

    near: Tensor | None = None
    far: Tensor | None = None

    def of_rows(self, top: int, bottom: int) -> "Memory":
        near = None if self.near is None else self.near[:, :, top:bottom]
        return Memory(near, None if self.far is None else self.far[:, :, top // 2 : bottom // 2])


class Neighbourhood(nn.Module):
    """Predicts a threshold on log(1 + |c|) for each coefficient; untrained, it is the plain one.

    A hidden state passes from stage to stage, so each stage's one 3×3 convolution widens the
    receptive field. Chroma planes also read the luma plane's state. With ``"signs"`` it sees each
    coefficient's sign too, and sets separate thresholds for positive and negative values.
    """

    def __init__(self, architecture: Architecture) -> None:
        super().__init__()
        self.architecture = architecture
        copies, bands, width = architecture.copies, architecture.bands, architecture.width
        self.read = _random(copies, width, bands)
        self.bias = nn.Parameter(torch.zeros(copies, 2 * width, CONDITION_SIZE))
        self.mix = _random(copies, width, 9 * width, gain=0.5)
        self.guide = nn.Parameter(torch.zeros(copies, width, width))
        self.write = nn.Parameter(torch.zeros(copies, bands, width))
        self.signs = _Signs(architecture) if "signs" in architecture.learn else None
        self.context = _Context(architecture) if "context" in architecture.learn else None
        self.colour = _Exchange(architecture) if "colour" in architecture.learn else None

    def forward(
        self,
        bands: Tensor,
        memory: Memory,
        condition: Tensor,
        stage: int,
        colour: bool,
        slope: Slope = "straight-through",
    ) -> tuple[Tensor, Memory]:
        """Return the coefficients that hard thresholding removes, and the new hidden state.

        Unless ``slope`` is straight-through, no gradient reaches them through their sizes.
        """
        copy, signed = self.architecture.copy_for(stage), self.signs
        biases = condition @ self.bias[copy].to(condition).T
        inner_bias, outer_bias = biases.to(bands)[..., None, None].chunk(2, 1)
        size = log_size(bands if slope == "straight-through" else bands.detach())
        near = _convolved(size, self.read[copy]).add_(outer_bias)
        if memory.near is not None:
            near = near.add_(memory.near, alpha=_RETENTION)
        if signed is not None:
            signs = bands.detach().sign()
            near = near.add_(_convolved(signs * size, signed.read[copy]))
        if colour:
            near = _guided(near, self.guide[copy])
        if colour and self.colour is not None:
            near = near + self.colour(near.relu(), copy)
        features, far = near.relu(), None
        mixed = _convolved(features, self.mix[copy], _DILATIONS[stage % len(_DILATIONS)])
        if self.context is not None:
            from_context, far = self.context(features, memory.far, copy)
            mixed = mixed.add_(from_context)
        near = mixed.add_(near)
        hidden = (near + inner_bias).relu_()
        margin = _convolved(hidden, self.write[copy]).add_(size)
        if signed is not None:
            margin = margin.addcmul_(signs, _convolved(hidden, signed.write[copy]))
        return removed_by(bands, margin), Memory(near, far)


class _Signs(nn.Module):
    """Holds the weights that read the coefficients' signs, and set a threshold for each sign."""

    def __init__(self, architecture: Architecture) -> None:
        super().__init__()
        copies, bands, width = architecture.copies, architecture.bands, architecture.width
        self.read = nn.Parameter(torch.zeros(copies, width, bands))
        self.write = nn.Parameter(torch.zeros(copies, bands, width))


class _Context(nn.Module):
    """Keeps a wider hidden state at half resolution, where a weight costs a quarter as much."""

    def __init__(self, architecture: Architecture) -> None:
        super().__init__()
        copies, width = architecture.copies, architecture.width
        wider = round(_CONTEXT_PER_WIDTH * width)
        self.down = _random(copies, wider, 4 * width)
        self.mix = _random(copies, wider, 9 * wider, gain=0.5)
        self.up = nn.Parameter(torch.zeros(copies, 4 * width, wider))

    def forward(self, features: Tensor, far: Tensor | None, copy: int) -> tuple[Tensor, Tensor]:
        height, width = features.shape[2:]
        if height % 2 or width % 2:
            features = F.pad(features, (0, width % 2, 0, height % 2), "replicate")
        down = self.down[copy].to(features).view(-1, features.shape[1], 2, 2)
        seen = F.conv2d(features, down, stride=2)
        far = seen if far is None else seen.add_(far, alpha=_RETENTION)
        far = _convolved(far.relu(), self.mix[copy], 1).add_(far)
        up = self.up[copy].to(features).T.reshape(down.shape)
        return F.conv_transpose2d(far.relu(), up, stride=2)[..., :height, :width], far


class _Exchange(nn.Module):
    """Mixes features between the three planes of a colour image, at each pixel."""

    def __init__(self, architecture: Architecture) -> None:
        super().__init__()
        copies, width = architecture.copies, architecture.width
        message = math.ceil(width / 2)
        self.tell = nn.Parameter(torch.randn(copies, 3, message, width) / math.sqrt(3 * width))
        self.hear = nn.Parameter(torch.zeros(copies, 3, width, message))

    def forward(self, features: Tensor, copy: int) -> Tensor:
        last = features.permute(0, 2, 3, 1)
        planes = last.reshape(-1, 3, last.shape[1] * last.shape[2], last.shape[3])
        message = (planes @ self.tell[copy].to(planes).mT).sum(1, keepdim=True)
        heard = message @ self.hear[copy].to(planes).mT
        return heard.reshape(last.shape).permute(0, 3, 1, 2)


def _random(copies: int, outputs: int, inputs: int, gain: float = 1) -> nn.Parameter:
    return nn.Parameter(torch.randn(copies, outputs, inputs) * math.sqrt(gain / inputs))


def _guided(features: Tensor, matrix: Tensor) -> Tensor:
    """Add a linear map of the luma plane's features to those of the two chroma planes."""
    luma, chroma = features.permute(0, 2, 3, 1).unflatten(0, (-1, 3)).split([1, 2], 1)
    guided = torch.cat([luma, chroma + luma.relu() @ matrix.to(luma).T], 1)
    return guided.flatten(0, 1).permute(0, 3, 1, 2)


def _convolved(planes: Tensor, matrix: Tensor, dilation: int | None = None) -> Tensor:
    """Convolve with 3×3 filters at this dilation, or with 1×1 filters if it is None."""
    side = 1 if dilation is None else 3
    weights = matrix.to(planes).view(len(matrix), -1, side, side)
    return F.conv2d(planes, weights, padding=dilation or 0, dilation=dilation or 1)
