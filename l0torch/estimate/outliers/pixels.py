"""Finds hot and dead pixels: those that neither the optics nor the image's own detail explain.

Images are ``(C, H, W)``.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TypeVar

import torch
import torch.nn.functional as F
from torch import Tensor

from l0torch.arrays import working
from l0torch.estimate.camera.borders import is_drawing
from l0torch.estimate.outliers.scatter import is_scattered
from l0torch.operators.kernels import SHARP_KERNEL_PEAK
from l0torch.sensor.bad_pixels import corrected, neighbours

Level = TypeVar("Level", float, Tensor)

_PIXELS_PER_STRIP, _SAMPLED_ROWS = 1_000_000, 32
_MOST_FRACTION = 0.03
_MANY, _MANY_FRACTION = 100, 0.125
ISOLATED = 1.5
"""How far an isolated pixel lies beyond its neighbours, against their own range."""
_LEAST_HEIGHT = 7.0
"""The least height of a bad pixel, in deviations of the noise."""
_NOISE_DETAIL = 5.0
"""The sharpest detail that noise alone makes, in its deviations."""
_ABOVE_DETAIL, _ABOVE_CLEAR_DETAIL = 1.5, 3.0
"""The least height against the sharpest detail, and against its excess over the noise's."""
_SHARP = 0.3
"""The fourth difference against the local range: 1 for a line, ½ for a step, less if blurred."""
_LEAST_HALO = 0.02
"""The light in the next pixel that even the sharpest optics leave, against the peak."""
_SIDES, _CORNERS = [1, 3, 4, 6], [0, 2, 5, 7]


@dataclass(frozen=True)
class _Spikes:
    """Pixels that stand alone above or below their neighbours."""

    places: Tensor
    heights: Tensor
    halos: Tensor
    """How much more of each one's sign its four nearest neighbours have than the corners."""

    def __getitem__(self, chosen: Tensor) -> "_Spikes":
        return _Spikes(self.places[chosen], self.heights[chosen], self.halos[chosen])


