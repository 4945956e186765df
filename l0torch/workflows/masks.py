"""Makes the operator for inpainting from a file or an array."""

from pathlib import Path

import numpy as np

from l0torch.files.masks import normalised_mask, read_mask
from l0torch.operators.mask import LEAST_KNOWN, Mask
from l0torch.workflows.options import Options
from l0torch.workflows.spelling import about


def mask_for(options: Options) -> tuple[Mask, list[str]]:
    """Return the mask that the options describe, with notes on how it was read."""
    mask = options.mask
    if mask is None:
        raise ValueError("Inpainting needs --mask, which is white or 1 where pixels are known.")
    with about("mask"):
        if isinstance(mask, Path):
            known, notes = read_mask(mask, options.mask_index, options.invert_mask)
            return Mask(known), notes
        if options.mask_index is not None:
            raise ValueError("--mask-index picks among the masks of a file, and this is no file.")
        if isinstance(mask, Mask):
            values = mask.mask.detach()
            return Mask(values == 0 if options.invert_mask else values), []
        levels = normalised_mask(mask.astype(np.float64), options.invert_mask)
        return Mask(levels >= LEAST_KNOWN), []
