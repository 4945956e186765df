"""Defines the flags. Only the standard library is imported here, so that --help answers at once."""

import argparse
from pathlib import Path
from typing import Any, NoReturn

from l0torch import __version__
from l0torch.cli import values
from l0torch.cli.scanner_flags import add_ct_flags, add_mri_flags
from l0torch.cli.training_flags import add_training_flags
from l0torch.workflows.names import ENDINGS, METHODS

_TASKS = {
    "deblur": (
        "remove blur, known or estimated",
        "l0torch deblur photo.jpg",
        "l0torch deblur photo.jpg --report page.html",
        "l0torch deblur photo.jpg --pick 2 --amount 0.7",
        "l0torch deblur photo.jpg -o sharp.png --blur shake --save-kernel shake.npy",
        "l0torch deblur photo.png -o sharp.png --kernel motion:15,30 --method unrolled",
        "l0torch deblur stack.ome.tif -o sharp.ome.tif --kernel widefield:1.4,520,1.518",
        "l0torch deblur scans/ -o restored/ --kernel psf.tif --skip-existing",
    ),
    "denoise": ("remove noise", "l0torch denoise stack.tif -o clean.tif --report report.png"),
    "inpaint": ("fill in missing pixels", "l0torch inpaint torn.png -o whole.png --mask known.png"),
    "upscale": ("enlarge by any factor", "l0torch upscale small.png -o large.png --factor 1.5"),
    "ct": (
        "reconstruct slices from a raw scan or sinograms",
        "l0torch ct scan.h5 -o slices.tif",
        "l0torch ct projections/ -o slices.tif",
        "l0torch ct sinogram.npy -o slice.tif --angles 0:360 --centre 261.5 --fan 410,143,0.2",
    ),
    "mri": (
        "reconstruct an image from k-space",
        "l0torch mri kspace.npy -o image.tif",
        "l0torch mri spokes.cfl -o image.tif --trajectory traj.cfl",
    ),
    "train": ("train an unrolled network", "l0torch train photos/ -o model.safetensors"),
    "demo": ("deblur a sample photograph", "l0torch demo"),
}
_RESTORING = "deblur", "denoise", "inpaint", "upscale", "ct", "mri"


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


def build_parser() -> argparse.ArgumentParser:
    """Return the parser of the whole command, with a subparser for each task."""
    # Abbreviated flags would stop working as soon as a later release adds a similar one.
    style: dict[str, Any] = {
        "formatter_class": argparse.RawDescriptionHelpFormatter,
        "allow_abbrev": False,
    }
    parser = _Parser(
        prog="l0torch",
        description="Restore images by making their wavelet-frame coefficients sparse.",
        epilog=_examples([examples[0] for _, *examples in _TASKS.values()]),
        **style,
    )
    parser.add_argument("--version", action="version", version=f"l0torch {__version__}")
    choices = parser.add_subparsers(dest="task", required=True, metavar="TASK")
    tasks: dict[str, argparse.ArgumentParser] = {
        name: choices.add_parser(
            name, help=summary, description=summary, epilog=_examples(examples), **style
        )
        for name, (summary, *examples) in _TASKS.items()
    }
    _add_operator_flags(tasks)
    for name in _RESTORING:
        _add_restoring_flags(tasks[name], ENDINGS.get(name))
    add_training_flags(tasks["train"])
    tasks["demo"].add_argument(
        "-o",
        "--output",
        type=Path,
        help="the picture (default: l0torch-demo.png, numbered if taken)",
    )
    tasks["demo"].add_argument(
        "--overwrite", action="store_true", help="replace an existing output"
    )
    _add_method_flags(tasks["demo"])
    return parser


def _examples(lines: list[str]) -> str:
    return "examples:\n" + "\n".join(f"  {line}" for line in lines)


