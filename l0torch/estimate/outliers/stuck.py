"""Finds an image's lowest or highest value where it stands for no measurement.

Scattered, that is salt and pepper or stuck pixels. In patches, far from all other values, it marks
no-data. Images are ``(C, H, W)``.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from l0torch.arrays import working
from l0torch.defaults.statistics import sampled
from l0torch.estimate.outliers.scatter import is_scattered
from l0torch.operators.identity import Identity

_LEAST_COUNT, _LEAST_SHADES, _SAMPLES = 8, 12, 4000
_FAR, _NEAR, _SMOOTH = 0.3, 0.02, 0.15
"""Distances between values, as fractions of the image's range."""
_LEAST_EXCESS = 25
"""How much more common than the values near it a stuck value is. Clipped noise reaches 15."""
_MOST_RATE, _CLUMP_DEVIATIONS = 0.35, 3.5
_LEAST_FRACTION = 0.8
_NO_DATA_GAP = 3.0
"""The least distance of a no-data value from all others, against their range."""
_MOST_MARKERS, _LEAST_PATCH = 3, 5
"""How many far values may lie at each end of the range, and the fewest pixels of a patch."""


def stuck_pixels(picture: Tensor, known: Tensor | None) -> Tensor | None:
    """Return a mask of the pixels that hold an extreme value whatever their neighbours show."""
    sample, usable = _sample(picture, known)
    low, high = _ends(sample, usable)
    at_low, at_high = (sample == low) & usable, (sample == high) & usable
    if max(at_low.count_nonzero(), at_high.count_nonzero()) < _LEAST_COUNT:
        return None
    sample, inner = (sample - low) / (high - low), usable & ~(at_low | at_high)
    if inner.sum() < usable.sum() / 3 or not _is_picture(sample, inner):
        return None
    count = _box_sum(inner.to(sample), 5)
    around, rates = _box_sum(sample * inner, 5) / count, []
    for level, is_at in enumerate((at_low, at_high)):
        is_open = _box_sum(is_at.to(sample), 5) < 25 * 1.5 * _MOST_RATE
        far = usable & is_open & ((around - level).abs() > _FAR)
        places, area = (is_at & far).nonzero(), int(far.count_nonzero())
        near = int((far & inner & ((sample - level).abs() < _NEAR)).count_nonzero())
        is_impulse = _LEAST_COUNT <= len(places) < _MOST_RATE * area and is_scattered(places, area)
        is_impulse = is_impulse and _is_uniform(is_at[far], (around[far] - level).abs())
        rates.append((len(places) / area, len(places) / (near + 1e-3)) if is_impulse else (0, 0))
    if max(excess for _, excess in rates) < _LEAST_EXCESS:
        return None
    # Where there is salt, pepper needs less evidence.
    values, found = working(picture), torch.zeros_like(picture, dtype=torch.bool)
    for value, (rate, excess) in zip((low, high), rates, strict=True):
        if excess > 2:
            found |= _outside_clumps(values == value, rate, known)
    return found


def _is_uniform(is_at: Tensor, distances: Tensor) -> bool:
    """Return True unless the value is rarer where the picture is further from it.

    Then it is the clipped tail of the noise, which a steep tone curve piles up at black.
    """
    is_further = distances >= distances.median()
    expected = float(is_at.sum() * is_further.float().mean())
    return int(is_at[is_further].sum()) > _LEAST_FRACTION * expected - 2 * expected**0.5


