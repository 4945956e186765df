"""A restoration problem, normalised and posed, as every solver receives it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TypeVar, cast

import torch
from torch import Tensor

from l0torch.batch import per_image
from l0torch.door import normalised
from l0torch.estimate.recipes import Recipe
from l0torch.estimate.survey import Estimates, PerImage, one_per_image
from l0torch.estimate.weights import Conditions
from l0torch.frames.base import Frame
from l0torch.frames.colour import Decorrelated
from l0torch.models.fidelity import Fidelity, fidelity_for
from l0torch.operators.base import Canvas, ComplexCanvas

F = TypeVar("F", bound=Frame)


@dataclass(frozen=True)
class Problem:
    """Each image's data is divided by its peak, so no solver has to think about scale."""

    canvas: Canvas
    scale: Tensor
    noise: Tensor
    norm: Tensor
    """‖A‖ on the canvas."""
    guess: Tensor
    """Where to start if there is no warm start."""
    kind: str
    recipe: Recipe
    conditions: Conditions
    fused: bool
    """Whether the fused kernels may run where no gradient is wanted."""
    bounds: tuple[float | None, float | None] = None, None
    """In the data's units."""
    place: tuple[int, int] | None = None
    lowest: Tensor | None = None
    """Each image's least value, where that comes from the operator."""

    @classmethod
    def pose(
        cls,
        batch: Tensor,
        estimates: Estimates,
        recipe: Recipe,
        colour: bool,
        fused: bool,
        bounds: tuple[float | None, float | None] = (None, None),
    ) -> Problem:
        data, scale = normalised(batch)
        canvas = estimates.operator.canvas(data)
        if estimates.operator.signal_axes is None:
            guess = canvas.operator.first_guess(canvas.data)
        else:
            guess = torch.zeros_like(canvas.operator.adjoint(canvas.data))
        norm = canvas.operator.norm(guess).to(scale).expand_as(scale)
        norm = torch.where(norm > 0, norm, 1)  # A tile may lie wholly inside a hole.
        noise, contrast = estimates.noise / scale, estimates.contrast / scale
        colour = colour and estimates.operator.signal_axes is None and guess.shape[1:-2] == (3,)
        conditions = Conditions.of(
            estimates.operator,
            noise / norm,
            contrast,
            recipe.least_noise,
            guess.shape[1],
            colour,
            estimates.model,
        )
        conditions = replace(conditions, is_complex=isinstance(canvas, ComplexCanvas))
        return cls(
            canvas,
            scale,
            noise,
            norm,
            guess,
            estimates.operator.recipe_name,
            recipe,
            conditions,
            fused,
            bounds,
            estimates.place,
            None if estimates.floor is None else estimates.floor / scale,
        )

    @property
    def is_sparse(self) -> bool:
        """Whether the unknown is itself the sparse signal."""
        return self.canvas.operator.signal_axes is not None

    @property
    def crawls_if_cold(self) -> bool:
        """Whether every solver needs the warm start."""
        return False

    @property
    def unit(self) -> Tensor:
        """Of the unknown, for the history."""
        return self.scale

    def picture(self, image: Tensor) -> Tensor:
        """An iterate as a picture in the data's units."""
        return self.canvas.crop(self._floored(image)) * per_image(self.scale, image)

    def fidelity(self, theta: Tensor | None) -> Fidelity:
        """The data term for a θ relative to ‖A‖², or with D = I."""
        absolute = (
            None if theta is None else per_image(theta * self.norm.square(), self.canvas.data)
        )
        return fidelity_for(self.canvas, absolute)

    def on_canvas(self, init: Tensor) -> Tensor:
        """A caller's starting image, normalised and extended."""
        result = self.canvas.crop(self.guess)
        expected = result.shape
        if init.shape[1:] != expected[1:] or len(init) not in (1, expected[0]):
            raise ValueError(
                f"init must be shaped like the result, {tuple(expected)}, not {tuple(init.shape)}."
            )
        return self.canvas.embed(init.to(result) / per_image(self.scale, result), self.guess)

    def own(self, values: PerImage, name: str) -> Tensor:
        """This problem's share of a setting that has one value for each image of the batch."""
        if self.place is None:
            return one_per_image(values, self.scale, name)
        index, count = self.place
        return one_per_image(values, self.scale.expand(count), name)[index : index + 1]

    def bounded(self, image: Tensor) -> Tensor:
        if self.bounds[0] is None and self.bounds[1] is None:
            return self._floored(image)
        unit = per_image(1 / self.scale, image)
        return image.clamp(*(None if bound is None else bound * unit for bound in self.bounds))

    def _floored(self, image: Tensor) -> Tensor:
        return image if self.lowest is None else image.clamp(min=per_image(self.lowest, image))

    def own_frame(self, frame: F) -> F:
        """For this problem's number of axes."""
        return cast(F, frame.for_axes(self.canvas.operator.axes))

    def in_colour(self, frame: Frame) -> Frame:
        return Decorrelated(frame) if self.conditions.colour else frame
