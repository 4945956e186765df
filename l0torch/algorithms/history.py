"""The record of a solve: the objective and the size of each step."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from l0torch.batch import sent, squared_norm, wide_dtype


@dataclass(frozen=True)
class Record:
    """One row of the history, with the fields of ``History``."""

    objective: Tensor
    distance: Tensor
    change: Tensor
    step_size: Tensor

    @classmethod
    def of_move(cls, objective: Tensor, new: Tensor, old: Tensor, step_size: Tensor) -> Record:
        """Make a row with the papers' measure of change, ‖new − old‖ / max(1, ‖new‖)."""
        distance = squared_norm(new.detach() - old.detach()).sqrt()
        change = distance / squared_norm(new.detach()).sqrt().clamp(min=1)
        return cls(objective, distance, change, step_size)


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

    def in_units_of(self, scale: Tensor) -> History:
        """Return the history of the data as it was before it was divided by ``scale``."""
        scale = scale.to(self.objective)
        return History(
            self.objective * scale**2, self.distance * scale, self.change, self.step_size
        )

    @classmethod
    def of_records(cls, records: Sequence[Record]) -> History:
        """Stack the rows of a solve's steps, without their graphs."""
        like = records[0].objective
        rows = [each.detach().to(like).flatten() for r in records for each in vars(r).values()]
        return cls(*torch.stack(rows).unflatten(0, (len(records), -1)).unbind(1))

    @classmethod
    def empty(cls, batch: Tensor) -> History:
        return cls(*batch.new_zeros(4, 0, batch.shape[0], dtype=wide_dtype(batch)).unbind())

    @classmethod
    def of_tiles(cls, tiles: Sequence[History]) -> History:
        """Join tiles: objectives and squared distances add up, and the rest is the largest."""
        objective, distance, change, step_size = map(torch.stack, _equally_long(tiles))
        return cls(
            objective.sum(0), distance.square().sum(0).sqrt(), change.amax(0), step_size.amax(0)
        )

    @classmethod
    def of_groups(cls, groups: Sequence[History], order: list[int]) -> History:
        """Put the columns of groups of images side by side, and then in ``order``."""
        return cls(*(_in_order(torch.cat(field, 1), order) for field in _equally_long(groups)))


def _in_order(columns: Tensor, order: list[int]) -> Tensor:
    return columns[:, sent(torch.tensor(order, device="cpu"), columns.device)]


def _equally_long(histories: Sequence[History]) -> list[list[Tensor]]:
    """List each field. A short history repeats its last row, and an empty one holds zeros."""
    longest = max(len(each.objective) for each in histories)

    def grown(rows: Tensor) -> Tensor:
        rows = rows if len(rows) else rows.new_zeros(1, rows.shape[1])
        return torch.cat([rows, rows[-1:].expand(longest - len(rows), -1)])[:longest]

    fields = zip(*(vars(each).values() for each in histories), strict=True)
    return [[grown(rows) for rows in field] for field in fields]