def no_data(picture: Tensor, known: Tensor | None) -> Tensor | None:
    """Return a mask of the patches of a value that lies far outside the range of the picture."""
    sample, usable = _sample(picture, known)
    shades = _subsampled(sample, usable).unique()
    if len(shades) < _LEAST_SHADES:
        return None
    low, high = shades[_MOST_MARKERS], shades[-1 - _MOST_MARKERS]
    if not _is_apart(torch.stack(_extremes(sample, usable)), low, high).any():
        return None
    inner = usable
    for _ in range(_MOST_MARKERS):  # Stars reach as far, but take many values on the way.
        low, high = _extremes(sample, inner)
        inner = inner & (sample > low) & (sample < high)
    low, high = _extremes(sample, inner)
    values = sample[usable & _is_apart(sample, low, high)].unique()
    if not len(values) or not _is_picture((sample - low) / (high - low), inner):
        return None
    markers = [value for value in values if _is_in_patches(sample == value)]
    return torch.isin(working(picture), torch.stack(markers)) if markers else None


def _is_apart(values: Tensor, low: Tensor, high: Tensor) -> Tensor:
    return torch.maximum(low - values, values - high) > _NO_DATA_GAP * (high - low)


def _is_in_patches(is_at: Tensor) -> bool:
    """Return True if the pixels lie together, and are not a page's white paper."""
    count = int(is_at.count_nonzero())
    touch = (is_at[:, 1:] & is_at[:, :-1]).any() or (is_at[..., 1:] & is_at[..., :-1]).any()
    is_sized = _LEAST_PATCH <= count <= 0.9 * is_at.numel()
    return bool(touch) and is_sized and not is_scattered(is_at.nonzero(), is_at.numel())


def _sample(picture: Tensor, known: Tensor | None) -> tuple[Tensor, Tensor]:
    sample = working(sampled(picture[None], Identity())[0][0])
    if known is None:
        return sample, torch.ones_like(sample, dtype=torch.bool)
    return sample, sampled(known.expand(picture.shape)[None], Identity())[0][0]


def _subsampled(values: Tensor, usable: Tensor) -> Tensor:
    skip = values.numel() // _SAMPLES | 1
    return values.flatten()[::skip][usable.flatten()[::skip]]


def _extremes(values: Tensor, usable: Tensor) -> tuple[Tensor, Tensor]:
    low, high = (values if usable.all() or not usable.any() else values[usable]).aminmax()
    return low, high


def _ends(values: Tensor, usable: Tensor) -> tuple[Tensor, Tensor]:
    """Return the extremes, or a value near each that is very common, as noise may reach past it."""
    low, high = _extremes(values, usable)
    some, counts = _subsampled(values, usable).unique(return_counts=True)
    ends = []
    for end in (low, high):
        common, places = (counts * ((some - end).abs() < _FAR * (high - low))).topk(
            min(2, len(some))
        )
        is_clear = len(some) > 1 and common[0] >= max(_LEAST_COUNT, 4 * int(common[1]))
        ends.append(some[places[0]] if is_clear else end)
    return ends[0], ends[1]


def _is_picture(values: Tensor, inner: Tensor) -> bool:
    """Return True if the ``inner`` pixels vary as a photograph's do: slightly, in many shades."""
    skip = max(1, values.shape[1] // 32)
    values, inner = values[:, ::skip], inner[:, ::skip]
    steps = values.diff().abs()[inner[..., 1:] & inner[..., :-1]]
    if len(values[inner].unique()) < _LEAST_SHADES or not len(steps):
        return False
    return bool(steps.quantile(0.8) > 0 and steps.median() < _SMOOTH)


def _outside_clumps(is_at: Tensor, rate: float, known: Tensor | None) -> Tensor:
    """Leave out what is truly black or white: more pixels together than chance would put there."""
    is_at = is_at if known is None else is_at & known
    others = _box_sum(is_at.float(), 5) - 1
    return is_at & (others <= 24 * rate + _CLUMP_DEVIATIONS * (24 * rate * (1 - rate)) ** 0.5 + 1)


def _box_sum(planes: Tensor, side: int) -> Tensor:
    height, width = planes.shape[1:]
    padded = F.pad(planes, [side // 2] * 4)
    rows = torch.stack([padded[:, n : n + height] for n in range(side)]).sum(0)
    return torch.stack([rows[..., n : n + width] for n in range(side)]).sum(0)
