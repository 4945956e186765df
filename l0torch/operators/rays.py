"""The reference projector and its transpose in plain PyTorch, a few views at a time.

A view's row of ``geometry`` is (cos, sin, origin): the pixel (i, j) meets the detector at
origin + j·cos − i·sin. In a fan, each ray has its own three numbers, along a further axis.
"""

from collections.abc import Callable, Iterable
from functools import cached_property

import torch
from torch import Tensor

from l0torch.tracing import needs_plain_operations

Weights = Callable[..., tuple[Tensor, Tensor]]

_SAMPLES_AT_A_TIME = 2**18, 2**24
"""The samples taken at once on a CPU, whose cache should hold them, and on other devices."""


class Rays:
    """The views of one scan. Where the weights of all of them fit in memory, they are kept."""

    def __init__(self, geometry: Tensor, size: int, detectors: int) -> None:
        self.geometry, self.size, self.detectors = geometry, size, detectors
        self._kept: dict[Weights, list[tuple[Tensor, Tensor]]] = {}

    @property
    def is_fan(self) -> bool:
        return self.geometry.ndim == 3

    @cached_property
    def crossings(self) -> Tensor:
        """Give each ray's first place, its step and its length for each line that it crosses.

        The result is ``(2, views, 3, detectors)``: for the rays that cross rows, and for those that
        cross columns. The others have the length 0.
        """
        cos, sin, origin = self.geometry.unbind(1)
        is_steep, along, across = _directions(cos, sin)
        first = (indices_like(self.detectors, cos) - origin) / along
        lengths = (is_own / along.abs() for is_own in (~is_steep, is_steep))
        return torch.stack([torch.stack([first, -across / along, each], 1) for each in lengths])

    def weights(self, make: Weights, samples: int) -> Iterable[tuple[Tensor, Tensor]]:
        """Return the indices and weights of each group of views, each view having ``samples``."""
        is_cpu = self.geometry.device.type == "cpu"
        count = max(1, _SAMPLES_AT_A_TIME[not is_cpu] // samples)
        groups = (
            make(*group.reshape(len(group), 3, 1, -1).unbind(1), self.size, self.detectors)
            for group in self.geometry.split(count)
        )
        if count < len(self.geometry) or needs_plain_operations():
            return groups
        if make not in self._kept:
            self._kept[make] = list(groups)
        return self._kept[make]


def project(images: Tensor, rays: Rays) -> Tensor:
    """Project images ``(N, size, size)`` to views ``(N, views, detectors)``."""
    if _can_fuse(images):
        from l0torch.fused import rays as fused  # The compiler is slow to import.

        if rays.is_fan:
            return fused.project_fan(images, rays.crossings.to(images))
        return fused.project(images, rays.geometry.to(images), rays.detectors)
    return plain_projection(images, rays)


def back_project(views: Tensor, rays: Rays) -> Tensor:
    """Apply the transpose of ``project``."""
    if _can_fuse(views):
        from l0torch.fused import rays as fused

        if rays.is_fan:
            return fused.back_project_fan(views, rays.crossings.to(views), rays.size)
        return fused.back_project(views, rays.geometry.to(views), rays.size)
    return (_scattered if rays.is_fan else plain_back_projection)(views, rays)


def _can_fuse(x: Tensor) -> bool:
    return x.device.type == "cpu" and not needs_plain_operations()


def plain_projection(images: Tensor, rays: Rays) -> Tensor:
    """Project by sampling each ray once on each row, or on each column if it is nearer level."""
    pixels = images.flatten(1)
    groups = rays.weights(_along_rays, rays.size * rays.detectors)
    views = [(pixels[:, places] * weights).sum((1, 3)) for places, weights in groups]
    return torch.cat(views, 1) if views[1:] else views[0]


def plain_back_projection(views: Tensor, rays: Rays) -> Tensor:
    """Back-project by giving each pixel a weighted sum of the two rays that pass nearest to it."""
    image, first = None, 0
    for places, weights in rays.weights(_at_pixels, rays.size**2):
        part = (views[:, first:].flatten(1)[:, places] * weights).sum((1, 2))
        image, first = part if image is None else image + part, first + places.shape[1]
    assert image is not None
    return image


def _scattered(views: Tensor, rays: Rays) -> Tensor:
    """Back-project ray by ray, since any number of a fan's rays may pass one pixel."""
    image, first = views.new_zeros(len(views), rays.size**2), 0
    for places, weights in rays.weights(_along_rays, rays.size * rays.detectors):
        own = views[:, None, first : first + places.shape[1], None]
        image = image.index_add(1, places.flatten(), (own * weights).flatten(1))
        first += places.shape[1]
    return image.view(-1, rays.size, rays.size)


def _directions(cos: Tensor, sin: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return whether a ray crosses the columns, and its normal along and across those lines."""
    is_steep = sin.abs() > cos.abs()
    return is_steep, torch.where(is_steep, -sin, cos), torch.where(is_steep, cos, -sin)


def _along_rays(
    cos: Tensor, sin: Tensor, origin: Tensor, size: int, detectors: int
) -> tuple[Tensor, Tensor]:
    """Return the two pixels of each line that a ray lies between, ``(2, views, lines, rays)``."""
    lines, (is_steep, along, across) = indices_like(size, cos)[:, None], _directions(cos, sin)
    places = (indices_like(detectors, cos) - origin - across * lines) / along
    nearest, distances, is_inside = _two_nearest(places, size)
    pixels = torch.where(is_steep, nearest * size + lines.long(), lines.long() * size + nearest)
    return pixels, (1 - distances) * is_inside / along.abs()


def _at_pixels(
    cos: Tensor, sin: Tensor, origin: Tensor, size: int, detectors: int
) -> tuple[Tensor, Tensor]:
    """Return the two rays of each view that a pixel lies between, ``(2, views, size, size)``."""
    axis, width = indices_like(size, cos), torch.maximum(cos.abs(), sin.abs())
    places = origin - sin * axis[:, None] + cos * axis
    nearest, distances, is_inside = _two_nearest(places, detectors)
    starts = torch.arange(len(cos), device=cos.device)[:, None, None] * detectors
    return nearest + starts, (width - distances).relu() * is_inside / width**2


def _two_nearest(places: Tensor, count: int) -> tuple[Tensor, Tensor, Tensor]:
    """Return the whole numbers around each place, how far they are, and whether they exist."""
    below = places.floor()
    around = torch.stack([below, below + 1])
    inside = around.clamp(0, count - 1)
    return inside.long(), (around - places).abs(), inside == around


def indices_like(length: int, like: Tensor) -> Tensor:
    """Return 0 … length − 1 with the dtype and device of ``like``."""
    return torch.arange(length, dtype=like.dtype, device=like.device)
