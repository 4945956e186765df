"""Makes batches for the user's own problem: simulated by an operator, or cut from paired files."""

from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any

import torch
import torch.nn.functional as F
from torch import Generator, Tensor
from torch.utils.data import Dataset

from l0torch.batch import peak, per_image
from l0torch.estimate.degradation import estimate
from l0torch.estimate.findings import Request
from l0torch.files.folders import images_under
from l0torch.files.formats import suffix_of
from l0torch.files.images import as_float, whole_pictures
from l0torch.operators.base import LinearOperator
from l0torch.sensor.description import Given
from l0torch.training.degradations import log_uniform, random_flips, random_index, random_item
from l0torch.training.patches import Batch, generator_for

_LEAST_NOISE_FRACTION = 0.1


class Simulated(Dataset[Batch]):
    """Simulates batches with an operator and white noise.

    An operator with a fixed image size gets whole images, resized, and any other gets patches.
    """

    def __init__(
        self,
        paths: Sequence[Path],
        side: int,
        batch_size: int,
        operator: LinearOperator,
        highest_noise: float,
        seed: int,
    ) -> None:
        self.paths, self.side, self.batch_size = paths, side, batch_size
        self.operator, self.highest_noise, self.seed = operator, highest_noise, seed

    @torch.no_grad()
    def __getitem__(self, number: int) -> Batch:
        generator = generator_for(self.seed, number)
        pictures, clean, image = self._drawn(generator)
        data = self.operator(image)
        levels = self._noise_levels(data, generator)
        noise = torch.randn(data.shape, dtype=data.dtype, generator=generator)
        data = data + per_image(levels, data) * noise
        contrast = torch.stack([p.std() for p in pictures]) if self._cuts_patches else None
        return Batch(data, clean, self.operator, None, contrast)

    @property
    def _cuts_patches(self) -> bool:
        return self.operator.gives_pictures and self.operator.image_size is None

    def _drawn(self, generator: Generator) -> tuple[list[Tensor], Tensor, Tensor]:
        """Return whole pictures, a part of each, and those parts as the operator takes them."""
        pictures = [self._picture(generator) for _ in range(self.batch_size)]
        has_mixed_channels = len({len(p) for p in pictures}) > 1
        if self.operator.axes == 3 or self.operator.image_size or has_mixed_channels:
            pictures = [picture.mean(0, keepdim=True) for picture in pictures]
        clean = torch.stack([self._part(picture, pictures, generator) for picture in pictures])
        image = _with_phase(clean, generator) if self.operator.complex_image else clean
        return pictures, clean, image

    def _noise_levels(self, data: Tensor, generator: Generator) -> Tensor:
        fractions = [log_uniform(_LEAST_NOISE_FRACTION, 1, generator) for _ in data]
        return self.highest_noise * torch.tensor(fractions) * peak(data)

    def _picture(self, generator: Generator) -> Tensor:
        path = random_item(self.paths, generator)
        pages = _pages(path)
        if self.operator.axes == 2:
            return pages[:, random_index(pages.shape[1], generator)]
        if pages.shape[1] == 1:
            raise ValueError(f"{path} has one page, but a 3-D operator trains on stacks.")
        return pages

    def _part(self, picture: Tensor, pictures: list[Tensor], generator: Generator) -> Tensor:
        size = self.operator.image_size
        if size is not None:
            part = F.interpolate(picture[None], size, mode="bilinear", antialias=True)[0]
        else:
            sides = _common_size(pictures, self.side, self.operator.factor)
            part = picture[_window(picture, sides, generator)]
        return part.flip(random_flips(generator))


