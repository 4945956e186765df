"""Analysis, thresholding and synthesis along lines, which are already filtered across.

Taps and their ``offsets`` are tuples: their number is then known to the compiler, which unrolls
the loops over taps and vectorises those over pixels. Indices are unsigned to drop Numba's test
for negative ones. Lines are periodic, and carry a copy of their start at their end.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import uintp
from numba.cpython.unsafe import tuple as unsafe_tuples

from l0torch.fused.compiler import compiled, inner

Array = np.ndarray[Any, Any]
Taps = tuple[Any, ...]
Offsets = tuple[int, ...]

tuple_setitem: Any = unsafe_tuples.tuple_setitem

HARD, SOFT, GROUP_SOFT, GROUP_GARROTE = range(4)
_VECTOR = 8


class Bank(NamedTuple):
    """A level's filters, as rows. They are even and odd in turn, and the first is ``low``."""

    filters: Array
    low: Taps
    offsets: Offsets


@inner
def taps_of(filters: Array, i: int, taps: Taps) -> Taps:
    for a in range(len(taps)):
        taps = tuple_setitem(taps, a, filters[i, a])
    return taps


@inner
def wrap_ends(lines: Array, width: int) -> None:
    for j in range(len(lines)):
        for x in range(width, lines.shape[1]):
            lines[j, x] = lines[j, x - width]


@inner
def filter_along(lines: Array, i: int, x: int, taps: Taps, offsets: Offsets) -> Any:
    total = taps[0] * lines[uintp(i), x]
    for b in range(1, len(taps)):
        total += taps[b] * lines[uintp(i), x + uintp(offsets[b])]
    return total


@inner
def _band(bank: Bank, thresholds: Array, i: int, j: int) -> tuple[Taps, Any]:
    """Return filter j and its threshold on line i, which is 0 for low-pass and unused bands."""
    size = len(bank.low)
    has_one = (i or j) and j < size
    threshold = thresholds[i * size + j - 1] if has_one else thresholds.dtype.type(0)
    return taps_of(bank.filters, min(j, size - 1), bank.low), threshold


@inner
def filter_pair(
    lines: Array, i: int, x: int, even: Taps, odd: Taps, offsets: Offsets
) -> tuple[Any, Any]:
    """Apply an even and an odd filter together, with common loads and half of their taps."""
    half, of_even, of_odd = len(offsets) // 2, even[0] - even[0], odd[0] - odd[0]
    for a in range(half):
        left = lines[uintp(i), x + uintp(offsets[a])]
        right = lines[uintp(i), x + uintp(offsets[-1 - a])]
        of_even, of_odd = of_even + even[a] * (left + right), of_odd + odd[a] * (left - right)
    if len(offsets) % 2:
        of_even += even[half] * lines[uintp(i), x + uintp(offsets[half])]
    return of_even, of_odd


@inner
def removed_and_cost(value: Any, threshold: Any, hard: bool) -> tuple[Any, Any]:
    """Return what thresholding removes from a coefficient, and twice its cost."""
    size = abs(value)
    least = size if size < threshold else threshold
    if hard:
        return value if size <= threshold else threshold - threshold, least * least
    return least if value > 0 else -least, least * (size + size - least)


@inner
def _threshold_bands(
    lines: Array, i: int, bank: Bank, thresholds: Array, hard: bool, bands: Array
) -> float:
    cost, offsets = bands.dtype.type(0), bank.offsets
    for j in range(0, len(bank.low), 2):
        even_taps, even_threshold = _band(bank, thresholds, i, j)
        odd_taps, odd_threshold = _band(bank, thresholds, i, j + 1)
        for x in range(uintp(lines.shape[1] - offsets[-1])):
            even, odd = filter_pair(lines, i, x, even_taps, odd_taps, offsets)
            bands[uintp(j), x], even_cost = removed_and_cost(even, even_threshold, hard)
            bands[uintp(j + 1), x], odd_cost = removed_and_cost(odd, odd_threshold, hard)
            cost += even_cost + odd_cost
    return float(cost)


@inner
def synthesise(bands: Array, bank: Bank, parts: Array, out: Array) -> None:
    """Sum the bands under each tap, which gives its mirror image too, and then shift those sums."""
    size, zero, width = len(bank.low), bands.dtype.type(0), len(out) - bank.offsets[-1]
    half = (size + 1) // 2
    for a in range(half):
        weights = taps_of(bank.filters.T, a, bank.low)
        for x in range(uintp(width)):
            even = odd = zero
            for j in range(size):
                if j % 2:
                    odd += weights[j] * bands[uintp(j), x]
                else:
                    even += weights[j] * bands[uintp(j), x]
            parts[uintp(a), x], parts[uintp(2 * half - 1 - a), x] = even + odd, even - odd
    wrap_ends(parts, width)
    for x in range(uintp(width)):
        total = zero
        for a in range(size):
            row = a if a < half else a + size % 2  # A middle tap was its own mirror image.
            total += parts[uintp(row), x + uintp(bank.offsets[-1 - a])]
        out[x] = total


