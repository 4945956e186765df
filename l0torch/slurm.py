"""Reads a process's place among the tasks that SLURM's ``srun`` started."""

import os
from typing import NamedTuple


class Task(NamedTuple):
    rank: int
    world: int
    local_rank: int


def srun_task() -> Task | None:
    """Return this task if ``srun`` started several, unless another launcher runs inside them.

    A batch script sees the job's number of tasks too, but it is one process and has no step.
    """
    count = number_from_environment("SLURM_STEP_NUM_TASKS", 1)
    if count < 2 or is_under_torchrun():
        return None
    rank = number_from_environment("SLURM_PROCID", 0)
    local_rank = number_from_environment("SLURM_LOCALID", 0)
    if rank >= count:
        raise ValueError(f"SLURM_PROCID is {rank}, but SLURM_STEP_NUM_TASKS is only {count}.")
    return Task(rank, count, local_rank)


def number_from_environment(name: str, default: int) -> int:
    text = os.environ.get(name, "").strip()
    if text and not text.isdecimal():
        raise ValueError(f"{name} must be a whole number, not {text!r}.")
    return int(text or default)


def is_under_torchrun() -> bool:
    return "LOCAL_WORLD_SIZE" in os.environ
