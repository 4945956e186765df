"""Defines the flags of ``l0torch train``, with only the standard library."""

import argparse
from pathlib import Path

from l0torch.cli import values


def add_training_flags(task: argparse.ArgumentParser) -> None:
    """Add the flags that describe the data, the network and the training run."""
    add = task.add_argument
    add(
        "folder",
        type=Path,
        metavar="FOLDER",
        help="sharp, clean images of any size, or with --self-supervised the measurements",
    )
    add(
        "-o",
        "--output",
        type=Path,
        default=Path("model.safetensors"),
        help="default: %(default)s; checkpoints and logs go to OUTPUT.run/",
    )
    add("--overwrite", action="store_true", help="replace an existing model or checkpoint")
    add("--resume", action="store_true", help="go on from the checkpoint, up to --steps in all")
    add(
        "--weights",
        type=values.weights,
        help="start from this model, or from the shipped one with 'pretrained'",
    )
    add(
        "--learn",
        help="default: thresholds,theta,momentum and, in 2-D, filters,network; "
        "also tight_filters, signs, context, sensor and colour",
    )
    add(
        "--frame",
        help="dct:SIZE, or haar, linear or cubic:LEVELS (default: dct:6, or haar:1 for volumes)",
    )
    add(
        "--tasks",
        help="how often each is drawn; also inpaint, upscale, wrong_kernel, camera_blur, "
        "camera_noise, jpeg and photons (default: deblur:7,denoise:3)",
    )
    add(
        "--operator",
        help="your own problem instead: ct:SIZE,VIEWS, mri:MASK, inpaint:MASK, blur:KERNEL or "
        "upscale:FACTOR; with --self-supervised also mri, for each file's own mask",
    )
    add(
        "--degradation",
        type=Path,
        metavar="FILE",
        help="your own instrument instead, from --save-degradation; the model keeps it",
    )
    add(
        "--self-supervised",
        action="store_true",
        help="train without clean images, on noisy pictures or on the data of --operator or "
        "--degradation",
    )
    add("--degraded", type=Path, metavar="FOLDER", help="real files with the clean ones' names")
    add(
        "--noise",
        type=values.amount,
        help="the most (default: 55/255 of white, or for --operator 0.02 of the data's peak); "
        "with --self-supervised or --degradation, the data's own noise",
    )
    add(
        "--gain",
        type=values.amount,
        help="with --self-supervised or --degradation: one photon's level, with white at 1 for "
        "integer files and in their own units for floats",
    )
    for flag, default, meaning in (
        ("--steps", 10_000, "optimizer steps"),
        ("--stages", 8, "unrolled steps"),
        ("--patch-size", 64, "a patch's side"),
        ("--batch-size", 4, "grey patches in a batch"),
        ("--checkpoint-every", 500, "steps between checkpoints and validations"),
        ("--devices", 1, "GPUs or CPU processes on each machine"),
        ("--nodes", 1, "machines"),
    ):
        add(flag, type=values.count, default=default, help=f"{meaning} (default: {default})")
    add(
        "--width",
        type=values.count,
        help="channels of the threshold network (default: 32); it can widen --weights",
    )
    add(
        "--stride",
        type=values.count,
        help="between windows (default: 2 for an even DCT, otherwise 1)",
    )
    add("--shared", action="store_true", help="one set of weights for all stages")
    add("--low-precision", action="store_true", help="bfloat16: quicker on recent CPUs and on GPUs")
    add("--learning-rate", type=values.amount, default=2.5e-3, help="default: %(default)s")
    add("--workers", type=int, default=0, help="processes that prepare batches (default: 0)")
    add("--seed", type=int, default=0, help="default: 0")
    add("--device", default="auto", help="cpu, cuda or auto (default)")
    add("-q", "--quiet", action="store_true", help="no progress bar")
