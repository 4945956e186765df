"""Computes Fourier transforms as products with real matrices, for ONNX.

onnxruntime's own DFT is slower on our grids, and loses digits that hard thresholding would turn
into visible changes. Complex values are held as pairs along a last axis, as ONNX holds them.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

Axes = int | Sequence[int] | None
_LETTERS = "abcdefghijkl"


class MatrixFourier:
    """Implements the transforms of ``torch.fft``, and caches their matrices for one graph."""

    def __init__(self) -> None:
        self._matrices: dict[tuple[object, ...], Tensor] = {}

    def fftn(
        self, x: Tensor, s: Axes = None, dim: Axes = None, norm: str | None = None, sign: int = -1
    ) -> Tensor:
        """Transform a real or complex tensor; a ``sign`` of 1 gives the inverse."""
        axes = _axes(x, s, dim)
        pairs = as_pairs(x)
        for axis, side in zip(axes, _sides(x, s, axes), strict=True):
            pairs = self._along(pairs, axis, side, sign, norm)
        return as_complex(pairs)

    def ifftn(self, x: Tensor, s: Axes = None, dim: Axes = None, norm: str | None = None) -> Tensor:
        """Undo ``fftn``."""
        return self.fftn(x, s, dim, norm, sign=1)

    def rfftn(self, x: Tensor, s: Axes = None, dim: Axes = None, norm: str | None = None) -> Tensor:
        """Transform a real tensor, and keep half of the last axis' frequencies."""
        axes = _axes(x, s, dim)
        *others, (last, length) = zip(axes, _sides(x, s, axes), strict=True)
        matrix = self._matrix("from real", x.shape[last], length, -1, norm, x)
        pairs = torch.einsum(equation(x.ndim, last, "", "q"), x, matrix)
        for axis, side in others:
            pairs = self._along(pairs, axis, side, -1, norm)
        return as_complex(pairs)

    def irfftn(
        self, x: Tensor, s: Axes = None, dim: Axes = None, norm: str | None = None
    ) -> Tensor:
        """Undo ``rfftn``."""
        axes = _axes(x, s, dim)
        *others, (last, length) = zip(axes, _sides(x, s, axes), strict=True)
        length, pairs = 2 * (length - 1) if s is None else length, as_pairs(x)
        for axis, side in others:
            pairs = self._along(pairs, axis, side, 1, norm)
        matrix = self._matrix("to real", x.shape[last], length, 1, norm, pairs)
        return torch.einsum(equation(x.ndim, last, "p", ""), pairs, matrix)

    def _along(self, pairs: Tensor, axis: int, length: int, sign: int, norm: str | None) -> Tensor:
        matrix = self._matrix("complex", pairs.shape[axis], length, sign, norm, pairs)
        return torch.einsum(equation(pairs.ndim - 1, axis, "p", "q"), pairs, matrix)

    def _matrix(
        self, kind: str, given: int, length: int, sign: int, norm: str | None, like: Tensor
    ) -> Tensor:
        """Return the DFT matrix for ``given`` values, truncated or zero-padded to ``length``."""
        key = kind, given, length, sign, norm, like.dtype, like.device
        if key in self._matrices:
            return self._matrices[key]
        half = length // 2 + 1
        inputs = torch.arange(given, device=like.device)[:, None]
        outputs = torch.arange(half if kind == "from real" else length, device=like.device)
        # The angle is wrapped into ±π in integer arithmetic, to keep its precision.
        steps = (inputs * outputs + length // 2) % length - length // 2
        turns = steps.to(like.dtype) * (sign * 2 * math.pi / length)
        is_scaled = (norm == "forward") == (sign < 0)
        scale = length**-0.5 if norm == "ortho" else 1 / length if is_scaled else 1.0
        weights = (inputs < (half if kind == "to real" else length)).to(like.dtype) * scale
        if kind == "to real":  # All bins but DC and Nyquist stand for their conjugates too.
            weights = torch.where(2 * inputs % length == 0, weights, 2 * weights)
        cos, sin = weights * turns.cos(), weights * turns.sin()
        if kind == "to real":
            matrix = torch.stack([cos, -sin], 1)
        elif kind == "from real":
            matrix = torch.stack([cos, sin], -1)
        else:
            matrix = torch.stack([torch.stack([cos, sin], -1), torch.stack([-sin, cos], -1)], 1)
        return self._matrices.setdefault(key, matrix)


def frequencies(n: int, d: float = 1.0, *, is_half: bool = False, **options: Any) -> Tensor:
    """Return what ``torch.fft.fftfreq`` does, or ``rfftfreq`` if ``is_half``."""
    steps = torch.arange(n // 2 + 1 if is_half else n, **options)
    return (steps if is_half else (steps + n // 2) % n - n // 2) / (n * d)


def as_pairs(x: Tensor) -> Tensor:
    """Return the real and imaginary parts along a new last axis."""
    if x.is_complex():
        return torch.view_as_real(x.resolve_conj())
    return torch.stack([x, torch.zeros_like(x)], -1)


def as_complex(pairs: Tensor) -> Tensor:
    """Undo ``as_pairs``."""
    return torch.view_as_complex(pairs.contiguous())


def equation(ndim: int, axis: int, pair_in: str = "", pair_out: str = "") -> str:
    """Return the einsum equation that applies a matrix along one axis.

    ``pair_in`` and ``pair_out`` name the axes of real and imaginary parts, or are empty.
    """
    before, after = _LETTERS[:axis], _LETTERS[axis + 1 : ndim]
    return f"{before}m{after}{pair_in},m{pair_in}n{pair_out}->{before}n{after}{pair_out}"


def _listed(values: Axes) -> list[int]:
    return [] if values is None else list(values) if isinstance(values, Sequence) else [values]


def _axes(x: Tensor, s: Axes, dim: Axes) -> list[int]:
    return [axis % x.ndim for axis in _listed(dim) or range(-(len(_listed(s)) or x.ndim), 0)]


def _sides(x: Tensor, s: Axes, axes: Sequence[int]) -> list[int]:
    return _listed(s) or [x.shape[axis] for axis in axes]
