"""A problem whose unknown is the root of the light above a floor; see ``models.counting``."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from l0torch.batch import per_image
from l0torch.estimate.recipes import Recipe
from l0torch.estimate.survey import Estimates
from l0torch.estimate.weights import Conditions
from l0torch.models.counting import CountingFidelity, Counts, measured_on
from l0torch.models.fidelity import Fidelity
from l0torch.operators.borders import extend
from l0torch.pipeline.problem import Problem
from l0torch.sensor.description import Sensor

PEDESTAL_PER_NOISE = 3.0
LEAST_PEDESTAL = 0.003
"""As a share of the contrast."""
LIFT = 0.0
FLAT = False
HEARD = True
LAST = 0


@dataclass(frozen=True, kw_only=True)
class CountedProblem(Problem):
    """Of one picture."""

    term: CountingFidelity
    floor: Tensor
    """In the result's units."""

    @classmethod
    def of(
        cls,
        data: Tensor,
        floor: Tensor,
        missing: Tensor | None,
        estimates: Estimates,
        sensor: Sensor,
        recipe: Recipe,
        colour: bool,
        fused: bool,
    ) -> CountedProblem:
        assert sensor.dark is not None
        plain = Problem.pose(data - floor, estimates, recipe, colour, fused)
        canvas, scale, operator = plain.canvas, float(plain.scale), estimates.operator
        contrast = max(float(estimates.contrast.detach()) / scale, 1e-6)
        dark_noise = sensor.noise.deviation_at(sensor.dark) / scale
        pedestal = max(PEDESTAL_PER_NOISE * dark_noise, LEAST_PEDESTAL * contrast)
        typical = max(sensor.mean - sensor.dark, 0) / scale
        noise = plain.noise / (2 * math.sqrt(typical + pedestal))

        measured, clipped = measured_on(canvas, missing), None
        if sensor.clip is not None:
            clipped = measured * extend(sensor.clipped(data.detach()), measured.shape[2:])
        heard = measured if clipped is None else measured - clipped
        counts = Counts(canvas, data.new_tensor(pedestal), measured, clipped, heard if HEARD else torch.ones_like(heard))
        conditions = Conditions.of(
            operator,
            noise,
            torch.full_like(noise, math.sqrt(contrast)),
            recipe.least_noise,
            data.shape[1],
            plain.conditions.colour,
        )
        guess = plain.guess.relu()
        if FLAT:
            guess = torch.zeros_like(guess) + guess.mean()
        changed = {
            "guess": (guess + pedestal * max(LIFT,0.1)).sqrt(),
            "conditions": conditions,
            "kind": counted_kind(operator.axes),
        }
        term = CountingFidelity(canvas, counts, LIFT)
        return cls(**vars(plain) | changed, term=term, floor=operator.first_guess(floor.expand_as(data)))

    @property
    def unit(self) -> Tensor:
        return self.scale.sqrt()

    def fidelity(self, theta: Tensor | None) -> Fidelity:
        return self.term

    def on_canvas(self, init: Tensor) -> Tensor:
        light = super().on_canvas(init.to(self.floor) - self.floor)
        return (light.relu() + self.term.counts.pedestal / 100).sqrt()

    def bounded(self, image: Tensor) -> Tensor:
        return image.clamp(min=(max(LIFT,1e-4) * self.term.counts.pedestal).sqrt())

    def picture(self, image: Tensor) -> Tensor:
        for _ in range(LAST):
            image = self.term.descend(self.term.fit(image), image, image, image)
        return self.floor + super().picture((image.relu().square() - LIFT * self.term.counts.pedestal).relu())


def counted_kind(axes: int) -> str:
    return "Counts" if axes == 2 else "Counts3D"
