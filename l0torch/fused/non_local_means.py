"""Non-local means, as in ``models.non_local_means``, in blocks of rows that stay in the cache."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numba import prange, uintp
from torch import Tensor

from l0torch.fused.compiler import compiled, inner, usable_threads
from l0torch.fused.lines import Array

_ROWS = 16


def fused_means(inputs: Sequence[Tensor], reach: int) -> Tensor:
    """Return the non-local means, with the sum of the weights as a last channel.

    ``inputs`` are the values, guide and scale, padded by ``reach`` + 1 pixels, and the falloff.
    """
    values, arrays = inputs[0], _arrays(inputs)
    height, width = (n - 2 * reach - 2 for n in values.shape[2:])
    means = values.new_empty(len(values), values.shape[1] + 1, height, width)
    blocks = math.ceil(height / _ROWS)
    with usable_threads() as threads:
        if threads > 1:
            _all_blocks(*arrays, reach, blocks, means.numpy())
        else:
            for job in range(len(means) * blocks):
                _block(*arrays, reach, *divmod(job, blocks), means.numpy())
    return means


def fused_gradients(
    inputs: Sequence[Tensor], reach: int, means: Tensor, gradient: Tensor
) -> list[Tensor]:
    """Return the gradients of the inputs of ``fused_means``, which computes the weights again."""
    shares = gradient / means[:, -1:]
    pulls = torch.cat([shares, -(shares * means[:, :-1]).sum(1, keepdim=True)], 1)
    found = [inputs[0].new_zeros(each.shape) for each in inputs]
    arrays = *_arrays([*inputs, pulls]), *(each.numpy() for each in found)
    with usable_threads() as threads:
        if threads > 1 and len(means) > 1:
            _pull_back_all(*arrays, reach)
        else:
            for picture in range(len(means)):
                _pull_back(*arrays, reach, picture)
    return found


def _arrays(inputs: Sequence[Tensor]) -> list[Array]:
    return [x.detach().to(inputs[0]).contiguous().numpy() for x in inputs]


@inner
def _differences(guide: Array, top: int, down: int, along: int, reach: int, out: Array) -> None:
    for channel in range(len(guide)):
        kept = out.dtype.type(channel > 0)
        for y in range(len(out)):
            own = guide[channel, top + y + reach, reach:]
            other = guide[channel, top + y + reach + down, reach + along :]
            for x in range(uintp(out.shape[1])):
                out[uintp(y), x] = kept * out[uintp(y), x] + (own[x] - other[x]) ** 2


@inner
def _smoothed_down(rows: Array, y: int, line: Array) -> None:
    above, middle, below = rows[y], rows[y + 1], rows[y + 2]
    for x in range(uintp(rows.shape[1])):
        line[x] = above[x] + middle[x] + middle[x] + below[x]


@inner
def _add_neighbour(
    values: Array, scale: Array, squares: Array, room: Any,
    top: int, down: int, along: int, reach: int, scratch: Array, sums: Array,
) -> None:  # fmt: skip
    """Add the weights of the neighbour at one offset to ``sums``, and its weighted values."""
    number, width, left = sums.dtype.type, uintp(sums.shape[2]), reach + 1
    zero, one, two, line, weights = number(0), uintp(1), uintp(2), scratch[0], scratch[1]
    for y in range(len(sums)):
        row, total = top + y + left, sums[y, 0]
        own, other = scale[row, left:], scale[row + down, left + along :]
        _smoothed_down(squares, y, line)
        for x in range(width):
            distance = line[x] + number(2) * line[x + one] + line[x + two]
            weight = room - distance * own[x] * other[x]
            weight = weight * weight if weight > zero else zero
            weights[x] = weight * weight
            total[x] += weights[x]
        for channel in range(len(values)):
            seen, total = values[channel, row + down, left + along :], sums[y, channel + 1]
            for x in range(width):
                total[x] += weights[x] * seen[x]


@compiled()
def _block(
    values: Array, guide: Array, scale: Array, falloff: Array,
    reach: int, picture: int, block: int, means: Array,
) -> None:  # fmt: skip
    channels, (height, width) = values.shape[1], means.shape[2:]
    top, number = block * _ROWS, means.dtype.type
    rows, scratch = min(_ROWS, height - top), np.empty((2, width + 2), means.dtype)
    squares = np.zeros((rows + 2, width + 2), means.dtype)
    sums = np.zeros((rows, channels + 1, width), means.dtype)
    values, guide, scale = values[picture], guide[picture], scale[picture, 0]
    for down in range(-reach, reach + 1):
        for along in range(-reach, reach + 1):
            room = number(1 - falloff[picture] * (down * down + along * along))
            if room > 0:
                _differences(guide, top, down, along, reach, squares)
                _add_neighbour(values, scale, squares, room, top, down, along, reach, scratch, sums)
    for channel in range(channels):
        for y in range(rows):
            for x in range(width):
                means[picture, channel, top + y, x] = sums[y, channel + 1, x] / sums[y, 0, x]
    for y in range(rows):
        for x in range(width):
            means[picture, channels, top + y, x] = sums[y, 0, x]


@compiled(parallel=True)
def _all_blocks(
    values: Array, guide: Array, scale: Array, falloff: Array,
    reach: int, blocks: int, means: Array,
) -> None:  # fmt: skip
    for job in prange(len(means) * blocks):
        picture, block = divmod(np.int64(job), blocks)
        _block(values, guide, scale, falloff, reach, picture, block, means)


@compiled()
def _pull_back(
    values: Array, guide: Array, scale: Array, falloff: Array, pulls: Array,
    to_values: Array, to_guide: Array, to_scale: Array, to_falloff: Array,
    reach: int, picture: int,
) -> None:  # fmt: skip
    """``pulls`` has the gradients of each channel's weighted sum, and then of the weights' sum."""
    (height, width), number = pulls.shape[2:], pulls.dtype.type
    squares = np.zeros((height + 2, width + 2), pulls.dtype)
    to_distances = np.zeros((height + 4, width + 4), pulls.dtype)
    scratch = np.empty((4, width + 4), pulls.dtype)
    inputs = values[picture], scale[picture, 0], squares, pulls[picture]
    gradients = to_values[picture], to_scale[picture, 0], to_distances
    guide, to_guide = guide[picture], to_guide[picture]
    for down in range(-reach, reach + 1):
        for along in range(-reach, reach + 1):
            apart = down * down + along * along
            room = number(1 - falloff[picture] * apart)
            if room > 0:
                _differences(guide, 0, down, along, reach, squares)
                to_room = _through_neighbour(inputs, room, down, along, reach, scratch, gradients)
                to_falloff[picture] -= apart * to_room
                _to_guide(guide, to_distances, down, along, reach, scratch, to_guide)


@inner
def _through_neighbour(
    inputs: tuple[Array, ...], room: Any, down: int, along: int, reach: int,
    scratch: Array, gradients: tuple[Array, ...],
) -> Any:  # fmt: skip
    """Fill the ``gradients`` of one call of ``_add_neighbour``, and return that of ``room``."""
    (values, scale, squares, pulls), (to_values, to_scale, to_distances) = inputs, gradients
    line, distances, bases, slopes = scratch[0], scratch[1], scratch[2], scratch[3]
    number, width, left = pulls.dtype.type, uintp(pulls.shape[2]), reach + 1
    zero, one, two, to_room = number(0), uintp(1), uintp(2), number(0)
    for y in range(pulls.shape[1]):
        row, to_total = y + left, pulls[len(values), y]
        own, other = scale[row, left:], scale[row + down, left + along :]
        _smoothed_down(squares, y, line)
        for x in range(width):
            distances[x] = line[x] + number(2) * line[x + one] + line[x + two]
            bases[x] = max(room - distances[x] * own[x] * other[x], zero)
            slopes[x] = to_total[x]
        for channel in range(len(values)):
            pull, seen = pulls[channel, y], values[channel, row + down, left + along :]
            to_seen = to_values[channel, row + down, left + along :]
            for x in range(width):
                slopes[x] += pull[x] * seen[x]
                to_seen[x] += pull[x] * (bases[x] * bases[x]) * (bases[x] * bases[x])
        to_distance = to_distances[y + 2, 2:]
        for x in range(width):
            slope = number(4) * slopes[x] * bases[x] * bases[x] * bases[x]
            to_room += slope
            slopes[x] = slope * distances[x]
            to_distance[x] = -slope * own[x] * other[x]
        to_own, to_other = to_scale[row, left:], to_scale[row + down, left + along :]
        for x in range(width):
            to_own[x] -= slopes[x] * other[x]
        for x in range(width):
            to_other[x] -= slopes[x] * own[x]
    return to_room


@inner
def _to_guide(
    guide: Array, to_distances: Array, down: int, along: int, reach: int, scratch: Array, out: Array
) -> None:
    """Apply the transposes of the smoothing and of ``_differences``."""
    width, one, two = uintp(to_distances.shape[1] - 2), uintp(1), uintp(2)
    line, changes = scratch[0], scratch[1]
    for y in range(len(to_distances) - 2):
        _smoothed_down(to_distances, y, line)
        for channel in range(len(guide)):
            own = guide[channel, y + reach, reach:]
            other = guide[channel, y + reach + down, reach + along :]
            to_own = out[channel, y + reach, reach:]
            to_other = out[channel, y + reach + down, reach + along :]
            for x in range(width):
                to_square = line[x] + line[x + one] + line[x + one] + line[x + two]
                changes[x] = (to_square + to_square) * (own[x] - other[x])
                to_own[x] += changes[x]
            for x in range(width):
                to_other[x] -= changes[x]


@compiled(parallel=True)
def _pull_back_all(
    values: Array, guide: Array, scale: Array, falloff: Array, pulls: Array,
    to_values: Array, to_guide: Array, to_scale: Array, to_falloff: Array, reach: int,
) -> None:  # fmt: skip
    for picture in prange(len(pulls)):
        _pull_back(
            values, guide, scale, falloff, pulls,
            to_values, to_guide, to_scale, to_falloff, reach, np.int64(picture),
        )  # fmt: skip
