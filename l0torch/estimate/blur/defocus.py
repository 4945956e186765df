"""Estimates the radius of a defocus disk from the rings of zeros in the power spectrum."""

import torch
from torch import Tensor

from l0torch.estimate.blur.gaussian import periodogram
from l0torch.operators import kernels
from l0torch.sensor.noise import Noise

_RADII = 1.3, 16.0
_RADIUS_STEP = 1.025
_LOWEST, _HIGHEST = 0.02, 0.42
_SLOPE, _SLOPE_SPREAD = 2.3, 0.4
_RING_DEPTHS = 0.0005, 0.004
"""Relative powers left at the zeros, into which the window and the tone curve leak power."""
_MISFIT = 0.15


def defocus_of(grey: Tensor, level: float, noise: Noise) -> Tensor:
    """Return the disk kernel that best explains the power spectrum of an image ``(H, W)``.

    The model is a power law times the disk's squared transfer function, plus the noise.
    """
    side = min(128, *grey.shape) // 2 * 2
    power = periodogram(grey[None], side)[0]
    radius = torch.hypot(torch.fft.fftfreq(side)[:, None], torch.fft.rfftfreq(side))
    ring, used = (radius * side).round().long(), (radius > _LOWEST) & (radius < _HIGHEST)
    members = torch.nn.functional.one_hot(ring[used]).float()
    members = members[:, members.any(0)]
    means = members / members.sum(0)
    floor = level**2 * noise.density(side, grey)[0, :, : side // 2 + 1] + 1e-9 * grey.var()
    observed, floor, frequency = (x[used].log() @ means for x in (power + 1e-20, floor, radius))

    radii = torch.arange(*torch.tensor([*_RADII, _RADIUS_STEP]).log().tolist()).exp()
    radii = radii[radii < side / 6]
    turn = 2 * torch.pi * radii[:, None] * radius[used]
    gains = (2 * torch.special.bessel_j1(turn) / turn).square()
    envelope = 1 / (1 + 0.1 * turn**3)
    shapes = torch.cat([(gains + 40 * depth * envelope).log() @ means for depth in _RING_DEPTHS])
    misfit = _misfit(observed, shapes, floor, frequency, members.sum(0))
    return kernels.disk(float(radii[misfit.argmin() % len(radii)]))


def _misfit(
    observed: Tensor, shapes: Tensor, floor: Tensor, frequency: Tensor, counts: Tensor
) -> Tensor:
    """Return each model spectrum's residual, after fitting the power law and the noise floor."""
    precision = counts / (1 + counts * _MISFIT**2)
    shapes = shapes - _SLOPE * (frequency - frequency[0])
    unknowns, prior = torch.zeros(len(shapes), 3), torch.tensor([1e-3, _SLOPE_SPREAD**-2, 4])
    unknowns[:, 0] = (observed - shapes)[:, :3].mean(1)
    for _ in range(8):
        level, tilt, lift = unknowns[..., None].unbind(1)
        signal = shapes + level + tilt * (frequency[0] - frequency)
        error = observed - signal.logaddexp(floor + lift)
        signal_fraction = (signal - floor - lift).sigmoid()
        jacobian = torch.stack(
            [signal_fraction, signal_fraction * (frequency[0] - frequency), 1 - signal_fraction], 1
        )
        curvature = (jacobian * precision) @ jacobian.mT + prior.diag()
        slope = (jacobian @ (precision * error)[..., None])[..., 0] - prior * unknowns
        unknowns = unknowns + torch.linalg.solve(curvature, slope).clamp(-1.5, 1.5)
    return error.square() @ precision + unknowns.square() @ prior
