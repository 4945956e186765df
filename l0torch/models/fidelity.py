"""The data term ½‖Au − f‖²_D, with D = (AAᵀ + θI)⁻¹ or D = I.

With open borders, part of f was never measured. It is a variable of the problem, and each
``Fit`` carries the present guess of it.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from l0torch.batch import dot, extrapolate, select, squared_norm
from l0torch.operators.base import Canvas
from l0torch.operators.circulant import Circulant


@dataclass(frozen=True)
class Fit:
    """Au beside f, in whichever domain the data term works in."""

    prediction: Tensor
    target: Tensor

    def extrapolated(self, previous: Fit, weight: Tensor) -> Fit:
        return Fit(extrapolate(self.prediction, previous.prediction, weight), self.target)


class Fidelity:
    """For any operator. ``theta`` has one value per image, shaped to broadcast; None is D = I."""

    def __init__(self, canvas: Canvas, theta: Tensor | None) -> None:
        self.canvas, self.theta = canvas, theta

    def fit(self, image: Tensor, target: Tensor | None = None) -> Fit:
        """Apply A. ``target`` is an earlier fit's; by default it is the canvas's data."""
        return Fit(self._predict(image), self._encode(self.canvas.data) if target is None else target)

    def refilled(self, fit: Fit, where: Tensor | None = None) -> Fit:
        """Take the unmeasured data from the prediction, in the images that ``where`` marks."""
        if self.canvas.observed is None:
            return fit
        filled = torch.lerp(self._decode(fit.prediction), self.canvas.data, self.canvas.observed)
        target = self._encode(filled)
        return Fit(fit.prediction, target if where is None else select(where, target, fit.target))

    def value(self, fit: Fit) -> Tensor:
        residual = fit.prediction - fit.target
        return dot(residual, self._weigh(residual)) / 2

    def gradient(self, fit: Fit) -> Tensor:
        """AᵀD(Au − f)."""
        return self.canvas.operator.adjoint(self._weigh(fit.prediction - fit.target))

    def prox(self, image: Tensor, target: Tensor) -> Tensor:
        """The u that minimises ‖Au − f‖² + θ‖u − image‖²: one unit step down the gradient."""
        return image - self.gradient(self.fit(image, target))

    def _weigh(self, residual: Tensor) -> Tensor:
        if self.theta is None:
            return residual
        return self.canvas.operator.precondition(residual, self.theta)

    def _predict(self, image: Tensor) -> Tensor:
        return self.canvas.operator.forward(image)

    def _encode(self, data: Tensor) -> Tensor:
        return data

    def _decode(self, data: Tensor) -> Tensor:
        return data


class SpectralFidelity(Fidelity):
    """For convolution. Fits stay in the Fourier domain, so an iteration needs one FFT pair."""

    def __init__(self, canvas: Canvas, theta: Tensor | None, blur: Circulant) -> None:
        super().__init__(canvas, theta)
        self.spectrum = blur.spectrum
        self.weights = torch.ones_like(blur.gains) if theta is None else 1 / (blur.gains + theta)
        self.back = torch.complex(blur.spectrum.real * self.weights, -blur.spectrum.imag * self.weights)
        self._parseval: Tensor | None = None

    def value(self, fit: Fit) -> Tensor:
        if self._parseval is None:
            height, width = self.canvas.data.shape[-2:]
            columns = torch.arange(self.weights.shape[-1], device=self.weights.device)
            copies = 2 - (2 * columns % width == 0).to(self.weights.dtype)
            roots = (self.weights * copies / (2 * height * width)).sqrt()
            self._parseval = torch.stack([roots, roots], -1).flatten(-2)
        return squared_norm(torch.view_as_real(fit.prediction - fit.target).flatten(-2) * self._parseval)

    def gradient(self, fit: Fit) -> Tensor:
        return self._decode((fit.prediction - fit.target) * self.back)

    def _predict(self, image: Tensor) -> Tensor:
        return self._encode(image) * self.spectrum

    def _encode(self, data: Tensor) -> Tensor:
        spectrum: Tensor = torch.fft.rfft2(data)
        return spectrum

    def _decode(self, data: Tensor) -> Tensor:
        image: Tensor = torch.fft.irfft2(data, s=self.canvas.data.shape[-2:])
        return image


def fidelity_for(canvas: Canvas, theta: Tensor | None) -> Fidelity:
    if isinstance(canvas.operator, Circulant):
        return SpectralFidelity(canvas, theta, canvas.operator)
    return Fidelity(canvas, theta)
