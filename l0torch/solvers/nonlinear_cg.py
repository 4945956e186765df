"""Nonlinear conjugate gradients for ½‖Au − f‖² + λ‖Wu‖₁."""

from torch import Tensor

from l0torch.batch import dot, per_image, ratio
from l0torch.families.reweighting import Reweighted, ReweightingSolver
from l0torch.models.analysis import AnalysisModel


class NonlinearCG(ReweightingSolver):
    """Polak and Ribière's directions on the smoothed model, restarted where they would climb."""

    patience = 2.0
    smoothing_decay = 0.9

    def direction(
        self,
        model: AnalysisModel,
        state: Reweighted,
        weights: Tensor,
        gradient: Tensor,
        scaled: Tensor,
    ) -> Tensor:
        beta = ratio(dot(scaled, gradient - state.gradient), state.descent).relu()
        descends = beta * dot(gradient, state.direction) < dot(gradient, scaled)
        return per_image(beta * descends, scaled) * state.direction - scaled
