"""Estimates a network's error from measurements alone.

Stein's unbiased risk estimate (SURE) gives the error in what was measured. That in the rest is read
off measurements that are held out. In training, the network must also recover a moved copy of its
own result from that copy's measurements, which is equivariant imaging.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Generator, Tensor

from l0torch.batch import per_image
from l0torch.operators.base import LinearOperator
from l0torch.operators.identity import Identity
from l0torch.operators.splitting import split
from l0torch.sensor.degradation import Degradation
from l0torch.training.degradations import random_flips, random_index, uniform
from l0torch.training.measurements import Measurements

STEP = 0.2
"""The finite difference's step, as a fraction of the noise.

A small one seldom crosses a hard threshold, and so sees the jumps there only as rare spikes.
"""
_THETA = 0.01
_LEAST_ERROR_PER_NOISE = 0.01


class Errors(NamedTuple):
    """Holds a restored batch, and estimates of each image's mean squared error."""

    image: Tensor
    measured: Tensor
    """The unbiased estimate of the error in what was measured. By chance it may be negative."""
    unmeasured: Tensor
    """The error on held-out data, or the equivariance error if the operator cannot be split."""
    equivariance: Tensor
    """The error on a moved copy of the result, if it was asked for and is not in the above."""
    noise: Tensor
    """The variance of the noise, on the scale of the others."""

    @property
    def total(self) -> Tensor:
        """The error to validate by. It leaves out equivariance, which favours a smooth result."""
        return self.measured + self.unmeasured

    def psnr(self) -> Tensor:
        """Return the batch's estimated PSNR, for white at 1."""
        least = _LEAST_ERROR_PER_NOISE * self.noise.mean()
        return -10 * self.total.mean().maximum(least).log10()

    def loss(self) -> Tensor:
        """Return the batch's error, scaled so that faint and strong noise count alike.

        The supervised loss does that by a logarithm, which an estimate below 0 does not have.
        """
        scale = (self.noise / 4 + self.unmeasured.relu() + self.equivariance).detach().mean()
        least = torch.finfo(scale.dtype).tiny ** 0.5
        return (self.total + self.equivariance).mean() / scale.clamp(min=least)


def estimated_errors(
    network: Callable[..., Tensor], batch: Measurements, with_equivariance: bool = False
) -> Errors:
    """Restore a batch, and estimate the error without a clean image."""
    y, degradation, generator = batch.degraded, batch.operator, Generator().manual_seed(batch.seed)
    operator, restore = degradation.operator, partial(network, contrast=batch.contrast)
    parts = split(operator, y, generator)
    kept = degradation if parts is None else degradation.replace(operator=parts.kept.operator)
    image, measured, noise = _sure(
        restore, y if parts is None else parts.kept.data, kept, generator
    )
    unmeasured = equivariance = torch.zeros_like(measured)
    if parts is not None:
        held_out, data = parts.held_out
        back = _pseudo_inverse(held_out, image.detach())
        # The held-out noise adds to the misfit, whatever the network does.
        own = back(_noise_for(data, degradation.replace(operator=held_out), generator))
        misfit = back(held_out(image) - data)
        unmeasured = parts.weight * (_mean_product(misfit, misfit) - _mean_product(own, own))
    if not isinstance(operator, Identity) and (with_equivariance or parts is None):
        # With a gradient through the target, the network would learn to make that smooth.
        target = _moved(image.detach(), operator, generator)
        data = operator(target)
        error = restore(data + _noise_for(data, degradation, generator), degradation) - target
        equivariance = _mean_product(error, error)
    if parts is None:
        unmeasured, equivariance = equivariance, unmeasured
    return Errors(image, measured, unmeasured, equivariance, noise)


def _sure(
    restore: Callable[..., Tensor], y: Tensor, degradation: Degradation, generator: Generator
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the result, the estimate of its error in what was measured, and the noise's variance.

    With ω a second draw of the noise, τ the ``STEP``, and x₀ and x₁ the results for y and y + τω,

        ‖Ax₁ − y‖² + 2 ω·A(x₁ − x₀)/τ − ‖ω‖²

    has the mean of ‖A(x₁ − x)‖² for Gaussian noise of any spectrum, even if the network is not
    continuous. For Poisson noise that holds to first order in the gain. Each factor is first
    mapped to the image by a pseudo-inverse, or low frequencies would outweigh the rest in CT.
    """
    operator, probe = degradation.operator, _noise_for(y, degradation, generator)
    image = restore(y, degradation)
    nudged = restore(y + STEP * probe, degradation) if probe.any() else image
    back = _pseudo_inverse(operator, image.detach())
    residual, noise = back(operator(nudged) - y), back(probe)
    response = back(operator(nudged - image)) / STEP
    variance = _mean_product(noise, noise)
    error = _mean_product(residual, residual) + 2 * _mean_product(noise, response) - variance
    return image, error, variance


@torch.no_grad()
def _noise_for(data: Tensor, degradation: Degradation, generator: Generator) -> Tensor:
    """Draw the noise that the instrument would add to this data."""
    models = [each.noise for each in degradation.sensors(len(data), 1.0)]
    if data.is_complex():
        levels = data.real.new_tensor([each.std for each in models])
        parts = torch.randn(*data.shape, 2, generator=generator).to(levels)
        return torch.view_as_complex(parts) * per_image(levels, data) * (data != 0)
    noisy: Tensor = Degradation(noise=models)(data, generator)
    return degradation.operator.measured(noisy - data)


def _pseudo_inverse(operator: LinearOperator, like: Tensor) -> Callable[[Tensor], Tensor]:
    """Return (1 + θ)Aᵀ(AAᵀ + θ‖A‖²)⁻¹, or the operator's approximation of it."""
    theta = _THETA * operator.norm(like).square().clamp(min=1e-12)
    return lambda v: (1 + _THETA) * operator.adjoint(operator.precondition(v, per_image(theta, v)))


def _mean_product(a: Tensor, b: Tensor) -> Tensor:
    return (a.conj() * b).real.flatten(1).mean(1)


def _moved(image: Tensor, operator: LinearOperator, generator: Generator) -> Tensor:
    """Mirror and move images, so that what the operator missed comes to where it measures."""
    image = image.flip(random_flips(generator))
    if not operator.mixes_pixels:
        return image.roll([random_index(n, generator) for n in image.shape[-2:]], (-2, -1))
    # A shift changes only the phase of each frequency, so k-space and CT need a rotation.
    angle = uniform(0, 2 * math.pi, generator)
    if image.is_complex():
        return torch.complex(_rotated(image.real, angle), _rotated(image.imag, angle))
    return _rotated(image, angle)


def _rotated(image: Tensor, angle: float) -> Tensor:
    cosine, sine, aspect = math.cos(angle), math.sin(angle), image.shape[-2] / image.shape[-1]
    matrix = image.new_tensor([[cosine, -sine * aspect, 0], [sine / aspect, cosine, 0]])
    grid = F.affine_grid(matrix.expand(len(image), 2, 3), list(image.shape), align_corners=False)
    return F.grid_sample(image, grid, "bicubic", "reflection", align_corners=False)