def _add_kernel_flags(task: argparse.ArgumentParser, default: str) -> None:
    add = task.add_argument
    add(
        "--kernel",
        help="the blur: an image, stack, FITS, .npy, text or MATLAB file, or gaussian:WIDTH, "
        "motion:LENGTH,ANGLE, disk:RADIUS, widefield:APERTURE,WAVELENGTH,INDEX or "
        f"confocal:APERTURE,WAVELENGTH,INDEX,PINHOLE,EXCITATION (default: {default})",
    )
    add("--channel-kernel", action="append", metavar="KERNEL", help="once for each channel")
    add("--kernel-index", type=int, metavar="N", help="which kernel of several in the file, from 0")
    add("--raw-kernel", action="store_true", help="keep a file's background and centre as they are")
    add(
        "--kernel-binning",
        type=values.positive,
        metavar="N",
        help="the kernel's pixels to one of the image's (default: from both files' pixel sizes)",
    )
    add("--boundary", choices=("open", "periodic"), help="default: open")


def _add_stack_flags(task: argparse.ArgumentParser) -> None:
    add = task.add_argument
    add("--axes", help="of a stack, as ZYX or TZCYX (default: the file's)")
    add("--voxel", type=values.voxel, metavar="Z,Y,X", help="in µm (default: the file's)")


def _add_operator_flags(tasks: dict[str, argparse.ArgumentParser]) -> None:
    for name, default in (
        ("deblur", "the file's optics, or else found from the picture"),
        ("upscale", "bicubic"),
    ):
        _add_kernel_flags(tasks[name], default)
        _add_light_flags(tasks[name])
    for name in ("deblur", "denoise"):
        _add_stack_flags(tasks[name])
    tasks["denoise"].add_argument(
        "--volume",
        action=argparse.BooleanOptionalAction,
        help="denoise a stack in 3-D (default: if the file gives a spacing in depth)",
    )
    add = tasks["deblur"].add_argument
    add(
        "--blur",
        choices=("auto", "gaussian", "defocus", "shake"),
        default="auto",
        help="what to look for if there is no --kernel (default: auto)",
    )
    add(
        "--pick",
        type=values.count,
        metavar="N",
        help="take this candidate kernel, from 1; --report page.html shows them",
    )
    add(
        "--save-kernel",
        type=Path,
        metavar="FILE",
        help="keep the kernel, as .npy, .txt, .csv, .tif, .fits or .png; a folder for many inputs",
    )
    for name in ("deblur", "denoise", "inpaint", "upscale"):
        _add_sensor_flags(tasks[name])
        tasks[name].add_argument(
            "--amount",
            type=values.fraction,
            default=1.0,
            help="blend with the input: 0 is the input, and 1 (default) the whole result",
        )
    add = tasks["upscale"].add_argument
    add("--factor", type=values.factor, help="at least 1, as 1.5 or 4/3 (default: 2)")
    add(
        "--align",
        choices=("centre", "corner"),
        help="a small pixel stands for its block's centre (default) or its first pixel",
    )
    holes = tasks["inpaint"].add_mutually_exclusive_group(required=True)
    holes.add_argument(
        "--mask", type=Path, help="a file that is white, or 1, where pixels are known"
    )
    for name in _RESTORING:
        _add_degradation_flags(holes if name == "inpaint" else tasks[name], tasks[name])
    add = tasks["inpaint"].add_argument
    add("--mask-index", type=int, metavar="N", help="which mask of several in the file, from 0")
    add("--invert-mask", action="store_true", help="white marks the holes instead")
    add_ct_flags(tasks["ct"])
    add_mri_flags(tasks["mri"])


def _add_degradation_flags(group: Any, task: argparse.ArgumentParser) -> None:
    group.add_argument(
        "--degradation",
        type=Path,
        metavar="FILE",
        help="use what --save-degradation kept, and estimate nothing; --noise and the like edit it",
    )
    task.add_argument(
        "--save-degradation",
        type=Path,
        metavar="FILE",
        help="keep all that was given or found, as .safetensors; a folder for several inputs",
    )


