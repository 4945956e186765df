"""Solves the slices of a scan one by one, with one strength for all of them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from l0torch.files.page import Pixels
from l0torch.operators.base import LinearOperator
from l0torch.progress import with_progress
from l0torch.workflows.output import Solve
from l0torch.workflows.solving import Solving

Solved = tuple[Solve, Pixels, Pixels]
"""A slice's solve, its image, and the data that was solved."""


def solved_slices(
    solving: Solving,
    slices: Sequence[Pixels] | Pixels,
    problem_of: Callable[[int], tuple[Pixels, LinearOperator]],
    first: int = 0,
    **stated: Any,
) -> Iterator[Solved]:
    """Solve and yield each slice, numbered from ``first``.

    ``problem_of`` returns the data and the operator of the slice at an index.
    An automatic strength is chosen on the slice that varies most, so that all look alike.
    """

    def solved(index: int) -> Solved:
        data, operator = problem_of(index)
        number = first + index
        return *solving.solve(f"Slice {number}", number, data, operator, **stated), data

    solver, label = solving.solver, "slices" if solving.progress else None
    indices = with_progress(range(len(slices)), label)
    if not isinstance(solver.strength, str):
        yield from map(solved, indices)
        return
    richest = int(np.argmax([each.std() for each in slices]))
    leading = solved(richest)
    strength, note = leading[0].result.degradation.strength, leading[0].result.notes[-1:]
    solver.strength = strength
    try:
        for index in indices:
            yield leading if index == richest else _recorded(solved(index), strength, note)
    finally:
        solver.strength = "auto"


def _recorded(solved: Solved, strength: float, note: tuple[str, ...]) -> Solved:
    solve, result = solved[0], solved[0].result
    degradation = replace(result.degradation, strength=strength)
    result = replace(result, degradation=degradation, notes=result.notes + note)
    return replace(solve, result=result), *solved[1:]
