"""Implements a stage's analysis and synthesis, with coefficients in units of their thresholds.

Planes are ``(N, 1, H, W)``, thresholds ``(N, bands, 1)`` and coefficients ``(N, bands, h, w)``.
"""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from l0torch.frames.convolution import fold, wrap
from l0torch.frames.undecimated import UndecimatedFrame
from l0torch.unrolled.architecture import Architecture


class FixedBank(nn.Module):
    """Applies the classical frame, with nothing learned."""

    def __init__(self, frame: UndecimatedFrame) -> None:
        super().__init__()
        self.frame = frame

    def analyse(self, planes: Tensor, thresholds: Tensor, stage: int) -> Tensor:
        return self.frame.forward(planes[:, 0])[:, :-1] / self.frame.by_band(thresholds[..., 0])

    def synthesise(self, bands: Tensor, thresholds: Tensor, stage: int, like: Tensor) -> Tensor:
        scaled = bands * self.frame.by_band(thresholds[..., 0])
        return self.frame.adjoint(F.pad(scaled, (0, 0) * self.frame.axes + (0, 1)))[:, None]


class FilterBank(nn.Module):
    """Applies the frame as one bank of conv2d filters, which may be strided and may be learned.

    Free filters keep a mean of 0, so a constant image passes unchanged. Tight ones are a rotation
    of the frame's detail bands among themselves. Successive stages shift the strided grid.
    """

    initial: Tensor

    def __init__(self, architecture: Architecture) -> None:
        super().__init__()
        self.architecture = architecture
        bank = architecture.frame.flat_bank()[:-1, 0]
        self.size, self.stride = bank.shape[-1], architecture.stride
        initial = bank.flatten(1).float().to(torch.get_default_device())
        self.register_buffer("initial", initial, persistent=False)
        copies, bands = architecture.copies, architecture.bands
        if "filters" in architecture.learn:
            self.changes = nn.Parameter(torch.zeros(copies, 2, *self.initial.shape))
        if "tight_filters" in architecture.learn:
            self.rotations = nn.Parameter(torch.zeros(copies, bands, bands))

    def filters(self, stage: int, synthesis: bool = False) -> Tensor:
        """Return the detail filters of a stage, as conv2d weights."""
        bank = self.initial.to(torch.promote_types(self.initial.dtype, torch.float32))
        copy = self.architecture.copy_for(stage)
        if "filters" in self.architecture.learn:
            bank = bank + self.changes[copy, int(synthesis)] / self.size
        if "tight_filters" in self.architecture.learn:
            angles = self.rotations[copy].to(bank)
            bank = torch.linalg.matrix_exp(angles - angles.T) @ bank
        return (bank - bank.mean(1, keepdim=True)).view(-1, 1, self.size, self.size)

    def analyse(self, planes: Tensor, thresholds: Tensor, stage: int) -> Tensor:
        stride = self.stride
        if planes.shape[2] % stride or planes.shape[3] % stride:
            planes = F.pad(
                planes, (0, -planes.shape[3] % stride, 0, -planes.shape[2] % stride), "replicate"
            )
        before = self._margins(stage)
        after = self.size - stride - before[0], self.size - stride - before[1]
        phases = _channels_last(F.pixel_unshuffle(wrap(planes, before, after), stride))
        bands = F.conv2d(phases, self._by_phase(stage, False, planes))
        return bands.mul_(thresholds.reciprocal()[..., None])

    def synthesise(self, bands: Tensor, thresholds: Tensor, stage: int, like: Tensor) -> Tensor:
        stride = self.stride
        scaled = bands * (thresholds * stride**2)[..., None]
        phases = F.conv_transpose2d(scaled, self._by_phase(stage, True, like))
        size = bands.shape[2] * stride, bands.shape[3] * stride
        planes = fold(F.pixel_shuffle(phases, stride), self._margins(stage), size)
        return planes[..., : like.shape[2], : like.shape[3]]

    def _by_phase(self, stage: int, synthesis: bool, like: Tensor) -> Tensor:
        """Return the filters in polyphase form, which is quicker than a stride on a CPU."""
        return F.pixel_unshuffle(self.filters(stage, synthesis), self.stride).to(like)

    def _margins(self, stage: int) -> tuple[int, int]:
        room, stride = self.size - self.stride, self.stride
        shifts = stage % stride, (stage + stage // stride) % stride
        return min(room // 2 + shifts[0], room), min(room // 2 + shifts[1], room)


def _channels_last(planes: Tensor) -> Tensor:
    return planes.permute(0, 2, 3, 1).contiguous().permute(0, 3, 1, 2)


def bank_for(architecture: Architecture) -> FixedBank | FilterBank:
    """Return the classical frame's bank, unless the filters are strided or learned."""
    learns_filters = {"filters", "tight_filters"} & set(architecture.learn)
    is_fixed = architecture.stride == 1 and not learns_filters
    return FixedBank(architecture.frame) if is_fixed else FilterBank(architecture)
