"""How the noise's variance grows with the signal, as it does where photons are counted."""

import math

import torch
from torch import Tensor

from l0torch.sensor.noise import Noise
from l0torch.sensor.quantisation import BLOCK, blocks_of, cosines

_MOST_BLOCKS = 2400
_TONES = 8
_FLATTEST_SHARE = 0.4
_LEAST_RATIO = 2.5
"""Between the variances of the brightest and the darkest tones, to count."""
_MOST_MISFIT = 0.16
_MOST_TILT = 1.35
"""Of middle to high frequencies. Texture, which also grows with brightness, tilts more."""


def noise_with_gain(picture: Tensor) -> Noise | None:
    """For white noise in ``(C, H, W)``; None unless its variance rises steeply along a line."""
    blocks = blocks_of(picture.flatten(0, 1), (0, 0))
    skip = math.ceil(math.sqrt(blocks[..., 0, 0].numel() / _MOST_BLOCKS))
    blocks = blocks[::skip, ::skip].reshape(-1, BLOCK**2)
    blocks = blocks[(blocks.amax(1) < picture.max()) & (blocks.amin(1) < blocks.amax(1))]
    count = len(blocks) // _TONES
    if count < 12:
        return None
    frequency = (torch.arange(BLOCK)[:, None] + torch.arange(BLOCK)).flatten()
    groups = torch.stack([(frequency - 1) // 3 == 0, (frequency - 4) // 4 == 0, frequency >= 8], 1)
    powers = (blocks @ cosines().T).square() @ (groups / groups.sum(0))
    table = torch.cat([blocks.mean(1, keepdim=True), powers], 1)
    table = table[table[:, 0].argsort()[: count * _TONES]].view(_TONES, count, -1)
    flattest = table[..., 1].argsort(1)[:, : round(_FLATTEST_SHARE * count), None]
    signal, _, middle, variance = table.take_along_dim(flattest, 1).mean(1).double().T
    if not variance[-2:].min() > _LEAST_RATIO * variance[0] > 0:
        return None
    terms = torch.stack([torch.ones_like(signal), signal], 1) / variance[:, None]
    fit = torch.linalg.lstsq(terms, torch.ones_like(terms[:, :1])).solution[:, 0]
    if (terms @ fit - 1).std() > _MOST_MISFIT or (middle / variance).median() > _MOST_TILT:
        return None
    floor, gain = fit.tolist()
    if floor < 0:  # An offset was added to the counts; the line through 0 is the nearest we have.
        floor, gain = 0, float(terms[:, 1].sum() / terms[:, 1].square().sum())
    return Noise(math.sqrt(floor), gain) if gain > 0 else None
