"""Magnetic resonance along radial, spiral and other trajectories."""

from __future__ import annotations

import math
from collections.abc import Sequence
from numbers import Integral
from typing import Any

import torch
from torch import Tensor

from l0torch.batch import per_image, real_dtype
from l0torch.operators import coils as calibration
from l0torch.operators.base import LinearOperator, PaddedDomain
from l0torch.operators.coil_array import (
    CoilArray,
    ScaledAdjoint,
    Sets,
    as_complex,
    calibration_data,
)
from l0torch.operators.inputs import ArrayLike, as_finite_tensor, hold
from l0torch.operators.linalg import conjugate_gradients, power_iteration
from l0torch.operators.nufft import sampled_spectrum, spread_samples
from l0torch.size_limits import limits
from l0torch.tracing import can_read, without_graph

_NORM_STEPS, _NORM_MARGIN = 12, 1.02
_CALIBRATION_SIDE, _CALIBRATION_GRID, _CALIBRATION_STEPS = 24, 32, 15
_OUTER_FRACTION, _MOST_REACH = 0.15, 1.25


class NonCartesianMRI(CoilArray):
    """This operator samples a complex image's k-space along any trajectory, through its coils.

        (Ax)[c, m] = Σₙ coils[c, n] · x[n] · exp(−2πi · trajectory[m] · (n − size // 2) / size) / √N

    On whole numbers it equals ``MRI``. Data is complex, and shaped like the trajectory without its
    last axis, with ``(coils,)`` or ``(B, coils)`` before. The image is ``(H, W)``, or
    ``(B, 1, H, W)`` for a batch. Solvers weight each sample by the inverse of the samples' density.

    On a CPU the transform is FINUFFT's, from the extra ``nufft``. Elsewhere, or if the trajectory
    needs a gradient, it is a direct sum.

    Args:
        trajectory: ``(points, 2)`` or ``(shots, points, 2)``, in cycles per field of view, so from
            −size / 2 to size / 2. The first of the two counts down the rows.
        size: The image's side, or its height and width.
        coils: The coils' maps, as for ``MRI``. By default a solver estimates them.
        sets: How many sets of maps to estimate. ``"auto"`` is one here, since gridding would pass
            for folding.

    References:
    A. H. Barnett, J. Magland and L. af Klinteberg, "A parallel nonuniform fast Fourier transform
        library based on an 'exponential of semicircle' kernel", SIAM Journal on Scientific
        Computing 41(5), C479–C504, 2019.
    F. Ong, M. Uecker and M. Lustig, "Accelerating non-Cartesian MRI reconstruction convergence
        using k-space preconditioning", IEEE Transactions on Medical Imaging 39(5), 1646–1654, 2020.

    Example:
        >>> import torch
        >>> import l0torch as l0
        >>> turns, radii = torch.arange(20)[:, None] * torch.pi / 20, torch.arange(-16, 16, 0.5)
        >>> spokes = torch.stack([radii * turns.cos(), radii * turns.sin()], -1)
        >>> scanner = l0.NonCartesianMRI(spokes, 32)
        >>> kspace = scanner(l0.shepp_logan(32))
        >>> kspace.shape, l0.EPIHT(scanner)(kspace).shape
        (torch.Size([20, 64]), torch.Size([32, 32]))
    """

    trajectory: Tensor

    def __init__(
        self,
        trajectory: Tensor | ArrayLike,
        size: int | Sequence[int],
        coils: Tensor | ArrayLike | None = None,
        *,
        sets: Sets = "auto",
    ) -> None:
        super().__init__(coils, sets)
        self.size = _checked_size(size)
        hold(self, "trajectory", _checked_trajectory(trajectory, self.size))
        if self.coils is not None and self.coils.shape[-2:] != self.size:
            raise ValueError(f"The coil maps are {tuple(self.coils.shape)}, unlike {self.size}.")

    @property
    def image_size(self) -> tuple[int, ...]:
        return self.size

    def extra_repr(self) -> str:
        return f"samples={tuple(self.trajectory.shape[:-1])}, size={self.size}"

    def forward(self, x: Tensor) -> Tensor:
        if x.shape[-2:] != self.size:
            raise ValueError(f"This operator takes images of {self.size}, not {tuple(x.shape)}.")
        return self._sampled(self.seen_by_coils(x))

    def adjoint(self, y: Tensor) -> Tensor:
        return self.combined(self._spread(y, self.size))

    def norm(self, x: Tensor) -> Tensor:
        like = x.new_zeros(len(x), self.set_count, *self.size, dtype=as_complex(x[:0]).dtype)
        return power_iteration(lambda v: self.adjoint(self(v)), like, 2 * _NORM_STEPS).sqrt()

    def precondition(self, residual: Tensor, theta: Tensor) -> Tensor:
        gain = per_image(self.coil_gain(residual).square(), residual)
        return residual / (gain * self.density(residual) + theta)

    def first_guess(self, y: Tensor) -> Tensor:
        """Return the gridding reconstruction: the adjoint of the density-compensated data."""
        gain = per_image(self.coil_gain(y).square().clamp(min=1e-30), y)
        return self.adjoint(y / (gain * self._raw_density(y)))

    def density(self, like: Tensor) -> Tensor:
        """Return each sample's density, scaled to bound AAᵀ for one coil with a flat map."""
        density = self._raw_density(like)
        image = density.new_zeros(1, 1, *self.size, dtype=as_complex(like[:0]).dtype)
        excess = power_iteration(
            lambda v: self._spread(self._sampled(v) / density, self.size), image, _NORM_STEPS
        )
        return density * (_NORM_MARGIN * excess.to(density))

    def meet(self, y: Any) -> tuple[LinearOperator, Any]:
        shape = tuple(self.trajectory.shape[:-1])
        before = y.ndim - len(shape)
        if not 0 <= before <= 2 or tuple(y.shape[before:]) != shape or 0 in y.shape:
            raise ValueError(
                f"k-space must be shaped like the trajectory, {shape}, with any coils before; it "
                f"is {tuple(y.shape)}."
            )
        batch, maps = y[(None,) * (2 - before)], self.coils
        if maps is not None and maps.shape[-3] != batch.shape[1]:
            raise ValueError(f"There are {maps.shape[-3]} coil maps, for {batch.shape[1]} coils.")
        if maps is None and batch.shape[1] > 1:
            values = calibration_data(batch)
            middle, noise = self._middle(values), self.noise_in(values)
            maps = calibration.coil_maps(middle, self.size, noise, 2 if self.sets == 2 else 1)
            maps = maps[0] if before == 1 and maps.ndim < 5 else maps
        posed = NonCartesianMRI(self.trajectory, self.size, maps, sets=self.sets)
        posed._is_single = before < 2
        return posed, batch

    def equalised(self, y: Tensor) -> Tensor:
        return y * self._raw_density(y).rsqrt()

    def noise_in(self, y: Tensor) -> Tensor:
        """Return each item's noise, from the samples that lie furthest out."""
        radii = (self._points(y).detach() / y.real.new_tensor(self.size)).norm(dim=1)
        outer = radii.topk(math.ceil(_OUTER_FRACTION * len(radii))).indices
        return calibration.noise_among(y.flatten(2)[..., outer], len(outer))

    def padded_domain(self, y: Tensor) -> PaddedDomain:
        return self._posed(y, is_weighted=False)

    def equilibrated_domain(self, y: Tensor) -> PaddedDomain:
        return self._posed(y, is_weighted=True)

    def for_images(self, indices: Sequence[int]) -> LinearOperator:
        coils = self.maps_of_images(indices)
        if coils is self.coils:
            return self
        return NonCartesianMRI(self.trajectory, self.size, coils, sets=self.sets)

    def of_shots(self, shots: Tensor) -> NonCartesianMRI:
        """Return the same scanner with only the shots that a mask or their indices pick."""
        trajectory = self.trajectory[shots.to(self.trajectory.device)]
        return NonCartesianMRI(trajectory, self.size, self.coils, sets=self.sets)

    def without_maps(self) -> CoilArray:
        return NonCartesianMRI(self.trajectory, self.size, sets=self.sets)

    def facts(self) -> dict[str, Any]:
        sampled = self.trajectory[..., 0].numel() / math.prod(self.size)
        return {"sampled": sampled} | super().facts()

    def _posed(self, y: Tensor, is_weighted: bool) -> PaddedDomain:
        density = self.density(y)
        encoding = _Weighted(self, density) if is_weighted else _Preconditioned(self, density)
        coarse = calibration.coarse_image(self._middle(y.detach()), self.size)
        return self.against_phase(encoding, y * density.rsqrt() if is_weighted else y, coarse)

    def _points(self, like: Tensor) -> Tensor:
        return self.trajectory.flatten(0, -2).to(like.device, real_dtype(as_complex(like).dtype))

    def _sampled(self, images: Tensor) -> Tensor:
        samples = sampled_spectrum(images.reshape(-1, *images.shape[-2:]), self._points(images))
        return samples.reshape(*images.shape[:-2], *self.trajectory.shape[:-1])

    def _spread(self, y: Tensor, size: tuple[int, ...]) -> Tensor:
        shape = self.trajectory.shape[:-1]
        if y.shape[-len(shape) :] != shape:
            raise ValueError(f"k-space is {tuple(y.shape)}, and the trajectory {tuple(shape)}.")
        images = spread_samples(as_complex(y).reshape(-1, shape.numel()), self._points(y), size)
        return images.reshape(*y.shape[: -len(shape)], *size)

    @without_graph
    def _raw_density(self, like: Tensor) -> Tensor:
        """Return Σⱼ |⟨aᵢ, aⱼ⟩|² over the rows of the transform, which is 1 on a Cartesian grid."""
        points, (height, width) = 2 * self._points(like).detach(), self.size
        ones = as_complex(torch.ones_like(points[None, :, 0]))
        rows, columns = (1 - (torch.arange(2 * n).to(points) / n - 1).abs() for n in self.size)
        spread = spread_samples(ones, points, (2 * height, 2 * width)) * rows[:, None] * columns
        density = 4 * sampled_spectrum(spread, points).real
        return density.clamp(min=1).view(self.trajectory.shape[:-1])

    @without_graph
    def _middle(self, y: Tensor) -> Tensor:
        """Return the middle of each coil's Cartesian k-space, fitted to the samples near it."""
        grid = tuple(min(n, _CALIBRATION_GRID) for n in self.size)
        points, weights = self._points(y).detach(), self._raw_density(y).flatten().reciprocal()
        weights = weights * (2 * points.abs() < points.new_tensor(grid)).all(1)
        if can_read(weights):
            near = weights.nonzero()[:, 0]
            if len(near) < calibration.LEAST_CALIBRATION**2 and y.shape[1] > 1:
                raise ValueError(
                    "The trajectory has too few samples near the zero frequency to estimate the "
                    "coils' maps; give coils= or --coils."
                )
            near = near if len(near) else near.new_zeros(1)
            points, weights, y = points[near], weights[near], y.flatten(2)[..., near]

        def normal(images: Tensor) -> Tensor:
            return spread_samples(sampled_spectrum(images, points) * weights, points, grid)

        back = spread_samples(as_complex(y).reshape(-1, len(points)) * weights, points, grid)
        images = conjugate_gradients(lambda v: normal(v) + 1e-3 * v, back, 1e-3, _CALIBRATION_STEPS)
        spectra = calibration.centred_fft(images).unflatten(0, y.shape[:2])
        return calibration.middle_of(spectra, [min(n, _CALIBRATION_SIDE) for n in grid])


