"""Makes batches of degraded patches on the fly. A batch depends only on its index and the seed."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor
from torch.utils.data import Dataset

from l0torch.defaults.white_noise import noise_level
from l0torch.operators.base import LinearOperator, PaddedDomain
from l0torch.operators.blur import Blur
from l0torch.operators.downsample import Downsample
from l0torch.operators.identity import Identity
from l0torch.operators.kernels import gaussian
from l0torch.operators.mask import Mask
from l0torch.sensor.degradation import Degradation
from l0torch.sensor.noise import Noise
from l0torch.training import shots
from l0torch.training.cameras import CameraSampler
from l0torch.training.crops import Crops
from l0torch.training.degradations import (
    log_uniform,
    random_item,
    random_kernel,
    random_noise,
    uniform,
)

TASKS = {
    "deblur": "Blur",
    "denoise": "Identity",
    "inpaint": "Mask",
    "upscale": "Downsample",
    "camera_blur": "Blur",
    "wrong_kernel": "Blur",
    "camera_noise": "Identity",
    "jpeg": "Identity",
    "photons": "Identity",
}
"""The kind of operator that each task trains."""

_OPEN_PROBABILITY, _LOW_LIGHT_PROBABILITY = 0.3, 0.3
_MOST_OVERESTIMATE = 2.5


class Batch(NamedTuple):
    """Holds degraded and clean patches, with what the network is told about them."""

    degraded: Tensor
    clean: Tensor
    operator: LinearOperator | Degradation
    noise: Tensor | Noise | None
    """The noise level or model, or None if the network should estimate it, as at inference."""
    contrast: Tensor | None
    """The contrast of the whole images, so that a patch is treated as it is inside its image."""


def generator_for(seed: int, number: int) -> Generator:
    """Return the generator of one batch, so that it can be made without those before it."""
    return Generator().manual_seed(hash((seed, number)) % 2**32)


class WrappedIdentity(Identity):
    """Acts as the identity without padding, which on a small patch would be a third of the work."""

    def padded_domain(self, y: Tensor) -> PaddedDomain:
        return PaddedDomain(self, y)


class Patches(Dataset[Batch]):
    """Makes each batch for one of ``TASKS``, drawn by weight, with the method ``_<task>``."""

    def __init__(
        self,
        paths: Sequence[Path],
        side: int,
        batch_size: int,
        tasks: Mapping[str, float],
        highest_noise: float,
        seed: int,
    ) -> None:
        self.crops, self.side = Crops(paths, batch_size), side
        self.tasks, self.highest_noise, self.seed = tasks, highest_noise, seed

    def __getitem__(self, number: int) -> Batch:
        generator = generator_for(self.seed, number)
        weights = torch.tensor(list(self.tasks.values()), dtype=torch.float32)
        task = list(self.tasks)[int(torch.multinomial(weights, 1, generator=generator))]
        batch: Batch = getattr(self, f"_{task}")(generator)
        return batch

    def _deblur(self, generator: Generator) -> Batch:
        clean, contrast, blur, inside = self._patches_and_blur(generator, prefer_colour=False)
        blurred = Blur(blur.kernel, "periodic", check=False)(clean)[inside]
        noise = random_noise(True, self.highest_noise, generator) * _spread(len(clean), generator)
        return Batch(_noisy(blurred, noise, generator), clean[inside], blur, noise, contrast)

    def _wrong_kernel(self, generator: Generator) -> Batch:
        """Blur with one kernel, add white noise, and give the network a perturbed kernel.

        The stated noise covers a random multiple of the model error, as an estimate would.
        """
        sampler = CameraSampler(generator)
        clean, contrast, blur, inside = self._patches_and_blur(generator, sampler.chance(0.5))
        given = torch.stack([shots.perturbed(kernel, sampler) for kernel in blur.kernel])
        exact, expected = (Blur(k, "periodic", check=False)(clean) for k in (blur.kernel, given))
        misfit = (exact - expected).square().flatten(1).mean(1).sqrt()
        noise = torch.tensor([sampler.log_uniform(0.5, 5) / 255 for _ in clean])
        stated = torch.hypot(
            noise, misfit * torch.tensor([sampler.log_uniform(0.5, 3) for _ in clean])
        )
        noisy, operator = _noisy(exact, noise, generator), Blur(given, blur.boundary, check=False)
        return Batch(noisy[inside], clean[inside], operator, stated, contrast)

    def _camera_blur(self, generator: Generator) -> Batch:
        sampler = CameraSampler(generator)
        clean, contrast, blur, inside = self._patches_and_blur(generator, sampler.chance(0.5))
        data, noise, given = shots.blurred(clean.clamp(0, 1), blur.kernel, contrast, sampler)
        return Batch(
            data[inside], clean[inside], Blur(given, blur.boundary, check=False), noise, contrast
        )

    def _patches_and_blur(
        self, generator: Generator, prefer_colour: bool
    ) -> tuple[Tensor, Tensor, Blur, Any]:
        """Return sharp patches, their contrast, their blur, and the observed part's index."""
        is_open = uniform(0, 1, generator) < _OPEN_PROBABILITY
        # With open borders the padded domain, not the data, should be about a patch across.
        reach = max(2, round(self.side * (uniform(0.08, 0.17, generator) if is_open else 0.2)))
        side = max(self.side, 4 * reach + 1) if is_open else self.side
        clean, contrast = self.crops(side, generator, prefer_colour)
        kernels = torch.stack([random_kernel(2 * reach + 1, generator) for _ in clean])[:, None]
        inside = slice(reach, -reach) if is_open else slice(None)
        blur = Blur(kernels, "open" if is_open else "periodic", check=False)
        return clean, contrast, blur, (..., inside, inside)

    def _camera_noise(self, generator: Generator) -> Batch:
        sampler = CameraSampler(generator)
        # Enlarge, since a high-resolution sensor's image is blurrier than the training set.
        clean, contrast = self.crops(
            self.side, generator, sampler.chance(0.8), sampler.log_uniform(0.7, 2.2)
        )
        exposure = sampler.uniform(0.4, 1) if sampler.chance(0.3) else 1
        clean = exposure * clean.clamp(0, 1)
        if clean.shape[1] == 3 and sampler.chance(_LOW_LIGHT_PROBABILITY):
            data, clean, noise = shots.in_low_light(clean, sampler)
            return Batch(data, clean, WrappedIdentity(), noise, data.std().expand_as(contrast))
        data, noise = shots.noisy(clean, sampler)
        return Batch(data, clean, WrappedIdentity(), noise, exposure * contrast)

    def _jpeg(self, generator: Generator) -> Batch:
        sampler = CameraSampler(generator)
        clean, contrast = self.crops(self.side, generator, zoom=sampler.log_uniform(0.7, 1.1))
        data, noise = shots.compressed(clean := clean.clamp(0, 1), sampler)
        return Batch(data, clean, WrappedIdentity(), noise, contrast)

    def _photons(self, generator: Generator) -> Batch:
        """Draw Poisson data and stabilise its variance, as is done before the network sees it."""
        clean, _ = self.crops(self.side, generator, zoom=log_uniform(0.8, 3, generator))
        darkness, peak = uniform(1.5, 4, generator), log_uniform(5, 500, generator)
        sky = min(uniform(-2, 1.3, generator), 1)  # Above 0 it drowns the scene, and at 1 wholly.
        light = clean.mean(1, keepdim=True).relu() ** darkness
        light = peak * light.lerp(torch.full_like(light, 0.3), max(sky, 0))
        data, clean = map(Noise(gain=1).stabilised, (torch.poisson(light, generator), light))
        unit = 2 * math.sqrt(peak)
        return Batch(data / unit, clean / unit, WrappedIdentity(), torch.tensor([1 / unit]), None)

    def _denoise(self, generator: Generator) -> Batch:
        clean, contrast = self.crops(self.side, generator)
        noise = random_noise(False, self.highest_noise, generator) * _spread(len(clean), generator)
        noisy = _noisy(clean, noise, generator)
        # An estimate also counts grain and fine texture, and a patch's more than a picture's.
        estimate = noise_level(noisy, Identity()).clamp(noise, _MOST_OVERESTIMATE * noise)
        weight = torch.rand(len(noise), generator=generator)
        stated = noise ** (1 - weight) * estimate**weight
        return Batch(noisy, clean, WrappedIdentity(), stated, torch.hypot(contrast, noise))

    def _inpaint(self, generator: Generator) -> Batch:
        clean, contrast = self.crops(max(self.side - 16, 16), generator)
        field = torch.randn(clean[:, :1].shape, generator=generator)
        if uniform(0, 1, generator) < 0.3:
            field = Blur(gaussian(uniform(1, 2, generator)))(field)
            known = field < field.std()
        else:
            known = field < field.quantile(uniform(0.2, 0.8, generator))
        return Batch(
            self._maybe_noisy(clean, generator) * known, clean, Mask(known), None, contrast
        )

    def _upscale(self, generator: Generator) -> Batch:
        factor = random_item((2, 2, 2, 3, 4), generator)
        clean, contrast = self.crops(max(self.side - 16, 32) // factor * factor, generator)
        kernel = gaussian(factor * uniform(0.4, 0.8, generator))
        kind = uniform(0, 1, generator)
        operator = Downsample(factor, kernel if kind < 0.3 else None, centred=kind > 0.65)
        return Batch(self._maybe_noisy(operator(clean), generator), clean, operator, None, contrast)

    def _maybe_noisy(self, y: Tensor, generator: Generator) -> Tensor:
        level = (
            log_uniform(0.01, 1, generator) * self.highest_noise * (uniform(0, 1, generator) < 0.6)
        )
        return _noisy(y, torch.tensor([level]), generator)


def _spread(count: int, generator: Generator) -> Tensor:
    """Draw factors that vary the noise level within a batch.

    Their range is narrow, since the loss compares each patch's error with the batch's.
    """
    return 1 - 0.3 * torch.rand(count, generator=generator)


def _noisy(y: Tensor, noise: Tensor, generator: Generator) -> Tensor:
    return y + noise.view(-1, 1, 1, 1) * torch.randn(y.shape, generator=generator)
