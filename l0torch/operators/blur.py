"""Convolution with a point-spread function."""

from __future__ import annotations

from torch import Tensor

from l0torch.operators import kernels
from l0torch.operators.convolution import Boundary, Convolution


class Blur(Convolution):
    """True convolution, centred at ``(h // 2, w // 2)``, that keeps the image's size.

    Args:
        kernel: ``(h, w)``, ``(C, h, w)`` for one per channel, or ``(B, 1 or C, h, w)`` for one
            per image. It is used as given, and may require a gradient.
        boundary: ``"open"`` for photographs: solvers treat the scene beyond the edges as
            unknown, and ``forward`` mirrors it. ``"periodic"`` wraps around.
        check: False skips the checks of the kernel's values, which make a GPU wait.
    """

    recipe_name, kernel_shapes = "Blur", "(h, w), (C, h, w) or (B, 1 or C, h, w)"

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

    def with_kernel(self, kernel: Tensor, boundary: Boundary) -> Blur:
        return Blur(kernel, boundary, check=False)

    def check_fits(self, image: Tensor) -> None:
        super().check_fits(image)
        tall, wide = self.taps
        if tall > image.shape[-2] or wide > image.shape[-1]:
            raise ValueError(
                f"The {tall}×{wide} kernel is larger than the {image.shape[-2]}×{image.shape[-1]} "
                "image; crop the kernel or use a larger image."
            )
