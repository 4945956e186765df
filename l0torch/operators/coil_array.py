"""Defines the base of the MRI operators, which holds the coils' sensitivity maps."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Literal

import torch
from torch import Tensor

from l0torch.batch import of_images, peak, per_image, ratio
from l0torch.operators.base import AsPairs, ComplexDomain, LinearOperator, PaddedDomain
from l0torch.operators.inputs import ArrayLike, as_finite_tensor, hold

Sets = Literal["auto", 1, 2]


class ScaledAdjoint(LinearOperator):
    """An MRI operator whose preconditioner takes AAᵀ to be ‖A‖² on the measured samples."""

    preconditions_exactly = False

    def precondition(self, residual: Tensor, theta: Tensor) -> Tensor:
        weight = 1 / (per_image(self.norm(residual).square(), residual) + theta)
        return residual * weight.to(residual.dtype)

    def first_guess(self, y: Tensor) -> Tensor:
        return self.adjoint(y) / per_image(self.norm(y).square().clamp(min=1e-30), y)


class CoilArray(ScaledAdjoint):
    """Holds the coils' maps. With several sets of them, the unknown has one image for each."""

    coils: Tensor | None
    recipe_name, complex_data, complex_image = "MRI", True, True
    takes_any_shape, keeps_units = True, False

    def __init__(self, coils: Tensor | ArrayLike | None, sets: Sets) -> None:
        super().__init__()
        maps = None if coils is None else as_finite_tensor(coils, "array of coil maps")
        if maps is not None and not 2 <= maps.ndim <= 5:
            raise ValueError(f"Coil maps must be (coils, H, W), not {tuple(maps.shape)}.")
        if isinstance(sets, bool) or sets not in ("auto", 1, 2):
            raise ValueError(f"sets must be 'auto', 1 or 2, not {sets!r}.")
        hold(self, "coils", maps[None] if maps is not None and maps.ndim == 2 else maps)
        self.sets, self._is_single = sets, False

    @property
    def set_count(self) -> int:
        """The number of sets of maps that it holds."""
        return 1 if self.coils is None or self.coils.ndim < 5 else self.coils.shape[1]

    def presented(self, image: Tensor) -> Tensor:
        if self.set_count > 1:  # Parts that fold onto one pixel add in power, as coils do.
            size = torch.linalg.vector_norm(image, dim=1, keepdim=True)
            image = size * torch.where(image[:, :1] == 0, 1, image[:, :1].sgn())
        return image[0, 0] if self._is_single else image

    def accepted(self, image: Tensor) -> Tensor:
        return self._for_each_set(super().accepted(image))

    def facts(self) -> dict[str, Any]:
        sets = {"sets": self.set_count} if self.set_count > 1 else {}
        return {"coils": 1 if self.coils is None else self.coils.shape[-3]} | sets

    def without_maps(self) -> CoilArray:
        """Return the same scanner for another subject, whose maps are still to be estimated."""
        raise NotImplementedError

    def seen_by_coils(self, x: Tensor) -> Tensor:
        """Return each coil's view of the image."""
        x = as_complex(x)
        if self.coils is None:
            return x
        if self.coils.ndim < 5:
            return x * self.maps_for(x)
        seen = spread_over_coils(self._for_each_set(x[(None,) * (4 - x.ndim)]), self.maps_for(x))
        return seen[0] if x.ndim < 4 and len(seen) == 1 else seen

    def combined(self, images: Tensor) -> Tensor:
        """Apply the adjoint of ``seen_by_coils``."""
        if self.coils is None:
            return images
        conjugates = self.maps_for(images).conj()
        if self.coils.ndim < 5:
            return (images * conjugates).sum(-3, keepdim=images.ndim > 3)
        combined = summed_over_coils(images[(None,) * (4 - images.ndim)], conjugates)
        return combined[0] if images.ndim < 4 and len(combined) == 1 else combined

    def coil_gain(self, like: Tensor) -> Tensor:
        """Return an upper bound on the norm of ``seen_by_coils``, for each image or for all."""
        if self.coils is None:
            return torch.ones(1, device=like.device)
        maps = self.coils.to(like.device, as_complex(like[..., :0]).dtype)
        if maps.ndim < 5:
            return peak(torch.linalg.vector_norm(maps, dim=-3).reshape(-1, *maps.shape[-2:]))
        overlaps = (maps[:, :, None] * maps[:, None].conj()).sum(3)
        return peak(overlaps.abs().sum(2)).sqrt()  # By Gershgorin's theorem.

    def maps_for(self, like: Tensor) -> Tensor:
        """Return the maps on the device and in the precision of these images, or ones."""
        dtype = as_complex(like[..., :0]).dtype
        if self.coils is None:
            return torch.ones_like(like[:1], dtype=dtype)
        if self.coils.shape[-2:] != like.shape[-2:]:
            raise ValueError(
                f"The coil maps are {tuple(self.coils.shape)}, unlike {tuple(like.shape)}."
            )
        return self.coils.to(like.device, dtype)

    def maps_of_images(self, indices: Sequence[int]) -> Tensor | None:
        """Return the maps for the images of a batch at these ``indices``."""
        if self.coils is None:
            return None
        return of_images(self.coils, indices, 3 if self.coils.ndim == 5 else 2)

    def against_phase(self, encoding: LinearOperator, data: Tensor, coarse: Tensor) -> PaddedDomain:
        """Return the problem for the image's parts against the phase of ``coarse`` coil images."""
        coarse = summed_over_coils(coarse, self.maps_for(coarse).detach().conj())
        return ComplexDomain(AsPairs(encoding, torch.where(coarse == 0, 1, coarse.sgn())), data)

    def _for_each_set(self, image: Tensor) -> Tensor:
        """Return an image for each set; a single one becomes the first, and the others are 0."""
        if self.set_count == 1 or image.shape[1] > 1:
            return image
        return torch.cat([image, *[torch.zeros_like(image)] * (self.set_count - 1)], 1)


def spread_over_coils(images: Tensor, maps: Tensor) -> Tensor:
    """Multiply a batch of images by maps of one set or of several."""
    return images * maps if maps.ndim < 5 else (images[:, :, None] * maps).sum(1)


def summed_over_coils(images: Tensor, conjugates: Tensor) -> Tensor:
    """Apply the adjoint of ``spread_over_coils``, given the maps' conjugates."""
    if conjugates.ndim < 5:
        return (images * conjugates).sum(1, keepdim=True)
    return (images[:, None] * conjugates).sum(2)


def calibration_data(y: Any) -> Tensor:
    """Return a caller's k-space as a finite tensor without a graph, with each peak at 1."""
    values = y.detach() if isinstance(y, Tensor) else torch.tensor(y.astype(complex))
    values = as_complex(values).nan_to_num(0, 0, 0)
    return ratio(values, per_image(peak(values), values)).to(torch.complex64)


def as_complex(x: Tensor) -> Tensor:
    return x.to(torch.promote_types(x.dtype, torch.complex64))
