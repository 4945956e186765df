"""The convex penalty."""

from torch import Tensor

from l0torch.penalties.base import Penalty, Weight


class L1(Penalty):
    """λ|x|. Its prox is soft thresholding."""

    convex = True

    def cost(self, x: Tensor, lam: Weight) -> Tensor:
        return lam * x.abs()

    def prox(self, x: Tensor, lam: Weight, step: Weight = 1.0) -> Tensor:
        threshold = lam * step
        return x - x.clamp(-threshold, threshold)  # type: ignore[arg-type]
