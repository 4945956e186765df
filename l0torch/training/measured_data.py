"""Serves measurements without clean images as a Lightning data module."""

from collections.abc import Iterable
from os import PathLike
from pathlib import Path
from typing import Any

from l0torch.arrays import Array
from l0torch.interop import as_operator
from l0torch.operators.base import LinearOperator
from l0torch.operators.identity import Identity
from l0torch.sensor.degradation import Degradation
from l0torch.sensor.noise import Noise
from l0torch.training.instruments import for_any_subject, single
from l0torch.training.loaders import VALIDATION_SEED, NumberedBatches, check_sizes, split
from l0torch.training.measurements import Measured
from l0torch.training.recordings import Recordings, sources_of


class MeasurementDataModule(NumberedBatches):
    """Serves noisy or undersampled data to a ``RestorationModule`` that is self-supervised.

    Each batch has the fields ``degraded``, ``operator``, ``contrast`` and ``seed``, where
    ``operator`` is a ``Degradation`` with each image's noise. It depends only on its index and the
    seed, so a resumed run sees what an unbroken one would.

    Args:
        data: A folder of pictures, sinograms or k-space files, with its subfolders; or a batch or
            a list of measurements, each ``(H, W)`` or ``(C, H, W)``. Integers get white at 1.
        patch_size: The side of a patch in pixels, at least 16. Only noisy and masked pictures are
            cut into patches.
        batch_size: The most items in a batch. One whose shape is not the first's is left out.
        operator: What measured the data: an operator, or a ``Degradation``. None is denoising.
            ``"mri"`` takes each slice's mask from where its k-space is not 0.
        noise: The noise's standard deviation, or a ``Noise``, in place of the degradation's. By
            default it is estimated from each whole measurement, as a solver would do it.
        batches_per_epoch: The number of training batches in an epoch, for each process.
        validation_batches: The number of fixed validation batches, for each process. They come
            from one file in 40, which training never sees, or from all if there are fewer.
        num_workers: The number of ``DataLoader`` worker processes.
        seed: The seed of the training batches. The validation batches do not depend on it.

    Example:
        >>> import torch
        >>> from l0torch import shepp_logan
        >>> from l0torch.training import MeasurementDataModule
        >>> frames = shepp_logan(48) + 0.1 * torch.randn(3, 1, 48, 48)
        >>> data = MeasurementDataModule(frames, patch_size=32, batch_size=2, noise=0.1)
        >>> next(iter(data.train_dataloader())).degraded.shape
        torch.Size([2, 1, 32, 32])
    """

    def __init__(
        self,
        data: str | PathLike[str] | Iterable[Array],
        patch_size: int = 64,
        batch_size: int = 4,
        *,
        operator: Any = None,
        noise: float | Noise | None = None,
        batches_per_epoch: int = 500,
        validation_batches: int = 24,
        num_workers: int = 0,
        seed: int = 0,
    ) -> None:
        super().__init__(batches_per_epoch, validation_batches, num_workers)
        check_sizes(patch_size, batch_size)
        if not isinstance(noise, int | float | Noise | None):
            raise TypeError(f"noise must be a number or a Noise, not {type(noise).__name__}.")
        if isinstance(operator, Degradation):
            known = single(operator if noise is None else operator.replace(noise=noise))
            self.degradation = for_any_subject(known)
            operator, noise = self.degradation.operator, known.noise
        self.operator = own = _checked(operator, noise)
        self.kinds = ("MRI" if own is None else own.recipe_name,)
        sources = sources_of(Path(data) if isinstance(data, str | PathLike) else data, own)
        training, validation = (
            Recordings(each, own, noise, self.degradation) for each in split(sources)
        )
        self.training_set = Measured(training, patch_size, batch_size, seed)
        self.validation_set = Measured(validation, patch_size, batch_size, VALIDATION_SEED)


def _checked(operator: Any, noise: Any) -> LinearOperator | None:
    """Return the operator, or None for MRI with any mask, if its data can teach a network."""
    if isinstance(operator, str):
        if operator != "mri":
            raise ValueError(f"operator must be an operator or 'mri', not {operator!r}.")
        return None
    own = Identity() if operator is None else as_operator(operator)
    name = type(own).__name__
    if own.axes != 2 or own.signal_axes is not None:
        raise ValueError(f"Self-supervised training is for 2-D images, and this {name} is not.")
    if own.gives_pictures and own.mixes_pixels:
        raise ValueError(
            f"A {name} loses the same frequencies in every picture, so its data alone cannot teach "
            "them; train on clean pictures with its degradation instead."
        )
    is_silent = isinstance(noise, int | float) and not noise
    if isinstance(own, Identity) and (is_silent or noise == Noise()):
        raise ValueError("The noise is 0, so denoising has nothing to learn; give its level.")
    return own
