"""Estimates a JPEG's block grid and quantisation steps from its pixels.

No header is read, so this also works on a JPEG that was saved again in another format.
"""

import math
from functools import cache

import torch
from torch import Tensor

from l0torch.sensor.quantisation import BLOCK, Quantisation, blocks_of, brightness, cosines

_MOST_BLOCKS = 1200
_SMALLEST_STEP, _LARGEST_STEP = 2, 160
_BINS_PER_LEVEL, _LARGEST_COEFFICIENT = 4, 400
_ROUNDING = 0.45
"""The standard deviation, in 8-bit levels, that rounding the pixels adds to a DCT coefficient."""
_LEAST_EVIDENCE, _LEAST_FITTING = 12.0, 0.55
_LEAST_BANDS_FOUND = 3
_FEW_SHADES = 6
"""A block of high contrast with at most this many shades is taken for graphics, not a JPEG's."""
_READ_BANDS = [8 * row + column for row in range(8) for column in range(8) if 0 < row + column < 6]


def quantisation_of(picture: Tensor) -> Quantisation | None:
    """Return the quantisation of an image with white at 1, or None if no step reaches 2 levels."""
    plane = 255 * brightness(picture)
    for origin in dict.fromkeys([(0, 0), _grid_origin(plane)]):
        blocks = blocks_of(plane, origin)
        skip = math.ceil(math.sqrt(blocks[..., 0, 0].numel() / _MOST_BLOCKS))
        blocks = blocks[::skip, ::skip].reshape(-1, BLOCK**2)
        # Clipping moves coefficients off their steps, and a drawing's equal blocks mimic steps.
        blocks = blocks[(blocks.amin(1) > 0.5) & (blocks.amax(1) < 254.5)]
        ranked = blocks.sort(1).values
        shades = (ranked.diff() > 0.6).sum(1) + 1
        blocks = blocks[(shades > _FEW_SHADES) | (ranked[:, -1] - ranked[:, 0] < 2 * _FEW_SHADES)]
        coefficients = blocks @ cosines()[_READ_BANDS].T
        if len(coefficients) and (steps := _steps(coefficients)) is not None:
            return Quantisation(steps / 255, origin)
    return None


def _grid_origin(plane: Tensor) -> tuple[int, int]:
    """Return the block grid's offset, which cropping or rotating may have moved."""

    def phase(lines: Tensor) -> int:
        jumps = lines[:: max(1, len(lines) // 128)].diff(3).abs().clamp(max=12).mean(0)
        by_phase = jumps[: len(jumps) // BLOCK * BLOCK].view(-1, BLOCK).mean(0)
        return (int(by_phase.argmax()) + 2) % BLOCK

    return phase(plane.T), phase(plane)


def _steps(coefficients: Tensor) -> Tensor | None:
    """Estimate each band's step as the one whose multiples best fit its non-zero coefficients."""
    ratios = _log_likelihood_ratios()
    bins = (coefficients.abs().T * _BINS_PER_LEVEL).round().long().clamp(max=len(ratios) - 1)
    counts = torch.zeros(len(bins), len(ratios)).scatter_add(1, bins, torch.ones(bins.shape))
    evidence, best = (counts.clamp(max=0.3 * len(coefficients) + 1) @ ratios).max(1)
    # Quantising again must give most of the coefficients back.
    fitting = (counts * (ratios[:, best].T > 0)).sum(1) / (counts * (ratios[:, 0] != 0)).sum(1)
    found = (evidence > _LEAST_EVIDENCE) & (fitting > _LEAST_FITTING)
    if found.sum() < _LEAST_BANDS_FOUND:
        return None
    table, known = torch.zeros(BLOCK**2), torch.tensor(_READ_BANDS)[found]
    table[known] = (best[found] + _SMALLEST_STEP).float()
    # Bands that are nearly always 0 hide their step; in every usual table it grows with frequency.
    frequency = (torch.arange(BLOCK)[:, None] + torch.arange(BLOCK)).flatten().clamp(3, 9)
    guessed = (table[known] / frequency[known]).median() * frequency
    return torch.where(table > 0, table, guessed)


@cache
def _log_likelihood_ratios() -> Tensor:
    """Return the log-likelihood ratio of each coefficient magnitude under each step."""
    sizes = torch.arange(_LARGEST_COEFFICIENT * _BINS_PER_LEVEL + 1)[:, None] / _BINS_PER_LEVEL
    steps = torch.arange(_SMALLEST_STEP, _LARGEST_STEP)
    miss = (sizes - steps * (sizes / steps).round().clamp(min=1)) / _ROUNDING
    peak = steps / (_ROUNDING * math.sqrt(2 * math.pi))
    ratios = (0.1 + 0.9 * peak * (-miss.square().clamp(max=60) / 2).exp()).log()
    return ratios * ((sizes > 1.2) & (sizes < _LARGEST_COEFFICIENT))
