"""Builds the solver and picks the device that a workflow's options ask for."""

import copy
import math
import os
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any

import torch

import l0torch
from l0torch.operators.identity import Identity
from l0torch.reporting import warn
from l0torch.sensor.degradation import Degradation
from l0torch.sensor.description import Given
from l0torch.sensor.noise import Noise
from l0torch.sensor.storage import OperatorNeeded
from l0torch.slurm import srun_task
from l0torch.solvers.base import Restorer
from l0torch.unrolled.tensors import shallow_copy
from l0torch.workflows.names import METHODS, PRETRAINED
from l0torch.workflows.options import Options
from l0torch.workflows.spelling import about


def device_for(name: str) -> torch.device:
    """Return a device that works. Under a launcher, "cuda" is this process's own GPU."""
    try:
        index = _own_gpu() if name == "cuda" else None
        device = torch.device(name if index is None else f"cuda:{index}")
        torch.zeros(1, device=device).cpu()
    except (RuntimeError, AssertionError, ImportError) as error:
        raise ValueError(
            f"PyTorch cannot use the device {name!r} here; try --device cpu."
        ) from error
    return device


def _own_gpu() -> int | None:
    if (task := srun_task()) is not None:  # SLURM may show each task only its own.
        return task.local_rank % max(torch.cuda.device_count(), 1)
    return int(os.environ["LOCAL_RANK"]) if "LOCAL_RANK" in os.environ else None


def solver_for(options: Options) -> tuple[Restorer, torch.device]:
    """Return a solver without an operator, which the workflow may change, and its device."""
    if isinstance(options.method, Restorer):
        return _copied(options.method, options)
    device = device_for(options.device or "cpu")
    return _named(options).to(device), device


def _named(options: Options) -> Restorer:
    strength = 1.0 if options.strength is None else options.strength
    settings: dict[str, Any] = {
        "strength": strength,
        "tile": options.tile,
        "progress": options.progress,
    }
    if options.weights is not None and options.method not in ("epiht", "unrolled"):
        raise ValueError(f"--weights is for --method unrolled, not {options.method}.")
    if options.weights is not None and not names_shipped(options.weights):
        with about("weights"):
            network = l0torch.Unrolled.load(options.weights, Identity(), **settings)
            if network.degradation is not None:
                network.degradation = _stored_degradation(options.weights)
        network.operator = None  # The task decides.
        return network
    if options.method == "unrolled" or options.weights is not None:
        return l0torch.UnrolledEPIHT.pretrained(**settings)
    return getattr(l0torch, METHODS[options.method])(**settings)


def names_shipped(weights: Path | str | None) -> bool:
    """Return True if ``weights`` is ``"pretrained"``, and warn if a file has that name too."""
    if weights == PRETRAINED and Path(PRETRAINED).is_file():
        warn(f"{PRETRAINED!r} means the shipped weights; for the file here, write ./{PRETRAINED}.")
    return weights == PRETRAINED


def _stored_degradation(path: Path | str) -> Degradation | None:
    """Return the degradation that a model was trained for, or None for a custom operator."""
    try:
        return l0torch.Unrolled.load(path).degradation
    except OperatorNeeded:
        return None


def _copied(original: Restorer, options: Options) -> tuple[Restorer, torch.device]:
    if options.weights is not None:
        raise ValueError("weights is for method='unrolled'; a ready solver has its own.")
    held = next(chain(original.parameters(), original.buffers()), None)
    home = torch.device("cpu") if held is None else held.device
    device = home if options.device is None else device_for(options.device)
    solver = shallow_copy(original)
    solver.operator = solver.noise = solver.degradation = None
    if held is not None and device != home:
        solver = copy.deepcopy(solver).to(device)
    solver.progress = options.progress or solver.progress
    for name in ("strength", "tile"):
        if options.is_set(name):
            solver._parameters.pop(name, None)
            setattr(solver, name, getattr(options, name))
    return solver, device


def degradation_of(solver: Restorer) -> Degradation | None:
    """Return the degradation that a ready solver was made with, if any."""
    held = solver.degradation
    if held is None or held.operator is solver.operator:
        return held
    return held.replace(operator=solver.operator)


def with_solver_settings(options: Options) -> Options:
    """Fill the options that were left out from a ready solver's own settings."""
    solver = options.method
    if not isinstance(solver, Restorer):
        return options
    own = {k: v for k, v in vars(solver.given).items() if v != getattr(Given, k)}
    noise: Any = solver.noise
    if noise is not None:
        if isinstance(noise, list | tuple) or math.prod(getattr(noise, "shape", ())) > 1:
            raise ValueError("method has a noise for each image of a batch; give it one.")
        own["noise"] = noise if isinstance(noise, Noise) else float(noise)
    return replace(options, **{k: v for k, v in own.items() if not options.is_set(k)})
