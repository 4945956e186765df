"""Sharing a folder among the processes that torchrun or Lightning Fabric started."""

import os
from collections.abc import Sequence
from datetime import timedelta
from typing import TypeVar

T = TypeVar("T")


def _rank_and_world() -> tuple[int, int]:
    if "RANK" not in os.environ:
        return 0, 1
    return int(os.environ["RANK"]), int(os.environ.get("WORLD_SIZE", 1))


def own_share(items: Sequence[T]) -> Sequence[T]:
    """Every process has the same list, so no two take the same item."""
    rank, world = _rank_and_world()
    return items[rank::world]


def wait_for_the_others() -> None:
    """A launcher kills all processes once one exits with an error, so none may exit early."""
    if _rank_and_world()[1] > 1 and "MASTER_ADDR" in os.environ:
        import torch.distributed as distributed

        is_ours = not distributed.is_initialized()
        if is_ours:
            distributed.init_process_group("gloo", timeout=timedelta(days=30))
        distributed.barrier()
        if is_ours:
            distributed.destroy_process_group()
