"""What a solve returns."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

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
        longest = max(len(tile.objective) for tile in tiles)

        def stacked(name: str) -> Tensor:
            columns = (getattr(tile, name) for tile in tiles)
            return torch.stack([c[torch.arange(longest).clamp(max=len(c) - 1)] for c in columns])

        return cls(
            stacked("objective").sum(0),
            stacked("distance").square().sum(0).sqrt(),
            stacked("change").amax(0),
            stacked("step_size").amax(0),
        )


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


@dataclass(frozen=True)
class Iterate:
    """What a callback receives after each iteration. It may return True to stop the solve."""

    iteration: int
    """Counted from 1."""
    image: Any
    objective: Tensor
