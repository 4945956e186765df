"""Arithmetic that keeps the images of a batch apart. The batch is always the first axis."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

from l0torch.constants import device_constant
from l0torch.tracing import is_at_hand, is_exporting_to_onnx

T = TypeVar("T")
Number = float | Tensor
"""A setting: one number, or a tensor with one value for each image."""


def per_image(values: Tensor, like: Tensor) -> Tensor:
    """Shape one value per image so that it broadcasts against ``like``, in its precision."""
    return values.reshape(-1, *[1] * (like.ndim - 1)).to(real_dtype(like.dtype))


def broadcast(setting: Number, like: Tensor) -> Number:
    """Apply ``per_image`` to a tensor, and leave a number as it is."""
    return per_image(setting, like) if isinstance(setting, Tensor) else setting


def square_root(setting: Number) -> Number:
    """Return the root of a setting, with a finite gradient at 0."""
    return setting.clamp(min=1e-30).sqrt() if isinstance(setting, Tensor) else math.sqrt(setting)


def of_images(values: Tensor, indices: Sequence[int], axes: int = 2) -> Tensor:
    """Select some images' kernels or masks, unless the whole batch shares one."""
    return values[list(indices)] if values.ndim == axes + 2 and len(values) > 1 else values


def last_axes(count: int) -> tuple[int, ...]:
    return tuple(range(-count, 0))


def corner(x: Tensor, size: Sequence[int]) -> Tensor:
    """Return the first ``size`` entries along the last axes."""
    for axis, length in zip(last_axes(len(size)), size, strict=True):
        x = x.narrow(axis, 0, length)
    return x


def constant(values: Any, like: Tensor) -> Tensor:
    """Return values as a tensor with the dtype and device of ``like``, without waiting for it."""
    if isinstance(values, tuple) and like.is_floating_point():
        return _numbers(like, values)
    if not isinstance(values, Tensor):
        values = torch.tensor(values, dtype=like.dtype, device="cpu")
    return sent(values, like.device, like.dtype)


def sent(x: Tensor, device: torch.device, dtype: torch.dtype | None = None) -> Tensor:
    """Return ``x.to(device, dtype)``. A copy from the host is queued, and not waited for."""
    if x.device.type != "cpu":
        return x.to(device, dtype)
    return x.to(dtype or x.dtype).to(device, non_blocking=True)


@device_constant
def _numbers(values: tuple[Any, ...]) -> Tensor:
    return torch.tensor(values, dtype=torch.float64)


def real_dtype(dtype: torch.dtype) -> torch.dtype:
    """Return ``dtype.to_real()``, which ``torch.compile`` cannot trace."""
    return {torch.complex64: torch.float32, torch.complex128: torch.float64}.get(dtype, dtype)


def total(x: Tensor) -> Tensor:
    """Return each image's sum. Rows are added in float64, as objectives are compared closely."""
    return x.sum(-1).reshape(x.shape[0], -1).sum(1, dtype=wide_dtype(x))


def wide_dtype(x: Tensor) -> torch.dtype:
    """Return float64, or float32 on a device that lacks it."""
    return torch.float32 if x.device.type == "mps" else torch.float64


def dot(a: Tensor, b: Tensor) -> Tensor:
    """Return each image's real inner product."""
    if a.is_complex():
        a, b = (torch.view_as_real(x.resolve_conj()).flatten(-2) for x in (a, b))
    return total(a * b)


def squared_norm(x: Tensor) -> Tensor:
    x = torch.view_as_real(x.resolve_conj()).flatten(-2) if x.is_complex() else x
    if x.ndim == 5 and x.stride(2) == 1:  # A frame's coefficients, stored with the bands last.
        x = x.movedim(2, -1).flatten(-2)
    if x.requires_grad or x.stride(-1) != 1:
        return dot(x, x)
    rows = torch.linalg.vector_norm(x, dim=-1)  # This needs no temporary.
    return rows.square().reshape(x.shape[0], -1).sum(1, dtype=wide_dtype(x))


def peak(x: Tensor) -> Tensor:
    """Return each image's largest magnitude."""
    return x.abs().reshape(x.shape[0], -1).amax(1)


def power_of_two(magnitude: Tensor) -> Tensor:
    """Round each magnitude down to a power of two, with 1 for a magnitude of 0.

    Dividing by it is exact, and keeps a square from overflowing or underflowing.
    """
    return 2 ** magnitude.detach().log2().floor().nan_to_num(neginf=0)


