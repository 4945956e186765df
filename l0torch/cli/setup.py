"""From flags to a solver, a device and operators."""

import os
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

import l0torch
from l0torch.cli.values import METHODS
from l0torch.files.kernels import read_kernel, read_mask, read_table
from l0torch.operators import kernels
from l0torch.operators.base import LinearOperator
from l0torch.operators.blur import Blur
from l0torch.operators.downsample import Downsample
from l0torch.operators.identity import Identity
from l0torch.operators.mask import Mask
from l0torch.operators.radon import Radon, detectors_for
from l0torch.pipeline.restorer import Restorer
from l0torch.sensor.description import Given
from l0torch.sensor.noise import Noise

OperatorFor = Callable[[tuple[int, ...]], LinearOperator | None]
"""The operator for a page of this height and width; None asks for a blur to be estimated."""

_SHAPES: dict[str, tuple[Callable[..., Tensor], tuple[int, ...]]] = {
    "gaussian": (kernels.gaussian, (1,)),
    "motion": (kernels.motion, (1, 2)),
    "disk": (kernels.disk, (1,)),
}


def device_for(name: str) -> torch.device:
    try:
        is_shared_out = name == "cuda" and "LOCAL_RANK" in os.environ
        device = torch.device(f"cuda:{os.environ['LOCAL_RANK']}" if is_shared_out else name)
        torch.zeros(1, device=device).cpu()
    except (RuntimeError, AssertionError, ImportError) as error:
        raise ValueError(
            f"PyTorch cannot use the device {name!r} here; try --device cpu."
        ) from error
    return device


def solver_for(arguments: Namespace, progress: bool) -> Restorer:
    options = {"strength": arguments.strength, "tile": arguments.tile, "progress": progress}
    if arguments.weights is not None:
        if arguments.method not in ("epiht", "unrolled"):
            raise ValueError(f"--weights is for --method unrolled, not {arguments.method}.")
        network = l0torch.UnrolledEPIHT.load(arguments.weights, Identity(), **options)
        network.operator = None  # The task decides.
        return network
    if arguments.method == "unrolled":
        return l0torch.UnrolledEPIHT.pretrained(**options)
    return getattr(l0torch, METHODS[arguments.method])(**options)


def given_for(arguments: Namespace, white: float) -> Given:
    """What the flags say of the camera, in the units of a file that has this white."""
    flags = vars(arguments)

    def scaled(level: Any) -> Any:
        return level * white if isinstance(level, float) else level

    clip, bounds = flags.get("clip", "auto"), flags.get("bounds", "auto")
    if isinstance(clip, float) and clip > 1:
        _refuse_grey_levels("--clip", clip, white)
    return Given(
        flags.get("blur", "auto"),
        flags.get("gamma", "auto"),
        scaled(clip),
        tuple(map(scaled, bounds)) if isinstance(bounds, tuple) else bounds,
        not flags.get("no_mend"),
    )


def noise_for(arguments: Namespace, white: float) -> Noise | float | None:
    noise, gain = arguments.noise, getattr(arguments, "gain", None)
    _refuse_grey_levels("--noise", noise, white)
    _refuse_grey_levels("--gain", gain, white)
    if gain is not None:
        return Noise(noise or 0, gain).scaled(white)
    return None if noise is None else noise * white


def _refuse_grey_levels(flag: str, level: float | None, white: float) -> None:
    if level is not None and level >= 1 and white > 1:
        raise ValueError(
            f"{flag} has white at 1; for {level:g} grey levels write {level:g}/{white:g}."
        )


def operators_for(arguments: Namespace) -> OperatorFor:
    """Files named by flags are read here, once, so that a mistake in one stops the run early."""
    operator: LinearOperator | None = Identity()
    if arguments.task == "ct":
        return _scanners(arguments.angles, arguments.size)
    if arguments.task == "inpaint":
        operator = Mask(read_mask(arguments.mask, arguments.mask_index) != arguments.invert_mask)
    elif arguments.task == "upscale":
        centred = arguments.align == "centre"
        operator = Downsample(
            arguments.factor, _kernel(arguments), arguments.boundary, centred=centred
        )
    elif arguments.task == "deblur":
        kernel = _kernel(arguments)
        if kernel is None and arguments.boundary == "periodic":
            raise ValueError("--boundary periodic needs a --kernel.")
        if kernel is not None and arguments.blur != "auto":
            raise ValueError("--blur says what to look for when there is no --kernel; give one.")
        operator = None if kernel is None else Blur(kernel, arguments.boundary)
    return lambda _: operator


def _kernel(arguments: Namespace) -> Tensor | None:
    text = arguments.kernel
    if text is None:
        return None
    name, _, numbers = text.partition(":")
    if name in _SHAPES and not Path(text).exists():
        make, counts = _SHAPES[name]
        values = _numbers(numbers, ",")
        if len(values) in counts:
            return make(*values)
    elif Path(text).exists():
        return read_kernel(text, arguments.kernel_index)
    raise ValueError(
        f"--kernel {text} is neither a file nor like gaussian:1.5, motion:15,30 or disk:3."
    )


def _numbers(text: str, separator: str) -> list[float]:
    try:
        return [float(part) for part in text.split(separator)]
    except ValueError:
        return []


def _scanners(angles: str | None, size: int | None) -> OperatorFor:
    span, listed = _numbers(angles or "0:180", ":"), _numbers(angles or "", ",")
    if len(span) != 2 and not listed:
        if not Path(angles or "").is_file():
            raise ValueError(f"--angles {angles} is neither a file nor like 0:180 or 0,45,90.")
        listed = read_table(Path(angles or ""), None).flatten().tolist()
    made: dict[tuple[int, ...], Radon] = {}

    def scanner(shape: tuple[int, ...]) -> Radon:
        detectors, views = shape
        if shape not in made:
            is_count = listed == [views] and views > 1
            start, stop = span if len(span) == 2 else (0, 180)
            spread = [start + (stop - start) * view / views for view in range(views)]
            fitting = max((n for n in range(detectors) if detectors_for(n) <= detectors), default=1)
            made.clear()  # Each holds its matrix.
            made[shape] = Radon(
                size or max(fitting, 1), listed if listed and not is_count else spread, detectors
            )
        return made[shape]

    return scanner
