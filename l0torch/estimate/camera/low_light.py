"""Estimates how a camera's heavy noise varies with brightness, and how strongly to remove it."""

from dataclasses import replace

import torch
import torch.nn.functional as F
from torch import Tensor

from l0torch.defaults.mlp import predict
from l0torch.estimate.camera.sensor import CameraEstimate
from l0torch.sensor.noise import Noise
from l0torch.sensor.noise_profile import Profile

_HEAVY = 0.02
"""The deviation, with white at 1, below which texture hides how the noise varies."""
_BLOCK, _KNOTS, _LEAST_BLOCKS, _FLAT = 8, 9, 10, 0.3
_WIDEST_RATIO, _LEAST_RATIO = 2.0, 1.25
STRENGTHS = 0.65, 1.0, 1.6, 2.6, 4.5
"""The strengths at which the MLP predicts the loss in dB against the best."""
_TIE = 0.15
"""Strengths whose losses are within about so many dB of the least are averaged."""


def for_denoising(camera: CameraEstimate, noise: Noise) -> tuple[Noise, float]:
    """Return the noise with its profile, and the strength that suits the picture.

    Under heavy noise, a picture with little detail gains from more smoothing than the default.
    """
    if not (is_heavy(camera, noise) and camera.is_clearly_noisy(noise.std)):
        return noise, 1.0
    camera, noise = with_profile(camera, noise)
    weights = (predict("strength", detail_features(camera)) / -_TIE).softmax(0)
    return noise, float((weights @ torch.tensor(STRENGTHS).log()).exp())


def is_heavy(camera: CameraEstimate, noise: Noise) -> bool:
    """Return True if the noise is a camera's, and strong."""
    is_plain = camera.missing is None and not camera.is_drawing
    return is_plain and noise.spectrum is not None and noise.std > _HEAVY * camera.white


def with_profile(camera: CameraEstimate, noise: Noise) -> tuple[CameraEstimate, Noise]:
    """Return the estimate of the stabilised picture, and the noise with its profile."""
    profile = _profile_of(camera.sample)
    if profile is None:
        return camera, noise
    camera = camera.stabilised(profile)
    profile = [(signal * camera.white, factor) for signal, factor in profile]
    return camera, replace(camera.coloured_noise(), profile=profile)


def detail_features(camera: CameraEstimate) -> Tensor:
    """Return the noise's spectrum, and how far the brightness rises above it at four scales."""
    powers, grey = camera.powers.log(), camera.sample.mean(0, keepdim=True)
    level = powers[0, 1:4].mean()
    features = [level[None], powers[0, ::2] - level, powers[-2:, :6:2].mean(0) - level]
    grey = grey * len(camera.sample) ** 0.5
    for _ in range(4):
        energy = F.avg_pool2d(_fine_detail(grey).square(), 4, ceil_mode=True).flatten()
        ratios = energy / level.exp() + 0.01
        features.append(
            torch.stack([ratios.mean().log(), ratios.log().mean(), ratios.median().log()])
        )
        grey = 2 * F.avg_pool2d(grey, 2)
    return torch.cat([*features, torch.tensor([float(camera.is_colour)])])


def _profile_of(sample: Tensor) -> Profile | None:
    """Return the deviation of the flatter blocks at each brightness, against its mean."""
    means, energies = (
        F.avg_pool2d(each, _BLOCK).flatten() for each in (sample, _fine_detail(sample).square())
    )
    knots = torch.linspace(float(means.min()), float(means.max()), _KNOTS)
    near = (means - knots[:, None]).abs() < knots[1] - knots[0]
    is_used = near.sum(1) >= _LEAST_BLOCKS * len(sample)
    if is_used.sum() < 2:
        return None
    logs = (
        torch.stack([energies[row].quantile(_FLAT) for row in near[is_used]]).add(1e-12).log() / 2
    )
    weights = near[is_used].sum(1) / near[is_used].sum()
    factors = (logs - weights @ logs).exp().clamp(1 / _WIDEST_RATIO, _WIDEST_RATIO)
    if factors.max() < _LEAST_RATIO * factors.min():
        return None
    return list(zip(knots[is_used].tolist(), factors.tolist(), strict=True))


def _fine_detail(planes: Tensor) -> Tensor:
    return planes - F.avg_pool2d(planes, 3, 1, 1, count_include_pad=False)
