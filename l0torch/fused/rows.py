"""One level of a separable frame, a row at a time, so its coefficients never leave the cache.

A filter's ``taps`` and their ``offsets`` are tuples: their number is then known to the compiler,
which unrolls the loops over taps and vectorises those over pixels. Indices are unsigned to drop
Numba's test for negative ones.
"""

from typing import Any

import numpy as np
from numba import prange, uintp
from numba.cpython.unsafe import tuple as unsafe_tuples

from l0torch.fused.compiler import compiled

Array = np.ndarray[Any, Any]
Taps = tuple[Any, ...]
Offsets = tuple[int, ...]

tuple_setitem: Any = unsafe_tuples.tuple_setitem

HARD, SOFT, GROUP_SOFT, GROUP_GARROTE = range(4)


@compiled(inline="always")
def taps_of(filters: Array, i: int, taps: Taps) -> Taps:
    for a in range(len(taps)):
        taps = tuple_setitem(taps, a, filters[i, a])
    return taps


@compiled(inline="always")
def wrapped_rows(row: int, offsets: Offsets, height: int) -> Offsets:
    rows = offsets
    for a in range(len(offsets)):
        rows = tuple_setitem(rows, a, (row + offsets[a]) % height)
    return rows


@compiled(inline="always")
def wrap_ends(lines: Array, width: int) -> None:
    for j in range(len(lines)):
        for x in range(width, lines.shape[1]):
            lines[j, x] = lines[j, x - width]


@compiled(inline="always")
def filter_down(image: Array, rows: Offsets, taps: Taps, lines: Array, i: int) -> None:
    for x in range(uintp(image.shape[1])):
        total = taps[0] * image[uintp(rows[0]), x]
        for a in range(1, len(taps)):
            total += taps[a] * image[uintp(rows[a]), x]
        lines[uintp(i), x] = total


@compiled(inline="always")
def _filter_along(lines: Array, i: int, x: int, taps: Taps, offsets: Offsets) -> Any:
    total = taps[0] * lines[uintp(i), x]
    for b in range(1, len(taps)):
        total += taps[b] * lines[uintp(i), x + uintp(offsets[b])]
    return total


@compiled()
def remove_singly(
    lines: Array, filters: Array, taps: Taps, offsets: Offsets,
    thresholds: Array, hard: bool, bands: Array,
) -> float:  # fmt: skip
    """Fill ``bands`` with what thresholding takes from each coefficient; return twice the cost."""
    zero = cost = bands.dtype.type(0)
    for band in range(1, len(bands)):
        i, j = divmod(band, len(taps))
        weights, threshold = taps_of(filters, j, taps), thresholds[band - 1]
        for x in range(uintp(bands.shape[1] - offsets[-1])):
            value = _filter_along(lines, i, x, weights, offsets)
            size = abs(value)
            least = size if size < threshold else threshold
            if hard:
                cost += least * least
                bands[uintp(band), x] = value if size <= threshold else zero
            else:
                cost += least * (size + size - least)
                bands[uintp(band), x] = least if value > zero else -least
    return float(cost)


@compiled()
def remove_grouped(
    lines: Array, filters: Array, taps: Taps, offsets: Offsets,
    thresholds: Array, rule: int, share: Array, bands: Array,
) -> float:  # fmt: skip
    """``remove_singly`` for rules on each pixel's norm over the bands, in units of threshold.

    Only the soft rule, with equal thresholds, has a cost.
    """
    cost, one, width = bands.dtype.type(0), bands.dtype.type(1), uintp(len(share))
    for x in range(width):
        share[x] = 0
    for band in range(1, len(bands)):
        i, j = divmod(band, len(taps))
        weights, inverse = taps_of(filters, j, taps), one / thresholds[band - 1] ** 2
        for x in range(width):
            value = _filter_along(lines, i, x, weights, offsets)
            bands[uintp(band), x] = value
            share[x] += value * value * inverse
    if rule == GROUP_SOFT:
        for x in range(width):
            size = np.sqrt(share[x])
            least = size if size < one else one
            cost += least * (size + size - least)
            share[x] = one / (size if size > one else one)
    else:
        for x in range(width):
            share[x] = one / (share[x] if share[x] > one else one)
    for band in range(1, len(bands)):
        for x in range(width):
            bands[uintp(band), x] *= share[x]
    return float(cost * thresholds[0] ** 2)


