"""Passes a batch of patches through a random camera, and estimates the noise as at inference.

The patches are laid side by side as one image, since a single one is too small to estimate from.
"""

from collections.abc import Callable
from dataclasses import replace

import torch
import torch.nn.functional as F
from torch import Tensor

from l0torch.estimate.blur.optics import LEAST_MISFIT
from l0torch.estimate.camera.low_light import with_profile
from l0torch.estimate.camera.sensor import CameraEstimate
from l0torch.operators.blur import Blur
from l0torch.sensor.camera import stored
from l0torch.sensor.noise import Noise
from l0torch.sensor.tone_curve import Gamma, to_light, to_values
from l0torch.training.cameras import CameraSampler

_COLOUR_BLOCK = 16
_HIGHEST_ISO = 150


def noisy(clean: Tensor, sampler: CameraSampler) -> tuple[Tensor, Noise]:
    """Return patches with a random camera's noise, and the estimate of that noise."""
    camera = sampler.camera(_HIGHEST_ISO)
    pipelines = (
        sampler.with_processed_noise,
        sampler.with_raw_noise,
        lambda x: camera(x, None, sampler.generator),
    )
    data, estimate = _captured(clean, pipelines[sampler.index(5) // 2], sampler)
    return data, estimate.blocking_noise() if estimate.is_coarse_jpeg else estimate.coloured_noise()


def in_low_light(clean: Tensor, sampler: CameraSampler) -> tuple[Tensor, Tensor, Noise]:
    """Return colour patches with heavy noise, their truth, and the estimate of that noise.

    Their variance is stabilised, as it is before the network sees them.
    """
    data, truth = sampler.in_low_light(torch.cat(list(clean), 2))
    estimate = CameraEstimate(data, None, colour=True)
    noise = with_profile(estimate, estimate.coloured_noise())[1]
    pictures = (noise.stabilised(x) * noise.std if noise.profile else x for x in (data, truth))
    data, truth = (torch.stack(each.chunk(len(clean), 2)) for each in pictures)
    return data, truth, replace(noise, profile=None)


def compressed(clean: Tensor, sampler: CameraSampler) -> tuple[Tensor, Noise]:
    """Return patches after JPEG compression at a random quality, and the estimate of the error."""
    quality = round(sampler.log_uniform(8, 85))
    data, estimate = _captured(clean, lambda picture: stored(picture, quality), sampler)
    return data, estimate.coloured_noise() if estimate.jpeg is None else estimate.blocking_noise()


def blurred(
    clean: Tensor, kernels: Tensor, contrast: Tensor, sampler: CameraSampler
) -> tuple[Tensor, Noise, Tensor]:
    """Return linearised blurred patches, their noise, and the kernels to give the network."""
    gamma: Gamma = "srgb" if sampler.chance(0.7) else 1
    is_wrong = sampler.chance(0.5)
    given = torch.stack([perturbed(k, sampler) for k in kernels]) if is_wrong else kernels

    def recorded(scene: Tensor, kernel: Tensor) -> Tensor:
        light = Blur(kernel, "periodic", check=False)(to_light(scene, gamma))
        return to_values(light.relu(), gamma)

    # The contrast curve and the sharpening would change the truth too.
    camera = replace(sampler.processing_camera(60), gamma=gamma, contrast=0, sharpening=0)
    exact = recorded(clean, kernels)
    pipelines = sampler.with_processed_noise, lambda x: camera(x, None, sampler.generator)
    data, estimate = _captured(exact, pipelines[sampler.chance(0.75)], sampler)
    if gamma != 1:
        first_estimate = Blur.gaussian(sampler.uniform(0.3, 0.9), boundary="periodic")(clean)
        linear = Blur(given, "periodic", check=False)(first_estimate)
        data = data + linear - recorded(first_estimate, given)
    noise = estimate.coloured_noise()
    stated = noise.in_mean_of(clean.shape[1]).std
    misfit = float((recorded(clean, given) - exact).square().mean()) if is_wrong else 0
    wanted = stated**2 + sampler.log_uniform(0.5, 5) * misfit
    wanted *= sampler.log_uniform(1, 4) ** sampler.chance(0.4)
    wanted = max(wanted, float(LEAST_MISFIT * contrast.mean()) ** 2)
    return data, noise.plus_brightness_noise(max(wanted - stated**2, 0)), given


def perturbed(kernel: Tensor, sampler: CameraSampler) -> Tensor:
    """Perturb a kernel as estimation does: rotate, stretch, add noise and drop the faint taps."""
    side = kernel.shape[-1]
    moved = sampler.warped(kernel[0], sampler.log_uniform(0.08, 1)).relu()
    moved = F.pad(moved, [(side - n) // 2 for n in moved.shape[::-1] for _ in range(2)])
    noisy_taps = moved * (sampler.uniform(0, 0.3) * sampler.normal(moved)).exp()
    kept = (noisy_taps - sampler.uniform(0, 0.05) * noisy_taps.max()).relu()
    return (kept / kept.sum())[None]


def _captured(
    patches: Tensor, camera: Callable[[Tensor], Tensor], sampler: CameraSampler
) -> tuple[Tensor, CameraEstimate]:
    """Apply a camera to the patches, shifted at random so that a JPEG's grid can fall anywhere."""
    shift = sampler.index(_COLOUR_BLOCK), sampler.index(_COLOUR_BLOCK)
    picture = camera(torch.cat(list(patches), 2).roll(shift, (1, 2)))
    back = picture.roll([-n for n in shift], (1, 2))
    return torch.stack(back.chunk(len(patches), 2)), CameraEstimate(picture, None, colour=True)
