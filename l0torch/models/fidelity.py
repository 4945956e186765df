"""The data term ½‖Au − f‖²_D, with D = (AAᵀ + θI)⁻¹ or D = I.

With open borders, part of f was never measured. It is a variable of the problem, and each
``Fit`` carries the present guess of it.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from l0torch.batch import dot, extrapolate, last_axes, select, squared_norm
from l0torch.constants import device_constant
from l0torch.operators.base import PaddedDomain
from l0torch.operators.circulant import Circulant


@dataclass(frozen=True)
class Fit:
    """An image and the data, as the data term holds them: as pixels, or as spectra."""

    mapped: Tensor
    """Linear in the image, so that it extrapolates with it: Au, or for a convolution û."""
    target: Tensor
    """The data f, with the present guess of its unmeasured part."""

    def extrapolated(self, previous: Fit, weight: Tensor) -> Fit:
        return Fit(extrapolate(self.mapped, previous.mapped, weight), self.target)


class Fidelity:
    """The data term of any operator. ``theta`` broadcasts against the batch; None means D = I."""

    def __init__(self, domain: PaddedDomain, theta: Tensor | None) -> None:
        self.domain, self.theta = domain, theta

    def fit(self, image: Tensor, target: Tensor | None = None) -> Fit:
        """Map an image. ``target`` is an earlier fit's, and by default the data itself."""
        return Fit(self._map(image), self.encode(self.domain.data) if target is None else target)

    def with_updated_boundary(self, fit: Fit, where: Tensor | None = None) -> Fit:
        """Move the unmeasured data towards Au, in the images that ``where`` marks."""
        observed, step = self.domain.observed, self.domain.boundary_step
        if observed is None or step is None:
            return fit
        step = 1 - observed if self.theta is None else step  # For D = I, Au is the exact minimiser.
        target = self._updated_boundary(fit, step)
        return Fit(fit.mapped, target if where is None else select(where, target, fit.target))

    def boundary_of(self, fit: Fit) -> tuple[Tensor, ...]:
        """Return how far the unmeasured data has moved from its first guess, if there is any."""
        observed = self.domain.observed
        if observed is None:
            return ()
        return ((self._decode(fit.target) - self.domain.data) * (1 - observed),)

    def fit_with(self, image: Tensor, boundary: Sequence[Tensor]) -> Fit:
        """Map an image, and update the boundary from a value of ``boundary_of``.

        The measured data comes from the model, so that the result can be differentiated in it.
        """
        if not boundary:
            return self.fit(image)
        assert self.domain.observed is not None
        data = self.domain.data + boundary[0] * (1 - self.domain.observed)
        return self.with_updated_boundary(self.fit(image, self.encode(data)))

    def value(self, fit: Fit) -> Tensor:
        residual = self._residual(fit)
        return dot(residual, self._weigh(residual)) / 2

    def residual(self, fit: Fit) -> Tensor:
        """Return f − Au, shaped like the padded data."""
        return self._decode(self._residual(fit))

    def gradient(self, fit: Fit) -> Tensor:
        """Return AᵀD(Au − f)."""
        return self.domain.operator.adjoint(-self._weigh(self._residual(fit)))

    def descend(self, fit: Fit, image: Tensor, previous: Tensor, weight: Tensor) -> Tensor:
        """Take a unit gradient step from v = image + weight·(image − previous), whose fit this is.

        The result minimises ‖Au − f‖² + θ‖u − v‖².
        """
        return extrapolate(image, previous, weight) - self.gradient(fit)

    def _updated_boundary(self, fit: Fit, step: Tensor) -> Tensor:
        return fit.target - self.encode(step * self._decode(self._residual(fit)))

    def _residual(self, fit: Fit) -> Tensor:
        """Return f − Au, as the data term holds it."""
        return fit.target - fit.mapped

    def _weigh(self, residual: Tensor) -> Tensor:
        if self.theta is None:
            return residual
        return self.domain.operator.precondition(residual, self.theta)

    def _map(self, image: Tensor) -> Tensor:
        return self.domain.operator.forward(image)

    def encode(self, data: Tensor) -> Tensor:
        """Convert padded data to the form in which a ``Fit`` holds it."""
        return data

    def _decode(self, data: Tensor) -> Tensor:
        return data


class SpectralFidelity(Fidelity):
    """The data term of a convolution, held as spectra so that an iteration needs one FFT pair."""

    def __init__(self, domain: PaddedDomain, theta: Tensor | None, blur: Circulant) -> None:
        super().__init__(domain, theta)
        self.spectrum = blur.spectrum
        weights = torch.ones_like(blur.gains) if theta is None else (blur.gains + theta) ** -1
        self.back = blur.conjugate * weights
        self.size, self.axes = domain.data.shape[-blur.axes :], last_axes(blur.axes)
        self.weights, self.margins = weights, None if theta is None else domain.margins
        self.parseval: Tensor | None = None  # A warm start never asks for the value.

    def value(self, fit: Fit) -> Tensor:
        if self.parseval is None:
            weights = self.weights.detach() * _parseval(self.weights, tuple(self.size))
            self.parseval = weights.sqrt().to(self.back.dtype)
        return squared_norm(self._residual(fit) * self.parseval)

    def gradient(self, fit: Fit) -> Tensor:
        return -self._decode(self._residual(fit) * self.back)

    def descend(self, fit: Fit, image: Tensor, previous: Tensor, weight: Tensor) -> Tensor:
        return self._decode(torch.addcmul(fit.mapped, self._residual(fit), self.back))

    def _updated_boundary(self, fit: Fit, step: Tensor) -> Tensor:
        if self.margins is None:
            return super()._updated_boundary(fit, step)
        return self.margins.taken_from(fit.target, self._residual(fit))

    def _residual(self, fit: Fit) -> Tensor:
        return torch.addcmul(fit.target, fit.mapped, self.spectrum, value=-1)

    def _map(self, image: Tensor) -> Tensor:
        return self.encode(image)

    def encode(self, data: Tensor) -> Tensor:
        spectrum: Tensor = torch.fft.rfftn(data, dim=self.axes)
        return spectrum

    def _decode(self, data: Tensor) -> Tensor:
        image: Tensor = torch.fft.irfftn(data, self.size, self.axes)
        return image


@device_constant
def _parseval(size: tuple[int, ...]) -> Tensor:
    """Return each column's weight in half the squared norm. A real FFT leaves out their twins."""
    copies = 2 - (2 * torch.arange(size[-1] // 2 + 1) % size[-1] == 0).double()
    return copies / (2 * math.prod(size))


def fidelity_for(domain: PaddedDomain, theta: Tensor | None) -> Fidelity:
    """Return the data term of a domain, held as spectra if its operator is a convolution."""
    if isinstance(domain.operator, Circulant):
        return SpectralFidelity(domain, theta, domain.operator)
    return Fidelity(domain, theta)
