"""Runs ``l0torch train``."""

import logging
import os
import warnings
from argparse import Namespace
from pathlib import Path
from typing import Any

import torch

from l0torch.cli import ranks
from l0torch.cli.messages import complain, say
from l0torch.cli.training_data import data_for
from l0torch.defaults.tables import frame_from_json
from l0torch.slurm import srun_task
from l0torch.solvers.unrolled import Unrolled
from l0torch.solvers.unrolled_epiht import UnrolledEPIHT
from l0torch.training.interruptions import Stopped, is_from_this_job
from l0torch.training.loaders import NumberedBatches
from l0torch.training.run import CHECKPOINT_NAME, train
from l0torch.workflows.methods import device_for, names_shipped

_FRAMES = {2: "dct:6", 3: "haar:1"}
_LEARNED = {2: "thresholds,theta,momentum,filters,network", 3: "thresholds,theta,momentum"}


def execute(arguments: Namespace) -> int:
    """Train a network, save it, and return the exit code."""
    output = arguments.output
    folder = output.with_name(f"{output.name}.run")
    arguments.resume = arguments.resume or _is_requeued(arguments, folder / CHECKPOINT_NAME)
    _protect(arguments, folder / CHECKPOINT_NAME)
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    logging.getLogger("lightning.fabric").setLevel(logging.WARNING)
    warnings.filterwarnings("ignore", module="lightning")
    torch.manual_seed(arguments.seed)
    data = data_for(arguments)
    try:
        network = train(
            _network(arguments, data),
            data,
            folder,
            arguments.learning_rate,
            arguments.resume,
            max_steps=arguments.steps,
            enable_progress_bar=not arguments.quiet,
            **hardware_for(arguments),
        )
    except Stopped as stop:
        if ranks.rank_and_world()[0] == 0:
            complain(f"{stop}; the checkpoint is whole, and --resume goes on from it")
        return 128 + stop.number
    if network is not None:
        network.save(output)
        say(f"Saved {output}; use it with --weights. Logs and pictures are in {folder}.")
    return 0


def hardware_for(arguments: Namespace) -> dict[str, Any]:
    """Return the Trainer's device options. A launcher's process counts overrule the flags."""
    if (task := srun_task()) is not None:
        has_gpu = arguments.device == "auto" and torch.cuda.is_available()
        own = device_for("cuda" if has_gpu else arguments.device.replace("auto", "cpu"))
        chosen = 1 if own.index is None else [own.index]
        return {"accelerator": own.type, "devices": chosen, "num_nodes": task.world}
    count, nodes = ranks.launched_shape() or (arguments.devices, arguments.nodes)
    if arguments.device == "auto":
        return {"accelerator": "auto", "devices": count, "num_nodes": nodes}
    kind, index = device_for(arguments.device).type, torch.device(arguments.device).index
    devices = count if index is None or kind == "cpu" else list(range(index, index + count))
    return {"accelerator": kind, "devices": devices, "num_nodes": nodes}


def _is_requeued(arguments: Namespace, checkpoint: Path) -> bool:
    is_restarted = int(os.environ.get("SLURM_RESTART_COUNT", 0)) > 0
    is_unfinished = not arguments.overwrite and not arguments.output.exists()
    return (is_restarted or is_unfinished) and is_from_this_job(checkpoint)


def _protect(arguments: Namespace, checkpoint: Path) -> None:
    if arguments.output.is_dir():
        raise IsADirectoryError(f"{arguments.output} is a folder; -o names the model's file.")
    if arguments.resume or arguments.overwrite or ranks.rank_and_world()[0] > 0:
        return
    for path in (arguments.output, checkpoint):
        if path.exists():
            raise FileExistsError(
                f"{path} exists; add --resume to go on, or --overwrite to start again."
            )


def _network(arguments: Namespace, data: NumberedBatches) -> Unrolled:
    axes, instrument = 2 if data.operator is None else data.operator.axes, data.degradation
    options: dict[str, Any] = {"low_precision": True} if arguments.low_precision else {}
    options |= {"width": arguments.width} if arguments.width else {}
    if names_shipped(arguments.weights):
        return UnrolledEPIHT.pretrained(instrument, trainable=True, **options)
    options |= {"learn": arguments.learn.split(",")} if arguments.learn else {}
    if arguments.weights is not None:
        network = Unrolled.load(arguments.weights, instrument, **options)
        if instrument is None and network.degradation is not None:
            network.degradation = network.operator = None  # The new data is not that instrument's.
        return network
    kind, _, number = (arguments.frame or _FRAMES[axes]).partition(":")
    if not number.isdecimal():
        raise ValueError(f"--frame must look like dct:6 or linear:2, not {arguments.frame!r}.")
    is_dct = kind == "dct"
    options.setdefault("learn", _LEARNED[axes].split(","))
    return UnrolledEPIHT(
        instrument,
        stages=arguments.stages,
        axes=axes,
        frame=frame_from_json([int(number), 1] if is_dct else [kind, int(number)]),
        shared=arguments.shared,
        stride=arguments.stride or (2 if is_dct and int(number) % 2 == 0 and axes == 2 else 1),
        **options,
    )
