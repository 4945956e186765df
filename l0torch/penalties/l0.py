"""The count of non-zeros, and hard thresholding with gradients that can be learned from."""

from typing import Any

import torch
from torch import Tensor

from l0torch.batch import constant
from l0torch.penalties.base import Penalty, Weight, safe_sqrt

SHARPNESS = 4.0


class _HardThreshold(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(x: Tensor, threshold: Tensor) -> Tensor:
        return x * (x.abs() - threshold).sign_().clamp_min_(0)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Tensor], output: Tensor) -> None:
        ctx.save_for_backward(*inputs)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor | None]:
        x, threshold = ctx.saved_tensors
        reciprocal = 1 / threshold.clamp(min=torch.finfo(x.dtype).tiny ** 0.5)
        relative = (x * reciprocal).clamp(-6, 6)
        size = relative.abs()
        excess = size - 1
        gate = torch.sigmoid(SHARPNESS * excess)
        slope = torch.ops.aten.sigmoid_backward(size, gate)
        to_x = gradient * torch.add(excess.sign().clamp_min(0), slope, alpha=SHARPNESS)
        if not ctx.needs_input_grad[1]:
            return to_x, None
        return to_x, -SHARPNESS * (gradient * slope * relative).sum_to_size(threshold.shape)


def hard_threshold(x: Tensor, threshold: Weight) -> Tensor:
    """Keep the entries whose magnitude exceeds ``threshold``; the rest, ties included, become 0.

    The result is exact. Going back, the mask has the gradient of sigmoid(4(|x|/threshold − 1)),
    so a threshold learns from the entries near it.
    """
    x = x if x.is_floating_point() else x.float()
    threshold = constant(threshold, x)
    kept: Tensor = _HardThreshold.apply(x, threshold)
    return kept


class L0(Penalty):
    """λ for each non-zero coefficient. Its prox is hard thresholding at √(2λ·step)."""

    degree = 2

    def cost(self, x: Tensor, lam: Weight) -> Tensor:
        return lam * x.detach().sign().abs_()

    def prox(self, x: Tensor, lam: Weight, step: Weight = 1.0) -> Tensor:
        squared = 2 * lam * step
        return hard_threshold(
            x, safe_sqrt(squared) if isinstance(squared, Tensor) else squared**0.5
        )

    def weight_for(self, threshold: Tensor) -> Tensor:
        return threshold.square() / 2
