"""Serves a folder of images as a Lightning data module."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from torch.utils.data import Dataset

from l0torch.files.folders import images_under
from l0torch.interop import as_operator
from l0torch.operators.identity import Identity
from l0torch.operators.learned_mask import LearnedMask
from l0torch.sensor.degradation import Degradation
from l0torch.training.instruments import SimulatedInstrument, for_any_subject, single
from l0torch.training.loaders import VALIDATION_SEED, NumberedBatches, check_sizes, split
from l0torch.training.own_problems import Pairs, Simulated, paired
from l0torch.training.patches import TASKS, Batch, Patches

_HIGHEST_NOISE, _HIGHEST_NOISE_OF_OWN = 55 / 255, 0.02


class PatchDataModule(NumberedBatches):
    """Serves random patches of a folder's images, augmented and degraded on the fly.

    Each batch has the fields ``degraded``, ``clean``, ``operator``, ``noise`` and ``contrast``.
    It depends only on its index and the seed, so a resumed run sees what an unbroken one would.

    Args:
        folder: The folder of clean images, with its subfolders. Files are read when first drawn.
        patch_size: The side of a patch in pixels, at least 16. For ``tasks``, smaller images are
            enlarged to it, and some tasks use somewhat smaller patches.
        batch_size: The number of patches in a batch. For ``tasks``, a colour batch has a third
            as many.
        tasks: The relative weight with which each degradation is drawn; by default
            ``{"deblur": 0.7, "denoise": 0.3}``. ``deblur``, ``denoise``, ``inpaint`` and
            ``upscale`` add white noise. ``wrong_kernel`` gives the network a perturbed kernel, as
            ``camera_blur`` does half the time. ``camera_noise``, ``jpeg`` and ``photons`` are
            denoising of a camera's noise, of compression artefacts and of Poisson noise.
        operator: Your own forward operator, in place of ``tasks``. One with a fixed image size,
            such as ``Radon`` or ``MRI``, gets whole grey images, resized. A 3-D one gets parts of
            stacks. A ``Degradation`` is simulated with its own noise, tone curve and clipping, and
            is then each batch's ``operator``.
        degraded: A folder with a real degraded file for each clean one, under the same name and
            aligned with it. They are taken to come from ``operator``, or else from noise alone.
        highest_noise: The largest standard deviation of the white noise, with white at 1; by
            default 55/255. With ``operator`` it is a fraction of the data's peak, by default 2%,
            and the smallest is a tenth of it. It is unused with ``degraded``, and with a
            ``Degradation`` that has a noise.
        batches_per_epoch: The number of training batches in an epoch, for each process. Every
            epoch has new batches.
        validation_batches: The number of fixed validation batches, for each process. They come
            from one image in 40, which training never sees. A folder of fewer than 40 validates
            on its training images.
        num_workers: The number of ``DataLoader`` worker processes. With 0, batches are made in
            the training process. The batches are the same either way.
        seed: The seed of the training batches. The validation batches do not depend on it.

    Example:
        >>> import tempfile
        >>> from l0torch import shepp_logan, write_image
        >>> from l0torch.training import PatchDataModule
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     write_image(f"{folder}/phantom.png", shepp_logan(48))
        ...     data = PatchDataModule(folder, patch_size=32, batch_size=2, tasks={"denoise": 1})
        ...     batch = next(iter(data.train_dataloader()))
        >>> batch.degraded.shape, batch.clean.shape
        (torch.Size([2, 1, 32, 32]), torch.Size([2, 1, 32, 32]))
    """

    def __init__(
        self,
        folder: str | PathLike[str],
        patch_size: int = 64,
        batch_size: int = 4,
        *,
        tasks: Mapping[str, float] | None = None,
        operator: Any = None,
        degraded: str | PathLike[str] | None = None,
        highest_noise: float | None = None,
        batches_per_epoch: int = 500,
        validation_batches: int = 24,
        num_workers: int = 0,
        seed: int = 0,
    ) -> None:
        super().__init__(batches_per_epoch, validation_batches, num_workers)
        if tasks is not None and (operator is not None or degraded is not None):
            raise ValueError("Give either tasks, or your own operator or degraded files.")
        known = single(operator) if isinstance(operator, Degradation) else None
        if known is not None:
            if degraded is not None:
                raise ValueError("A Degradation simulates the data, so leave out degraded files.")
            self.degradation, operator = for_any_subject(known), known.operator
        operator = Identity() if operator is None and degraded is not None else operator
        self.operator = own = None if operator is None else as_operator(operator)
        if isinstance(own, LearnedMask) and own.scores.requires_grad:
            raise ValueError(
                "Patches are measured without a gradient, which a LearnedMask needs; train it in "
                "your own loop, or give MaskedFourier(mask.pattern())."
            )
        tasks = {"deblur": 0.7, "denoise": 0.3} if tasks is None else tasks
        if not tasks or set(tasks) - set(TASKS) or min(tasks.values()) <= 0:
            raise ValueError(
                f"tasks must give positive weights to some of {', '.join(TASKS)}, not {tasks}."
            )
        check_sizes(patch_size, batch_size)
        training, validation = split(images_under(Path(folder)))
        if highest_noise is None:
            highest_noise = _HIGHEST_NOISE if own is None else _HIGHEST_NOISE_OF_OWN

        def batches(files: list[Path], seed: int) -> Dataset[Batch]:
            if own is None:
                return Patches(files, patch_size, batch_size, tasks, highest_noise, seed)
            if known is not None:
                return SimulatedInstrument(
                    files, patch_size, batch_size, known, highest_noise, seed
                )
            if degraded is None:
                return Simulated(files, patch_size, batch_size, own, highest_noise, seed)
            return Pairs(
                paired(files, Path(folder), Path(degraded)), patch_size, batch_size, own, seed
            )

        self.kinds = (
            tuple(dict.fromkeys(map(TASKS.__getitem__, tasks)))
            if own is None
            else (own.recipe_name,)
        )
        if known is not None and known.dark is not None:
            # A network that names its kinds would hand Poisson data to the classical solver.
            self.kinds = None
        self.training_set = batches(training, seed)
        self.validation_set = batches(validation, VALIDATION_SEED)
