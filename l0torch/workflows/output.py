"""Collects what a task makes of one file, and turns it into the caller's ``Result``."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from l0torch.algorithms.history import History
from l0torch.files.page import Page, Pixels, converted
from l0torch.pipeline.result import Result
from l0torch.sensor.degradation import Degradation
from l0torch.workflows import joining
from l0torch.workflows.previews import Preview
from l0torch.workflows.spelling import for_python
from l0torch.workflows.units import rescaled

_ONE_FOR_EACH = "noise_model", "gamma", "clip", "blur"


@dataclass(frozen=True)
class WorkflowResult(Result):
    """A ``Result`` for a whole file or scan, with white at 1."""

    parts: tuple[Result, ...] = ()
    """The result of each page, channel, volume or slice that was solved alone, without images."""
    figures: dict[str, Any] = field(default_factory=dict)
    """The statistics that the command prints with ``--json``."""
    target: Path | None = None
    """The file that was written, if any."""


@dataclass(frozen=True)
class Solve:
    """One call of the solver."""

    part: str
    """The part of the file that it concerns, such as "Page 2"."""
    result: Result
    white: float
    """The level of white in the result's units."""
    is_noise_estimated: bool
    previews: tuple[Preview, ...] = ()
    """The preview of each candidate kernel, if a report page is to show them."""

    def with_image(self, image: Pixels, white: float) -> "Solve":
        """Return this solve with another image, in which white is at ``white``."""
        image = image if white == self.white else image * (self.white / white)
        return replace(self, result=replace(self.result, image=image))


@dataclass
class Output:
    """The restored pages of one file, and the solves that made them."""

    pages: list[Page] = field(default_factory=list)
    solves: list[Solve] = field(default_factory=list)
    """The solves in order. Only the first keeps its image, for the report."""
    first_data: Pixels | None = None
    """The data of the first solve, for the report."""
    units: list[float] = field(default_factory=list)
    """For each page, the factor that puts white at 1 if it holds floats. Empty means all 1."""
    notes: list[str] = field(default_factory=list)
    """The notes about the whole file."""
    facts: dict[str, Any] = field(default_factory=dict)

    def add(self, solve: Solve, data: Pixels | None) -> None:
        """Record a solve of ``data``."""
        if self.solves:
            solve = replace(solve, result=replace(solve.result, image=None))
        else:
            self.first_data = data
        self.solves.append(solve)

    def extend(self, other: "Output") -> None:
        """Append the pages and the solves of a later part of the file."""
        self.pages += other.pages
        for solve in other.solves:
            self.add(solve, other.first_data)

    def pages_with_units(self) -> list[tuple[Page, float]]:
        """Return each page with its entry of ``units``."""
        return list(zip(self.pages, self.units or [1.0] * len(self.pages), strict=True))

    def data_as_solved(self) -> Pixels:
        """Return the data of the first solve in the units of its result."""
        assert self.first_data is not None
        is_rescaled = self.solves[0].white == 1 and self.first_data.dtype.kind in "iu"
        return converted(self.first_data, np.float32) if is_rescaled else self.first_data

    def all_notes(self) -> list[str]:
        """Return each note once, with the parts that it concerns unless that is all of them."""
        parts: dict[str, dict[str, None]] = {}
        for solve in self.solves:
            for note in solve.result.notes:
                parts.setdefault(note, {})[solve.part.split()[1]] = None
        kind, count = self.solves[0].part.split()[0], len({each.part for each in self.solves})
        return self.notes + [
            note if len(numbers) == count else f"{kind} {', '.join(numbers)}: {note}"
            for note, numbers in parts.items()
        ]

    def degradation(self) -> Degradation | None:
        """Return the solves' degradations as a batch with white at 1, or None if they form none."""
        return joining.joined([rescaled(s.result.degradation, 1 / s.white) for s in self.solves])

    def result(self, image: Any, figures: dict[str, Any]) -> WorkflowResult:
        """Join the solves as a solver joins the images of a batch."""
        parts = tuple(map(_rescaled, self.solves))
        notes = tuple(map(for_python, self.all_notes()))
        joined: dict[str, Any] = vars(parts[0]) | {"image": image, "notes": notes}
        if parts[1:]:
            joined |= {
                "degradation": self.degradation(),
                "iterations": max(each.iterations for each in parts),
                "warm_start_iterations": max(each.warm_start_iterations for each in parts),
                "converged": all(each.converged for each in parts),
                "history": History.of_groups([p.history for p in parts], list(range(len(parts)))),
                "noise": torch.cat([each.noise for each in parts]),
            }
            joined |= {name: tuple(getattr(p, name) for p in parts) for name in _ONE_FOR_EACH}
        return WorkflowResult(**joined, parts=parts, figures=figures | {"notes": list(notes)})


def _rescaled(solve: Solve) -> Result:
    result, scale = replace(solve.result, image=None), 1 / solve.white
    if scale == 1:
        return result
    return replace(
        result,
        history=result.history.in_units_of(torch.tensor(scale, dtype=torch.float64)),
        noise=result.noise * scale,
        noise_model=result.noise_model.scaled(scale),
        degradation=rescaled(result.degradation, scale),
        clip=result.clip and result.clip / solve.white,
    )
