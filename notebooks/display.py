"""What the notebooks share."""

import os

import matplotlib.pyplot as plt
import skimage.data
import torch
from torch import Tensor

SHORT = "L0TORCH_SHORT" in os.environ
"""The tests run the notebooks with small images and few training steps."""


def photo(name: str) -> Tensor:
    """One of scikit-image's photographs in grey, as (1, H, W)."""
    pixels = torch.tensor(getattr(skimage.data, name)()) / 255
    return torch.atleast_3d(pixels).mean(2)[None]


def show(truth: Tensor, **images: Tensor) -> None:
    """Draw grey images side by side, each with its PSNR.

    Data of another shape than the truth, such as a sinogram, is stretched to fit and has no PSNR.
    """
    _, panels = plt.subplots(1, len(images), figsize=(3.2 * len(images), 3.4), dpi=80)
    for axes, (name, image) in zip(panels, images.items(), strict=True):
        title, pixels = name.replace("_", " "), image.detach().squeeze()
        if image.shape[-2:] == truth.shape[-2:]:
            title += f": {-10 * (image - truth).square().mean().log10():.1f} dB"
            axes.imshow(pixels, cmap="gray", vmin=0, vmax=1)
        else:
            axes.imshow(pixels, cmap="gray", aspect="auto", interpolation="nearest")
        axes.set(title=title, xticks=[], yticks=[], box_aspect=1)
