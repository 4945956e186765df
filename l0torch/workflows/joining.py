"""Joins the degradations of a file's parts into that of a batch."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from l0torch.operators.base import LinearOperator
from l0torch.operators.blur import Blur
from l0torch.operators.blur3d import Blur3D
from l0torch.operators.downsample import Downsample
from l0torch.operators.mask import Mask
from l0torch.operators.mri import MRI
from l0torch.operators.non_cartesian import NonCartesianMRI
from l0torch.sensor.content import Content
from l0torch.sensor.degradation import Degradation
from l0torch.sensor.per_image_fields import NAMES


def can_join(shapes: Sequence[tuple[int, ...]], operators: Sequence[Any]) -> bool:
    """Return True if parts of these shapes, with these given operators, make a batch."""
    sizes = {each.kernel.shape for each in operators if hasattr(each, "kernel")}
    return len(set(shapes)) == 1 and len(sizes) <= 1


def joined(parts: Sequence[Degradation]) -> Degradation | None:
    """Return the degradation of the parts as one batch, or None if they cannot form one."""
    if len(parts) == 1:
        return parts[0]
    shapes = [each.content.shape if each.content else () for each in parts]
    # An estimated kernel can be padded, since the degradation records its own size.
    given = [p.operator for p in parts if not any(each.kernel_size for each in p.pictures)]
    paths = [each.trajectory for each in given if isinstance(each, NonCartesianMRI)]
    if not all(torch.equal(each, paths[0]) for each in paths):
        return None
    if not can_join(shapes, given) or len({each.nan for each in parts}) > 1:
        return None
    fields = {name: [getattr(each, name) for each in parts] for name in NAMES}
    places = [
        each.bad_pixels + each.bad_pixels.new_tensor([index, 0, 0, 0])
        for index, each in enumerate(parts)
        if each.bad_pixels is not None
    ]
    return dataclasses.replace(
        parts[0],
        operator=_operator([each.operator for each in parts]),
        bad_pixels=torch.cat(places) if places else None,
        content=_content([each.content for each in parts]),
        **{n: _levels([getattr(p, n) for p in parts]) for n in ("noise", "contrast", "floor")},
        **fields,  # type: ignore[arg-type]
    )


def _levels(values: list[Any]) -> Any:
    if any(each is None for each in values):
        return None
    if all(isinstance(each, Tensor) for each in values):
        return torch.cat([torch.atleast_1d(each) for each in values])
    return [each[0] if isinstance(each, list | tuple) else each for each in values]


def _content(contents: list[Any]) -> Content | None:
    if any(each is None or each.samples is None for each in contents):
        return None
    pictures = tuple(picture for each in contents for picture in each.pictures)
    samples, tolerance = (
        _levels([getattr(c, n) for c in contents]) for n in ("samples", "tolerance")
    )
    return Content(
        pictures if len(pictures) == len(contents) else (), contents[0].shape, samples, tolerance
    )


def _operator(operators: list[Any]) -> LinearOperator:
    first: LinearOperator = operators[0]
    if all(_are_equal(first, each) for each in operators[1:]):
        return first
    if isinstance(first, MRI):
        return MRI(_stacked([each.mask for each in operators], 2), _maps(operators))
    if isinstance(first, NonCartesianMRI):
        return NonCartesianMRI(first.trajectory, first.size, _maps(operators))
    if isinstance(first, Mask):
        return Mask(_stacked([each.mask for each in operators], 2))
    kernels = _stacked([each.kernel for each in operators], first.axes)
    if isinstance(first, Downsample):
        return Downsample(first.factor, kernels, first.boundary)
    if isinstance(first, Blur3D):
        return Blur3D(kernels, first.boundary, voxel=first.voxel, check=False)
    return Blur(kernels, operators[0].boundary, check=False)


def _maps(operators: list[Any]) -> Tensor | None:
    """Stack the coils' maps. A slice with fewer sets than another gets empty ones."""
    if operators[0].coils is None:
        return None
    sets = max(each.set_count for each in operators)
    maps = [each.coils.reshape(-1, *each.coils.shape[-3:]) for each in operators]
    stack = torch.stack([F.pad(each, [0] * 7 + [sets - len(each)]) for each in maps])
    return stack if sets > 1 else stack[:, 0]


def _are_equal(first: LinearOperator, second: LinearOperator) -> bool:
    return all(map(torch.equal, first.buffers(), second.buffers()))


def _stacked(arrays: list[Tensor], axes: int) -> Tensor:
    """Stack as ``(B, C, ...)``, padding rows and columns about the centre at ``size // 2``."""
    sides = [max(each.shape[axis] for each in arrays) for axis in (-1, -2)]
    padded = []
    for each in arrays:
        pairs = zip(sides, each.shape[:-3:-1], strict=True)
        widths = [w for n, own in pairs for w in (n // 2 - own // 2, n - own - n // 2 + own // 2)]
        padded.append(F.pad(each.reshape(-1, *each.shape[-axes:]), widths))
    return torch.stack(padded)
