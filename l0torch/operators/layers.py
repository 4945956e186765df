"""The blur of a stack whose surroundings in depth are a few layers of growing thickness.

Light from further away is more blurred, so the data says less about its depth. A stack then needs
only six more planes of unknowns, however deep the kernel is, and nothing wraps around in depth.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor

from l0torch.batch import corner, last_axes, sent
from l0torch.operators.base import LinearOperator
from l0torch.operators.borders import extend, fast_size
from l0torch.operators.circulant import largest_gain, transfer_function
from l0torch.tracing import is_differentiated

_LAYER_STARTS = 1, 2, 4
"""The distances from a face, in planes, at which the layers begin. The last has no end."""
_LAYERS = 2 * len(_LAYER_STARTS)
_PRODUCTS_PER_FFT = 32
"""Measured: the products of planes that take as long as one plane of the FFTs along depth."""


class LayeredBlur(LinearOperator):
    """A convolution from a padded volume to the stack in its corner. It lives for one solve.

    The volume has the stack's planes, the layers after it from near to far, and those before it
    from far to near. All planes of a layer are equal. Rows and columns are periodic.

    Args:
        kernel: The point-spread function, as for ``Blur3D``.
        stack: A batch of data, which gives the size, dtype and device.
        sides: The padded height and width.
        fused: Whether the fused kernels may run.
    """

    axes = 3

    def __init__(self, kernel: Tensor, stack: Tensor, sides: Sequence[int], fused: bool) -> None:
        super().__init__()
        # From so far away, every plane of the stack sees only the outermost layers.
        furthest = stack.shape[-3] - 1 + _LAYER_STARTS[-1]
        kernel = _gathered(sent(kernel, stack.device, stack.dtype), furthest)
        self.size, self.gain = tuple(stack.shape[-3:]), kernel.sum(last_axes(3), keepdim=True)
        depth, taps = self.size[0], kernel.shape[-3]
        self.grid = depth + _LAYERS, *sides
        self.length = fast_size(depth + taps - 1)
        # The inverse transforms leave out their division, which is done here once.
        self.kernel = kernel / (sides[0] * sides[1])
        is_quicker = depth * taps <= _PRODUCTS_PER_FFT * self.length
        is_fused = fused and is_quicker and not is_differentiated(self.kernel)
        self.by_sums = _BySums(self.kernel, depth, sides) if is_fused else None
        self.by_fft = None if is_fused else _ByFFT(self.kernel, depth, sides, self.length)

    def forward(self, x: Tensor) -> Tensor:
        return self._from_spectra(self._in_depth(x).forward(torch.fft.rfft2(x)), self.size)

    def adjoint(self, y: Tensor) -> Tensor:
        planes = self._in_depth(y).adjoint(torch.fft.rfft2(y, self.grid[1:]))
        return self._from_spectra(planes, self.grid)

    def norm(self, x: Tensor) -> Tensor:
        """Return the kernel's gain, which is the norm that its convolution has without layers."""
        return largest_gain(self.gain.abs(), 3)

    def first_guess(self, y: Tensor) -> Tensor:
        return extend(y, self.grid, blend=True) / self.gain

    def _in_depth(self, x: Tensor) -> _ByFFT | _BySums:
        if self.by_sums is not None and not is_differentiated(x):
            return self.by_sums
        if self.by_fft is None:
            self.by_fft = _ByFFT(self.kernel, self.size[0], self.grid[1:], self.length)
        return self.by_fft

    def _from_spectra(self, planes: Tensor, size: Sequence[int]) -> Tensor:
        rows = torch.fft.ifft(planes, dim=-2, norm="forward").narrow(-2, 0, size[1])
        return corner(torch.fft.irfft(rows, self.grid[2], norm="forward"), size)


class _ByFFT:
    """Repeats each layer's spectrum for all of its planes, and convolves along depth by FFT.

    It works with depth as the last axis, along which FFTs are quickest.
    """

    def __init__(self, kernel: Tensor, depth: int, sides: Sequence[int], length: int) -> None:
        after = kernel.shape[-3] // 2
        self.depth, self.length = depth, length
        self.thicknesses = _thicknesses(after) + _thicknesses(length - depth - after)[::-1]
        grid = kernel.new_empty(()).expand(length, *sides)
        self.transfer = (
            transfer_function(kernel / length, grid, axes=3).movedim(-3, -1).contiguous()
        )
        self.conjugate = self.transfer.conj().resolve_conj()

    def forward(self, planes: Tensor) -> Tensor:
        stack, *layers = planes.movedim(-3, -1).split([self.depth] + [1] * _LAYERS, -1)
        pairs = zip(layers, self.thicknesses, strict=True)
        repeated = [layer.expand(*layer.shape[:-1], count) for layer, count in pairs if count]
        spectrum = torch.fft.fft(torch.cat([stack, *repeated], -1)).mul_(self.transfer)
        mixed: Tensor = torch.fft.ifft(spectrum, norm="forward")
        return mixed.narrow(-1, 0, self.depth).movedim(-1, -3)

    def adjoint(self, planes: Tensor) -> Tensor:
        spectrum = torch.fft.fft(planes.movedim(-3, -1), self.length).mul_(self.conjugate)
        mixed = torch.fft.ifft(spectrum, norm="forward")
        stack, *layers = mixed.split([self.depth, *self.thicknesses], -1)
        sums = [each if each.shape[-1] == 1 else each.sum(-1, keepdim=True) for each in layers]
        return torch.cat([stack, *sums], -1).movedim(-1, -3)


class _BySums:
    """Convolves along depth by a compiled kernel's plain sums, on the CPU and without gradients."""

    def __init__(self, kernel: Tensor, depth: int, sides: Sequence[int]) -> None:
        from l0torch.fused.depth import Correlation  # The compiler is slow to import.

        taps = transfer_function(kernel, kernel.new_empty(sides))
        count = kernel.shape[-3]
        after, before = _thicknesses(count // 2), _thicknesses((count - 1) // 2)
        runs = [(depth + _LAYERS - 1 - n, length) for n, length in enumerate(before)][::-1]
        runs += [(z, length) for z, length in enumerate([1] * depth + after)]
        planes = [z for z, length in runs for _ in range(length)]
        stack, nothing = list(range(depth)), [-1] * (count - 1)
        self.forward = Correlation(taps.flip(-3), planes, stack, depth)
        conjugate = taps.conj().resolve_conj()
        self.adjoint = Correlation(conjugate, nothing + stack + nothing, planes, depth + _LAYERS)


def _gathered(kernel: Tensor, furthest: int) -> Tensor:
    """Add the planes that are more than ``furthest`` from the centre to those at that distance."""
    taps = kernel.shape[-3]
    if taps // 2 <= furthest:
        return kernel
    lengths = [taps // 2 - furthest + 1, 2 * furthest - 1, taps - taps // 2 - furthest]
    before, near, after = kernel.split(lengths, -3)
    return torch.cat([before.sum(-3, keepdim=True), near, after.sum(-3, keepdim=True)], -3)


def _thicknesses(count: int) -> list[int]:
    """Return how many of the ``count`` planes beyond a face each layer has, from near to far."""
    edges = [min(start - 1, count) for start in _LAYER_STARTS]
    return [end - start for start, end in pairwise([*edges, count])]
