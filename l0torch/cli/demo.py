"""Runs ``l0torch demo``, which simulates camera shake on a photograph and deblurs it blind."""

import itertools
import time
from argparse import Namespace
from pathlib import Path

import torch
from skimage.data import astronaut

from l0torch.cli.messages import say
from l0torch.files.images import as_float, write_image
from l0torch.operators.kernels import centred, tremor
from l0torch.sensor.camera import Camera
from l0torch.workflows.methods import solver_for
from l0torch.workflows.options import Options

_KERNEL_SIDE, _MARGIN = 17, 9
_CAMERA = Camera(iso=1.5, quality=92)


def execute(arguments: Namespace) -> int:
    """Write the blurred and the restored picture side by side, and return the exit code."""
    output = arguments.output or _free_name(arguments.overwrite)
    if output.exists() and not arguments.overwrite:
        raise FileExistsError(f"{output} exists; add --overwrite to replace it.")
    generator = torch.Generator().manual_seed(4)
    scene, kernel = as_float(astronaut()), centred(tremor(_KERNEL_SIDE, generator))
    # Cropping after blurring gives the borders of a real photograph.
    inside = slice(None), slice(_MARGIN, -_MARGIN), slice(_MARGIN, -_MARGIN)
    truth, blurred = scene[inside], _CAMERA(scene, kernel, generator)[inside]
    names = "method", "weights", "strength", "device", "tile"
    solver, device = solver_for(Options("deblur", **{n: getattr(arguments, n) for n in names}))
    started = time.perf_counter()
    solver.backend = "torch"  # One small picture is not worth compiling kernels for.
    with torch.no_grad():
        result = solver.solve(blurred.to(device), noise=arguments.noise)
    sharp, seconds = result.image.cpu(), time.perf_counter() - started
    for name, image in (("before", blurred), ("after", sharp)):
        say(f"PSNR {name}: {-10 * (image - truth).square().mean().log10():.2f} dB")
    for note in result.notes:
        say(f"  {note}")
    gap = torch.ones(3, truth.shape[1], 8)
    write_image(
        output,
        torch.cat([blurred, gap, sharp], 2).clamp(0, 1),
        depth=8,
        overwrite=arguments.overwrite,
    )
    say(f"Wrote {output}. Restoring took {seconds:.1f} s.")
    return 0


def _free_name(overwrite: bool) -> Path:
    names = (Path(f"l0torch-demo{f'-{n}' if n > 1 else ''}.png") for n in itertools.count(1))
    return next(name for name in names if overwrite or not name.exists())
