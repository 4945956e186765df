"""The warm start of an image. An ℓ0 model has many local minima, and the start picks among them.

Its fitted schedule takes FISTA steps on the grouped ℓ1 model, and then uses ever less convex rules.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from l0torch.algorithms.base import Algorithm
from l0torch.algorithms.inertial import InertialIteration, InertialState
from l0torch.algorithms.iterate import Loop, Stage
from l0torch.batch import Number, constant, corner, per_image, ratio, square_root, squared_norm
from l0torch.defaults.problem import Problem
from l0torch.models.coefficient_free import CoefficientFreeModel
from l0torch.models.completion import completed
from l0torch.models.non_local_means import NonLocalMeans, averaged
from l0torch.models.shrinkage import Shrinkage, mean_of, positive
from l0torch.operators.borders import with_margin

_STEPS_PER_BOUNDARY_UPDATE = 3
"""The steps between boundary updates for completed borders, which have little left to gain."""


@dataclass(frozen=True)
class Start:
    """Holds the image from which a solver begins."""

    image: Tensor
    target: Tensor | None = None
    """The data with its boundary as last updated, in the form that the data term holds."""
    iterations: int = 0


@dataclass(frozen=True)
class WarmStart:
    """A warm start that is still to be run."""

    loop: Loop
    finish: Callable[[], Start]
    """Gives the start once the loop is done."""


def warm_image(problem: Problem, strength: Number) -> WarmStart:
    """Set up the phases of the problem's default tables."""
    schedule, defaults = _FittedSchedule(problem, strength), problem.defaults
    first, target = schedule(0).model, None
    if defaults.completes and first.fidelity.theta is not None:
        target = first.fidelity.encode(completed(problem.domain, first.fidelity.theta))
    point, convex_steps = first.start(problem.guess, target), defaults.warm_start[0].steps
    steps = len(schedule.places) + len(defaults.averaging)
    kept = [convex_steps] if defaults.retreat else []
    loop = Loop(schedule, InertialState(point, point), steps, keeps_history=False, kept=kept)

    def finish() -> Start:
        image = loop.state.point.image
        if convex_steps in loop.iterates:
            weight = defaults.retreat * _misfit(problem, image.detach())
            image = torch.lerp(image, loop.iterates[convex_steps], per_image(weight, image))
        return Start(image, loop.state.point.fit.target, loop.count)

    return WarmStart(loop, finish)


class _FittedSchedule:
    """Gives each step of each phase, and then the passes of non-local means."""

    def __init__(self, problem: Problem, strength: Number) -> None:
        self.problem, self.strength = problem, strength
        phases = enumerate(problem.defaults.warm_start)
        self.places = [(number, step) for number, phase in phases for step in range(phase.steps)]
        momenta = tuple((count / (count + 3),) for count in range(len(self.places)))
        self.fista_momenta = constant(momenta, problem.noise)
        self.mean = mean_of(problem.guess, problem.domain.operator.axes)
        self._enter(0)

    def __call__(self, count: int) -> Stage:
        problem = self.problem
        if count >= len(self.places):
            averaging = problem.defaults.averaging[count - len(self.places)]
            settings = problem.conditions.non_local_means(averaging, self.strength)
            return Stage(_Averaging(replace(settings, noise_map=problem.noise_map)), problem)
        number, step = self.places[count]
        if number != self.number:
            self._enter(number)
        rule, thresholds = self.phase.rule, self.thresholds[step]
        is_fista = rule.endswith("soft")
        omega = self.fista_momenta[count] if is_fista else self.setting.momentum
        interval = _STEPS_PER_BOUNDARY_UPDATE if problem.defaults.completes else 1
        # The first guess is still blurred, so it would only spoil the borders.
        algorithm = InertialIteration(omega, updates_boundary=count > 0 and count % interval == 0)
        scale = None if problem.noise_map is None else problem.noise_map[:, :, None]
        plain = Shrinkage(self.frame, thresholds, rule, problem.fused, scale, mean=self.mean)
        prior: Shrinkage | _Mirrored = plain
        if problem.probed is not None:
            # In a null space nothing damps the straight-through slope, which would compound.
            scale = None if scale is None else with_margin(scale)
            prior = _Mirrored(replace(plain, scale=scale, slope="capped"))
        return Stage(algorithm, CoefficientFreeModel(self.fidelity, prior, problem.bounded))

    def _enter(self, number: int) -> None:
        """Evaluate what the steps of one phase share."""
        problem = self.problem
        self.number, self.phase = number, problem.defaults.warm_start[number]
        spatial = problem.own_frame(self.phase.frame)
        self.setting = setting = problem.conditions.setting(self.phase, spatial)
        self.frame = problem.in_colour(spatial)
        self.fidelity = problem.rough_fidelity(setting.theta)
        steps = self.phase.steps
        remaining = constant(tuple(1 - n / max(steps - 1, 1) for n in range(steps)), setting.theta)
        leads = (setting.threshold_lead * remaining[:, None]).exp()
        if isinstance(self.strength, Tensor) or self.strength != 1:
            leads = leads * square_root(self.strength)
        spread = (..., *[None] * (setting.thresholds.ndim - 1))
        thresholds = setting.thresholds * leads[spread].to(setting.thresholds)
        self.thresholds = positive(thresholds, self.phase.rule).unbind()


@dataclass(frozen=True)
class _Mirrored:
    """Thresholds a mirrored image, for an operator whose domain has no margin for the frame."""

    shrinkage: Shrinkage

    def removed(self, image: Tensor) -> tuple[Tensor, None]:
        return corner(self.shrinkage.removed(with_margin(image))[0], image.shape[-2:]), None


@dataclass(frozen=True)
class _Averaging(Algorithm):
    """A pass of non-local means, as a step. Only its image is carried on."""

    settings: NonLocalMeans

    def step(self, model: Problem, state: InertialState) -> InertialState:
        data, colour = model.domain.data, model.conditions.colour
        image = model.bounded(averaged(data, state.point.image, self.settings, colour, model.fused))
        return InertialState(replace(state.point, x=image, image=image), state.point)


def _misfit(problem: Problem, image: Tensor) -> Tensor:
    """Return 0 if the image explains the data to within its noise, and 1 if it plainly does not."""
    residual = problem.domain.operator.forward(image) - problem.domain.data
    left = (squared_norm(residual.detach()) / residual[0].numel()).sqrt()
    relative = ratio(left.to(problem.noise), problem.noise.detach())
    low, high = problem.defaults.misfit
    return ((relative - low) / (high - low)).clamp(0, 1)
