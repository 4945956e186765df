"""Builds the data module that the flags of ``l0torch train`` describe."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from l0torch.files.folders import images_under
from l0torch.files.page import Pixels
from l0torch.files.tables import read_table
from l0torch.operators.base import LinearOperator
from l0torch.operators.blur import Blur
from l0torch.operators.blur3d import Blur3D
from l0torch.operators.downsample import Downsample
from l0torch.operators.mask import Mask
from l0torch.operators.mri import MRI
from l0torch.operators.radon import Radon
from l0torch.sensor.degradation import Degradation
from l0torch.sensor.noise import Noise
from l0torch.training.data import PatchDataModule
from l0torch.training.loaders import NumberedBatches
from l0torch.training.measured_data import MeasurementDataModule
from l0torch.workflows.ct import without_stripes
from l0torch.workflows.jobs import flag_of
from l0torch.workflows.kernels import Kernels
from l0torch.workflows.naming import SCAN_SUFFIXES
from l0torch.workflows.options import Options
from l0torch.workflows.scans import ScanReader

_TASKS = "deblur:7,denoise:3"
_CLASHES = {
    "degradation": ("operator", "tasks", "degraded"),
    "self_supervised": ("tasks", "degraded"),
}


def data_for(arguments: Namespace) -> NumberedBatches:
    """Return the data module for the flags, or refuse those that contradict each other."""
    _check(arguments)
    sizes = arguments.patch_size, arguments.batch_size
    options = {
        "batches_per_epoch": min(arguments.checkpoint_every, arguments.steps),
        "validation_batches": min(24, arguments.steps),
        "num_workers": arguments.workers,
        "seed": arguments.seed,
    }
    operator, noise = _given_operator(arguments), _given_noise(arguments)
    if isinstance(operator, Degradation) and noise is not None:
        operator, noise = operator.replace(noise=noise), None
    if arguments.self_supervised:
        own = operator.operator if isinstance(operator, Degradation) else operator
        data = _sinograms(arguments.folder, own) if isinstance(own, Radon) else arguments.folder
        return MeasurementDataModule(data, *sizes, operator=operator, noise=noise, **options)
    is_own = operator is not None or arguments.degraded is not None
    has_tasks = arguments.tasks is not None or not is_own
    return PatchDataModule(
        arguments.folder,
        *sizes,
        tasks=_frequencies(arguments.tasks or _TASKS) if has_tasks else None,
        operator=operator,
        degraded=arguments.degraded,
        highest_noise=arguments.noise,
        **options,
    )


def _check(arguments: Namespace) -> None:
    for name, others in _CLASHES.items():
        for other in others:
            if getattr(arguments, name) and getattr(arguments, other) is not None:
                flag = flag_of(name)
                raise ValueError(f"{flag} and --{other} both say what the data is; give one.")
    if arguments.gain is not None and not (arguments.self_supervised or arguments.degradation):
        raise ValueError("--gain is for --self-supervised or --degradation.")


def _given_operator(arguments: Namespace) -> Any:
    if arguments.degradation is not None:
        return Degradation.load(arguments.degradation)
    if arguments.operator is None or (arguments.operator == "mri" and arguments.self_supervised):
        return arguments.operator
    return _operator(arguments.operator)


def _given_noise(arguments: Namespace) -> Noise | float | None:
    if arguments.gain is None:
        return arguments.noise
    return Noise(arguments.noise or 0, arguments.gain)


def _sinograms(folder: Path, scanner: Radon) -> list[Pixels]:
    """Read every slice of a folder's scans as ``l0torch ct`` does."""
    reader, sinograms = ScanReader(Options("ct", angles=scanner)), []
    for path in images_under(folder, SCAN_SUFFIXES["ct"]):
        try:
            for scan in reader.read(path):
                if (found := len(scan.sinograms[0])) != scanner.detectors:
                    raise ValueError(f"It has {found} detectors, not {scanner.detectors}.")
                sinograms += [
                    without_stripes(each, scanner.centre) / np.float32(scan.white)
                    for each in scan.sinograms
                ]
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from error
    return sinograms


def _frequencies(text: str) -> dict[str, float]:
    try:
        pairs = (entry.partition(":") for entry in text.split(","))
        return {task: float(count or 1) for task, _, count in pairs}
    except ValueError:
        raise ValueError(f"--tasks must look like deblur:7,denoise:3, not {text!r}.") from None


def _operator(text: str) -> LinearOperator:
    kind, _, rest = text.partition(":")
    parts = rest.split(",")
    counts = list(map(int, parts)) if all(part.isdecimal() for part in parts) else []
    if kind == "ct" and len(counts) == 2:
        return Radon(counts[0], counts[1])
    if kind == "upscale" and len(counts) == 1:
        return Downsample(counts[0], centred=True)
    if kind == "inpaint" and rest:
        return Mask(read_table(Path(rest)) != 0)
    if kind == "mri" and rest:
        return MRI(read_table(Path(rest)) != 0)
    if kind == "blur" and rest:
        kernels = Kernels(Options("deblur", kernel=rest))
        kernel = kernels.kernel(0, 1, (None,) * 3, kernels.has_depth)
        return Blur3D(kernel) if kernels.has_depth else Blur(kernel)
    raise ValueError(
        "--operator must be like ct:128,30, mri:mask.png, inpaint:mask.png, blur:psf.tif or "
        f"upscale:2, not {text!r}."
    )
