"""Draws random, augmented square crops from a list of image files."""

import math
from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Generator, Tensor
from torchvision.transforms.v2 import functional as transforms

from l0torch.files.images import as_float, whole_pictures
from l0torch.files.page import Pixels
from l0torch.training.degradations import random_index, random_item

CACHE_BYTES = 500_000_000
_TRIES_FOR_COLOUR = 12
_CONTRAST_SAMPLES = 128


class Crops:
    """Draws batches of crops. Files are read when first drawn, and cached while there is room."""

    def __init__(self, paths: Sequence[Path], batch_size: int) -> None:
        self.paths, self.batch_size = paths, batch_size
        self._cache: dict[Path, list[Pixels]] = {}
        self._room = CACHE_BYTES

    def __call__(
        self, side: int, generator: Generator, prefer_colour: bool = False, zoom: float = 1
    ) -> tuple[Tensor, Tensor]:
        """Return a batch of crops, and the contrast of the whole images that they come from.

        The first image decides between grey and colour. A colour batch has a third as many crops.
        """
        pictures = [self._picture(generator, prefer_colour)]
        is_colour = _is_colour(pictures[0])
        count = math.ceil(self.batch_size / 3) if is_colour else self.batch_size
        pictures += [self._picture(generator, is_colour) for _ in range(count - 1)]
        samples = (p[:: 1 + len(p) // _CONTRAST_SAMPLES, ::2] for p in pictures)
        contrast = [_planes(s, is_colour).var((1, 2), correction=0).mean().sqrt() for s in samples]
        patches = [_augmented(picture, is_colour, side, zoom, generator) for picture in pictures]
        return torch.stack(patches), torch.stack(contrast)

    def _picture(self, generator: Generator, prefer_colour: bool) -> Pixels:
        for _ in range(_TRIES_FOR_COLOUR if prefer_colour else 1):
            picture = random_item(self._pages(random_item(self.paths, generator)), generator)
            if _is_colour(picture):
                break
        return picture

    def _pages(self, path: Path) -> list[Pixels]:
        if path in self._cache:
            return self._cache[path]
        pages = whole_pictures(path)
        if (size := sum(each.nbytes for each in pages)) <= self._room:
            self._cache[path], self._room = pages, self._room - size
        return pages


def _is_colour(picture: Pixels) -> bool:
    return picture.shape[2:] == (3,)


def _planes(pixels: Pixels, is_colour: bool) -> Tensor:
    planes = as_float(pixels).float()
    planes = planes if len(planes) == 3 else planes[:1]
    return planes.expand(3, -1, -1) if is_colour else planes.mean(0, keepdim=True)


def _augmented(
    picture: Pixels, is_colour: bool, side: int, zoom: float, generator: Generator
) -> Tensor:
    """Return a random square, sometimes enlarged, mirrored, transposed, inverted or recoloured."""
    size, flip, turn, transpose, invert, recolour = torch.rand(6, generator=generator).tolist()
    span = min(round(side * min(1, 0.7 + size) / zoom), *picture.shape[:2])
    top, left = (random_index(n - span + 1, generator) for n in picture.shape[:2])
    patch = _planes(picture[top : top + span, left : left + span], is_colour)
    patch = transforms.resize(patch, [side, side], transforms.InterpolationMode.BICUBIC)
    patch = transforms.horizontal_flip(patch) if flip < 0.5 else patch
    patch = transforms.vertical_flip(patch) if turn < 0.5 else patch
    patch = transforms.invert(patch) if invert < 0.1 else patch
    patch = patch[torch.randperm(len(patch), generator=generator)] if recolour < 0.25 else patch
    return patch.mT if transpose < 0.5 else patch