@inner
def _remove_singly(
    lines: Array, bank: Bank, thresholds: Array, rule: int, scratch: Array, out: Array
) -> float:
    cost, bands, parts = 0.0, scratch[0], scratch[1]
    for i in range(len(lines)):
        if rule == HARD:  # Spelt out, so that each rule gets a loop of its own.
            cost += _threshold_bands(lines, i, bank, thresholds, True, bands)
        else:
            cost += _threshold_bands(lines, i, bank, thresholds, False, bands)
        synthesise(bands, bank, parts, out[i])
    return cost


@inner
def _fill_fractions(
    lines: Array, bank: Bank, thresholds: Array, rule: int, fraction: Array
) -> float:
    """Fill ``fraction`` with the part of each pixel's group that the rule removes.

    It follows from the group's norm, in units of the threshold. The result is twice the cost, which
    only the soft rule with equal thresholds has.
    """
    cost, one, width = fraction.dtype.type(0), fraction.dtype.type(1), uintp(len(fraction))
    for x in range(width):
        fraction[x] = 0
    for i in range(len(lines)):
        for j in range(0, len(bank.low), 2):
            even_taps, even_threshold = _band(bank, thresholds, i, j)
            odd_taps, odd_threshold = _band(bank, thresholds, i, j + 1)
            even_weight = one / even_threshold**2 if even_threshold else even_threshold
            odd_weight = one / odd_threshold**2 if odd_threshold else odd_threshold
            for x in range(width):
                even, odd = filter_pair(lines, i, x, even_taps, odd_taps, bank.offsets)
                fraction[x] += even * even * even_weight + odd * odd * odd_weight
    if rule == GROUP_SOFT:
        for x in range(width):
            size = np.sqrt(fraction[x])
            least = size if size < one else one
            cost += least * (size + size - least)
            fraction[x] = one / (size if size > one else one)
    else:
        for x in range(width):
            fraction[x] = one / (fraction[x] if fraction[x] > one else one)
    return float(cost * thresholds[0] ** 2)


@inner
def _remove_grouped(
    lines: Array, bank: Bank, thresholds: Array, rule: int, parts: Array, out: Array
) -> float:
    """Fill ``out`` with what a grouped rule removes, and return twice the cost.

    No band has to be synthesised: the filters' outer products sum to diag(low-pass filter), so
    Wᵀ(fraction·Wu) = u·Lᵀ(fraction). The low-pass band's own term is then taken out again.
    """
    low, offsets, reach = bank.low, bank.offsets, uintp(bank.offsets[-1])
    width = lines.shape[1] - offsets[-1]
    cost = _fill_fractions(lines, bank, thresholds, rule, parts[0, :width])
    for x in range(uintp(width)):
        parts[1, x] = parts[0, x] * filter_along(lines, 0, x, low, offsets)
    wrap_ends(parts[:2], width)
    for x in range(uintp(width)):
        out[0, x] = filter_along(parts, 0, x, low, offsets)
    for i in range(1, len(lines)):
        for x in range(uintp(width)):
            out[uintp(i), x] = out[0, x] * lines[uintp(i), x + reach]
    for x in range(uintp(width)):
        out[0, x] = out[0, x] * lines[0, x + reach] - filter_along(parts, 1, x, low, offsets)
    return float(cost)


@inner
def remove_along(
    lines: Array, coarser: Array, bank: Bank, thresholds: Array, rule: int,
    scratch: Array, out: Array,
) -> float:  # fmt: skip
    """Fill ``out`` with what the rule takes from ``lines``, shifted left by the filters' reach.

    ``coarser``, unless empty, stands in for the low-pass band. Returns twice the cost.
    """
    parts, width = scratch[1], lines.shape[1] - bank.offsets[-1]
    wrap_ends(lines, width)
    if rule >= GROUP_SOFT:
        cost = _remove_grouped(lines, bank, thresholds, rule, parts, out)
    else:
        cost = _remove_singly(lines, bank, thresholds, rule, scratch, out)
    if len(coarser):
        for x in range(uintp(width)):
            parts[0, x] = coarser[x]
        wrap_ends(parts[:1], width)
        for x in range(uintp(width)):
            out[0, x] += filter_along(parts, 0, x, bank.low, bank.offsets)
    return cost


@compiled(inline="always")
def workspace(count: int, width: int, bank: Bank) -> tuple[Array, Array, Array]:
    """Allocate the ``lines``, ``scratch`` and ``out`` of ``remove_along``."""
    lines = np.empty((count, width + bank.offsets[-1]), bank.filters.dtype)
    aligned = -(-lines.shape[1] // _VECTOR) * _VECTOR
    scratch = np.empty((2, len(bank.low) + len(bank.low) % 2, aligned), lines.dtype)
    return lines, scratch, np.empty_like(lines)
