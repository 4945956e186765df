"""Batches of degraded patches, made on the fly. A batch depends only on its number and the seed."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Generator, Tensor
from torch.utils.data import Dataset
from torchvision.transforms.v2 import functional as transforms

from l0torch.files.formats import read_pages
from l0torch.files.images import as_float
from l0torch.operators.base import Canvas, LinearOperator
from l0torch.operators.blur import Blur
from l0torch.operators.downsample import Downsample
from l0torch.operators.identity import Identity
from l0torch.operators.kernels import gaussian
from l0torch.operators.mask import Mask
from l0torch.sensor.noise import Noise
from l0torch.training.degradations import log_uniform, random_kernel, random_noise, uniform

TASKS = {"deblur": "Blur", "denoise": "Identity", "inpaint": "Mask", "upscale": "Downsample"}
"""The kind of operator that each task trains."""

_OPEN_SHARE = 0.3


class Batch(NamedTuple):
    degraded: Tensor
    clean: Tensor
    operator: LinearOperator
    noise: Tensor | Noise | None
    """None where the network should estimate it, as it will have to in use."""
    contrast: Tensor | None
    """Of the whole pictures, so that a patch is treated as it would be inside its picture."""


def generator_for(seed: int, number: int) -> Generator:
    return Generator().manual_seed(hash((seed, number)) % 2**32)


class _WrappedIdentity(Identity):
    """Without the margin, which on a small patch would be a third of the work."""

    def canvas(self, y: Tensor) -> Canvas:
        return Canvas(self, y)


class Patches(Dataset[Batch]):
    def __init__(
        self,
        paths: Sequence[Path],
        side: int,
        batch_size: int,
        tasks: Mapping[str, float],
        highest_noise: float,
        seed: int,
    ) -> None:
        self.paths, self.side, self.batch_size = paths, side, batch_size
        self.tasks, self.highest_noise, self.seed = tasks, highest_noise, seed

    def __getitem__(self, number: int) -> Batch:
        generator = generator_for(self.seed, number)
        shares = torch.tensor(list(self.tasks.values()), dtype=torch.float32)
        task = list(self.tasks)[int(torch.multinomial(shares, 1, generator=generator))]
        batch: Batch = getattr(self, f"_{task}")(generator)
        return batch

    def _deblur(self, generator: Generator) -> Batch:
        is_open = uniform(0, 1, generator) < _OPEN_SHARE
        # With open borders the solver's canvas, not the data, should be about a patch across.
        reach = max(2, round(self.side * (uniform(0.08, 0.17, generator) if is_open else 0.2)))
        side = max(self.side, 4 * reach + 1) if is_open else self.side
        clean, contrast = self._crops(side, generator)
        kernels = torch.stack([random_kernel(2 * reach + 1, generator) for _ in clean])[:, None]
        blurred = Blur(kernels, "periodic")(clean)
        if is_open:
            clean, blurred = (x[..., reach:-reach, reach:-reach] for x in (clean, blurred))
        noise = torch.tensor([random_noise(True, self.highest_noise, generator) for _ in clean])
        operator = Blur(kernels, "open" if is_open else "periodic")
        return Batch(_noisy(blurred, noise, generator), clean, operator, noise, contrast)

    def _denoise(self, generator: Generator) -> Batch:
        clean, contrast = self._crops(self.side, generator)
        noise = torch.tensor([random_noise(False, self.highest_noise, generator) for _ in clean])
        # An estimate of the noise also counts the grain that the picture had already.
        stated = torch.hypot(noise, torch.rand(len(noise), generator=generator) ** 2 * 2 / 255)
        return Batch(_noisy(clean, noise, generator), clean, _WrappedIdentity(), stated, contrast)

    def _inpaint(self, generator: Generator) -> Batch:
        clean, contrast = self._crops(max(self.side - 16, 16), generator)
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
        factor = (2, 2, 2, 3, 4)[int(uniform(0, 5, generator))]
        clean, contrast = self._crops(max(self.side - 16, 32) // factor * factor, generator)
        kernel = gaussian(factor * uniform(0.4, 0.8, generator))
        kind = uniform(0, 1, generator)
        operator = Downsample(factor, kernel if kind < 0.3 else None, centred=kind > 0.65)
        return Batch(self._maybe_noisy(operator(clean), generator), clean, operator, None, contrast)

    def _maybe_noisy(self, y: Tensor, generator: Generator) -> Tensor:
        level = (
            log_uniform(0.01, 1, generator) * self.highest_noise * (uniform(0, 1, generator) < 0.6)
        )
        return _noisy(y, torch.tensor([level]), generator)

    def _crops(self, side: int, generator: Generator) -> tuple[Tensor, Tensor]:
        """The first picture decides between grey and colour; a colour one counts as three."""
        pictures = [self._picture(generator)]
        is_colour = len(pictures[0]) == 3
        count = math.ceil(self.batch_size / 3) if is_colour else self.batch_size
        pictures += [self._picture(generator, prefer_colour=is_colour) for _ in range(count - 1)]
        if is_colour:
            pictures = [picture.expand(3, -1, -1) for picture in pictures]
        else:
            pictures = [picture.mean(0, keepdim=True) for picture in pictures]
        contrast = torch.stack([p.var((1, 2), correction=0).mean().sqrt() for p in pictures])
        return torch.stack([_augmented(picture, side, generator) for picture in pictures]), contrast

    def _picture(self, generator: Generator, prefer_colour: bool = False) -> Tensor:
        for _ in range(12 if prefer_colour else 1):
            pages = read_pages(self.paths[int(uniform(0, len(self.paths), generator))])
            picture = as_float(pages[int(uniform(0, len(pages), generator))].pixels).float()
            if len(picture) == 3:
                break
        return picture if len(picture) == 3 else picture[:1]


def _augmented(picture: Tensor, side: int, generator: Generator) -> Tensor:
    """A random square, sometimes enlarged, mirrored, transposed, inverted or recoloured."""
    zoom, flip, turn, transpose, invert = torch.rand(5, generator=generator).tolist()
    span = min(round(side * min(1, 0.7 + zoom)), *picture.shape[1:])
    top, left = (int(uniform(0, n - span + 1, generator)) for n in picture.shape[1:])
    patch = transforms.crop(picture, top, left, span, span)
    patch = transforms.resize(patch, [side, side], transforms.InterpolationMode.BICUBIC)
    patch = transforms.horizontal_flip(patch) if flip < 0.5 else patch
    patch = transforms.vertical_flip(patch) if turn < 0.5 else patch
    patch = transforms.invert(patch) if invert < 0.1 else patch
    patch = transforms.permute_channels(
        patch, torch.randperm(len(patch), generator=generator).tolist()
    )
    return patch.mT if transpose < 0.5 else patch


def _noisy(y: Tensor, noise: Tensor, generator: Generator) -> Tensor:
    return y + noise.view(-1, 1, 1, 1) * torch.randn(y.shape, generator=generator)
