"""Analysis, thresholding and synthesis of a separable frame as one pass a level."""

import math

import numpy as np
import torch
from torch import Tensor

from l0torch.fused import lines, rows, slabs
from l0torch.fused.compiler import usable_threads

RULES = {
    "hard": lines.HARD,
    "soft": lines.SOFT,
    "group soft": lines.GROUP_SOFT,
    "group garrote": lines.GROUP_GARROTE,
}


def removed_part(
    images: Tensor,
    filters: tuple[tuple[float, ...], ...],
    levels: int,
    thresholds: Tensor,
    rule: str,
) -> tuple[Tensor, Tensor]:
    """Return Wᵀ(c − prox(c)) for c = W·images, and each image's Σ penalty + ½‖c − prox(c)‖².

    ``images`` is a batch of images or volumes on the CPU, ``filters`` holds the frame's 1-D
    filters as rows, and ``thresholds`` is (B, C, detail bands), finest level first.
    """
    planes = images.detach().flatten(0, 1).contiguous()
    (count, height, *across), kernels = planes.shape, rows if planes.ndim == 3 else slabs
    lows = [planes.numpy()]
    bank = np.array(filters, lows[0].dtype)
    taps = tuple(bank[0])
    by_level = thresholds.detach().numpy().astype(lows[0].dtype).reshape(count, levels, -1)
    offsets = [tuple(a << level for a in range(len(taps))) for level in range(levels)]
    by_level = by_level.clip(min=1e-15)  # Their squares are divided by.
    costs = np.zeros((count, height))
    removed = np.empty((count, 0, *across), lows[0].dtype)
    with usable_threads() as threads:
        strips = min(threads // math.gcd(count, threads), height)
        for level in range(levels - 1):
            low = torch.empty_like(planes).numpy()
            if threads > 1:
                kernels.smooth_in_strips(lows[-1], low, taps, offsets[level], strips)
            else:
                for plane, out in zip(lows[-1], low, strict=True):
                    kernels.smooth_strip(plane, out, taps, offsets[level], 0, height)
            lows.append(low)
        for level in reversed(range(levels)):
            coarser, removed = removed, torch.empty_like(planes).numpy()
            arrays = lows[level], coarser, removed, costs, by_level[:, level].copy()
            if threads > 1:
                kernels.remove_in_strips(*arrays, bank, taps, offsets[level], RULES[rule], strips)
            else:
                for one_plane in zip(*arrays, strict=True):
                    kernels.remove_strip(
                        *one_plane, bank, taps, offsets[level], RULES[rule], 0, height
                    )
    cost = costs.reshape(len(images), -1).sum(1)
    return torch.from_numpy(removed).view(images.shape), torch.from_numpy(cost)
