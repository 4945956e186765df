"""Parallel-beam computed tomography."""

import copy
import math
from collections.abc import Sequence
from numbers import Integral
from typing import Any, Self

import torch
from torch import Tensor

from l0torch.batch import constant, peak, sent
from l0torch.constants import device_constant
from l0torch.operators.base import LinearOperator, PaddedDomain
from l0torch.operators.borders import fast_size
from l0torch.operators.inputs import as_finite_tensor, full_precision, restore_precision
from l0torch.operators.linalg import power_iteration
from l0torch.operators.linear_map import linear_map
from l0torch.operators.rays import Rays, back_project, project
from l0torch.size_limits import limits

Angles = int | Sequence[float] | Tensor | Any

_NEAR, _NORM_STEPS = 0.1, 10
_MOST_COMPARED = 1024
"""From so many views on, their density is measured around only some of them."""
_DIP_PER_PEAK = 0.003
"""How far below its noise a sinogram of attenuation may dip, as a fraction of its peak."""
_VIEWS_THAT_MAY_MEET = 2.5
"""Up to so many views at one angle, as over a whole turn, count in the term for a ray's length."""


def angles_of(angles: Angles, span: float = 180) -> Tensor:
    """Return the angles in degrees, from a list of them or a count of views over a span."""
    if isinstance(angles, Integral):
        angles = [span * view / int(angles) for view in range(int(angles))]
    return as_finite_tensor(angles, "list of angles").flatten().float()


def detectors_for(size: int) -> int:
    """Return the number of detectors that sees the image's corners.

    It has the parity of ``size``, so that rays at 0° meet pixel centres.
    """
    return size + 2 * math.ceil(size * (math.sqrt(2) - 1) / 2)


