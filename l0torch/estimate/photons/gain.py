"""Estimates Poisson-Gaussian noise from how the variance grows with the signal."""

import math

import torch
from torch import Tensor

from l0torch.sensor.noise import Noise
from l0torch.sensor.quantisation import BLOCK, blocks_of, cosines

_MOST_BLOCKS, _LEAST_IN_A_BIN = 4200, 24
_BINS, _FEW_BLOCKS = 8, 600
_FLATTEST_FRACTION = 0.5
_LEAST_RATIO, _LEAST_RATIO_OF_COUNTS = 2.5, 1.5
"""The least ratio of the variances in the brightest and the darkest intensity bins."""
_MOST_MISFIT = 0.16
_MOST_TILT = 1.35
"""The largest ratio of mid- to high-frequency power.

Texture also grows with brightness, but has a larger ratio than white noise.
"""
_QUIET = 0.15
"""The fraction of the median variance below which a bin's errors count as absolute."""
_LEAST_BLACK, _LEAST_FLATNESS, _LEAST_EXCESS = 0.5, 0.6, 3.0
"""The fraction of zeros, the whiteness of the finest power, and its excess over the noise found."""


def photon_noise(planes: Tensor) -> Noise | None:
    """Fit Poisson-Gaussian noise to ``(N, H, W)``, whose noise must be white.

    Returns None unless the variance rises steeply and linearly with the signal.
    """
    is_large = planes.numel() > 2 * _FEW_BLOCKS * BLOCK**2
    if is_large and _has_constant_variance(planes):
        return None
    bins = _intensity_bins(planes, _MOST_BLOCKS)
    if bins is None:
        return None
    signal, middle, variance, count = bins
    scale = variance + _QUIET * variance.median()
    if not scale.min() > 0 or (middle / scale).median() > _MOST_TILT:
        return None
    if (step := _photon_step(planes, signal, variance)) is not None:
        return Noise(0, step)
    weights = (1 / (1 + 30 / count)).sqrt() / scale
    terms = torch.stack([torch.ones_like(signal), signal], 1)
    fit = torch.linalg.lstsq(terms * weights[:, None], (variance * weights)[:, None]).solution[:, 0]
    intercept, gain = fit.tolist()
    if not gain > 0 or ((terms @ fit - variance) * weights).std() > _MOST_MISFIT:
        return None
    # One frame cannot tell an offset with read noise from a smaller offset with none.
    noise = Noise(math.sqrt(max(intercept, 0)), gain, offset=max(-intercept / gain, 0))
    is_sparse = float(signal[0] - planes.min()) < 3 * gain and noise.std < gain
    least = _LEAST_RATIO_OF_COUNTS if is_sparse else _LEAST_RATIO
    return noise if variance[-2:].min() > least * variance[0] else None


def noise_on_black(planes: Tensor, level: float) -> Noise | None:
    """Return the photon noise of ``(N, H, W)`` whose background the detector has cut to zero.

    There the flat parts show no noise, so the gain is the power at the highest frequencies over
    the total light. It is None unless that power is white, and far above the ``level`` found.
    """
    is_black = planes.min() == 0 and (planes == 0).float().mean() > _LEAST_BLACK
    if not is_black or min(planes.shape[1:]) < 2 * BLOCK or not planes.max() > 0:
        return None
    mild, steep = (
        float(planes.diff(n, 1).diff(n, 2).square().mean()) / math.comb(2 * n, n) ** 2
        for n in (2, 4)
    )
    gain, typical = steep / float(planes.mean()), float(planes.square().sum() / planes.sum())
    if steep < _LEAST_FLATNESS * mild or gain * typical <= (_LEAST_EXCESS * level) ** 2:
        return None
    return Noise(0, gain)


def _has_constant_variance(planes: Tensor) -> bool:
    """Return True if a small sample shows a wide range of signal but a nearly constant variance."""
    bins = _intensity_bins(planes, _FEW_BLOCKS)
    if bins is None:
        return False
    signal, _, variance, _ = bins
    return bool(signal[-1] > 2 * signal[0].abs() and variance[-2:].min() < 1.25 * variance[0])


def _photon_step(planes: Tensor, signal: Tensor, variance: Tensor) -> float | None:
    """Return the gain of raw counts, which is the step between their values, or None.

    This works even under uniform illumination, where no line can be fitted.
    """
    values = planes.flatten()[:: planes.numel() // 5000 | 1].unique()
    if len(values) < 3 or values[0] < 0:
        return None
    step = float(values.diff().min())
    errors = (variance / (step * signal)).log().abs()
    is_whole = (values / step - (values / step).round()).abs().median() < 0.02
    return step if is_whole and errors.mean() < _MOST_MISFIT / 2 and errors.max() < 0.5 else None


def _intensity_bins(planes: Tensor, most: int) -> Tensor | None:
    """Return statistics of the flatter blocks in each intensity bin, or None if they are too few.

    The rows are their mean, mid-frequency power, high-frequency power and number.
    """
    if min(planes.shape[1:]) < BLOCK:
        return None
    blocks = blocks_of(planes[:, : planes.shape[1] // BLOCK * BLOCK].flatten(0, 1), (0, 0))
    skip = math.ceil(blocks[..., 0, 0].numel() / most)
    blocks = blocks[skip // 2 :: skip | 1].reshape(-1, BLOCK**2)
    lowest, highest = blocks.aminmax(dim=1)
    blocks = blocks[(highest < highest.max()) & (lowest < highest)] if len(blocks) else blocks
    if len(blocks) < _BINS * _LEAST_IN_A_BIN // 2:
        return None
    frequency = (torch.arange(BLOCK)[:, None] + torch.arange(BLOCK)).flatten()
    groups = torch.stack([(frequency - 1) // 3 == 0, (frequency - 4) // 4 == 0, frequency >= 8], 1)
    powers = (blocks @ cosines().T).square() @ (groups / groups.sum(0))
    table = torch.cat([blocks.mean(1, keepdim=True), powers], 1).double()
    bins = list(table[table[:, 0].argsort()].tensor_split(_BINS))
    while len(bins[-1]) >= 2 * _LEAST_IN_A_BIN:  # What is bright may be rare.
        bins += bins.pop().tensor_split(2)
    flat = [each[each[:, 1].argsort()[: round(_FLATTEST_FRACTION * len(each))]] for each in bins]
    signal, _, middle, high = torch.stack([each.mean(0) for each in flat]).T
    return torch.stack([signal, middle, high, signal.new_tensor([len(each) for each in flat])])
