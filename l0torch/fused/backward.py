"""The backward pass of one level of ``rows``. It computes the coefficients again, and stores none.

With c = W·image and d = W·gradient, the image's gradient is Wᵀ(Jᵀd), where J is the derivative of
what the rule removes from c. A threshold's is the sum of d times the derivative in that threshold.
"""

from typing import Any

import numpy as np
from numba import prange, uintp

from l0torch.fused.compiler import compiled, inner
from l0torch.fused.lines import (
    GROUP_SOFT,
    SOFT,
    Array,
    Bank,
    Offsets,
    Taps,
    filter_pair,
    synthesise,
    taps_of,
    workspace,
    wrap_ends,
)
from l0torch.fused.rows import filter_down, spread_down, strip_of, wrapped_rows


@inner
def _exp(x: Any, number: Any) -> Any:
    """Return eˣ to single precision for −20 ≤ x ≤ 4. Unlike a call to libm, this is vectorised."""
    x, one = x * number(1 / 32), number(1)
    y = number(1 / 24) + x * (number(1 / 120) + x * number(1 / 720))
    y = one + x * (one + x * (number(1 / 2) + x * (number(1 / 6) + x * y)))
    for _ in range(5):
        y = y * y
    return y


@inner
def _analyse(lines: Array, i: int, bank: Bank, bands: Array) -> None:
    """Fill ``bands[j]`` with filter j along line i."""
    size = len(bank.low)
    for j in range(0, size, 2):
        even_taps = taps_of(bank.filters, j, bank.low)
        odd_taps = taps_of(bank.filters, min(j + 1, size - 1), bank.low)
        for x in range(uintp(bands.shape[1])):
            even, odd = filter_pair(lines, i, x, even_taps, odd_taps, bank.offsets)
            bands[uintp(j), x], bands[uintp(j + 1), x] = even, odd


@inner
def _through_hard(c: Array, d: Array, threshold: Any, surrogate: Array) -> Any:
    """Turn one band's d into Jᵀd, and return its threshold's gradient. See ``penalties.l0``."""
    number = d.dtype.type
    zero, one, total = number(0), number(1), number(0)
    sharpness, far, gain, least = surrogate[0], surrogate[1], surrogate[2], surrogate[3]
    scale = sharpness / threshold
    for x in range(uintp(len(d))):
        size = min(abs(c[x]) * scale, far)
        odds = _exp(sharpness - size, number) if d.itemsize == 4 else np.exp(sharpness - size)
        bump = size * odds / ((one + odds) * (one + odds)) if size < far else zero
        total += bump * c[x] * d[x]
        d[x] *= max((one if abs(c[x]) <= threshold else zero) - gain * bump, least)
    return total / threshold


@inner
def _through_soft(c: Array, d: Array, threshold: Any) -> Any:
    zero = total = d.dtype.type(0)
    for x in range(uintp(len(d))):
        is_removed = abs(c[x]) <= threshold
        total += zero if is_removed else (d[x] if c[x] > zero else -d[x])
        d[x] = d[x] if is_removed else zero
    return total


@inner
def _through_singly(
    c: Array, d: Array, thresholds: Array, rule: int, surrogate: Array, sums: Array
) -> None:
    for band in range(len(thresholds)):
        i, j = divmod(band + 1, len(c))
        if rule == SOFT:
            sums[band] += _through_soft(c[i, j], d[i, j], thresholds[band])
        else:
            sums[band] += _through_hard(c[i, j], d[i, j], thresholds[band], surrogate)


@inner
def _through_grouped(
    c: Array, d: Array, thresholds: Array, rule: int, scratch: Array, sums: Array
) -> None:
    """The rule removes f(s)·c, with s = Σ(c/threshold)². So Jᵀd = f·d + 2f′·⟨c, d⟩·c/threshold²."""
    number, width, fraction, pull = d.dtype.type, uintp(d.shape[2]), scratch[0], scratch[1]
    zero, one = number(0), number(1)
    scratch[:2] = 0
    for band in range(len(thresholds)):
        (i, j), weight = divmod(band + 1, len(c)), one / thresholds[band] ** 2
        own, change = c[i, j], d[i, j]
        for x in range(width):
            fraction[x] += weight * own[x] * own[x]
            pull[x] += own[x] * change[x]
    power = one if rule == GROUP_SOFT else number(2)
    for x in range(width):
        inverse = one / max(fraction[x], one)
        removed = np.sqrt(inverse) if rule == GROUP_SOFT else inverse
        pull[x] = -power * removed * inverse * pull[x] if fraction[x] >= one else zero
        fraction[x] = removed
    for band in range(len(thresholds)):
        (i, j), weight = divmod(band + 1, len(c)), one / thresholds[band] ** 2
        own, change, total = c[i, j], d[i, j], zero
        for x in range(width):
            term = pull[x] * (weight * own[x])
            change[x] = fraction[x] * change[x] + term
            total += term * own[x]
        sums[band] -= total / thresholds[band]


@compiled()
def pull_back_strip(
    image: Array, gradient: Array, coarser: Array, out: Array, sums: Array, thresholds: Array,
    filters: Array, taps: Taps, offsets: Offsets, rule: int, surrogate: Array,
    first: int, last: int,
) -> None:  # fmt: skip
    """Fill rows ``first`` to ``last`` of ``out``, and add the thresholds' gradients to ``sums``.

    ``coarser`` is the gradient of the low-pass band, or empty at the last level. ``surrogate``
    has the hard rule's sharpness, the size from which it is flat, its gain and its least slope.
    """
    (height, width), size, bank = image.shape, len(taps), Bank(filters, taps, offsets)
    (lines, scratch, pulled), reach = workspace(size, width, bank), offsets[-1]
    c = np.empty((size, size + size % 2, width), image.dtype)
    d, elsewhere = np.empty_like(c), np.zeros_like(sums)
    is_whole = last - first == height  # Then the last rows wrap around, and none is done twice.
    out[first:last] = 0
    for row in range(first if is_whole else first - reach, last):
        rows = wrapped_rows(row, offsets, height)
        for source, bands in ((image, c), (gradient, d)):
            for i in range(size):
                filter_down(source, rows, taps_of(filters, i, taps), lines, i)
            wrap_ends(lines, width)
            for i in range(size):
                _analyse(lines, i, bank, bands[i])
        own = sums if row >= first else elsewhere
        if rule >= GROUP_SOFT:
            _through_grouped(c, d, thresholds, rule, scratch[0], own)
        else:
            _through_singly(c, d, thresholds, rule, surrogate, own)
        for x in range(uintp(width)):
            d[0, 0, x] = coarser[rows[0], x] if len(coarser) else 0
        for i in range(size):
            synthesise(d[i], bank, scratch[1], pulled[i])
        for a in range(size):
            if is_whole or first <= row + offsets[a] < last:
                spread_down(pulled, taps_of(filters.T, a, taps), reach, out[rows[a]])


@compiled(parallel=True)
def pull_back_in_strips(
    planes: Array, gradients: Array, coarser: Array, out: Array, sums: Array, thresholds: Array,
    filters: Array, taps: Taps, offsets: Offsets, rule: int, surrogate: Array,
) -> None:  # fmt: skip
    """``sums`` has a row for each strip of each plane."""
    strips = sums.shape[1]
    for job in prange(len(planes) * strips):
        p, first, last = strip_of(job, strips, planes.shape[1])
        pull_back_strip(
            planes[p], gradients[p], coarser[p], out[p], sums[p, np.int64(job) % strips],
            thresholds[p], filters, taps, offsets, rule, surrogate, first, last,
        )  # fmt: skip