class Radon(LinearOperator):
    """The Radon transform integrates an image along parallel rays, as a CT scanner does.

        (Ax)[s, θ] = ∫ x along the ray that meets detector s at the angle θ

    Images ``(..., size, size)`` give sinograms ``(..., detectors, angles)``. Rays are interpolated
    linearly between pixels (Joseph's method). Detectors are one pixel apart; at 0° they sum the
    columns, as in scikit-image.

    Args:
        size: The image's side in pixels.
        angles: A count of views spread over 180°, or their angles in degrees.
        detectors: The number of detectors; by default enough to see the image's corners.
        centre: The detector on which the axis of rotation falls, counted from 0 and in fractions;
            by default the middle, ``(detectors − 1) / 2``. ``estimate_centre`` finds it.
        pivot: The row and column of that axis in the image; by default the middle. It is
            ``size // 2`` if ``centre`` is half an even number of detectors, as in scikit-image.

    References:
    P. M. Joseph, "An improved algorithm for reprojecting rays through pixel images", IEEE
        Transactions on Medical Imaging 1(3), 192–196, 1982.

    Example:
        >>> import torch
        >>> import l0torch as l0
        >>> radon = l0.Radon(2, angles=[0], detectors=2)
        >>> radon(torch.tensor([[1.0, 2.0], [3.0, 4.0]])).flatten().round()
        tensor([4., 6.])
    """

    angles: Tensor
    preconditions_exactly = keeps_units = False
    recipe_name, complex_data = "Radon", False
    whole_turn = 180
    """The degrees after which the views repeat."""

    def __init__(
        self,
        size: int,
        angles: Angles,
        detectors: int | None = None,
        centre: float | None = None,
        *,
        pivot: float | None = None,
    ) -> None:
        super().__init__()
        if size < 1 or (detectors is not None and detectors < 1):
            raise ValueError(f"size and detectors must be at least 1, not {size} and {detectors}.")
        limits.check_pixels(size * size)
        self.size = size
        self.detectors = detectors = detectors or detectors_for(size)
        self.centre = (detectors - 1) / 2 if centre is None else float(centre)
        is_like_skimage = detectors % 2 == 0 and abs(self.centre - detectors // 2) < _NEAR
        middle = size // 2 if is_like_skimage else (size - 1) / 2
        self.pivot = middle if pivot is None else float(pivot)
        if not (-0.5 <= self.centre <= detectors - 0.5 and math.isfinite(self.pivot)):
            raise ValueError(
                f"centre must lie on the detector, from 0 to {detectors - 1}, and pivot be finite; "
                f"they are {centre} and {pivot}."
            )
        self.register_buffer("angles", angles_of(angles, self.whole_turn))
        self._gains: Tensor | None = None
        self._rays: Rays | None = None

    @property
    def image_size(self) -> tuple[int, ...]:
        return self.size, self.size

    def extra_repr(self) -> str:
        sizes = f"size={self.size}, views={len(self.angles)}, detectors={self.detectors}"
        return f"{sizes}, centre={self.centre:g}"

    def forward(self, x: Tensor) -> Tensor:
        if x.shape[-2:] != (self.size, self.size):
            raise ValueError(
                f"This {type(self).__name__} takes {self.size}×{self.size} images, "
                f"not {tuple(x.shape)}."
            )
        images = full_precision(x).reshape(-1, self.size, self.size)
        views = linear_map(project, back_project, images, self._rays_for(images))
        return restore_precision(views.reshape(*x.shape[:-2], *views.shape[1:]).mT, x)

    def adjoint(self, y: Tensor) -> Tensor:
        self._check_sinogram(y)
        views = full_precision(y).mT.reshape(-1, len(self.angles), self.detectors)
        images = linear_map(back_project, project, views, self._rays_for(views))
        return restore_precision(images.reshape(*y.shape[:-2], self.size, self.size), y)

    def filtered_back_projection(self, y: Tensor) -> Tensor:
        """Return the classical reconstruction: the back-projection of the ramp-filtered views.

        Args:
            y: A sinogram ``(..., detectors, angles)``, whose views should cover 180° evenly.

        References:
        A. C. Kak and M. Slaney, "Principles of Computerized Tomographic Imaging", chapter 3, 1988.

        Example:
            >>> import l0torch as l0
            >>> radon, phantom = l0.Radon(32, angles=60), l0.shepp_logan(32)
            >>> image = radon.filtered_back_projection(radon(phantom))
            >>> bool((image - phantom).abs().mean() < 0.1)
            True
        """
        self._check_sinogram(y)
        return self.adjoint(self._filter_views(y, self._ramp(y))) * (math.pi / len(self.angles))

    def norm(self, x: Tensor) -> Tensor:
        """Return ‖A‖ by a few power iterations on one image of the batch ``x``.

        The largest singular value stands well apart, and is the same for all images.
        """
        return power_iteration(lambda v: self.adjoint(self(v)), x[:1], _NORM_STEPS).sqrt()

    def first_guess(self, y: Tensor) -> Tensor:
        return self.filtered_back_projection(y)

    def precondition(self, residual: Tensor, theta: Tensor) -> Tensor:
        gains = self._gains_for(residual) if self._gains is None else self._gains
        return self._filter_views(residual, (gains + theta).reciprocal())

    def equalised(self, y: Tensor) -> Tensor:
        return self._filter_views(y, self._ramp(y).sqrt())

    def noise_samples(self, y: Tensor) -> Tensor:
        """Return third differences along the detector, which remove a smooth signal."""
        return y.mT.diff(3) / math.sqrt(20) if y.shape[-2] >= 4 else torch.zeros_like(y)

    def padded_domain(self, y: Tensor) -> PaddedDomain:
        self._check_sinogram(y)
        if torch.compiler.is_compiling():
            return PaddedDomain(self, y)
        posed = copy.copy(self)  # It lives for one solve, so its gains are never stale.
        posed._gains, posed._rays = self._gains_for(y), self._rays_for(full_precision(y))
        return PaddedDomain(posed, y)

    def floor_for(self, y: Tensor, noise: Tensor) -> Tensor:
        """Return 0 as each image's lower bound, or −∞ if its sinogram is clearly negative.

        Attenuation is never negative, but phase contrast is, and shows in the line integrals.
        """
        y = full_precision(y)
        deepest_noise = noise * (1 + math.sqrt(2 * math.log(y[0].numel())))
        is_signed = peak(y.clamp(max=0)) > deepest_noise + _DIP_PER_PEAK * peak(y)
        return torch.zeros_like(noise).masked_fill(is_signed, -math.inf)

    def facts(self) -> dict[str, Any]:
        return {"centre": self.centre}

    def of_views(self, views: Tensor) -> Self:
        """Return the same scanner with only the views that a mask or their indices pick."""
        part = copy.deepcopy(self)
        part.angles, part._gains, part._rays = self.angles[views.to(self.angles.device)], None, None
        return part

    def _rays_for(self, like: Tensor) -> Rays:
        if self._rays is not None and self._rays.geometry.dtype == like.dtype:
            return self._rays
        turns, origin = self._directions(constant(self.angles.detach(), like).deg2rad())
        cos, sin = turns.cos(), turns.sin()
        origin = origin - self.pivot * (cos - sin)
        return Rays(torch.stack([cos, sin, origin], 1), self.size, self.detectors)

    def _directions(self, turns: Tensor) -> tuple[Tensor, Tensor | float]:
        """Return the rays' angles, and each detector's number less its ray's offset."""
        return turns, self.centre

    def _gains_for(self, y: Tensor) -> Tensor:
        # AAᵀ acts on a view about as views / (π·ramp) where views overlap in Fourier space,
        # and as the length of a ray where they do not. The factor keeps AᵀDA below I.
        turns = self.angles.deg2rad()
        some = turns[:: 1 + (len(turns) // _MOST_COMPARED) ** 2, None]
        apart = ((some - turns + math.pi / 2) % math.pi - math.pi / 2).abs()
        meeting = (1 - apart * self.size).clamp(min=0).sum(1).amax().clamp(max=_VIEWS_THAT_MAY_MEET)
        density, length = sent(torch.stack([self._view_density(apart), meeting]), y.device)
        return 1.3 * (density / self._ramp(y) + 1.5 * self.size * length)

    def _view_density(self, apart: Tensor) -> Tensor:
        """Return the views per radian where they are densest, from the angles between them."""
        reach = max(0.05, 2 * math.pi / len(self.angles))
        density = (1 - apart / reach).clamp(min=0).sum(1).amax() / reach
        # Views that crowd within less than that reach overlap at high frequencies too.
        while (reach := reach / 2) > 0.5 / self.size:
            crowd = (1 - apart / reach).clamp(min=0).sum(1).amax() - _VIEWS_THAT_MAY_MEET
            density = density.maximum(crowd / reach)
        return density.clamp(min=len(self.angles) / math.pi)

    @property
    def _fft_length(self) -> int:
        return fast_size(2 * self.detectors)

    def _ramp(self, y: Tensor) -> Tensor:
        return _ramp_filter(full_precision(y[:0]), self._fft_length)

    def _filter_views(self, y: Tensor, transfer: Tensor) -> Tensor:
        length = self._fft_length
        spectrum = torch.fft.rfft(full_precision(y), length, -2) * transfer
        return restore_precision(torch.fft.irfft(spectrum, length, -2)[..., : self.detectors, :], y)

    def _check_sinogram(self, y: Tensor) -> None:
        if y.shape[-2:] != (self.detectors, len(self.angles)):
            raise ValueError(
                f"This {type(self).__name__} expects {self.detectors} detectors × "
                f"{len(self.angles)} angles, but the sinogram's shape is {tuple(y.shape)}; "
                "transpose it, or set detectors=."
            )


@device_constant
def _ramp_filter(length: int) -> Tensor:
    """Return the ramp filter from its band-limited kernel, which gets the mean right."""
    lags = torch.arange(length, dtype=torch.float64)
    lags = torch.minimum(lags, length - lags)
    kernel = torch.where(lags == 0, 0.25, -(lags % 2) / (math.pi * lags.clamp(min=1)) ** 2)
    ramp: Tensor = torch.fft.rfft(kernel).real[:, None].clone()
    return ramp
