"""The data term for Poisson data, in the variable w = √u, which stabilises the variance.

There a unit gradient step on Poisson's likelihood is Richardson and Lucy's step, to first order.
So thresholding after such a step is the solvers' own iteration, and u = w² is never negative.
"""

from __future__ import annotations

import torch
from torch import Tensor

from l0torch.batch import total
from l0torch.models.fidelity import Fidelity, Fit
from l0torch.operators.base import PaddedDomain
from l0torch.operators.borders import extend
from l0torch.operators.layers import LayeredBlur

_LEAST_MEASURED = 0.1


class Counts:
    """The data as counts of Au + pedestal, where the pedestal bounds ratios of dark values.

    Args:
        measured: 1 where the data counts.
        clipped: 1 where it says only that the light was at least so bright.
        stride: The length of a step, against Richardson and Lucy's.
    """

    def __init__(
        self,
        domain: PaddedDomain,
        pedestal: Tensor,
        measured: Tensor,
        clipped: Tensor | None,
        stride: float = 1.0,
    ) -> None:
        self.operator, self.pedestal = domain.operator, pedestal
        self.target = domain.data + pedestal
        self.exact = measured if clipped is None else measured - clipped
        sensitivity = self.operator.adjoint(torch.ones_like(domain.data))
        # A pixel's step is lengthened by the fraction of its light that was clipped.
        unclipped = sensitivity if clipped is None else self.operator.adjoint(1 - clipped)
        if isinstance(self.operator, LayeredBlur):
            # Light that misses the stack counts too, or steps in the margins would be too long.
            missed = (self.operator.gain - sensitivity).relu()
            sensitivity, unclipped = sensitivity + missed, unclipped + missed
        self.step_size = 1 / unclipped.maximum(_LEAST_MEASURED * sensitivity)
        self.clipped = clipped
        if clipped is not None:  # At full weight, a flat area at the clip level would oscillate.
            gain = self.operator.forward(self.step_size * sensitivity)
            self.clipped = clipped / gain.clamp(min=1)
        self.step_size, self.stride = self.step_size * stride, stride

    def factor(self, predicted: Tensor) -> Tensor:
        """Return what one Richardson-Lucy step multiplies the image by."""
        error = (self.target / predicted).sub_(1)
        weighted = error * self.exact
        if self.clipped is not None:
            weighted = torch.addcmul(weighted, error.relu(), self.clipped)
        change = self.operator.adjoint(weighted) * self.step_size
        return change.clamp_(-self.stride / 2, self.stride).add_(1)

    def deviance(self, predicted: Tensor) -> Tensor:
        """Return the negative log-likelihood, less its least possible value."""
        target = self.target.maximum(self.pedestal / 100)
        misfit = predicted - target + self.target * (target / predicted).log()
        below = 0 if self.clipped is None else self.clipped * (predicted < target)
        return total(misfit * (self.exact + below))


class PoissonFidelity(Fidelity):
    """The Poisson data term of w. A fit keeps w itself, since A acts on its square."""

    def __init__(self, domain: PaddedDomain, counts: Counts) -> None:
        super().__init__(domain, None)
        self.counts = counts

    def fit(self, image: Tensor, target: Tensor | None = None) -> Fit:
        return Fit(image, self.counts.target)

    def with_updated_boundary(self, fit: Fit, where: Tensor | None = None) -> Fit:
        return fit

    def boundary_of(self, fit: Fit) -> tuple[Tensor, ...]:
        return ()

    def value(self, fit: Fit) -> Tensor:
        return self.counts.deviance(self._predicted(fit.mapped.square())) / 4

    def descend(self, fit: Fit, image: Tensor, previous: Tensor, weight: Tensor) -> Tensor:
        ahead = fit.mapped.maximum(image / 2)  # Once at 0, light could not grow again.
        return ahead * self.counts.factor(self._predicted(ahead.square())).sqrt_()

    def _predicted(self, light: Tensor) -> Tensor:
        return self.domain.operator.forward(light).relu_() + self.counts.pedestal


def measured_on(domain: PaddedDomain, missing: Tensor | None) -> Tensor:
    """Return a mask that is 1 wherever the padded data was measured."""
    data = domain.data
    measured = torch.ones_like(data) if domain.observed is None else domain.observed.expand_as(data)
    return measured if missing is None else measured * extend(1 - missing.to(data), data.shape[2:])
