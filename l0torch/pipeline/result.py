"""What a solve returns."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from l0torch.batch import wide_dtype
from l0torch.operators.base import LinearOperator


@dataclass(frozen=True)
class History:
    """One row per iteration after the warm start, one column per image, in the data's units.

    An image that has stopped repeats its last row while its batch mates go on.
    """

    objective: Tensor
    """The value of the solver's own model."""
    distance: Tensor
    """‖xₖ − xₖ₋₁‖, in the variable that the solver iterates on."""
    change: Tensor
    """What the stopping rule compares with ``tol``."""
    step_size: Tensor
    """1/τ, the step of a line search, or 1/ρ."""

    def in_units_of(self, scale: Tensor) -> "History":
        """For data that was divided by ``scale``."""
        scale = scale.to(self.objective)
        return History(
            self.objective * scale**2, self.distance * scale, self.change, self.step_size
        )

    @classmethod
    def of_tiles(cls, tiles: list["History"]) -> "History":
        """Objectives and squared distances add up; the rest is the largest among the tiles."""
        objective, distance, change, step_size = _equally_long(tiles)
        return cls(
            objective.sum(0), distance.square().sum(0).sqrt(), change.amax(0), step_size.amax(0)
        )

    @classmethod
    def of_images(cls, images: list["History"]) -> "History":
        return cls(*(field[..., 0].T for field in _equally_long(images)))

    @classmethod
    def empty(cls, like: Tensor) -> "History":
        return cls(*like.new_zeros(4, 0, 1, dtype=wide_dtype(like)))


def _equally_long(histories: list[History]) -> list[Tensor]:
    """Each field, stacked. A short history repeats its last row, and an empty one holds zeros."""
    longest = max(len(each.objective) for each in histories)

    def grown(rows: Tensor) -> Tensor:
        rows = rows if len(rows) else rows.new_zeros(1, rows.shape[1])
        return rows[torch.arange(longest).clamp(max=len(rows) - 1)]

    fields = zip(*(vars(each).values() for each in histories), strict=True)
    return [torch.stack([grown(rows) for rows in field]) for field in fields]


@dataclass(frozen=True)
class Result:
    image: Any
    """In the container, layout, dtype and device of the data."""
    iterations: int
    """After the warm start; of the slowest image, in a batch."""
    converged: bool
    """Whether every image met ``tol`` within ``max_iter``."""
    history: History
    operator: LinearOperator
    """The one given, or the estimated blur."""
    noise: Tensor
    """The standard deviation used for each image, given or estimated."""
    warm_start_iterations: int = 0
    noise_model: Any = None
    """The ``Noise`` that was used. This and the next three are tuples for several images."""
    gamma: Any = None
    clip: Any = None
    blur: Any = None
    """The kind and size of an estimated blur, in words."""
    notes: tuple[str, ...] = ()
    """What was detected or corrected, in plain words."""


@dataclass(frozen=True)
class Iterate:
    """What a callback receives after each iteration. It may return True to stop the solve."""

    iteration: int
    """Counted from 1."""
    image: Any
    objective: Tensor
