"""Makes batches of measurements alone. A batch depends only on its index and the seed."""

from typing import NamedTuple

import torch
from torch import Generator, Tensor
from torch.utils.data import Dataset

from l0torch.operators.base import LinearOperator
from l0torch.operators.identity import Identity
from l0torch.operators.mask import Mask
from l0torch.operators.mri import MRI
from l0torch.sensor.degradation import Degradation
from l0torch.training.degradations import random_flips, random_index, random_item
from l0torch.training.instruments import contrast_for
from l0torch.training.patches import WrappedIdentity, generator_for
from l0torch.training.recordings import Recording, Recordings


class Measurements(NamedTuple):
    """Holds a batch of data that has no clean image."""

    degraded: Tensor
    operator: Degradation
    """The operator, with the noise of each image."""
    contrast: Tensor | None
    """The contrast of the whole images, so that a patch is treated as it is inside its image."""
    seed: int
    """The seed of the loss's own random numbers, so that a validation or a run repeats."""


class Measured(Dataset[Measurements]):
    """Cuts patches from noisy or masked pictures, and gives any other data whole."""

    def __init__(self, recordings: Recordings, side: int, batch_size: int, seed: int) -> None:
        self.recordings, self.side, self.batch_size, self.seed = recordings, side, batch_size, seed

    @torch.no_grad()
    def __getitem__(self, number: int) -> Measurements:
        generator = generator_for(self.seed, number)
        drawn = [self._recording(generator) for _ in range(self.batch_size)]
        first = drawn[0]
        drawn = [each for each in drawn if self._shape(each) == self._shape(first)]
        contrasts = [each.contrast for each in drawn]
        if _is_cut(first.operator):
            data, operator = self._patches(drawn, generator)
            contrasts = [
                contrast_for(each.sensor.noise, each.contrast, each.sensor.mean, patch)
                for each, patch in zip(drawn, data, strict=True)
            ]
        else:
            data, operator = torch.stack([each.data for each in drawn]), self._operator(drawn)
        floors = [each.floor for each in drawn if each.floor is not None]
        degradation = Degradation(
            operator,
            [each.sensor.noise for each in drawn],
            bounds=[each.sensor.bounds for each in drawn],
            floor=torch.cat(floors) if len(floors) == len(drawn) else None,
        )
        seed = int(torch.randint(2**31, (), generator=generator))
        return Measurements(data, degradation, torch.tensor(contrasts), seed)

    def _recording(self, generator: Generator) -> Recording:
        pages = self.recordings[random_index(len(self.recordings), generator)]
        return random_item(pages, generator)

    def _shape(self, recording: Recording) -> tuple[int, ...]:
        """Return the shape that a recording's item has in a batch."""
        channels, *sides = recording.data.shape
        is_cut = _is_cut(recording.operator)
        return (channels, min(self.side, *sides)) if is_cut else (channels, *sides)

    def _patches(
        self, drawn: list[Recording], generator: Generator
    ) -> tuple[Tensor, LinearOperator]:
        """Return a square of each picture. None is resized, which would correlate its noise."""
        side, patches, masks = self._shape(drawn[0])[1], [], []
        for each in drawn:
            top, left = (random_index(n - side + 1, generator) for n in each.data.shape[1:])
            window = ..., slice(top, top + side), slice(left, left + side)
            flips = random_flips(generator)
            patches.append(each.data[window].flip(flips))
            if isinstance(each.operator, Mask):
                mask = each.operator.mask[window].reshape(-1, side, side)
                masks.append(mask.flip(flips))
        operator = Mask(torch.stack(masks), check=False) if masks else WrappedIdentity()
        return torch.stack(patches), operator

    def _operator(self, drawn: list[Recording]) -> LinearOperator:
        scanners = [each.operator for each in drawn if isinstance(each.operator, MRI)]
        if not scanners:
            assert self.recordings.operator is not None
            return self.recordings.operator.for_images([each.place for each in drawn])
        maps = [each.coils for each in scanners if each.coils is not None]
        coils = torch.cat([each.reshape(1, *each.shape[-3:]) for each in maps]) if maps else None
        return MRI(torch.cat([each.mask for each in scanners]), coils)


def _is_cut(operator: LinearOperator) -> bool:
    return isinstance(operator, Identity | Mask)