@compiled()
def spread_along(bands: Array, filters: Array, taps: Taps, offsets: Offsets, lines: Array) -> None:
    """The transpose of ``_filter_along``, shifted left by the filter's length."""
    width = uintp(bands.shape[1] - offsets[-1])
    for band in range(len(bands)):
        i, j = divmod(band, len(taps))
        backwards = taps_of(filters[:, ::-1], j, taps)
        if j == 0:
            for x in range(width):
                lines[uintp(i), x] = _filter_along(bands, band, x, backwards, offsets)
        else:
            for x in range(width):
                lines[uintp(i), x] += _filter_along(bands, band, x, backwards, offsets)


@compiled()
def spread_down(lines: Array, taps: Taps, shift: int, out: Array) -> None:
    """The transpose of ``filter_down`` at one offset, where line i weighs ``taps[i]``."""
    split = len(out) - shift % len(out)
    for start, target in ((0, out[len(out) - split :]), (split, out[: len(out) - split])):
        for x in range(uintp(len(target))):
            total = target[x]
            for i in range(len(taps)):
                total += taps[i] * lines[i, x + uintp(start)]
            target[x] = total


@compiled()
def remove_strip(
    image: Array, coarser: Array, out: Array, costs: Array, thresholds: Array,
    filters: Array, taps: Taps, offsets: Offsets, rule: int, first: int, last: int,
) -> None:  # fmt: skip
    """Fill rows ``first`` to ``last`` of ``out`` with Wᵀ(c − prox(c)), where c = W·image.

    ``coarser`` is that same quantity for the low-pass band, or empty at the last level.
    """
    (height, width), size, reach = image.shape, len(taps), offsets[-1]
    lines = np.empty((size, width + reach), image.dtype)
    bands = np.zeros((size * size, width + reach), image.dtype)
    share = np.empty(width, image.dtype)
    out[first:last] = 0
    for row in range(first - reach, last):
        rows = wrapped_rows(row, offsets, height)
        for i in range(size):
            filter_down(image, rows, taps_of(filters, i, taps), lines, i)
        wrap_ends(lines, width)
        if rule >= GROUP_SOFT:
            cost = remove_grouped(lines, filters, taps, offsets, thresholds, rule, share, bands)
        else:
            cost = remove_singly(lines, filters, taps, offsets, thresholds, rule == HARD, bands)
        if row >= first:
            costs[row] += cost / 2
        if len(coarser):
            for x in range(uintp(width)):
                bands[0, x] = coarser[uintp(rows[0]), x]
        wrap_ends(bands, width)
        spread_along(bands, filters, taps, offsets, lines)
        for a in range(size):
            if first <= row + offsets[a] < last:
                spread_down(lines, taps_of(filters.T, a, taps), reach, out[row + offsets[a]])


@compiled()
def smooth_strip(
    image: Array, out: Array, taps: Taps, offsets: Offsets, first: int, last: int
) -> None:
    """Fill rows ``first`` to ``last`` of ``out`` with the low-pass band."""
    height, width = image.shape
    lines = np.empty((1, width + offsets[-1]), image.dtype)
    for row in range(first, last):
        filter_down(image, wrapped_rows(row, offsets, height), taps, lines, 0)
        wrap_ends(lines, width)
        for x in range(uintp(width)):
            out[uintp(row), x] = _filter_along(lines, 0, x, taps, offsets)


@compiled(inline="always")
def strip_of(job: int, strips: int, height: int) -> tuple[int, int, int]:
    plane, strip = divmod(np.int64(job), strips)
    return int(plane), int(height * strip // strips), int(height * (strip + 1) // strips)


@compiled(parallel=True)
def remove_in_strips(
    planes: Array, coarser: Array, out: Array, costs: Array, thresholds: Array,
    filters: Array, taps: Taps, offsets: Offsets, rule: int, strips: int,
) -> None:  # fmt: skip
    for job in prange(len(planes) * strips):
        p, first, last = strip_of(job, strips, planes.shape[1])
        remove_strip(
            planes[p], coarser[p], out[p], costs[p], thresholds[p],
            filters, taps, offsets, rule, first, last,
        )  # fmt: skip


@compiled(parallel=True)
def smooth_in_strips(planes: Array, out: Array, taps: Taps, offsets: Offsets, strips: int) -> None:
    for job in prange(len(planes) * strips):
        p, first, last = strip_of(job, strips, planes.shape[1])
        smooth_strip(planes[p], out[p], taps, offsets, first, last)
