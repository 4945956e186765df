"""Magnetic resonance as scanners record it: a complex image, seen by one coil or many."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from l0torch.batch import of_images, zeroed
from l0torch.operators import coils as calibration
from l0torch.operators.base import LinearOperator, PaddedDomain
from l0torch.operators.coil_array import (
    CoilArray,
    ScaledAdjoint,
    Sets,
    as_complex,
    calibration_data,
    spread_over_coils,
    summed_over_coils,
)
from l0torch.operators.coils import centred_fft
from l0torch.operators.inputs import ArrayLike, as_finite_tensor, hold
from l0torch.operators.mask import checked_mask, fitted_mask

_MARGIN = 1.05
"""The factor by which another estimate of the noise must undercut that of the outermost samples."""


class MRI(CoilArray):
    """This operator gives the Cartesian k-space of a complex image, as one coil or many see it.

        (Ax)[c] = mask · FFT(coils[c] · x)

    The transform is centred and orthonormal. Data is complex: ``(H, W)``, ``(coils, H, W)`` or
    ``(B, coils, H, W)``, with the zero frequency at ``(H // 2, W // 2)``. The image is ``(H, W)``,
    or ``(B, 1, H, W)`` for a batch.

    Args:
        mask: 1 where k-space was measured: ``(H, W)`` or ``(B, 1, H, W)``; or for whole lines
            ``(W,)`` or ``(H, 1)``.
        coils: The coils' sensitivity maps, ``(coils, H, W)`` or ``(B, coils, H, W)``. By default a
            solver estimates them from the middle of k-space by ESPIRiT, and
            ``result.operator.coils`` holds them. Several sets are ``(1 or B, sets, coils, H, W)``.
        sets: How many sets of maps to estimate. ``"auto"`` takes two if the object is wider than
            the field, and so folds over. The result's magnitude is then the root sum of squares of
            one image for each set.

    References:
    M. Uecker, P. Lai, M. J. Murphy, P. Virtue, M. Elad, J. M. Pauly et al., "ESPIRiT—an eigenvalue
        approach to autocalibrating parallel MRI: where SENSE meets GRAPPA", Magnetic Resonance in
        Medicine 71(3), 990–1001, 2014.

    Example:
        >>> import torch
        >>> import l0torch as l0
        >>> every_other_line = torch.arange(16) % 2 == 0
        >>> scanner = l0.MRI(every_other_line, coils=torch.ones(4, 16, 16) / 2)
        >>> kspace = scanner(l0.shepp_logan(16))
        >>> kspace.shape, kspace.dtype
        (torch.Size([4, 16, 16]), torch.complex64)
    """

    mask: Tensor

    def __init__(
        self,
        mask: Tensor | ArrayLike,
        coils: Tensor | ArrayLike | None = None,
        *,
        sets: Sets = "auto",
    ) -> None:
        super().__init__(coils, sets)
        hold(self, "mask", checked_mask(torch.atleast_2d(as_finite_tensor(mask, "mask"))))

    @property
    def image_size(self) -> tuple[int, ...]:
        """The image's height and width, taken as equal if only a mask of lines is known."""
        size = (self.mask if self.coils is None else self.coils).shape[-2:]
        return (max(size),) * 2 if 1 in size else tuple(size)

    def forward(self, x: Tensor) -> Tensor:
        spectrum = centred_fft(self.seen_by_coils(x))
        return spectrum * self._mask(spectrum)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.combined(centred_fft(as_complex(y) * self._mask(y), inverse=True))

    def norm(self, x: Tensor) -> Tensor:
        """Return an upper bound on ‖A‖, which is reached if the middle of k-space was measured."""
        return self.mask.to(x.device).abs().amax()[None] * self.coil_gain(x)

    def meet(self, y: Any) -> tuple[LinearOperator, Any]:
        if not 2 <= y.ndim <= 4 or 0 in y.shape:
            raise ValueError(f"k-space must be (H, W) or (coils, H, W), not {tuple(y.shape)}.")
        batch, maps = y[(None,) * (4 - y.ndim)], self.coils
        if maps is not None and maps.shape[-3:] != batch.shape[1:]:
            raise ValueError(
                f"The coil maps are {tuple(maps.shape)}, but k-space is {tuple(batch.shape[1:])}."
            )
        if maps is None and batch.shape[1] > 1:
            maps = self._estimated_maps(self.measured(calibration_data(batch)))
            maps = maps[0] if y.ndim == 3 and maps.ndim < 5 else maps
        posed = MRI(self.mask, maps, sets=self.sets)
        posed._is_single = y.ndim < 4
        return posed, batch

    def measured(self, y: Tensor) -> Tensor:
        return zeroed(y, self._mask(y) == 0)

    def arranged(self, values: Tensor) -> Tensor:
        shifted: Tensor = torch.fft.ifftshift(values, (-2, -1))
        return shifted

    def noise_in(self, y: Tensor) -> Tensor:
        """Return each item's noise as the lowest of three estimates, since signal adds to each."""
        noise, middle = calibration.noise_far_out(y), self._middle(y)
        if min(middle.shape[2:]) >= 2 * calibration.LEAST_CALIBRATION:
            noise = noise.minimum(_MARGIN * calibration.noise_floor(middle))
        for lines in (y, y.mT):
            noise = noise.minimum(_MARGIN * calibration.noise_beside_object(lines))
        return noise

    def padded_domain(self, y: Tensor) -> PaddedDomain:
        coarse = calibration.coarse_image(self._middle(y.detach()), y.shape[-2:])
        encoding = _Encoding(self._mask(y), self.maps_for(y), self.norm(y))
        return self.against_phase(encoding, encoding.data(y), coarse)

    def for_images(self, indices: Sequence[int]) -> LinearOperator:
        mask, coils = of_images(self.mask, indices), self.maps_of_images(indices)
        is_same = mask is self.mask and coils is self.coils
        return self if is_same else MRI(mask, coils, sets=self.sets)

    def without_maps(self) -> CoilArray:
        return MRI(self.mask, sets=self.sets)

    def facts(self) -> dict[str, Any]:
        return {"sampled": float((self.mask != 0).float().mean())} | super().facts()

    def oriented_mask(self, like: Tensor) -> Tensor:
        """Return the mask, turned into a column if its lines can only be the rows of ``like``."""
        height, width = like.shape[-2:]
        is_of_rows = self.mask.shape[-2:] == (1, height) and height != width
        return self.mask.mT if is_of_rows else self.mask

    def _estimated_maps(self, y: Tensor) -> Tensor:
        middle = self._middle(y)
        if min(middle.shape[2:]) < calibration.LEAST_CALIBRATION:
            raise ValueError(
                f"Only {middle.shape[2]}×{middle.shape[3]} samples in the middle of k-space are "
                "measured, too few to estimate the coils' maps; give coils= or --coils. If the "
                "zero frequency is off centre, as in partial Fourier, reconstruct_mri centres it."
            )
        return calibration.coil_maps(middle, y.shape[-2:], self.noise_in(y), self.sets)

    def _middle(self, y: Tensor) -> Tensor:
        return calibration.middle_of(y, calibration.calibration_size(self._mask(y)))

    def _mask(self, like: Tensor) -> Tensor:
        mask, (height, width) = self.oriented_mask(like), like.shape[-2:]
        if mask.shape[-2:] in ((1, width), (height, 1)):
            mask = mask.expand(*mask.shape[:-2], height, width)
        return fitted_mask(mask, like)


class _Encoding(ScaledAdjoint):
    """The MRI operator for one solve, with both FFT shifts moved into the maps and the data."""

    def __init__(self, mask: Tensor, maps: Tensor, gain: Tensor) -> None:
        super().__init__()
        self.mask, self.gain = torch.fft.ifftshift(mask, (-2, -1)).to(maps.dtype), gain
        self.maps, self.conjugates = maps, maps.conj().resolve_conj()

    def data(self, y: Tensor) -> Tensor:
        spectrum: Tensor = torch.fft.fft2(centred_fft(y, inverse=True), norm="ortho")
        return spectrum * (self.mask != 0)

    def forward(self, x: Tensor) -> Tensor:
        spectrum: Tensor = torch.fft.fft2(spread_over_coils(x, self.maps), norm="ortho")
        return spectrum * self.mask

    def adjoint(self, y: Tensor) -> Tensor:
        images: Tensor = torch.fft.ifft2(y * self.mask, norm="ortho")
        return summed_over_coils(images, self.conjugates)

    def norm(self, x: Tensor) -> Tensor:
        return self.gain