@torch.no_grad()
def hot_pixels(picture: Tensor, kernel: Tensor | None, known: Tensor | None) -> Tensor | None:
    """Return a row (channel, row, column) for each bad pixel, or None if there is none."""
    noise = _roughness(picture)
    least = first_bound(picture[None], working(picture[:0]).new_full((1,), noise))
    if not len(_spikes(picture, float(least)).places):
        return None
    spikes = _spikes(picture, _least_height(0, noise))
    if known is not None:
        spikes = spikes[known.expand(picture.shape)[spikes.places.unbind(1)]]
    if not 0 < len(spikes.places) <= _MOST_FRACTION * picture.numel():
        return None
    rest = corrected(picture, spikes.places)
    detail = _sharpest_detail(rest, 4 + len(spikes.places) // 8, float(spikes.heights.max()))
    point = _brightest_point(spikes, noise)
    isolated, spikes = spikes, spikes[spikes.heights > _least_height(max(detail, point), noise)]
    if not len(spikes.places) or not is_scattered(spikes.places, picture.numel()):
        return None
    spikes = spikes[~_could_be_sources(spikes, kernel, noise)]
    lines = working(rest[:, :: max(1, picture.shape[1] // _SAMPLED_ROWS)])
    if lines.std() <= 1.5 * noise:
        return None  # On an empty field the points are all the picture that there is.
    if is_drawing(lines):  # It has no sensor, so only a value far out of its range is suspect.
        spikes = spikes[spikes.heights > 4 * (lines.max() - lines.min())]
    elif not point and (kernel is None or kernel.max() < SHARP_KERNEL_PEAK):
        spikes = _with_impulse_noise(spikes, isolated)
    return spikes.places if len(spikes.places) else None


def _with_impulse_noise(sure: _Spikes, isolated: _Spikes) -> _Spikes:
    """Return all ``isolated`` pixels if the ``sure`` ones are as many as in impulse noise."""
    is_impulse_noise = len(sure.places) >= max(_MANY, _MANY_FRACTION * len(isolated.places))
    return isolated if is_impulse_noise else sure


def _least_height(detail: float, noise: float) -> float:
    return max(_bounds(detail, noise))


def _bounds(detail: Level, noise: Level) -> tuple[Level, Level, Level]:
    clear = detail - _NOISE_DETAIL * noise
    return _LEAST_HEIGHT * noise, _ABOVE_DETAIL * detail, _ABOVE_CLEAR_DETAIL * clear


def first_bound(batch: Tensor, noise: Tensor) -> Tensor:
    """Return a height that any bad pixel of each image exceeds, from a few of its rows.

    No spike is part of a sharp line three pixels long, so such lines show the image's own detail.
    """
    rows = working(batch.unfold(2, 3, max(3, batch.shape[2] // _SAMPLED_ROWS)).mT)
    sizes = _fourth_difference(rows).abs_().amin(3).flatten(2)
    detail = sizes.topk(min(4, sizes.shape[2])).values[..., -1].amax(1) / 2
    return torch.stack(_bounds(detail, noise)).amax(0)


def _brightest_point(spikes: _Spikes, noise: float) -> float:
    """Return the height of the brightest point of light, if halos show that there are such."""
    is_clear = spikes.halos.abs() > torch.clamp(_LEAST_HALO * spikes.heights, min=2 * noise)
    with_halo = is_clear & (spikes.halos > 0)
    # Texture around bad pixels is as often dark as bright.
    surplus = with_halo.sum() - 2 * (is_clear & ~with_halo).sum()
    return float(spikes.heights[with_halo].max()) if surplus > 0.1 * len(is_clear) + 1 else 0


def _could_be_sources(spikes: _Spikes, kernel: Tensor | None, noise: float) -> Tensor:
    """Mark the spikes that have a halo, or whose halo under the kernel the noise could hide."""
    has_halo = spikes.halos > 2 * _LEAST_HALO * spikes.heights + 3 * noise
    expected = 0 if kernel is None else _halo_of(kernel)
    return has_halo | (spikes.halos + 3 * noise > expected / 4 * spikes.heights) & (expected > 0)


def _halo_of(kernel: Tensor) -> float:
    """Return the halo of a point source against its peak, or 0 if that is no spike at all."""
    padded = F.pad(kernel.detach(), [2] * 4)[None]
    point = _measured(padded, torch.stack(torch.unravel_index(padded.argmax(), padded.shape))[None])
    is_spike = (neighbours(padded, point.places).sort().values[0, -2]) < padded.max() / 2
    return max(float(point.halos / padded.max()), 0) if is_spike else 0


def _spikes(picture: Tensor, least: float) -> _Spikes:
    """Find the isolated pixels that are higher than ``least``."""
    found = []
    for strip, first, kept in _strips(picture, 1):
        curvature = torch.empty_like(strip)
        torch.add(strip[..., 2:], strip[..., :-2], out=curvature[..., 1:-1])
        curvature[..., 0], curvature[..., -1] = 2 * strip[..., 1], 2 * strip[..., -2]
        places = (curvature.sub_(strip, alpha=2)[:, kept].abs_() > least).nonzero()
        places[:, 1] += kept.start
        # Most are edges, which this cheap test of the corners removes.
        last = places.new_tensor(strip.shape[1:]) - 1
        own, sides = strip[places.unbind(1)], []
        for step in ((1, 1), (-1, -1), (1, -1), (-1, 1)):
            corner = last - (last - (places[:, 1:] + places.new_tensor(step)).abs()).abs()
            sides.append(own - strip[(places[:, 0], *corner.unbind(1))])
        gaps = torch.stack(sides)
        places = places[((gaps > least).sum(0) >= 3) | ((gaps < -least).sum(0) >= 3)]
        spikes = _measured(strip, places)
        spikes = spikes[spikes.heights > least]
        found.append(
            (spikes.places + places.new_tensor([0, first, 0]), spikes.heights, spikes.halos)
        )
    return _Spikes(*map(torch.cat, zip(*found, strict=True)))


def _measured(picture: Tensor, places: Tensor) -> _Spikes:
    """Measure some pixels against their neighbours. The height is 0 if one is not isolated."""
    around, own = neighbours(picture, places), picture[places.unbind(1)]
    ranked, last = around.sort(1).values, places.new_tensor(picture.shape[1:]) - 1
    edges = ((places[:, 1:] == 0) | (places[:, 1:] == last)).sum(1)
    # The extremes are left out, so that a pair is found too; but an edge has few neighbours.
    low, high = torch.where(edges[:, None] > 0, ranked[:, [0, -1]], ranked[:, [1, -2]]).T
    heights, sign = torch.maximum(own - high, low - own), (own - high).sign()
    is_isolated = heights > ISOLATED * (high - low) * (1 + edges**4)
    halos = _middle(around[:, _SIDES]) - _middle(around[:, _CORNERS])
    # A point between two pixels lights the corners of each as much as the sides.
    is_pair = ranked[:, -1] - ranked[:, 0] > heights / 4
    halos = torch.where(is_pair, _middle(around) - _middle(neighbours(picture, places, 2)), halos)
    return _Spikes(places, heights * is_isolated, sign * halos)


def _middle(values: Tensor) -> Tensor:
    """Return each row's mean without its least and largest value."""
    return values.sort(1).values[:, 1:-1].mean(1)


def _sharpest_detail(picture: Tensor, rank: int, enough: float) -> float:
    """Return the height of the image's ``rank``-th largest detail that is as sharp as a pixel.

    The search ends early once that is too large for a spike of the height ``enough`` to count.
    """
    largest = working(picture[:0]).new_zeros(rank)
    for strip, _, _ in _strips(picture, 2):
        for lines in (strip, strip.mT):
            if lines.shape[-1] < 5:
                continue
            sizes = _fourth_difference(lines).abs_()
            places = (sizes > max(float(largest[-1]), float(sizes.max()) / 1e3)).nonzero()
            sizes = sizes[places.unbind(1)]
            low, high = lines.unfold(-1, 5, 1)[places.unbind(1)].aminmax(dim=1)
            largest = torch.cat([largest, sizes[sizes > _SHARP * (high - low)]]).topk(rank).values
            if _ABOVE_DETAIL * largest[-1] > enough:
                return float(largest[-1])
    return float(largest[-1])


def _roughness(picture: Tensor) -> float:
    """Return a robust deviation of the noise, at least half of the least step between values."""
    lines = working(picture[:, :: max(1, picture.shape[1] // _SAMPLED_ROWS)])
    lines = lines[:: max(1, len(lines) // 4)]
    sizes, steps = _fourth_difference(lines).abs_(), lines.diff().abs_()
    step = float(torch.where(steps > 0, steps, steps.max()).min())
    return max(float(sizes.median()) / 0.94, step / 2)


def _fourth_difference(lines: Tensor) -> Tensor:
    """Return the fourth difference along rows, scaled so that a spike gives its height."""
    sums = (lines[..., 4:] + lines[..., :-4]).sub_(lines[..., 3:-1] + lines[..., 1:-3], alpha=4)
    return torch.add(lines[..., 2:-2], sums, alpha=1 / 6)


def _strips(picture: Tensor, overlap: int) -> Iterator[tuple[Tensor, int, slice]]:
    """Yield strips of bounded size, each with its first row and the rows that it does not share."""
    rows = max(8, _PIXELS_PER_STRIP // picture[:, 0].numel())
    for start in range(0, picture.shape[1], rows):
        first = max(start - overlap, 0)
        kept = slice(start - first, start - first + rows)
        yield working(picture[:, first : start + rows + overlap]), first, kept
