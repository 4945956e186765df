"""What the notebooks share."""

import os

import matplotlib.pyplot as plt
import skimage.data
import torch
from torch import Tensor

SHORT = "L0TORCH_SHORT" in os.environ
"""The tests run the notebooks with fewer training steps."""


def photo(name: str) -> Tensor:
    """One of scikit-image's photographs in grey, as (1, H, W)."""
    pixels = torch.tensor(getattr(skimage.data, name)()) / 255
    return torch.atleast_3d(pixels).mean(2)[None]


def show(truth: Tensor, **images: Tensor) -> None:
    """Grey images side by side, each with its PSNR."""
    _, panels = plt.subplots(1, len(images), figsize=(3.2 * len(images), 3.4), dpi=80)
    for axes, (name, image) in zip(panels, images.items(), strict=True):
        decibels = -10 * (image - truth).square().mean().log10()
        axes.imshow(image.detach().squeeze(), cmap="gray", vmin=0, vmax=1)
        axes.set(title=f"{name}: {decibels:.1f} dB", xticks=[], yticks=[])