class Pairs(Dataset[Batch]):
    """Cuts batches from pairs of degraded and clean files.

    The noise and contrast are estimated on the whole file, as they are at inference.
    """

    def __init__(
        self,
        pairs: Sequence[tuple[Path, Path]],
        side: int,
        batch_size: int,
        operator: LinearOperator,
        seed: int,
    ) -> None:
        self.pairs, self.side, self.batch_size = pairs, side, batch_size
        self.operator, self.seed = operator, seed
        self._estimates: dict[tuple[Path, int], tuple[Any, Tensor]] = {}

    @torch.no_grad()
    def __getitem__(self, number: int) -> Batch:
        generator, operator = generator_for(self.seed, number), self.operator
        source, target = random_item(self.pairs, generator)
        data, clean, page = _pages(source), _pages(target), 0
        if data.shape[:2] != clean.shape[:2]:
            raise ValueError(f"{source} and {target} differ in their pages or channels.")
        if operator.axes == 2:
            page = random_index(data.shape[1], generator)
            data, clean = data[:, page], clean[:, page]
        if operator.image_size is not None or not operator.gives_pictures:
            return Batch(data[None], clean[None], operator, None, None)
        factor = operator.factor
        if [n * factor for n in data.shape[1:]] != list(clean.shape[1:]):
            raise ValueError(f"{source} and {target} do not show the same pixels; align them.")
        size = _common_size([data], self.side // factor, 1)
        windows = [_window(data, size, generator) for _ in range(self.batch_size)]
        fine = [(w[0], *(slice(s.start * factor, s.stop * factor) for s in w[1:])) for w in windows]
        if (source, page) not in self._estimates:
            self._estimates[source, page] = _noise_and_contrast(data, operator)
        patches = torch.stack([data[w] for w in windows]), torch.stack([clean[w] for w in fine])
        return Batch(*patches, operator, *self._estimates[source, page])


def paired(paths: Sequence[Path], clean: Path, degraded: Path) -> list[tuple[Path, Path]]:
    """Pair each clean file with the degraded file of the same relative path, ignoring suffixes."""

    def name(path: Path, folder: Path) -> str:
        return str(path.relative_to(folder))[: -len(suffix_of(path))]

    found = {name(path, degraded): path for path in images_under(degraded)}
    if unpaired := [path for path in paths if name(path, clean) not in found]:
        raise ValueError(f"{unpaired[0]} has no file of its name in {degraded}.")
    return [(found[name(path, clean)], path) for path in paths]


def _noise_and_contrast(data: Tensor, operator: LinearOperator) -> tuple[Any, Tensor]:
    """Estimate the noise and the contrast of a whole degraded image."""
    request = Request(Given().without_guesses(), checks_kernel=False)
    found = estimate(data[None], None, operator, None, None, request)
    return found.noise_model or found.noise, found.contrast


def _pages(path: Path) -> Tensor:
    """Read a file as ``(C, pages, H, W)``."""
    status = path.stat()
    return _cached_pages(path, (status.st_ino, status.st_mtime_ns, status.st_size))


@lru_cache(maxsize=4)
def _cached_pages(path: Path, version: tuple[int, ...]) -> Tensor:
    """Read a file. ``version`` only keys the cache, so that a changed file is read again."""
    pages = [as_float(pixels).float() for pixels in whole_pictures(path)]
    if len({page.shape for page in pages}) > 1:
        raise ValueError(f"The pages of {path} differ in size; save them as separate files.")
    return torch.stack(pages, 1)


def _common_size(pictures: list[Tensor], side: int, factor: int) -> list[int]:
    lengths = zip(*(picture.shape[1:] for picture in pictures), strict=True)
    return [min(side, *each) // factor * factor for each in lengths]


def _window(picture: Tensor, size: list[int], generator: Generator) -> tuple[slice, ...]:
    starts = [
        random_index(n - m + 1, generator) for n, m in zip(picture.shape[1:], size, strict=True)
    ]
    return slice(None), *(slice(start, start + m) for start, m in zip(starts, size, strict=True))


def _with_phase(magnitude: Tensor, generator: Generator) -> Tensor:
    """Give a magnitude image a random smooth phase."""
    coarse = torch.randn(len(magnitude), 1, 3, 3, generator=generator)
    return torch.polar(magnitude, F.interpolate(coarse, magnitude.shape[2:], mode="bicubic"))
