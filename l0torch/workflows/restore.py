"""Defines ``restore_file``, which does for a Python caller what the command does with one file."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from l0torch.files.formats import format_for
from l0torch.files.images import as_picture
from l0torch.operators.convolution import Boundary, Convolution
from l0torch.operators.mask import Mask
from l0torch.sensor.degradation import Degradation
from l0torch.sensor.description import BlurKind, Bounds, NanPolicy
from l0torch.sensor.noise import Noise
from l0torch.solvers.base import Restorer
from l0torch.workflows import checks
from l0torch.workflows.files import SCANNERS, Workflow
from l0torch.workflows.jobs import EXTRAS, Job, refuse_clashes
from l0torch.workflows.names import ENDINGS
from l0torch.workflows.naming import ending_for, with_ending, writable
from l0torch.workflows.options import Options
from l0torch.workflows.output import Output, WorkflowResult
from l0torch.workflows.reconstruct import File, slices_of, stacked_if_alike
from l0torch.workflows.spelling import about, python_errors

Kernel = File | Convolution | Tensor | ArrayLike


def restore_file(
    source: File,
    target: File | None = None,
    task: Literal["deblur", "denoise", "inpaint", "upscale", "ct", "mri"] = "deblur",
    *,
    method: str | Restorer = "epiht",
    weights: File | None = None,
    strength: float | Literal["auto"] | None = None,
    amount: float = 1.0,
    degradation: File | Degradation | None = None,
    noise: float | Noise | None = None,
    gain: float | None = None,
    gamma: float | Literal["auto", "srgb"] = "auto",
    clip: float | Literal["auto"] | None = "auto",
    bounds: Bounds | Literal["auto"] | None = "auto",
    mend: bool = True,
    nan: NanPolicy | Literal["auto"] = "auto",
    blur: BlurKind = "auto",
    pick: int | None = None,
    kernel: Kernel | None = None,
    channel_kernel: Sequence[Kernel] | None = None,
    kernel_index: int | None = None,
    kernel_binning: float | None = None,
    raw_kernel: bool = False,
    boundary: Boundary | None = None,
    axes: str | None = None,
    voxel: Sequence[float] | None = None,
    volume: bool | None = None,
    mask: File | Mask | Tensor | ArrayLike | None = None,
    mask_index: int | None = None,
    invert_mask: bool = False,
    factor: float | None = None,
    align: Literal["centre", "corner"] | None = None,
    float: bool = False,
    overwrite: bool = False,
    reference: File | None = None,
    report: File | None = None,
    save_kernel: File | None = None,
    save_degradation: File | None = None,
    device: str | torch.device | None = None,
    tile: int | None = None,
    jobs: int | None = 1,
    progress: bool = False,
    **scanner: Any,
) -> WorkflowResult:
    """Restore a file and write the result, keeping its depth, pages, alpha and metadata.

    This is the ``l0torch`` command for one file: keywords are named as its flags are, and give
    the same pixels. Levels have white at 1 in integer files, and the file's units in float files.

    Args:
        source: The file to read: any that ``read_image`` takes, or a scanner's.
        target: The file to write, whole or not at all. Its suffix picks the format. For a picture
            it is by default beside the source, as ``photo-deblurred.jpg``.
        task: ``"deblur"``, ``"denoise"``, ``"inpaint"``, ``"upscale"``, ``"ct"`` or ``"mri"``.
            A keyword of another task is refused.
        method: A name such as ``"fista"`` or ``"unrolled"``, or a ready solver, which is left
            unchanged. Its settings and its operator hold unless keywords replace them.
        weights: A trained network's file, or ``"pretrained"`` for the shipped one.
        strength: Above 1 is smoother, and below 1 keeps more detail. ``"auto"``, the default for
            scans, chooses it by measurements that are held out.
        amount: How much of a picture's result to blend with the input, from 0 to 1. For
            upscaling, the input is enlarged bicubically.
        degradation: A ``Degradation`` or its file, so that nothing is estimated. ``noise``,
            ``gamma`` and the like edit it, and keywords that describe the operator are refused.
        noise: Its standard deviation, or a ``Noise``. None estimates it.
        gain: The level of one photon, so that the variance is ``noise² + gain·signal``.
        gamma: The tone curve behind which the light was blurred: ``"srgb"``, an exponent, or 1.
        clip: The level at which the sensor saturated, or None if it did not.
        bounds: ``(low, high)`` for the result, either of them None; or None for no bounds.
        mend: Look for bars, grey stored as colour, and bad pixels.
        nan: ``"refuse"`` NaN, ``"fill"`` it in, or ``"keep"`` it. ``"auto"`` keeps what a FITS
            file or a GeoTIFF marks as missing.
        blur: What to look for without a kernel: ``"gaussian"``, ``"defocus"`` or ``"shake"``.
        pick: Which of the candidate kernels on the report page to take, from 1.
        kernel: The blur, which is otherwise estimated, or bicubic for upscaling. It is text such
            as ``"gaussian:1.5"``, ``"motion:15,30"``, ``"disk:3"`` or
            ``"widefield:1.4,520,1.518"``; a file or an ``(h, w)`` or ``(d, h, w)`` array, which
            is scaled to sum 1; or a ``Blur`` or ``Blur3D``, which is used as it is.
        channel_kernel: A list with one such kernel for each channel.
        kernel_index: Which kernel of several in the file, from 0.
        kernel_binning: The kernel's pixels to one of the image's; by default, as both files say.
        raw_kernel: Keep a measured kernel's background and centre as they are.
        boundary: ``"open"`` or ``"periodic"``; by default a ``Blur``'s own, or else open.
        axes: The axes of a stack, such as ``"TZCYX"``; by default the file's.
        voxel: The spacing ``(Z, Y, X)`` in µm; by default the file's.
        volume: Whether to denoise a stack in 3-D; by default, if it has a spacing in depth.
        mask: For inpainting: a file, ``(H, W)`` array or ``Mask`` that is white or 1 where known.
        mask_index: Which mask of several in the file, from 0.
        invert_mask: White marks the holes instead.
        factor: How many times to upscale, such as 1.5; by default 2.
        align: Whether a small pixel stands for its block's ``"centre"`` (default) or ``"corner"``.
        float: Write floats in the input's units, never clipped.
        overwrite: Replace files that exist, instead of raising ``FileExistsError``. A source that
            is its own target is kept, as ``photo.jpg.original``.
        reference: The true image's file, which adds ``psnr`` and ``ssim`` to ``result.figures``.
        report: A file or folder in which to draw before, after, a crop and the kernel. An
            ``.html`` file is a page with a slider, and a preview of each candidate kernel.
        save_kernel: A file or folder in which to keep the first page's kernel, for deblurring.
        save_degradation: A ``.safetensors`` file or a folder in which to keep all that was found.
        device: Where to solve; by default the CPU, or where a ready solver's weights are.
        tile: The side of tiles. None chooses, and 0 never tiles.
        jobs: How many pages to restore at once, in forked processes. None goes by the cores.
        progress: Show progress bars.
        **scanner: For ``"ct"`` and ``"mri"``, the keywords of ``reconstruct_ct`` and
            ``reconstruct_mri``.

    Returns:
        A ``Result`` with white at 1. Its ``image`` is a tensor as ``read_image`` gives, or a list
        of them if pages differ in size; for a scan it is as ``reconstruct_ct`` gives. ``notes``
        holds every note, ``figures`` what ``--json`` prints, and ``parts`` the result of each
        page, channel or volume that was solved alone. ``target`` is the file that was written.

    Example:
        >>> import torch
        >>> from l0torch import Blur, read_image, restore_file, shepp_logan, write_image
        >>> write_image("blurred.png", Blur.gaussian(1.5)(shepp_logan(48)), depth=8)
        >>> result = restore_file("blurred.png", "sharp.png", kernel="gaussian:1.5")
        >>> result.image.shape
        torch.Size([1, 48, 48])
        >>> torch.equal(result.image, read_image("sharp.png"))
        True
    """
    keywords = dict(locals())
    for name in ("source", "target", "task", "overwrite", "reference", "scanner"):
        del keywords[name]
    extras = {key: path for key in EXTRAS if (path := keywords.pop(key)) is not None}
    with python_errors():
        options = checks.checked_options(task, keywords | scanner)
        if save_kernel is not None:
            checks.require_task("save_kernel", task, ["deblur"])
        job = _job(options, source, target, reference, extras)
        overwrite = checks.switch("overwrite", overwrite)
        refuse_clashes([job], options.files_read(), may_replace=target is not None)
        job.check_targets(overwrite, overwrite)
        output, figures = Workflow(options).run(job, overwrite)
    image = slices_of(output) if task in SCANNERS else _pages_of(output)
    return replace(output.result(image, figures), target=job.target)


def _job(
    options: Options, source: object, target: object, reference: object, extras: dict[str, object]
) -> Job:
    read = checks.path("source", source)
    if target is None and options.task in ENDINGS:
        target = read if read.is_dir() else with_ending(writable(read), ending_for(options))
    written = checks.path("target", target)
    for name, path in (("source", read), ("target", written)):
        if path.is_dir():
            raise IsADirectoryError(f"{name} must be a file, and {path} is a folder.")
    with about("target"):
        format_for(written)
    truth = None if reference is None else checks.path("reference", reference)
    places = {key: checks.path(key, place) for key, place in extras.items()}
    return Job.of(read, written, Path(written.name), truth, places)


def _pages_of(output: Output) -> Tensor | list[Tensor]:
    images = []
    for page, unit in output.pages_with_units():
        if page.pixels.dtype.kind == "f" and unit != 1:
            page = replace(page, pixels=page.with_nan().pixels * np.float32(unit), no_data=None)
        images.append(as_picture(page))
    return stacked_if_alike(images)
