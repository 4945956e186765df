"""The one loop that drives every solver: it owns stopping, history and progress."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Generic, TypeVar

import torch
from torch import Tensor

from l0torch.batch import select, squared_norm
from l0torch.pipeline.result import History
from l0torch.tracing import can_read

_ITERATIONS_BETWEEN_DEVICE_READS = 16


@dataclass(frozen=True)
class Report:
    """One row of the history; the fields are those of ``History``."""

    objective: Tensor
    distance: Tensor
    change: Tensor
    step_size: Tensor

    @classmethod
    def of_move(cls, objective: Tensor, new: Tensor, old: Tensor, step_size: Tensor) -> "Report":
        """With the papers' measure of change, ‖new − old‖ / max(1, ‖new‖)."""
        distance = squared_norm(new.detach() - old.detach()).sqrt()
        change = distance / squared_norm(new.detach()).sqrt().clamp(min=1)
        return cls(objective, distance, change, step_size)

    @classmethod
    def at_start(cls, objective: Tensor) -> "Report":
        return cls(objective, torch.zeros_like(objective), *[torch.ones_like(objective)] * 2)


@dataclass(frozen=True)
class State:
    """What the loop needs of an algorithm's state; each algorithm adds its own variables."""

    image: Tensor
    report: Report


S = TypeVar("S", bound=State)
T = TypeVar("T")


@dataclass(frozen=True)
class Run(Generic[S]):
    state: S
    history: History
    converged: bool


def iterate(
    step: Callable[[int, S], S],
    state: S,
    max_iter: int,
    tol: Tensor | float,
    observe: Callable[[int, S], bool | None] | None = None,
    progress: str | None = None,
) -> Run[S]:
    """Step until each image's change is below ``tol``. An image that has stopped stays as it is."""
    active = torch.ones_like(state.report.objective, dtype=torch.bool)
    interval = 1 if active.device.type == "cpu" else _ITERATIONS_BETWEEN_DEVICE_READS
    reports, busy = [state.report], active.new_zeros((), dtype=torch.long)
    for iteration in with_progress(range(max_iter), progress):
        state = select(active, step(iteration, state), state)
        reports.append(state.report)
        busy = busy + active.any()
        active = active & ~(state.report.change < tol)
        if observe is not None and observe(iteration + 1, state):
            break
        if (iteration + 1) % interval == 0 and can_read(active) and not active.any():
            break
    if not can_read(active):
        return Run(state, history_of(reports, skip=1), False)
    return Run(state, history_of(reports[: 1 + int(busy)], skip=1), not active.any())


def history_of(reports: list[Report], skip: int = 0) -> History:
    return History(*torch.stack([_row(report) for report in reports], 1)[:, skip:].unbind())


def _row(report: Report) -> Tensor:
    values = report.objective, report.distance, report.change, report.step_size
    return torch.stack([value.detach().to(report.objective).flatten() for value in values])


def with_progress(items: Iterable[T], label: str | None) -> Iterable[T]:
    """The items, under a progress bar if there is a label for one."""
    if label is None:
        return items
    from tqdm.auto import tqdm

    bar: Iterable[T] = tqdm(items, desc=label, leave=False)
    return bar
