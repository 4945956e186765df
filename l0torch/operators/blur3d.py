"""Convolution of a volume with a microscope's point-spread function."""

from __future__ import annotations

from collections.abc import Sequence

from torch import Tensor

from l0torch.operators import microscope
from l0torch.operators.base import PaddedDomain
from l0torch.operators.borders import FRAME_MARGIN, fast_size
from l0torch.operators.convolution import Boundary, Convolution
from l0torch.operators.inputs import ArrayLike, checked_voxel
from l0torch.operators.layers import LayeredBlur

Voxel = Sequence[float]

_AMPLE_MARGIN = 32
"""A kernel that reaches so far is faint at its ends, and leaves the frame room enough."""


class Blur3D(Convolution):
    """A 3-D blur convolves a volume with a kernel, and keeps the volume's size.

    Ax = kernel ∗ x is true convolution, centred at ``(d // 2, h // 2, w // 2)``.
    ``Blur3D.widefield`` and ``Blur3D.confocal`` compute the kernels of ideal microscopes.

    Args:
        kernel: The point-spread function: ``(d, h, w)``, ``(C, d, h, w)`` or
            ``(B, 1 or C, d, h, w)``. It may be larger than the stack, and may require a gradient.
        boundary: ``"open"`` or ``"periodic"``, as for ``Blur``.
        voxel: The spacing along depth, rows and columns. Only its proportions matter.
        check: False skips the checks of the kernel's values, which make a GPU wait.

    Example:
        >>> import torch
        >>> import l0torch as l0
        >>> blur = l0.Blur3D(torch.ones(3, 3, 3) / 27, voxel=(0.3, 0.1, 0.1))
        >>> blur(torch.ones(4, 8, 8)).shape
        torch.Size([4, 8, 8])
    """

    axes, recipe_name = 3, "Blur3D"
    kernel_shapes = "(d, h, w), (C, d, h, w) or (B, 1 or C, d, h, w)"

    def __init__(
        self,
        kernel: Tensor | ArrayLike,
        boundary: Boundary = "open",
        *,
        voxel: Voxel | None = None,
        check: bool = True,
    ) -> None:
        super().__init__(kernel, boundary, check=check)
        self.voxel = checked_voxel(voxel)

    @classmethod
    def widefield(
        cls,
        aperture: float,
        wavelength: float,
        index: float,
        voxel: Voxel,
        size: Sequence[int] | None = None,
    ) -> Blur3D:
        """Return the blur of an ideal widefield microscope, by the scalar Debye integral.

        The kernel is |∫ √cos θ · J₀(kr sin θ) · exp(ikz cos θ) · sin θ dθ|² over the objective's
        cone, with k = 2π·index/wavelength.

        Args:
            aperture: The numerical aperture.
            wavelength: The wavelength of the emitted light, in the unit of ``voxel``.
            index: The refractive index of the immersion medium and the sample.
            voxel: The spacing along depth, rows and columns.
            size: The kernel's three sides. By default it reaches 12 depths of focus each way.

        References:
        E. Wolf, "Electromagnetic diffraction in optical systems. I. An integral representation of
            the image field", Proceedings of the Royal Society A 253, 349–357, 1959.

        Example:
            >>> import l0torch as l0
            >>> l0.Blur3D.widefield(1.2, 0.52, 1.33, (0.3, 0.1, 0.1), size=(5, 9, 9))
            Blur3D(kernel=5×9×9, boundary='open')
        """
        lens = microscope.Objective(aperture, index, wavelength)
        return cls(microscope.widefield(lens, _required(voxel), size), voxel=voxel)

    @classmethod
    def confocal(
        cls,
        aperture: float,
        wavelength: float,
        index: float,
        voxel: Voxel,
        size: Sequence[int] | None = None,
        *,
        excitation: float | None = None,
        pinhole: float = 1.0,
    ) -> Blur3D:
        """Return the blur of an ideal confocal microscope.

        The kernel is the excitation's widefield kernel times the emission's, after the latter is
        convolved with the pinhole.

        Args:
            aperture: The numerical aperture.
            wavelength: The wavelength of the emitted light, in the unit of ``voxel``.
            index: The refractive index of the immersion medium and the sample.
            voxel: The spacing along depth, rows and columns.
            size: The kernel's three sides. By default they grow with the pinhole.
            excitation: The laser's wavelength; by default that of the emission.
            pinhole: The pinhole's diameter in Airy units.

        Example:
            >>> import l0torch as l0
            >>> l0.Blur3D.confocal(1.2, 0.52, 1.33, (0.3, 0.1, 0.1), (5, 9, 9), excitation=0.488)
            Blur3D(kernel=5×9×9, boundary='open')
        """
        emitted = microscope.Objective(aperture, index, wavelength)
        laser = emitted if excitation is None else microscope.Objective(aperture, index, excitation)
        return cls(
            microscope.confocal(emitted, laser, pinhole, _required(voxel), size), voxel=voxel
        )

    @property
    def reaches(self) -> tuple[int, ...]:
        # Half is enough to keep opposite faces apart, and saves half the voxels.
        return tuple(n // 2 + 1 for n in self.taps)

    def with_kernel(self, kernel: Tensor, boundary: Boundary) -> Blur3D:
        return Blur3D(kernel, boundary, voxel=self.voxel, check=False)

    def with_layers(self, fused: bool) -> Blur3D:
        """Return this blur with open faces, and with a ``LayeredBlur`` on its padded domain."""
        layered = _WithLayers(self.kernel, voxel=self.voxel, check=False)
        layered.fused = fused
        return layered


class _WithLayers(Blur3D):
    """A blur whose domain pads only the image, for a data term that needs no inverse of A."""

    fused = False

    def padded_domain(self, y: Tensor) -> PaddedDomain:
        self.check_fits(y)
        margins = (max(r, min(r + FRAME_MARGIN - 1, _AMPLE_MARGIN)) for r in self.reaches[1:])
        sides = [fast_size(n + m) for n, m in zip(y.shape[-2:], margins, strict=True)]
        return PaddedDomain(LayeredBlur(self.kernel, y, sides, self.fused), y, tuple(y.shape[-3:]))


def _required(voxel: Voxel) -> tuple[float, float, float]:
    checked = checked_voxel(voxel)
    if checked is None:
        raise ValueError("A microscope's kernel needs voxel=(depth, height, width).")
    return checked
