"""Parallel-beam computed tomography."""

import math
from collections.abc import Iterator, Sequence
from numbers import Integral
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from l0torch.operators.base import (
    Canvas,
    LinearOperator,
    as_finite_tensor,
    full_precision,
    restore_precision,
)
from l0torch.operators.borders import fast_size
from l0torch.operators.sparse import compressed_rows, sparse_product
from l0torch.size_limits import limits

_CACHED_PIXEL_VIEWS = 50_000_000
"""Up to this many pixels × views the matrix is kept: about 30 bytes each, with its transpose."""
_PIXEL_VIEWS_PER_BLOCK = 2_000_000


def detectors_for(size: int) -> int:
    """Enough to see the corners, and of the size's parity so that rays at 0° meet pixel centres."""
    return size + 2 * math.ceil(size * (math.sqrt(2) - 1) / 2)


class Radon(LinearOperator):
    """Line integrals through a ``size``² image, as ``(..., detectors, angles)``.

    Rays are interpolated linearly between pixels (Joseph's method). Detectors are one pixel
    apart and centred on the image's centre; at 0° they sum the columns, as in scikit-image.

    Args:
        size: The image's side in pixels.
        angles: A count of views spread over 180°, or their angles in degrees.
        detectors: Their number; by default enough to see the image's corners.
    """

    angles: Tensor
    preconditions_exactly = keeps_units = False
    recipe_name, complex_data = "Radon", False

    def __init__(
        self, size: int, angles: int | Sequence[float] | Tensor, detectors: int | None = None
    ) -> None:
        super().__init__()
        if size < 1 or (detectors is not None and detectors < 1):
            raise ValueError(f"size and detectors must be at least 1, not {size} and {detectors}.")
        limits.check_pixels(size * size)
        if isinstance(angles, Integral):
            angles = [180 * view / int(angles) for view in range(int(angles))]
        self.size = size
        self.detectors = detectors or detectors_for(size)
        self.register_buffer("angles", as_finite_tensor(angles, "list of angles").flatten().float())
        self._cache: tuple[Any, list[tuple[Tensor, Tensor]]] | None = None

    def extra_repr(self) -> str:
        return f"size={self.size}, views={len(self.angles)}, detectors={self.detectors}"

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_cache": None}

    def forward(self, x: Tensor) -> Tensor:
        if x.shape[-2:] != (self.size, self.size):
            raise ValueError(
                f"This Radon takes {self.size}×{self.size} images, not {tuple(x.shape)}."
            )
        shape = *x.shape[:-2], len(self.angles), self.detectors
        if x.is_meta:
            return x.new_empty(shape).mT
        pixels = full_precision(x).reshape(-1, self.size**2)
        views = [sparse_product(pixels, *pair) for pair in self._blocks(pixels)]
        return restore_precision(torch.cat(views, 1).reshape(shape).mT, x)

    def adjoint(self, y: Tensor) -> Tensor:
        self._check_sinogram(y)
        shape = *y.shape[:-2], self.size, self.size
        if y.is_meta:
            return y.new_empty(shape)
        rays = full_precision(y).mT.reshape(-1, len(self.angles) * self.detectors)
        image = rays.new_zeros(len(rays), self.size**2)
        for matrix, transpose in self._blocks(rays):
            block, rays = rays[:, : len(matrix)], rays[:, len(matrix) :]
            image = image + sparse_product(block, transpose, matrix)
        return restore_precision(image.reshape(shape), y)

    def filtered_back_projection(self, y: Tensor) -> Tensor:
        """The classical inverse, with the ramp filter; views should cover 180° evenly."""
        return self.adjoint(self._filter_views(y, self._ramp(y))) * (math.pi / len(self.angles))

    def first_guess(self, y: Tensor) -> Tensor:
        return self.filtered_back_projection(y)

    def precondition(self, residual: Tensor, theta: Tensor) -> Tensor:
        # AAᵀ acts on a view about as views / (π·ramp) where views overlap in Fourier space,
        # and as the length of a ray where they do not. The factor keeps AᵀDA below I.
        overlapping = self._view_density() / self._ramp(residual)
        gains = 1.3 * (overlapping + 1.5 * self.size)
        return self._filter_views(residual, 1 / (gains + theta))

    def noise_samples(self, y: Tensor) -> Tensor:
        """Third differences along the detector, which remove a smooth signal."""
        return y.mT.diff(3) / math.sqrt(20) if y.shape[-2] >= 4 else torch.zeros_like(y)

    def canvas(self, y: Tensor) -> Canvas:
        self._check_sinogram(y)
        return Canvas(self, y)

    def _view_density(self) -> Tensor:
        """Views per radian where they are densest."""
        turns = self.angles.deg2rad()
        apart = ((turns[:, None] - turns + math.pi / 2) % math.pi - math.pi / 2).abs()
        reach = max(0.05, 2 * math.pi / len(turns))
        return ((1 - apart / reach).clamp(min=0).sum(1).amax() / reach).clamp(
            min=len(turns) / math.pi
        )

    def _ramp(self, y: Tensor) -> Tensor:
        """|frequency|, from the band-limited kernel, whose mean is right (Kak and Slaney)."""
        length = fast_size(2 * self.detectors)
        lags = torch.arange(length, device=y.device, dtype=full_precision(y).dtype)
        lags = torch.minimum(lags, length - lags)
        kernel = torch.where(lags == 0, 0.25, -(lags % 2) / (math.pi * lags.clamp(min=1)) ** 2)
        ramp: Tensor = torch.fft.rfft(kernel).real[:, None]
        return ramp

    def _filter_views(self, y: Tensor, transfer: Tensor) -> Tensor:
        length = fast_size(2 * self.detectors)
        spectrum = torch.fft.rfft(full_precision(y), length, -2) * transfer
        return restore_precision(torch.fft.irfft(spectrum, length, -2)[..., : self.detectors, :], y)

    def _check_sinogram(self, y: Tensor) -> None:
        if y.shape[-2:] != (self.detectors, len(self.angles)):
            raise ValueError(
                f"This Radon expects {self.detectors} detectors × {len(self.angles)} angles, but "
                f"the sinogram's shape is {tuple(y.shape)}; transpose it, or set detectors=."
            )

    def _blocks(self, like: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """The matrix and its transpose, a few views at a time."""
        degrees = self.angles.detach().to(like.device)
        groups = degrees.split(max(1, _PIXEL_VIEWS_PER_BLOCK // self.size**2))
        blocks = (self._block(group, like.dtype) for group in groups)
        if self.size**2 * len(degrees) > _CACHED_PIXEL_VIEWS:
            return blocks
        # The version tells of a change in place without reading values back from a device.
        version = 0 if self.angles.is_inference() else self.angles._version
        key = self.angles.data_ptr(), version, like.device, like.dtype
        cache = self._cache
        if cache is None or cache[0] != key:
            with torch.inference_mode(False):
                cache = self._cache = key, list(blocks)
        return iter(cache[1])

    def _block(self, degrees: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        turns = degrees.to(dtype).deg2rad()[:, None]
        axis = torch.arange(self.size).to(turns) - (self.size - 1) / 2
        x, y = axis.repeat(self.size), -axis.repeat_interleave(self.size)
        position = (x * turns.cos() + y * turns.sin() + (self.detectors - 1) / 2).T[..., None]
        width = torch.maximum(turns.cos().abs(), turns.sin().abs())
        detector = position.floor() + torch.arange(2).to(turns)
        weight = F.relu(1 - (detector - position).abs() / width) / width
        hit = (weight > 1e-6) & (detector >= 0) & (detector < self.detectors)
        pixels, views, _ = hit.nonzero(as_tuple=True)
        rays, weight = views * self.detectors + detector[hit].long(), weight[hit]
        shape = len(degrees) * self.detectors, self.size**2
        matrix = compressed_rows(rays, pixels, weight, shape)
        return matrix, compressed_rows(pixels, rays, weight, shape[::-1])
