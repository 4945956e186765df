"""Iteratively reweighted least squares for ½‖Au − f‖² + λ‖Wu‖₁."""

from torch import Tensor

from l0torch.families.reweighting import Reweighted, ReweightingSolver
from l0torch.models.analysis import AnalysisModel
from l0torch.operators.linalg import conjugate_gradients

_INNER_ITERATIONS = 10


class IRLS(ReweightingSolver):
    """Replace λ|z| by (λ/2|zₖ|)·z², and take conjugate-gradient steps towards its minimiser."""

    patience = 0.5
    smoothing_decay = 0.6

    def direction(
        self,
        model: AnalysisModel,
        state: Reweighted,
        weights: Tensor,
        gradient: Tensor,
        scaled: Tensor,
    ) -> Tensor:
        root = self.diagonal(model, state, weights).rsqrt()

        def majorant(v: Tensor) -> Tensor:
            return root * model.pull_back(model.direction(root * v), weights)

        return -root * conjugate_gradients(majorant, root * gradient, 0.05, _INNER_ITERATIONS)