class _Preconditioned(ScaledAdjoint):
    """The operator for one solve, with the samples' density at hand."""

    def __init__(self, inner: NonCartesianMRI, density: Tensor) -> None:
        super().__init__()
        self.inner, self.density, self.gain = inner, density, inner.coil_gain(density)

    def forward(self, x: Tensor) -> Tensor:
        return self.inner.forward(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.inner.adjoint(y)

    def norm(self, x: Tensor) -> Tensor:
        return self.inner.norm(x)

    def precondition(self, residual: Tensor, theta: Tensor) -> Tensor:
        return residual / (per_image(self.gain.square(), residual) * self.density + theta)

    def first_guess(self, y: Tensor) -> Tensor:
        return self.inner.first_guess(y)


class _Weighted(ScaledAdjoint):
    """The operator with its rows divided by the root of their density, as well posed as ``MRI``."""

    def __init__(self, inner: NonCartesianMRI, density: Tensor) -> None:
        super().__init__()
        self.inner, self.weights, self.gain = inner, density.rsqrt(), inner.coil_gain(density)

    def forward(self, x: Tensor) -> Tensor:
        return self.inner.forward(x) * self.weights

    def adjoint(self, y: Tensor) -> Tensor:
        return self.inner.adjoint(y * self.weights)

    def norm(self, x: Tensor) -> Tensor:
        return self.gain


def _checked_size(size: Any) -> tuple[int, int]:
    sides = (size, size) if isinstance(size, Integral) else size
    is_pair = isinstance(sides, Sequence) and len(sides) == 2
    if not is_pair or not all(isinstance(n, Integral) and int(n) >= 2 for n in sides):
        raise ValueError(f"size must be a whole number from 2, or two of them, not {size!r}.")
    limits.check_pixels(int(sides[0]) * int(sides[1]))
    return int(sides[0]), int(sides[1])


def _checked_trajectory(trajectory: Any, size: tuple[int, int]) -> Tensor:
    points = as_finite_tensor(trajectory, "trajectory")
    if points.ndim not in (2, 3) or points.shape[-1] != 2 or points.is_complex():
        raise ValueError(
            f"The trajectory must be real, and (points, 2) or (shots, points, 2); it is "
            f"{points.dtype} with shape {tuple(points.shape)}."
        )
    if can_read(points):
        reach = float((2 * points.detach().abs() / points.new_tensor(size)).max())
        if reach > _MOST_REACH or reach * min(size) < min(2 * math.pi + 0.1, min(size) / 4):
            raise ValueError(
                f"The trajectory reaches {float(points.detach().abs().max()):.3g}. Give it in "
                f"cycles per field of view, which for this size go up to {max(size) / 2:g}."
            )
    return points
