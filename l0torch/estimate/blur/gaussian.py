"""Estimates a Gaussian blur from the decay of an image's power spectrum.

A sharp photograph's spectrum is close to a power law in every direction. The model

    P(ω) = C(direction)·|ω|⁻ᵃ·exp(−4π² ωᵀΣω) + σ²

is fitted to the mean logarithm of the periodogram in polar bins, which is robust to the spectral
peaks of periodic texture.
"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from l0torch.batch import ratio
from l0torch.operators.blur import Blur
from l0torch.operators.kernels import gaussian_from_covariance
from l0torch.sensor.noise import Noise

KERNEL_SIDE = 33
"""The side of every estimated kernel. It is fixed so that no result depends on the batch."""

_WINDOW, _MOST_WINDOWS = 128, 6
_SECTORS, _RINGS, _LOWEST, _HIGHEST = 8, 32, 0.02, 0.5
_HIGHEST_FROM_A_CAMERA = 0.3
"""The highest frequency fitted under correlated noise, in cycles per pixel.

Above it, demosaicing and JPEG artefacts would be mistaken for detail.
"""

# Fitted on training photographs.
_SLOPE, _SLOPE_SPREAD = 2.3, 0.5
_MISFIT = 0.15
_ROUNDNESS = 0.1
_NATIVE_VARIANCE = 0.15
_VARIANCE_SHRINKAGE = 0.93  # Too wide a kernel rings; too narrow a one only leaves some blur.
_SHARP_BELOW, _BLURRED_ABOVE = 0.7, 0.85


@torch.no_grad()
def gaussian_blur_of(y: Tensor, noise: Tensor, model: Noise | None = None) -> Blur:
    """Estimate a Gaussian kernel for each image of a batch, or an impulse where it looks sharp.

    ``model`` gives the spectrum of the noise in the mean of the channels, if it is not white.
    """
    rows, columns = (min(KERNEL_SIDE, n - 1 + n % 2) for n in y.shape[-2:])
    kernels = gaussian_from_covariance(blur_covariance(y, noise, model), (rows, columns))
    return Blur(kernels[0] if y.shape[0] == 1 else kernels[:, None], check=False)


def blur_covariance(y: Tensor, noise: Tensor, model: Noise | None) -> Tensor:
    """Return Σ for each image, in (row, column) order, less the blur of a sharp photograph."""
    eye = torch.eye(2, dtype=y.dtype, device=y.device)
    if min(y.shape[-2:]) < 24:
        return 1e-3 * eye.expand(y.shape[0], 2, 2)
    mean, stretch, shear = _fit(y.mean(1), noise / math.sqrt(y.shape[1]), model).unbind(1)
    spread = (stretch.square() + shear.square()).sqrt()
    # Sharp images are anisotropic too, so a slightly elliptical blur is taken as circular.
    kept = (1 - ratio(0.2 * mean, spread).square()).clamp(0, 1)
    ellipse = torch.stack([stretch, shear, shear, -stretch], 1).view(-1, 2, 2) * kept[:, None, None]
    variances, axes = torch.linalg.eigh(mean[:, None, None] * eye + ellipse)
    widest = variances[:, 1:].clamp(min=0).sqrt()
    trust = ((widest - _SHARP_BELOW) / (_BLURRED_ABOVE - _SHARP_BELOW)).clamp(0, 1)
    variances = (_VARIANCE_SHRINKAGE * trust * (variances - _NATIVE_VARIANCE)).clamp(
        1e-3, (KERNEL_SIDE / 5) ** 2
    )
    covariance: Tensor = axes * variances[:, None] @ axes.mT
    return covariance


def periodogram(grey: Tensor, window: int = _WINDOW) -> Tensor:
    """Return Welch's periodogram, scaled so that white noise gives σ²."""
    windows = grey
    for axis in (1, 2):
        side = min(window, grey.shape[axis])
        room = grey.shape[axis] - side
        count = min(_MOST_WINDOWS, math.ceil(2 * room / side) + 1)
        windows = windows.unfold(axis, side, max(1, room // max(1, count - 1)))
    windows = windows.flatten(1, 2)
    rows, columns = (torch.hann_window(n).to(grey) for n in windows.shape[-2:])
    taper = rows[:, None] * columns
    windows = windows - windows.mean((-2, -1), keepdim=True)
    for axis in (-2, -1):  # A slope would leak into the lowest frequencies.
        ramp = F.normalize(torch.linspace(-1, 1, windows.shape[axis]).to(grey), dim=0)
        ramp = ramp.view(-1, *[1] * (-1 - axis))
        slope = (ramp * windows).sum(axis, keepdim=True).mean(-3 - axis, keepdim=True)
        windows = windows - ramp * slope
    windows = windows * taper / taper.norm()
    return torch.view_as_real(torch.fft.rfft2(windows)).square().mean(1).sum(-1)


def _binned(grey: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return each polar bin's mean log power, its count, and its row of the design matrix."""
    power = periodogram(grey)
    fy = torch.fft.fftfreq(power.shape[-2]).to(grey)[:, None].expand(power.shape[-2:]).flatten()
    fx = torch.fft.rfftfreq(min(_WINDOW, grey.shape[-1])).to(grey).repeat(power.shape[-2])
    radius = torch.hypot(fy, fx).clamp(min=1e-6)
    ring = (radius.sqrt() - _LOWEST**0.5) / (_HIGHEST**0.5 - _LOWEST**0.5) * _RINGS
    sector = (torch.atan2(fy, fx) / math.pi * _SECTORS).round().long() % _SECTORS
    bins = ring.long().clamp(0, _RINGS - 1) * _SECTORS + sector
    inside = ((ring >= 0) & (ring < _RINGS)).to(grey.dtype)[:, None]
    quadratics = -4 * math.pi**2 * torch.stack([fy**2 + fx**2, fy**2 - fx**2, 2 * fy * fx], 1)
    directions = F.one_hot(sector, _SECTORS).to(grey.dtype)
    columns = [
        inside,
        quadratics,
        -radius.log()[:, None],
        directions,
        (power.flatten(1).T + 1e-20).log(),
    ]
    values = torch.cat(columns, 1) * inside
    sums = values.new_zeros(_RINGS * _SECTORS, values.shape[1]).index_add(0, bins, values)
    means = ratio(sums[:, 1:], sums[:, :1])
    return means[:, 4 + _SECTORS :].T, sums[:, 0], means[:, : 4 + _SECTORS]


def _fit(grey: Tensor, noise: Tensor, model: Noise | None) -> Tensor:
    """Fit Σ by damped Gauss-Newton steps, and return its mean variance, stretch and shear."""
    log_power, counts, terms = _binned(grey)
    variance = noise.square()[:, None]
    if model is not None:
        frequency = (-terms[:, 3]).exp()
        variance = variance * model.density_at(frequency)[0]
        counts = counts * (frequency < _HIGHEST_FROM_A_CAMERA)
    floor = (variance + 1e-9 * grey.var((1, 2))[:, None] + 1e-20).log()
    precision = counts / (1 + counts * _MISFIT**2)
    # The unknowns: Σ's three, the slope a, and log C in each direction.
    start = torch.tensor([1.0, 0.0, 0.0, _SLOPE] + [0.0] * _SECTORS).to(grey)
    ring = torch.arange(len(counts), device=grey.device) // _SECTORS
    low = precision * (ring < 7)
    level = ((log_power - terms @ start) * low).sum(1, keepdim=True) / low.sum()
    unknowns = start + F.pad(level.expand(-1, _SECTORS), (4, 0))
    for _ in range(12):
        signal = unknowns @ terms.T
        misfit = log_power - torch.logaddexp(signal, floor)
        jacobian = torch.sigmoid(signal - floor)[..., None] * terms
        weighted = jacobian * (precision / (1 + precision * misfit.square() / 4))[..., None]
        roundness = (_ROUNDNESS * (unknowns[:, :1].abs() + 1)).pow(-2).expand(-1, 2)
        prior = F.pad(F.pad(roundness, (0, 1), value=_SLOPE_SPREAD**-2), (1, _SECTORS))
        slope = (weighted.mT @ misfit[..., None])[..., 0] - prior * (unknowns - start)
        curvature = weighted.mT @ jacobian + torch.diag_embed(prior + 0.1)
        unknowns = unknowns + torch.linalg.solve_ex(curvature, slope)[0]
    # A featureless picture says nothing about its blur, and is taken to have none.
    middle = precision * ((ring >= 5) & (ring < 9))
    detail = (log_power * middle).sum(1) / middle.sum()
    has_detail = detail > (1.5 * noise.square() + 1e-3 * grey.var((1, 2)) + 1e-18).log()
    return unknowns[:, :3] * has_detail[:, None]
