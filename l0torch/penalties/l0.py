"""The count of non-zeros, and hard thresholding with gradients that can be learned from."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from l0torch.batch import constant, squared_norm
from l0torch.penalties.base import Penalty, Weight, safe_sqrt
from l0torch.tracing import needs_plain_operations

SHARPNESS = 4.0
_FAR = 6.0  # This many thresholds out, the sigmoid is flat.


class _HardThreshold(torch.autograd.Function):
    @staticmethod
    def forward(x: Tensor, threshold: Tensor) -> Tensor:
        return x * (x.abs() - threshold).sign_().clamp_min_(0)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Tensor], output: Tensor) -> None:
        ctx.save_for_backward(*inputs)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor | None]:
        x, threshold = ctx.saved_tensors
        reciprocal = _reciprocal(threshold)
        relative = (x * reciprocal).clamp(-_FAR, _FAR)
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
    if needs_plain_operations():
        size = (x * _reciprocal(threshold)).abs().clamp(max=_FAR)
        return x * straight_through(x.abs() > threshold, SHARPNESS * (size - 1))
    kept: Tensor = _HardThreshold.apply(x, threshold)
    return kept


def straight_through(mask: Tensor, margin: Tensor) -> Tensor:
    """The values of ``mask``, with the gradient of sigmoid(margin)."""
    gate = margin.sigmoid()
    return mask + (gate - gate.detach())


class _HardRemainder(torch.autograd.Function):
    """Mostly in place: on a frame's coefficients, memory traffic is the whole cost."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, threshold: Tensor) -> tuple[Tensor, Tensor]:
        ctx.save_for_backward(x, threshold)
        bound = _as_a_row(threshold, x)
        clipped = x.clamp(-bound, bound)
        envelope = squared_norm(clipped) / 2
        ctx.mark_non_differentiable(envelope)
        return clipped.eq_(x).mul_(x), envelope

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor, _: Tensor) -> tuple[Tensor, Tensor | None]:
        x, threshold = ctx.saved_tensors
        reciprocal = _reciprocal(threshold)
        size = x.abs().mul_(_as_a_row(SHARPNESS * reciprocal, x)).clamp_max_(_FAR * SHARPNESS)
        gate = (size - SHARPNESS).sigmoid_()
        slope = size.mul_(gate).addcmul_(size, gate, value=-1).mul_(gradient)
        to_x = gate.le_(0.5).mul_(gradient).sub_(slope)
        if not ctx.needs_input_grad[1]:
            return to_x, None
        by_pixel = slope.mul_(x).movedim(2, -1).flatten(2, -2)
        by_band = (x.new_ones(by_pixel.shape[-2]) @ by_pixel)[(..., *[None] * (x.ndim - 3))]
        return to_x, by_band.sum_to_size(threshold.shape) * reciprocal


def hard_remainder(x: Tensor, threshold: Tensor) -> tuple[Tensor, Tensor]:
    """x − hard_threshold(x), and each image's ½Σ min(x², threshold²), for a threshold per band."""
    if needs_plain_operations():
        clipped = x.detach().clamp(-threshold.detach(), threshold.detach())
        return x - hard_threshold(x, threshold), squared_norm(clipped) / 2
    return _HardRemainder.apply(x, threshold)


def _as_a_row(per_band: Tensor, x: Tensor) -> Tensor:
    """Repeated along a row and stored like ``x``, so that broadcasting has long inner loops."""
    return torch.empty_like(x[..., :1, :]).copy_(per_band)


def _reciprocal(threshold: Tensor) -> Tensor:
    return 1 / threshold.clamp(min=torch.finfo(threshold.dtype).tiny ** 0.5)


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
