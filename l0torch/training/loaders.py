"""Serves numbered batches, so that processes share none and a resumed run repeats none."""

from collections.abc import Callable, Iterator, Sequence
from copy import deepcopy
from typing import Any, TypeVar

import torch
from lightning import LightningDataModule
from torch.utils.data import DataLoader, Dataset, DistributedSampler

from l0torch.operators.base import LinearOperator
from l0torch.sensor.degradation import Degradation

T = TypeVar("T")

VALIDATION_SEED = -1000
_ONE_HELD_OUT_IN = 40


def check_sizes(patch_size: int, batch_size: int) -> None:
    if patch_size < 16 or batch_size < 1:
        raise ValueError("patch_size must be at least 16, and batch_size at least 1.")


def split(items: Sequence[T]) -> tuple[list[T], list[T]]:
    """Return the items for training and for validation, which are the same if there are few."""
    held_out = list(items[_ONE_HELD_OUT_IN - 1 :: _ONE_HELD_OUT_IN])
    kept = [item for number, item in enumerate(items, 1) if number % _ONE_HELD_OUT_IN]
    return kept, held_out or kept


class NumberedBatches(LightningDataModule):
    """Loads from two datasets, each of which makes a whole batch from its number."""

    training_set: Dataset[Any]
    validation_set: Dataset[Any]
    operator: LinearOperator | None
    kinds: tuple[str, ...] | None
    """The kinds of operator that a network trained on this data can serve; None is all."""
    degradation: Degradation | None = None
    """The instrument that the data comes from, if that was given."""

    def __init__(self, batches_per_epoch: int, validation_batches: int, num_workers: int) -> None:
        super().__init__()
        self.batches_per_epoch, self.validation_batches = batches_per_epoch, validation_batches
        self.num_workers = num_workers

    def train_dataloader(self) -> DataLoader[Any]:
        return self._loader(self.training_set, self.batches_per_epoch, self._batches_done)

    def val_dataloader(self) -> DataLoader[Any]:
        return self._loader(self.validation_set, self.validation_batches, lambda: 0)

    def transfer_batch_to_device(self, batch: Any, device: torch.device, index: int) -> Any:
        """Move a batch, copying its operator, which still makes the next batch on the CPU."""
        operator = batch.operator if device.type == "cpu" else deepcopy(batch.operator).to(device)
        moved = {k: v.to(device) for k, v in batch._asdict().items() if isinstance(v, torch.Tensor)}
        return batch._replace(**moved, operator=operator)

    def _batches_done(self) -> int:
        """Count the batches done from the step count, which a checkpoint restores exactly."""
        trainer = self.trainer
        return 0 if trainer is None else trainer.global_step * trainer.accumulate_grad_batches

    def _loader(
        self, patches: Dataset[Any], count: int, done: Callable[[], int]
    ) -> DataLoader[Any]:
        trainer = self.trainer
        world, rank = (1, 0) if trainer is None else (trainer.world_size, trainer.global_rank)
        sampler = _BatchNumbers(count, world, rank, done)
        return DataLoader(
            patches,
            batch_size=None,
            sampler=sampler,
            num_workers=self.num_workers,
            collate_fn=_unchanged,
        )


def _unchanged(batch: Any) -> Any:
    return batch


class _BatchNumbers(DistributedSampler[int]):
    """Yields batch indices that no other process gets, continuing after those ``done``."""

    def __init__(self, count: int, world: int, rank: int, done: Callable[[], int]) -> None:
        numbers: Any = range(count * world)
        super().__init__(numbers, world, rank, shuffle=False)
        self.done = done

    def __iter__(self) -> Iterator[int]:
        first = self.done() * self.num_replicas
        return (first + number for number in super().__iter__())
