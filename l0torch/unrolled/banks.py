"""A stage's analysis and synthesis. Coefficients are measured in units of their thresholds.

Planes are ``(N, 1, H, W)``, thresholds ``(N, bands, 1)`` and coefficients ``(N, bands, h, w)``.
"""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from l0torch.frames.convolution import fold, wrap
from l0torch.unrolled.architecture import Architecture


class FixedBank(nn.Module):
    """The classical frame."""

    def __init__(self, architecture: Architecture) -> None:
        super().__init__()
        self.frame = architecture.frame

    def analyse(self, planes: Tensor, thresholds: Tensor, stage: int) -> Tensor:
        return self.frame.forward(planes[:, 0])[:, :-1] / self.frame.by_band(thresholds[..., 0])

    def synthesise(self, bands: Tensor, thresholds: Tensor, stage: int, like: Tensor) -> Tensor:
        scaled = bands * self.frame.by_band(thresholds[..., 0])
        return self.frame.adjoint(F.pad(scaled, (0, 0) * self.frame.axes + (0, 1)))[:, None]


class FilterBank(nn.Module):
    """The frame as one bank of conv2d filters, which may be strided and may be learned.

    Free filters keep a mean of 0, so a flat image passes untouched. Tight ones are a rotation of
    the frame's detail bands among themselves. Successive stages shift the strided grid.
    """

    initial: Tensor

    def __init__(self, architecture: Architecture) -> None:
        super().__init__()
        self.architecture = architecture
        bank = architecture.frame.flat_bank()[:-1, 0]
        self.size, self.stride = bank.shape[-1], architecture.stride
        self.register_buffer("initial", bank.flatten(1).float(), persistent=False)
        copies, bands = architecture.copies, architecture.bands
        if "filters" in architecture.learn:
            self.changes = nn.Parameter(torch.zeros(copies, 2, *self.initial.shape))
        if "tight_filters" in architecture.learn:
            self.rotations = nn.Parameter(torch.zeros(copies, bands, bands))

    def filters(self, stage: int, synthesis: bool = False) -> Tensor:
        """The detail filters of a stage, as conv2d weights."""
        bank, copy = (
            self.initial.to(torch.promote_types(self.initial.dtype, torch.float32)),
            self.architecture.copy_for(stage),
        )
        if "filters" in self.architecture.learn:
            bank = bank + self.changes[copy, int(synthesis)] / self.size
        if "tight_filters" in self.architecture.learn:
            angles = self.rotations[copy].to(bank)
            bank = torch.linalg.matrix_exp(angles - angles.T) @ bank
        return (bank - bank.mean(1, keepdim=True)).view(-1, 1, self.size, self.size)

    def analyse(self, planes: Tensor, thresholds: Tensor, stage: int) -> Tensor:
        # The convolution as a product with shifted copies, which lets each plane have its own
        # scaling for free, and is quicker on a CPU than conv2d from one channel.
        stride, taps = self.stride, self.size // self.stride
        if planes.shape[2] % stride or planes.shape[3] % stride:
            planes = F.pad(
                planes, (0, -planes.shape[3] % stride, 0, -planes.shape[2] % stride), "replicate"
            )
        height, width = planes.shape[2] // stride, planes.shape[3] // stride
        before = self._margins(stage)
        after = self.size - stride - before[0], self.size - stride - before[1]
        phases = F.pixel_unshuffle(wrap(planes, before, after), stride)
        rows = torch.stack([phases[..., j : j + width] for j in range(taps)], 2)
        shifted = torch.stack([rows[..., i : i + height, :] for i in range(taps)], 2)
        matrix = self._matrix(stage, False, planes) / thresholds
        return torch.bmm(matrix, shifted.flatten(1, 3).flatten(2)).unflatten(2, (height, width))

    def synthesise(self, bands: Tensor, thresholds: Tensor, stage: int, like: Tensor) -> Tensor:
        stride, taps = self.stride, self.size // self.stride
        matrix = self._matrix(stage, True, bands) * (thresholds * stride**2)
        shifted = torch.bmm(matrix.mT, bands.flatten(2)).view(
            bands.shape[0], -1, taps, taps, *bands.shape[2:]
        )
        phases = _overlap_add(_overlap_add(shifted, -2), -1)
        size = bands.shape[2] * stride, bands.shape[3] * stride
        planes = fold(F.pixel_shuffle(phases, stride), self._margins(stage), size)
        return planes[..., : like.shape[2], : like.shape[3]]

    def _matrix(self, stage: int, synthesis: bool, like: Tensor) -> Tensor:
        """The filters as rows, their taps ordered by phase and then by shift."""
        return F.pixel_unshuffle(self.filters(stage, synthesis), self.stride).flatten(1).to(like)

    def _margins(self, stage: int) -> tuple[int, int]:
        room, stride = self.size - self.stride, self.stride
        shifts = stage % stride, (stage + stage // stride) % stride
        return min(room // 2 + shifts[0], room), min(room // 2 + shifts[1], room)


def _overlap_add(shifted: Tensor, axis: int) -> Tensor:
    """Sum over the third axis, moving entry i by i places along ``axis``."""
    first, *others = shifted.unbind(2)
    out = F.pad(first, (0, 0) * (-1 - axis) + (0, len(others)))
    for i, part in enumerate(others, 1):
        out.narrow(axis, i, part.shape[axis]).add_(part)
    return out


def bank_for(architecture: Architecture) -> FixedBank | FilterBank:
    is_fixed = architecture.stride == 1 and not {"filters", "tight_filters"} & set(
        architecture.learn
    )
    return FixedBank(architecture) if is_fixed else FilterBank(architecture)