def as_signed(x: Tensor) -> Tensor:
    """View wide unsigned integers as signed, since PyTorch can neither select nor assign them."""
    signed = {torch.uint16: torch.int16, torch.uint32: torch.int32, torch.uint64: torch.int64}
    return x.view(signed[x.dtype]) if x.dtype in signed else x


def zeroed(x: Tensor, where: Tensor) -> Tensor:
    bits = as_signed(x)
    kept = torch.where(where, bits.new_zeros(()), bits)
    return kept if bits is x else kept.view(x.dtype)


def nanmedian(x: Tensor) -> Tensor:
    """Return the lower median of each row, as a column."""
    has_median = x.device.type == "cpu" and not is_exporting_to_onnx()
    return x.nanmedian(1, keepdim=True).values if has_median else median_by_sorting(x)


def median_by_sorting(x: Tensor) -> Tensor:
    """Return ``nanmedian`` by sorting, since CUDA refuses its own in deterministic mode."""
    count = (~x.isnan()).sum(1, keepdim=True)
    return x.sort(1).values.gather(1, (count - 1).clamp(min=0) // 2)


def on_capable_device(x: Tensor) -> Tensor:
    """Move a tensor off an Apple GPU, which lacks ``eigh``, sparse products and float64."""
    return x.cpu() if x.device.type == "mps" else x


def eigenvalues(x: Tensor) -> Tensor:
    if is_exporting_to_onnx():
        raise ValueError(
            "ONNX has no eigenvalues, which are needed to estimate the noise or this operator's "
            "norm. Give the solver its noise=, or use torch.export.export."
        )
    values: Tensor = torch.linalg.eigvalsh(on_capable_device(x))
    return values.to(x.device)


def eigenpairs(x: Tensor) -> tuple[Tensor, Tensor]:
    values, vectors = torch.linalg.eigh(on_capable_device(x))
    return values.to(x.device), vectors.to(x.device)


def ratio(numerator: Tensor, denominator: Tensor) -> Tensor:
    """Return a quotient that is 0, with a finite gradient, where the denominator is 0."""
    zero = denominator == 0
    return torch.where(zero, 0, numerator / torch.where(zero, 1, denominator))


def known_all(flags: Tensor) -> bool:
    """Return True if all flags are set, and finding that out makes no device wait."""
    return is_at_hand(flags) and bool(flags.all())


def select(flags: Tensor, chosen: T, other: T) -> T:
    """Take flagged images from ``chosen`` and the rest from ``other``, tensors or dataclasses."""
    if chosen is other or known_all(flags):
        return chosen
    return other if is_at_hand(flags) and not flags.any() else _merge(flags, chosen, other, {})


def _merge(flags: Tensor, chosen: Any, other: Any, done: dict[Any, Tensor]) -> Any:
    """Merge two trees. ``done`` holds the pairs of tensors so far, which may occur again."""
    if chosen is other:
        return chosen
    if isinstance(chosen, Tensor) and isinstance(other, Tensor) and chosen.ndim:
        pair = len(done) if torch.compiler.is_compiling() else (id(chosen), id(other))
        if pair not in done:
            done[pair] = torch.where(flags.reshape(-1, *[1] * (chosen.ndim - 1)), chosen, other)
        return done[pair]
    if type(chosen) in (tuple, list) and len(chosen) == len(other):
        return type(chosen)(_merge(flags, a, b, done) for a, b in zip(chosen, other, strict=True))
    if dataclasses.is_dataclass(chosen) and type(other) is type(chosen):
        assert not isinstance(chosen, type)
        names = [field.name for field in dataclasses.fields(chosen)]
        merged = {n: _merge(flags, getattr(chosen, n), getattr(other, n), done) for n in names}
        return type(chosen)(**merged)
    return chosen


def extrapolate(current: Tensor, previous: Tensor, weight: Tensor) -> Tensor:
    """Return current + weight·(current − previous), with one weight per image."""
    if current is previous:
        return current
    if current.is_complex():
        parts = extrapolate(torch.view_as_real(current), torch.view_as_real(previous), weight)
        return torch.view_as_complex(parts)
    return torch.lerp(current, previous, -per_image(weight, current))
