"""Convolution with a point-spread function, along any number of axes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal

import torch
import torch.nn.functional as F
from torch import Tensor

from l0torch.batch import corner, last_axes, of_images
from l0torch.operators.base import LinearOperator, PaddedDomain
from l0torch.operators.borders import FRAME_MARGIN, extend, fast_size, mirrored
from l0torch.operators.circulant import Circulant, transfer_function
from l0torch.operators.inputs import ArrayLike, as_finite_tensor, hold
from l0torch.operators.measured import flaw_of
from l0torch.reporting import warn
from l0torch.size_limits import limits
from l0torch.tracing import can_read

Boundary = Literal["open", "periodic"]


class Convolution(LinearOperator):
    """The base class of ``Blur`` and ``Blur3D``, which convolves by FFT along ``axes`` axes."""

    kernel: Tensor
    complex_data, gives_pictures = False, True
    kernel_shapes: str
    """The shapes that a kernel may have, as error messages list them."""

    def __init__(
        self, kernel: Tensor | ArrayLike, boundary: Boundary = "open", *, check: bool = True
    ) -> None:
        super().__init__()
        self._set_boundary(boundary)
        hold(self, "kernel", self._checked(kernel) if check else torch.as_tensor(kernel))
        self.reach = max(self.taps)

    @property
    def taps(self) -> tuple[int, ...]:
        """The kernel's size along each axis of the image."""
        return tuple(self.kernel.shape[-self.axes :])

    def with_kernel(self, kernel: Tensor, boundary: Boundary) -> Convolution:
        """Return a blur of the same kind with this kernel and boundary, without checking them."""
        raise NotImplementedError

    def extra_repr(self) -> str:
        return f"kernel={'×'.join(map(str, self.kernel.shape))}, boundary={self.boundary!r}"

    def circulant(self, like: Tensor) -> Circulant:
        """Return the periodic blur on the grid of ``like``."""
        return Circulant(transfer_function(self.kernel, like, axes=self.axes), self.axes)

    def forward(self, x: Tensor) -> Tensor:
        if self.boundary == "periodic":
            return self.circulant(x).forward(x)
        grown = x
        for axis, places in self._mirror_indices(x).items():
            grown = grown.index_select(axis, places)
        return corner(self.circulant(grown).forward(grown), x.shape[-self.axes :])

    def adjoint(self, y: Tensor) -> Tensor:
        if self.boundary == "periodic":
            return self.circulant(y).adjoint(y)
        last_first = list(self._mirror_indices(y).items())[::-1]
        grown = F.pad(y, [n for axis, i in last_first for n in (0, len(i) - y.shape[axis])])
        grown = self.circulant(grown).adjoint(grown)
        for axis, places in last_first:
            zeros = torch.zeros_like(grown.narrow(axis, 0, y.shape[axis]))
            grown = zeros.index_add(axis, places, grown)
        return grown

    def norm(self, x: Tensor) -> Tensor:
        return super().norm(x) if self.boundary == "open" else self.circulant(x).norm(x)

    def solve(self, b: Tensor, theta: Tensor) -> Tensor:
        if self.boundary == "open":
            return super().solve(b, theta)
        return self.circulant(b).solve(b, theta)

    def first_guess(self, y: Tensor) -> Tensor:
        self.check_fits(y)
        return y / self.kernel.to(y).sum(last_axes(self.axes), keepdim=True)

    def power_spectrum(self, grid: Tensor) -> Tensor:
        spectrum = transfer_function(self.kernel, grid, True, self.axes)
        gains = torch.view_as_real(spectrum).square().sum(-1)
        gains = gains / gains.amax(last_axes(self.axes), keepdim=True)
        return grid * (gains if gains.ndim == self.axes else gains.mean(-1 - self.axes))

    def padded_domain(self, y: Tensor) -> PaddedDomain:
        self.check_fits(y)
        if self.boundary == "periodic":
            return PaddedDomain(self.circulant(y), y)
        sides = zip(y.shape[-self.axes :], self.reaches, strict=True)
        data = extend(y, [fast_size(n + reach + FRAME_MARGIN - 1) for n, reach in sides], True)
        return PaddedDomain.with_open_borders(
            self.circulant(data), y, data, reach=max(self.reaches)
        )

    @property
    def reaches(self) -> tuple[int, ...]:
        return self.taps

    def for_images(self, indices: Sequence[int]) -> Convolution:
        kernel = of_images(self.kernel, indices, self.axes)
        return self if kernel is self.kernel else self.with_kernel(kernel, self.boundary)

    @property
    def treats_channels_alike(self) -> bool:
        return self.kernel.ndim == self.axes or self.kernel.shape[-1 - self.axes] == 1

    def point_spread(self) -> Tensor:
        kernel = self.kernel.reshape(-1, *self.taps).sum(0)
        return kernel / kernel.sum()

    def window(self, rows: Tensor, columns: Tensor) -> Convolution:
        return self.with_kernel(self.kernel, "open")

    def check_fits(self, image: Tensor) -> None:
        """Refuse a batch that this kernel cannot have blurred."""
        kernel = self.kernel
        for axis, name in ((-1 - self.axes, "channels"), (-2 - self.axes, "images")):
            if kernel.ndim >= -axis and kernel.shape[axis] not in (1, image.shape[axis]):
                remedy = "; a 3-D point-spread function needs Blur3D" if kernel.ndim == 3 else ""
                raise ValueError(
                    f"There are kernels for {kernel.shape[axis]} {name}, but the data has "
                    f"{image.shape[axis]}. Give kernels as {self.kernel_shapes}{remedy}."
                )

    def _set_boundary(self, boundary: Boundary) -> None:
        if boundary not in ("open", "periodic"):
            raise ValueError(f"boundary must be 'open' or 'periodic', not {boundary!r}.")
        self.boundary, self.wraps = boundary, boundary == "periodic"

    def _mirror_indices(self, x: Tensor) -> dict[int, Tensor]:
        """Return each axis's indices: the image's, then the mirrored ones the kernel reaches."""
        indices = {}
        for axis, taps in zip(last_axes(self.axes), self.taps, strict=True):
            side = x.shape[axis]
            # Mirror images repeat, so one of them is enough for a kernel that reaches past it.
            length = 2 * side if side < taps // 2 else fast_size(side + taps)
            positions = torch.arange(length, device=x.device)
            indices[axis] = mirrored(positions - length * (positions >= side + taps // 2), side)
        return indices

    def _checked(self, values: Tensor | ArrayLike) -> Tensor:
        kernel, axes = as_finite_tensor(values, "kernel"), last_axes(self.axes)
        if not 0 <= kernel.ndim - self.axes <= 2 or kernel.is_complex():
            raise ValueError(
                f"A kernel must be real, with shape {self.kernel_shapes}; "
                f"this one is {kernel.dtype} with shape {tuple(kernel.shape)}."
            )
        limits.check_kernel(max(kernel.shape[-self.axes :]))
        if not can_read(kernel):
            return kernel
        sums = kernel.detach().sum(axes)
        may_be_volume = self.axes == 2 and kernel.ndim == 3
        remedy = " If it is a 3-D point-spread function, use Blur3D." if may_be_volume else ""
        if (sums.abs() <= 1e-6 * kernel.detach().abs().sum(axes)).any():
            raise ValueError(
                f"The kernel sums to 0, so it is no blur; give one that sums to 1.{remedy}"
            )
        furthest = sums.flatten()[(sums - 1).abs().argmax()].item()
        if abs(furthest - 1) > 0.05:
            warn(
                f"The kernel sums to {furthest:.4g}, not 1, so restoring changes the image's "
                f"brightness. Divide it by its sum unless that is meant.{remedy}"
            )
        elif sums.numel() == 1 and (flaw := flaw_of(_on_host(kernel, self.axes))):
            warn(f"The kernel {flaw}, and is used as it is. read_kernel corrects that.")
        return kernel


def _on_host(kernel: Tensor, axes: int) -> Tensor:
    return kernel.detach().reshape(kernel.shape[-axes:]).cpu().double()
