"""Estimates the sky background and conserves flux, for photometry."""

import torch
import torch.nn.functional as F
from torch import Tensor

from l0torch.batch import per_image, ratio
from l0torch.operators.blur import Blur

SKY_BLOCK = 24
_SKY_QUANTILE = 0.3
_DIP_PER_NOISE, _ROOM_PER_DIP, _DIP_REACH = 1.0, 3.0, 11
_FLUX_WIDTH = 8.0


@torch.no_grad()
def sky_of(data: Tensor, noise: Tensor | None = None) -> Tensor:
    """Estimate the smooth sky background, as a low quantile of each block of the smoothed data.

    Given each image's ``noise``, it is lowered wherever the data dips further than that explains,
    as in a lane of dust. The dip is deeper still once it is sharp.
    """
    smooth = F.avg_pool2d(data.detach(), 3, 1, 1, count_include_pad=False)
    counts = [max(1, n // SKY_BLOCK) for n in data.shape[-2:]]
    tall, wide = (n // count for n, count in zip(data.shape[-2:], counts, strict=True))
    spread = F.interpolate(smooth, (counts[0] * tall, counts[1] * wide), mode="nearest-exact")
    blocks = spread.unfold(2, tall, tall).unfold(3, wide, wide).flatten(-2)
    lows = blocks.sort().values[..., int(_SKY_QUANTILE * tall * wide)]
    # A bright star lifts its own block, but not most of the neighbours.
    near = F.pad(lows, [1] * 4, "replicate").unfold(2, 3, 1).unfold(3, 3, 1).flatten(-2)
    lows = lows.minimum(near.sort().values[..., 4])
    sky = F.interpolate(lows, data.shape[-2:], mode="bilinear")
    if noise is None:
        return sky
    # Lower it only near the dip, or a bright star nearby would get a dark ring.
    deficit = (sky - smooth - _DIP_PER_NOISE * per_image(noise, sky)).relu()
    for pool in (F.max_pool2d, F.avg_pool2d):
        for window in ((_DIP_REACH, 1), (1, _DIP_REACH)):
            deficit = pool(deficit, window, 1, [n // 2 for n in window])
    return sky - _ROOM_PER_DIP * deficit


def with_flux_of(light: Tensor, recorded: Tensor) -> Tensor:
    """Rescale ``light`` so that its local flux matches that of ``recorded``."""
    smooth, light = Blur.gaussian(_FLUX_WIDTH).to(light.device), light.relu()
    return light * ratio(smooth(recorded), smooth(light)).clamp(0.5, 2)
