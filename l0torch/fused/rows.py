"""One level of a separable frame, a row at a time, so its coefficients never leave the cache."""

import numpy as np
from numba import prange, uintp

from l0torch.fused.compiler import compiled, inner
from l0torch.fused.lines import (
    Array,
    Bank,
    Offsets,
    Taps,
    filter_along,
    remove_along,
    taps_of,
    tuple_setitem,
    workspace,
    wrap_ends,
)


@inner
def wrapped_rows(row: int, offsets: Offsets, height: int) -> Offsets:
    rows = offsets
    for a in range(len(offsets)):
        rows = tuple_setitem(rows, a, (row + offsets[a]) % height)
    return rows


@inner
def filter_down(image: Array, rows: Offsets, taps: Taps, lines: Array, i: int) -> None:
    for x in range(uintp(image.shape[1])):
        total = taps[0] * image[uintp(rows[0]), x]
        for a in range(1, len(taps)):
            total += taps[a] * image[uintp(rows[a]), x]
        lines[uintp(i), x] = total


@inner
def spread_down(lines: Array, taps: Taps, shift: int, out: Array) -> None:
    """Apply the transpose of ``filter_down`` at one offset, where line i weighs ``taps[i]``."""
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
    (height, width), bank = image.shape, Bank(filters, taps, offsets)
    (lines, scratch, removed), reach = workspace(len(taps), width, bank), offsets[-1]
    is_whole = last - first == height  # Then the last rows wrap around, and none is done twice.
    out[first:last] = 0
    for row in range(first if is_whole else first - reach, last):
        rows = wrapped_rows(row, offsets, height)
        for i in range(len(taps)):
            filter_down(image, rows, taps_of(filters, i, taps), lines, i)
        below = coarser[rows[0]] if len(coarser) else lines[0, :0]
        cost = remove_along(lines, below, bank, thresholds, rule, scratch, removed)
        if row >= first:
            costs[row] += cost / 2
        for a in range(len(taps)):
            if is_whole or first <= row + offsets[a] < last:
                spread_down(removed, taps_of(filters.T, a, taps), reach, out[rows[a]])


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
            out[uintp(row), x] = filter_along(lines, 0, x, taps, offsets)


@inner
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
