"""Divides a folder among the processes that torchrun, srun or Lightning Fabric started."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import timedelta
from typing import TypeVar

import torch.distributed as distributed

from l0torch.slurm import is_under_torchrun, number_from_environment, srun_task

T = TypeVar("T")


def _has_group() -> bool:
    return distributed.is_available() and distributed.is_initialized()


def rank_and_world() -> tuple[int, int]:
    """Return this process's rank and the number of processes."""
    if _has_group():
        return distributed.get_rank(), distributed.get_world_size()
    if (task := srun_task()) is not None:
        return task.rank, task.world
    world = number_from_environment("WORLD_SIZE", 1)
    if "RANK" in os.environ:
        return number_from_environment("RANK", 0), world
    if "LOCAL_RANK" not in os.environ:
        return 0, 1
    first = number_from_environment("NODE_RANK", 0) * number_from_environment(
        "LOCAL_WORLD_SIZE", world
    )
    return first + number_from_environment("LOCAL_RANK", 0), world


def launched_shape() -> tuple[int, int] | None:
    """Return torchrun's processes per node and its number of nodes, or None outside torchrun."""
    if not is_under_torchrun():
        return None
    local = number_from_environment("LOCAL_WORLD_SIZE", 1)
    return local, number_from_environment("WORLD_SIZE", local) // local


def own_items(items: Sequence[T]) -> Sequence[T]:
    """Return this process's part of a list that all processes have: every n-th item."""
    rank, world = rank_and_world()
    if rank >= world:
        raise ValueError(f"This is process {rank} of {world}; set RANK or LOCAL_WORLD_SIZE.")
    return items[rank::world]


def wait_for_the_others() -> None:
    """Wait for all processes, since a launcher kills the rest once one exits with an error."""
    if _has_group():
        distributed.barrier()
    elif rank_and_world()[1] > 1 and {"MASTER_ADDR", "RANK"} <= os.environ.keys():
        with _printing_to_stderr():
            distributed.init_process_group("gloo", timeout=timedelta(days=30))
            distributed.barrier()
            distributed.destroy_process_group()


@contextmanager
def _printing_to_stderr() -> Iterator[None]:
    """Send stdout to stderr, since some Gloo releases print a banner among --json's lines."""
    kept = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        os.dup2(kept, 1)
        os.close(kept)
