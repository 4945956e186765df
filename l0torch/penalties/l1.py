"""The convex penalty."""

import torch.nn.functional as F
from torch import Tensor

from l0torch.penalties.base import Penalty, Weight
from l0torch.tracing import needs_plain_operations


class L1(Penalty):
    """λ|x|. Its prox is soft thresholding."""

    convex = True

    def cost(self, x: Tensor, lam: Weight) -> Tensor:
        return lam * x.abs()

    def prox(self, x: Tensor, lam: Weight, step: Weight = 1.0) -> Tensor:
        threshold = lam * step
        if isinstance(threshold, Tensor) and threshold.numel() == 1 and _is_plain(threshold):
            threshold = threshold.item()
        if isinstance(threshold, Tensor):
            return x - x.clamp(-threshold, threshold)
        return F.softshrink(x, threshold)


def _is_plain(number: Tensor) -> bool:
    """Whether it can be read for free and without losing a gradient."""
    return number.device.type == "cpu" and not (number.requires_grad or needs_plain_operations())
