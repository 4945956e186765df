"""A folder of images as a Lightning data module."""

from collections.abc import Callable, Iterator, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from lightning import LightningDataModule
from torch.utils.data import DataLoader, DistributedSampler

from l0torch.files.formats import images_under
from l0torch.training.patches import TASKS, Batch, Patches

_VALIDATION_SEED = -1000
_ONE_HELD_OUT_IN = 40


class PatchDataModule(LightningDataModule):
    """Patches of the images under ``folder``, read lazily, augmented and degraded at random.

    Args:
        patch_size: A patch's side. Smaller images are enlarged to it.
        batch_size: Grey patches in a batch; a colour batch has a third as many.
        tasks: How often each of ``deblur``, ``denoise``, ``inpaint`` and ``upscale`` is drawn.
        highest_noise: The largest standard deviation, with white at 1.
        batches_per_epoch: For each process. Every epoch has new batches.
        validation_batches: Fixed batches from one image in 40, which training never sees.
            A folder of fewer than 40 validates on its training images.
    """

    def __init__(
        self,
        folder: str | PathLike[str],
        patch_size: int = 64,
        batch_size: int = 4,
        *,
        tasks: Mapping[str, float] | None = None,
        highest_noise: float = 55 / 255,
        batches_per_epoch: int = 500,
        validation_batches: int = 24,
        num_workers: int = 0,
        seed: int = 0,
    ) -> None:
        super().__init__()
        tasks = {"deblur": 0.7, "denoise": 0.3} if tasks is None else tasks
        if not tasks or set(tasks) - set(TASKS) or min(tasks.values()) <= 0:
            raise ValueError(
                f"tasks must give positive shares to some of {', '.join(TASKS)}, not {tasks}."
            )
        if patch_size < 16 or batch_size < 1:
            raise ValueError("patch_size must be at least 16, and batch_size at least 1.")
        paths = images_under(Path(folder))
        held_out = paths[_ONE_HELD_OUT_IN - 1 :: _ONE_HELD_OUT_IN]
        settings = patch_size, batch_size, tasks, highest_noise
        self.training_set = Patches(sorted(set(paths) - set(held_out)), *settings, seed)
        self.validation_set = Patches(held_out or paths, *settings, _VALIDATION_SEED)
        self.batches_per_epoch, self.validation_batches = batches_per_epoch, validation_batches
        self.num_workers = num_workers

    def train_dataloader(self) -> DataLoader[Batch]:
        return self._loader(self.training_set, self.batches_per_epoch, self._batches_done)

    def val_dataloader(self) -> DataLoader[Batch]:
        return self._loader(self.validation_set, self.validation_batches, lambda: 0)

    def _batches_done(self) -> int:
        """From the step count, which a checkpoint restores exactly."""
        trainer = self.trainer
        return 0 if trainer is None else trainer.global_step * trainer.accumulate_grad_batches

    def _loader(self, patches: Patches, count: int, done: Callable[[], int]) -> DataLoader[Batch]:
        trainer = self.trainer
        world, rank = (1, 0) if trainer is None else (trainer.world_size, trainer.global_rank)
        sampler = _BatchNumbers(count, world, rank, done)
        return DataLoader(patches, batch_size=None, sampler=sampler, num_workers=self.num_workers)


class _BatchNumbers(DistributedSampler[int]):
    """Numbers that no other process gets, following on from the batches that are ``done``."""

    def __init__(self, count: int, world: int, rank: int, done: Callable[[], int]) -> None:
        numbers: Any = range(count * world)
        super().__init__(numbers, world, rank, shuffle=False)
        self.done = done

    def __iter__(self) -> Iterator[int]:
        first = self.done() * self.num_replicas
        return (first + number for number in super().__iter__())