def _add_light_flags(task: argparse.ArgumentParser) -> None:
    task.add_argument(
        "--gamma",
        type=values.word_or_amount("auto", "srgb"),
        default="auto",
        help="the tone curve applied after the blur: srgb, an exponent, 1 or auto (default)",
    )
    task.add_argument(
        "--clip",
        type=values.word_or_amount("auto", "none"),
        default="auto",
        help="the level at which the sensor saturated, in the units of --noise; none, or auto "
        "(default)",
    )


def _add_sensor_flags(task: argparse.ArgumentParser) -> None:
    add = task.add_argument
    add(
        "--gain",
        type=values.amount,
        help="one photon's level, in the units of --noise: variance is noise² + gain·signal",
    )
    add(
        "--no-mend",
        action="store_false",
        dest="mend",
        help="do not look for bars, grey RGB or bad pixels",
    )
    add(
        "--nan",
        choices=("auto", "refuse", "fill", "keep"),
        default="auto",
        help="refuse NaN, fill it in, or keep it as missing data (auto: keep in FITS, else refuse)",
    )
    add("--float", action="store_true", help="write floats in the input's units, never clipped")


def _add_method_flags(task: argparse.ArgumentParser) -> None:
    add = task.add_argument
    add(
        "--method",
        type=values.method,
        default="epiht",
        help=f"{', '.join(METHODS)} (default: epiht)",
    )
    add(
        "--weights",
        type=values.weights,
        help="a model from 'l0torch train', or the shipped one with 'pretrained'",
    )
    add(
        "--noise",
        type=values.amount,
        help="the noise's standard deviation: with white at 1 for integer data, as 0.01 or 3/255, "
        "and in the data's own units for floats (default: estimated)",
    )
    add(
        "--strength",
        type=values.word_or_amount("auto"),
        help="above 1 is smoother, below 1 keeps more detail; auto chooses by measurements that "
        "are held out (default: auto for ct and mri, otherwise 1)",
    )
    add("--device", default="cpu", help="cpu (default), cuda or cuda:N")
    add(
        "--tile",
        type=int,
        metavar="SIDE",
        help="the side of tiles; 0 for none (default: automatic)",
    )


def _add_restoring_flags(task: argparse.ArgumentParser, ending: str | None) -> None:
    add = task.add_argument
    add("inputs", nargs="+", type=Path, metavar="INPUT", help="files or folders")
    default = f" (default: beside each input, as photo-{ending}.jpg)" if ending else ""
    add(
        "-o",
        "--output",
        type=Path,
        required=ending is None,
        help=f"a file for one input, otherwise a folder{default}",
    )
    _add_method_flags(task)
    add(
        "--bounds",
        type=values.bounds,
        default="auto",
        metavar="LOW:HIGH",
        help="for the result, with white at 1 for integer data and in its own units for floats; "
        "either may be empty. Also none, or auto (default)",
    )
    add(
        "--jobs",
        type=values.count,
        metavar="N",
        help="files or pages at once (default: by the cores)",
    )
    add("--format", metavar="SUFFIX", help="unless -o names a file, as png (default: each input's)")
    existing = task.add_mutually_exclusive_group()
    existing.add_argument("--overwrite", action="store_true", help="replace existing outputs")
    existing.add_argument(
        "--skip-existing", action="store_true", help="leave them, to resume a run"
    )
    add(
        "--report",
        type=Path,
        help="compare before and after in a page (.html), a picture (.png) or a folder of pictures",
    )
    add("--reference", type=Path, help="the true image or a folder of them, for PSNR and SSIM")
    add("--json", action="store_true", help="print one JSON object for each file")
    add("-q", "--quiet", action="store_true", help="print only errors")
    add(
        "--max-pixels",
        type=values.count,
        metavar="N",
        help="refuse larger files (default: 500000000)",
    )
    add(
        "--max-kernel",
        type=values.count,
        metavar="SIDE",
        help="refuse larger kernels (default: 1025)",
    )
