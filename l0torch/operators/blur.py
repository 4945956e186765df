"""Convolution with a point-spread function."""

from __future__ import annotations

import warnings
from typing import Literal

import torch
import torch.nn.functional as F
from numpy.typing import ArrayLike
from torch import Tensor

from l0torch.batch import can_read, of_image
from l0torch.operators import kernels
from l0torch.operators.base import (
    Canvas,
    LinearOperator,
    as_finite_tensor,
    hold,
)
from l0torch.operators.borders import FRAME_MARGIN, extend, fast_size, mirrored
from l0torch.operators.circulant import Circulant, transfer_function
from l0torch.size_limits import limits

Boundary = Literal["open", "periodic"]


class Blur(LinearOperator):
    """True convolution, centred at ``(h // 2, w // 2)``, that keeps the image's size.

    Args:
        kernel: ``(h, w)``, ``(C, h, w)`` for one per channel, or ``(B, 1 or C, h, w)`` for one
            per image. It is used as given, and may require a gradient.
        boundary: ``"open"`` for photographs: solvers treat the scene beyond the edges as
            unknown, and ``forward`` mirrors it. ``"periodic"`` wraps around.
        check: False skips the checks of the kernel's values, which make a GPU wait.
    """

    kernel: Tensor
    recipe_name, complex_data, gives_pictures = "Blur", False, True

    def __init__(
        self, kernel: Tensor | ArrayLike, boundary: Boundary = "open", *, check: bool = True
    ) -> None:
        super().__init__()
        if boundary not in ("open", "periodic"):
            raise ValueError(f"boundary must be 'open' or 'periodic', not {boundary!r}.")
        hold(self, "kernel", _checked_kernel(kernel) if check else torch.as_tensor(kernel))
        self.boundary, self.wraps = boundary, boundary == "periodic"
        self.reach = max(self.kernel.shape[-2:])

    @classmethod
    def gaussian(
        cls,
        sigma: float | tuple[float, float],
        size: int | None = None,
        boundary: Boundary = "open",
        *,
        angle: float = 0,
    ) -> Blur:
        """A Gaussian of width ``sigma`` pixels, or of two widths along and across ``angle``."""
        return cls(kernels.gaussian(sigma, size, angle), boundary)

    @classmethod
    def motion(cls, length: float, angle: float = 0, boundary: Boundary = "open") -> Blur:
        """A streak of ``length`` pixels, ``angle`` degrees anticlockwise from the horizontal."""
        return cls(kernels.motion(length, angle), boundary)

    @classmethod
    def disk(cls, radius: float, boundary: Boundary = "open") -> Blur:
        """Defocus over a disk of ``radius`` pixels."""
        return cls(kernels.disk(radius), boundary)

    def extra_repr(self) -> str:
        return f"kernel={'×'.join(map(str, self.kernel.shape))}, boundary={self.boundary!r}"

    def circulant(self, like: Tensor) -> Circulant:
        """The periodic blur on the grid of ``like``."""
        return Circulant(transfer_function(self.kernel, like))

    def forward(self, x: Tensor) -> Tensor:
        if self.boundary == "periodic":
            return self.circulant(x).forward(x)
        rows, columns = self._mirror_indices(x)
        grown = x.index_select(-2, rows).index_select(-1, columns)
        return self.circulant(grown).forward(grown)[..., : x.shape[-2], : x.shape[-1]]

    def adjoint(self, y: Tensor) -> Tensor:
        if self.boundary == "periodic":
            return self.circulant(y).adjoint(y)
        rows, columns = self._mirror_indices(y)
        grown = F.pad(y, (0, len(columns) - y.shape[-1], 0, len(rows) - y.shape[-2]))
        grown = self.circulant(grown).adjoint(grown)
        folded = grown.new_zeros(*grown.shape[:-1], y.shape[-1]).index_add(-1, columns, grown)
        return folded.new_zeros(*grown.shape[:-2], *y.shape[-2:]).index_add(-2, rows, folded)

    def norm(self, x: Tensor) -> Tensor:
        return super().norm(x) if self.boundary == "open" else self.circulant(x).norm(x)

    def solve(self, b: Tensor, theta: Tensor) -> Tensor:
        if self.boundary == "open":
            return super().solve(b, theta)
        return self.circulant(b).solve(b, theta)

    def first_guess(self, y: Tensor) -> Tensor:
        self.check_fits(y)
        return y / self.kernel.to(y).sum((-2, -1), keepdim=True)

    def power_spectrum(self, grid: Tensor) -> Tensor:
        spectrum = transfer_function(self.kernel, grid, two_sided=True)
        gains = torch.view_as_real(spectrum).square().sum(-1)
        gains = gains / gains.amax((-2, -1), keepdim=True)
        return grid * (gains if gains.ndim == 2 else gains.mean(-3))

    def canvas(self, y: Tensor) -> Canvas:
        self.check_fits(y)
        if self.boundary == "periodic":
            return Canvas(self.circulant(y), y)
        (height, width), (tall, wide) = y.shape[-2:], self.kernel.shape[-2:]
        size = (
            fast_size(height + tall + FRAME_MARGIN - 1),
            fast_size(width + wide + FRAME_MARGIN - 1),
        )
        data = extend(y, size, blend=True)
        return Canvas.with_open_borders(self.circulant(data), y, data)

    def for_image(self, index: int) -> Blur:
        kernel = of_image(self.kernel, index)
        return self if kernel is self.kernel else Blur(kernel, self.boundary, check=False)

    @property
    def treats_channels_alike(self) -> bool:
        return self.kernel.ndim == 2 or self.kernel.shape[-3] == 1

    def point_spread(self) -> Tensor:
        kernel = self.kernel.reshape(-1, *self.kernel.shape[-2:]).sum(0)
        return kernel / kernel.sum()

    def window(self, rows: Tensor, columns: Tensor) -> Blur:
        return Blur(self.kernel, check=False)

    def _mirror_indices(self, x: Tensor) -> list[Tensor]:
        """For each axis, the image followed by the mirror images that the kernel reaches."""
        indices = []
        for length, taps in zip(x.shape[-2:], self.kernel.shape[-2:], strict=True):
            positions = torch.arange(fast_size(length + taps), device=x.device)
            beyond = positions >= length + taps // 2
            indices.append(mirrored(positions - len(positions) * beyond, length))
        return indices

    def check_fits(self, image: Tensor) -> None:
        """Refuse a batch that this kernel cannot have blurred."""
        kernel = self.kernel
        if kernel.shape[-2] > image.shape[-2] or kernel.shape[-1] > image.shape[-1]:
            raise ValueError(
                f"The {kernel.shape[-2]}×{kernel.shape[-1]} kernel is larger than the "
                f"{image.shape[-2]}×{image.shape[-1]} image; crop the kernel or use a larger image."
            )
        for axis, name in ((-3, "channels"), (-4, "images")):
            if kernel.ndim >= -axis and kernel.shape[axis] not in (1, image.shape[axis]):
                raise ValueError(
                    f"There are kernels for {kernel.shape[axis]} {name}, but the data has "
                    f"{image.shape[axis]}. Give kernels as (h, w), (C, h, w) or (B, 1 or C, h, w)."
                )


def _checked_kernel(values: Tensor | ArrayLike) -> Tensor:
    kernel = as_finite_tensor(values, "kernel")
    if not 2 <= kernel.ndim <= 4 or kernel.is_complex():
        raise ValueError(
            "A kernel must be real, with shape (h, w), (C, h, w) or (B, C, h, w); "
            f"this one is {kernel.dtype} with shape {tuple(kernel.shape)}."
        )
    limits.check_kernel(max(kernel.shape[-2:]))
    if can_read(kernel):
        sums = kernel.detach().sum((-2, -1))
        if (sums.abs() <= 1e-6 * kernel.detach().abs().sum((-2, -1))).any():
            raise ValueError("The kernel sums to 0, so it is no blur; give one that sums to 1.")
        furthest = sums.flatten()[(sums - 1).abs().argmax()].item()
        if abs(furthest - 1) > 0.05:
            warnings.warn(
                f"The kernel sums to {furthest:.4g}, not 1, so restoring changes the image's "
                "brightness. Divide it by its sum unless that is meant.",
                stacklevel=3,
            )
    return kernel
