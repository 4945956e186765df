"""Holds out a part of the measurements, on which a result can be scored without a clean image."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from l0torch.operators.base import LinearOperator
from l0torch.operators.coils import calibration_size, middle_of
from l0torch.operators.fan_beam import FanBeam
from l0torch.operators.fourier import MaskedFourier, opposite
from l0torch.operators.mask import Mask
from l0torch.operators.mri import MRI
from l0torch.operators.non_cartesian import NonCartesianMRI
from l0torch.operators.radon import Radon


class Part(NamedTuple):
    """Holds some of the measurements, and their operator."""

    operator: LinearOperator
    data: Tensor


class Split(NamedTuple):
    """Holds the part that a solver is given, and the part that it must predict."""

    kept: Part
    held_out: Part
    weight: float
    """How many measurements that were never made each held-out one stands for."""
    of_kept: Callable[[Tensor], Tensor] = lambda values: values
    """Gives the kept part of anything that is shaped like the data."""
    of_held_out: Callable[[Tensor], Tensor] = lambda values: values


def split(
    operator: LinearOperator, y: Tensor, generator: Generator, fraction: float = 0.1
) -> Split | None:
    """Hold out a fraction of the pixels, lines, samples, shots or views; None for other data."""
    if type(operator) in (Radon, FanBeam):
        assert isinstance(operator, Radon)
        return _along(-1, operator.of_views, operator.size, y, generator, fraction)
    if type(operator) is NonCartesianMRI and operator.trajectory.ndim == 3:
        needed = round(math.prod(operator.size) / y.shape[-1])
        return _along(-2, operator.of_shots, needed, y, generator, fraction)
    if type(operator) not in (Mask, MRI, MaskedFourier):
        return None
    assert isinstance(operator, Mask | MRI | MaskedFourier)
    mask = operator.oriented_mask(y) if isinstance(operator, MRI) else operator.mask
    if isinstance(operator, Mask):
        chosen = _random(mask.shape[-2:], generator, fraction)
    elif isinstance(operator, MRI):
        chosen = _of_kspace(mask.cpu(), generator, fraction)
    else:
        centred = mask if operator.centred else torch.fft.fftshift(mask, (-2, -1))
        chosen = torch.fft.ifftshift(_of_kspace(centred.cpu(), generator, fraction))
        # A real image's sample gives away its opposite, so the two go together.
        chosen = chosen | opposite(chosen)
        chosen = torch.fft.fftshift(chosen) if operator.centred else chosen
    chosen = chosen.to(mask.device)
    if not ((mask * chosen).any() and (mask * ~chosen).any()):
        return None
    kept, held_out = (Part(_under(operator, mask * m), y * m) for m in (~chosen, chosen))
    return Split(kept, held_out, float((mask == 0).sum() / (mask * chosen != 0).sum()))


def some_of(count: int, generator: Generator, fraction: float) -> Tensor:
    """Mark a fraction of so many items, and at least one: one at random in each equal stretch."""
    number = min(count, max(1, round(fraction * count)))
    ends = torch.arange(number + 1, device="cpu") * count // max(number, 1)
    steps = torch.rand(number, generator=generator, device="cpu") * ends.diff()
    return torch.zeros(count, dtype=torch.bool, device="cpu").index_fill(
        0, ends[:-1] + steps.long(), True
    )


def _random(shape: tuple[int, ...], generator: Generator, fraction: float) -> Tensor:
    return torch.rand(shape, generator=generator, device="cpu") < fraction


def _of_kspace(mask: Tensor, generator: Generator, fraction: float) -> Tensor:
    """Mark samples outside the middle of centred k-space, in whole lines if the mask has those."""
    known = (mask != 0).flatten(0, -3).any(0) if mask.ndim > 2 else mask != 0
    middle = torch.zeros_like(known)
    middle_of(middle, calibration_size(mask)).fill_(True)
    for axis in (0, 1):
        # A gap within a line would be far easier to fill than the lines that are really missing.
        if torch.equal(known.any(axis), known.all(axis)):
            lines = known.any(axis, keepdim=True) & ~middle.any(axis, keepdim=True)
            chosen = some_of(int(lines.sum()), generator, fraction)
            return lines.masked_scatter(lines, chosen) & known
    return _random(known.shape, generator, fraction) & ~middle


def _under(operator: Mask | MRI | MaskedFourier, mask: Tensor) -> LinearOperator:
    if isinstance(operator, MRI):
        return MRI(mask, operator.coils)
    return Mask(mask) if isinstance(operator, Mask) else MaskedFourier(mask, operator.centred)


def _along(
    axis: int,
    operator_of: Callable[[Tensor], LinearOperator],
    needed: int,
    y: Tensor,
    generator: Generator,
    fraction: float,
) -> Split | None:
    """Split the views or shots along an axis, of which a full scan has ``needed``."""
    if y.shape[axis] < 2:
        return None
    chosen = some_of(y.shape[axis], generator, fraction)
    indices = [each.nonzero()[:, 0].to(y.device) for each in (~chosen, chosen)]
    of_kept, of_held_out = (partial(torch.index_select, dim=axis, index=each) for each in indices)
    kept, held_out = (Part(operator_of(each), y.index_select(axis, each)) for each in indices)
    weight = max(needed - len(chosen), 1) / len(indices[1])
    return Split(kept, held_out, weight, of_kept, of_held_out)
