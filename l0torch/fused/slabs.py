"""One level of a separable frame on a volume: each plane is filtered along depth, then by rows.

The functions have the arguments of their namesakes in ``rows``, with planes in place of rows.
"""

from typing import Any

import numpy as np
from numba import prange, uintp

from l0torch.fused import rows
from l0torch.fused.compiler import compiled, inner
from l0torch.fused.lines import (
    HARD,
    SOFT,
    Array,
    Bank,
    Offsets,
    Taps,
    remove_along,
    removed_and_cost,
    taps_of,
    workspace,
    wrap_ends,
)
from l0torch.fused.rows import filter_down, spread_down, wrapped_rows


@compiled()
def _remove_plane(
    planes: Array, coarser: Array, out: Array, thresholds: Array,
    bank: Bank, rule: int,
) -> float:  # fmt: skip
    """Fill ``out`` with what thresholding removes from one plane, and return twice the cost.

    ``planes`` holds that plane under each filter along depth.
    """
    (size, height, width), filters, taps = planes.shape, bank.filters, bank.low
    (lines, scratch, removed), cost = workspace(size**2, width, bank), 0.0
    out[:] = 0
    for row in range(height):
        near = wrapped_rows(row, bank.offsets, height)
        for line in range(size**2):
            filter_down(
                planes[line // size], near, taps_of(filters, line % size, taps), lines, line
            )
        below = coarser[row] if len(coarser) else lines[0, :0]
        cost += remove_along(lines, below, bank, thresholds, rule, scratch, removed)
        for k in range(size):
            for a in range(size):
                own = removed[k * size : (k + 1) * size]
                spread_down(own, taps_of(filters.T, a, taps), bank.offsets[-1], out[k, near[a]])
    return cost


@inner
def _butterflies(a: Any, b: Any, c: Any, d: Any) -> tuple[Any, Any, Any, Any]:
    """Return the sums and differences of a square's corners. The map is its own transpose."""
    return (a + b) + (c + d), (a - b) + (c - d), (a + b) - (c + d), (a - b) - (c - d)


@inner
def _remove_pairs(lines: Array, limits: Array, step: int, hard: bool, parts: Array) -> float:
    """Fill ``parts`` with what is removed at both ends of each pair, and return twice the cost."""
    cost = lines.dtype.type(0)
    for i in range(uintp(4)):
        of_sum, of_difference = limits[i, 0], limits[i, 1]
        for x in range(uintp(lines.shape[1] - step)):
            left, right = lines[i, x], lines[i, x + uintp(step)]
            even, even_cost = removed_and_cost(left + right, of_sum, hard)
            odd, odd_cost = removed_and_cost(left - right, of_difference, hard)
            parts[0, i, x], parts[1, i, x + uintp(step)] = even + odd, even - odd
            cost += even_cost + odd_cost
        for x in range(step):
            parts[1, i, x] = parts[1, i, (x - step) % (lines.shape[1] - step) + step]
    return float(cost)


@compiled()
def _remove_haar(
    volume: Array, out: Array, costs: Array, thresholds: Array,
    step: int, hard: bool, first: int, last: int,
) -> None:  # fmt: skip
    """Do the work of ``remove_strip`` for Haar's frame, in a quarter of the passes over a row."""
    (depth, height, width), eighth = volume.shape, volume.dtype.type(1 / 8)
    by_line = np.zeros((4, 2), volume.dtype)
    for band in range(1, 8):  # Assigning a slice would take seconds to compile.
        by_line[band // 2, band % 2] = thresholds[band - 1]
    lines = np.empty((4, width + step), volume.dtype)
    parts = np.empty((2, 4, width + step), volume.dtype)
    # Planes beyond the strip are another thread's.
    spare = np.zeros((height, width), volume.dtype)
    out[first:last] = 0
    for z in range(first - step, last):
        near, far, cost = volume[z % depth], volume[(z + step) % depth], 0.0
        to_near = out[z] if z >= first else spare
        to_far = out[z + step] if z + step < last else spare
        for row in range(height):
            y, below = uintp(row), uintp((row + step) % height)
            for x in range(uintp(width)):
                a, b, c, d = _butterflies(near[y, x], near[below, x], far[y, x], far[below, x])
                lines[0, x], lines[1, x] = eighth * a, eighth * b
                lines[2, x], lines[3, x] = eighth * c, eighth * d
            wrap_ends(lines, width)
            if hard:  # Spelt out, so that each rule gets a loop of its own.
                cost += _remove_pairs(lines, by_line, step, True, parts)
            else:
                cost += _remove_pairs(lines, by_line, step, False, parts)
            for x in range(uintp(width)):
                a, b, c, d = _butterflies(
                    parts[0, 0, x] + parts[1, 0, x],
                    parts[0, 1, x] + parts[1, 1, x],
                    parts[0, 2, x] + parts[1, 2, x],
                    parts[0, 3, x] + parts[1, 3, x],
                )
                to_near[y, x] += eighth * a
                to_near[below, x] += eighth * b
                to_far[y, x] += eighth * c
                to_far[below, x] += eighth * d
        if z >= first:
            costs[z] += cost / 2


@compiled()
def remove_strip(
    volume: Array, coarser: Array, out: Array, costs: Array, thresholds: Array,
    filters: Array, taps: Taps, offsets: Offsets, rule: int, first: int, last: int,
) -> None:  # fmt: skip
    if len(taps) == 2 and not len(coarser) and rule in (HARD, SOFT):
        _remove_haar(volume, out, costs, thresholds, offsets[-1], rule == HARD, first, last)
        return
    bank = Bank(filters, taps, offsets)
    (depth, height, width), size = volume.shape, len(taps)
    planes = np.empty((size, height, width), volume.dtype)
    removed = np.empty_like(planes)
    flat, flat_planes = volume.reshape(depth, -1), planes.reshape(size, -1)
    out[first:last] = 0
    for z in range(first - offsets[-1], last):
        near = wrapped_rows(z, offsets, depth)
        for k in range(size):
            filter_down(flat, near, taps_of(filters, k, taps), flat_planes, k)
        below = coarser[near[0]] if len(coarser) else planes[0, :0]
        cost = _remove_plane(planes, below, removed, thresholds, bank, rule)
        if z >= first:
            costs[z] += cost / 2
        for a in range(size):
            if first <= z + offsets[a] < last:
                target = out[z + offsets[a]].reshape(-1)
                spread_down(removed.reshape(size, -1), taps_of(filters.T, a, taps), 0, target)


@compiled()
def smooth_strip(
    volume: Array, out: Array, taps: Taps, offsets: Offsets, first: int, last: int
) -> None:
    depth, height, width = volume.shape
    plane, flat = np.empty((1, height * width), volume.dtype), volume.reshape(depth, -1)
    for z in range(first, last):
        filter_down(flat, wrapped_rows(z, offsets, depth), taps, plane, 0)
        rows.smooth_strip(plane.reshape(height, width), out[z], taps, offsets, 0, height)


@compiled(parallel=True)
def remove_in_strips(
    volumes: Array, coarser: Array, out: Array, costs: Array, thresholds: Array,
    filters: Array, taps: Taps, offsets: Offsets, rule: int, strips: int,
) -> None:  # fmt: skip
    for job in prange(len(volumes) * strips):
        v, first, last = rows.strip_of(job, strips, volumes.shape[1])
        remove_strip(
            volumes[v], coarser[v], out[v], costs[v], thresholds[v],
            filters, taps, offsets, rule, first, last,
        )  # fmt: skip


@compiled(parallel=True)
def smooth_in_strips(volumes: Array, out: Array, taps: Taps, offsets: Offsets, strips: int) -> None:
    for job in prange(len(volumes) * strips):
        v, first, last = rows.strip_of(job, strips, volumes.shape[1])
        smooth_strip(volumes[v], out[v], taps, offsets, first, last)
