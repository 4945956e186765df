"""The processes that torchrun or Lightning Fabric started, and sharing a folder among them."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import timedelta
from typing import TypeVar

import torch.distributed as distributed

T = TypeVar("T")


def _has_group() -> bool:
    return distributed.is_available() and distributed.is_initialized()


def rank_and_world() -> tuple[int, int]:
    if _has_group():
        return distributed.get_rank(), distributed.get_world_size()
    world = _number("WORLD_SIZE", 1)
    if "RANK" in os.environ:
        return _number("RANK", 0), world
    if "LOCAL_RANK" not in os.environ:
        return 0, 1
    return _number("NODE_RANK", 0) * _number("LOCAL_WORLD_SIZE", world) + _number(
        "LOCAL_RANK", 0
    ), world


def launched_shape() -> tuple[int, int] | None:
    """Under torchrun: its processes on each machine, and its machines."""
    if "LOCAL_WORLD_SIZE" not in os.environ:
        return None
    local = _number("LOCAL_WORLD_SIZE", 1)
    return local, _number("WORLD_SIZE", local) // local


def _number(name: str, default: int) -> int:
    return int(os.environ.get(name, default))


def own_share(items: Sequence[T]) -> Sequence[T]:
    """Every process has the same list, so no two take the same item."""
    rank, world = rank_and_world()
    if rank >= world:
        raise ValueError(f"This is process {rank} of {world}; set RANK or LOCAL_WORLD_SIZE.")
    return items[rank::world]


def wait_for_the_others() -> None:
    """A launcher kills all processes once one exits with an error, so none may exit early."""
    if _has_group():
        distributed.barrier()
    elif rank_and_world()[1] > 1 and {"MASTER_ADDR", "RANK"} <= os.environ.keys():
        with _printing_to_stderr():
            distributed.init_process_group("gloo", timeout=timedelta(days=30))
            distributed.barrier()
            distributed.destroy_process_group()


@contextmanager
def _printing_to_stderr() -> Iterator[None]:
    """Some releases of Gloo greet on the standard output, among the lines of --json."""
    kept = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        os.dup2(kept, 1)
        os.close(kept)
