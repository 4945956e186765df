"""The prior: a weighted penalty on an image's coefficients in a frame."""

import torch
from torch import Tensor

from l0torch.batch import squared_norm, total
from l0torch.frames.base import Frame
from l0torch.models.shrinkage import Rule, Shrinkage, can_fuse, centred, undecimated
from l0torch.penalties.base import Penalty, safe_sqrt
from l0torch.penalties.grouped import GroupL1, GroupPenalty
from l0torch.penalties.l0 import L0, Slope, hard_remainder, threshold_with_slope
from l0torch.penalties.l1 import L1
from l0torch.penalties.prior import Prior
from l0torch.tracing import is_differentiated, needs_plain_operations, without_graph


class Sparsity:
    """The prior p(x, λ), where ``lam`` broadcasts against the coefficients and is 0 on free ones.

    ``slope`` is the derivative of its proximal map where that is hard thresholding.
    """

    def __init__(
        self,
        frame: Frame,
        penalty: Penalty,
        lam: Tensor,
        fused: bool = False,
        slope: Slope = "straight-through",
    ) -> None:
        self.frame, self.lam, self.fused, self.slope = frame, lam, fused, slope
        penalty = penalty.for_volumes() if frame.axes == 3 else penalty
        self.penalty = penalty.for_groups_of(frame.group_size)
        is_uniform = all(side == 1 for side in lam.shape[-frame.axes :])
        self._thresholds: Tensor | None = None
        self._rule = _rule_for(self.penalty, frame) if is_uniform else None

    def with_penalty(self, penalty: Penalty) -> "Sparsity":
        return type(self)(self.frame, penalty, self.lam, self.fused, self.slope)

    def with_lam(self, lam: Tensor) -> "Sparsity":
        return type(self)(self.frame, self.penalty, lam, self.fused, self.slope)

    def with_frame(self, frame: Frame) -> "Sparsity":
        return type(self)(frame, self.penalty, self.lam, self.fused, self.slope)

    def with_slope(self, slope: Slope) -> "Sparsity":
        return type(self)(self.frame, self.penalty, self.lam, self.fused, slope)

    @property
    def group_size(self) -> int:
        """The number of bands that share a threshold."""
        is_grouped = any(isinstance(each, GroupPenalty) for each in self.penalty.modules())
        return self.frame.group_size if is_grouped else 1

    @without_graph
    def cost(self, x: Tensor) -> Tensor:
        return total(self.penalty.cost(x, self.lam))

    def squares(self, x: Tensor) -> Tensor:
        """Return |x|² for each coefficient, on which the smoothed penalties act."""
        return x.square()

    def prox(self, x: Tensor, step: Tensor | float = 1.0) -> Tensor:
        is_hard = self.penalty.degree == 2 and not isinstance(self.penalty, Prior)
        if self.slope == "straight-through" or not is_hard or not is_differentiated(x):
            return self.penalty.prox(x, self.lam, step)
        if type(self.penalty) is L0:
            return threshold_with_slope(x, safe_sqrt(2 * self.lam * step), self.slope)
        # Any other count of non-zeros keeps an entry or sets it to 0, and gets the exact slope.
        kept = self.penalty.prox(x.detach(), self.lam, step)
        return kept + (kept != 0) * (x - x.detach())

    def removed(self, image: Tensor) -> tuple[Tensor, Tensor]:
        """Return Wᵀ(c − x) and the envelope p(x, λ) + ½‖c − x‖², for c = W·image, x = prox(c)."""
        thresholds = self._hard_thresholds() if self._rule == "hard" else self.lam
        if self._rule is not None and self.fused and can_fuse(self.frame, image, self.lam):
            if self._rule == "group soft" and thresholds.requires_grad:
                thresholds = _first_of_each_group(thresholds, self.frame)
            shrinkage = Shrinkage(self.frame, thresholds, self._rule, True, None, self.slope)
            return shrinkage.fused_removed(image)
        # Only these rules are sure to leave the low-pass band alone.
        seen = image if self._rule is None else centred(image, self.frame.axes)
        coefficients = self.frame.forward(seen)
        if self._rule == "hard":
            lost, envelope = hard_remainder(coefficients, thresholds, self.slope)
            return self.frame.adjoint(lost), envelope
        kept = self.prox(coefficients)
        lost = coefficients - kept
        return self.frame.adjoint(lost), self.cost(kept) + squared_norm(lost.detach()) / 2

    def _hard_thresholds(self) -> Tensor:
        if self._thresholds is None or self.lam.requires_grad or needs_plain_operations():
            self._thresholds = safe_sqrt(2 * self.lam)
        return self._thresholds


def _first_of_each_group(lam: Tensor, frame: Frame) -> Tensor:
    """Spread the weight that a grouped penalty reads over its group, so that it alone learns."""
    axis, size = -1 - frame.axes, frame.group_size
    return lam.index_select(axis, torch.arange(lam.shape[axis], device=lam.device) // size * size)


def _rule_for(penalty: Penalty, frame: Frame) -> Rule | None:
    if undecimated(frame) is None:
        return None
    by_pixel = frame.group_size, None if frame.axes == 2 else -4
    if type(penalty) is GroupL1 and (penalty.size, penalty.dim) == by_pixel:
        return "group soft"
    singly: dict[type, Rule] = {L0: "hard", L1: "soft"}
    return singly.get(type(penalty))
