"""Computes one file's statistics, as ``--json`` prints them, and writes its report."""

import io
import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from l0torch.files import bayer
from l0torch.files.atomic import write_atomically
from l0torch.files.page import Page, Pixels
from l0torch.workflows.names import method_named
from l0torch.workflows.options import Options
from l0torch.workflows.output import Output

_PAGE_SUFFIXES = (".html", ".htm")
_REPORT_SUFFIXES = (*_PAGE_SUFFIXES, ".png", ".jpg", ".jpeg", ".pdf", ".svg")


def of_output(options: Options, output: Output) -> dict[str, Any]:
    """Return a file's statistics. The noise is the solves' median, and the blur the first's."""
    results = [solve.result for solve in output.solves]
    record: dict[str, Any] = {
        "method": _method(options),
        "pages": len(output.pages),
        "noise": float(np.median([float(s.result.noise) / s.white for s in output.solves])),
        "noise_estimated": output.solves[0].is_noise_estimated,
        "iterations": max(result.iterations for result in results),
        "converged": all(result.converged for result in results),
    }
    first, white = results[0], output.solves[0].white
    if options.task == "deblur":
        kernels = options.given_kernels()
        given = ", ".join(str(k) if isinstance(k, str | Path) else "kernel" for k in kernels)
        given = (first.blur or given) if options.degradation is not None else given
        record |= {"blur": given or first.blur, "blur_estimated": not given}
    record |= {"gamma": first.gamma, "clip": first.clip and first.clip / white}
    record["gain"] = first.noise_model.gain / white
    record["notes"] = output.all_notes()
    return record | first.operator.facts() | output.facts


def _method(options: Options) -> str:
    if isinstance(options.method, str):
        return "unrolled" if options.weights else options.method
    name = type(options.method).__name__
    return method_named(name) or name


def scores(output: Output, truths: Sequence[Page]) -> dict[str, float | None]:
    """Return the PSNR and the SSIM, each as a mean over the pages.

    The peak is white, or a float image's range if that is not [0, 1].
    """
    from skimage.metrics import structural_similarity

    restored = output.pages
    if restored[0].channels != truths[0].channels:  # One of them may be a mosaic.
        restored, truths = (list(map(bayer.demosaiced, each)) for each in (restored, truths))
    shapes = [[page.squeezed().pixels.shape for page in pages] for pages in (restored, truths)]
    if shapes[0] != shapes[1]:
        raise ValueError(f"The reference has shape {shapes[1]} but the result has {shapes[0]}.")
    psnrs, ssims = [], []
    units = [unit for _, unit in output.pages_with_units()]
    for page, true_page, unit in zip(restored, truths, units, strict=True):
        image, truth = (np.atleast_3d(_values(each)) for each in (page, true_page))
        if page.pixels.dtype.kind == "f":
            image = image * np.float32(unit)
        peak = 1.0 if np.nanmax(truth) <= 2 else float(np.nanmax(truth) - np.nanmin(truth))
        error = float(np.nanmean((image - truth) ** 2, dtype=np.float64))
        psnrs.append(10 * math.log10(peak**2 / error) if error else math.inf)
        fits = min(truth.shape[:2]) >= 11
        options = {"gaussian_weights": True, "use_sample_covariance": False, "channel_axis": -1}
        ssims.append(
            structural_similarity(image, truth, data_range=peak, **options) if fits else math.nan
        )
    means = {"psnr": float(np.mean(psnrs)), "ssim": float(np.mean(ssims))}
    return {name: value if math.isfinite(value) else None for name, value in means.items()}


def _values(page: Page) -> Pixels:
    """Return the colours or magnitudes in float32, with white at 1 and NaN where missing."""
    page = replace(page, pixels=np.abs(page.pixels)) if page.pixels.dtype.kind == "c" else page
    return page.as_dtype(np.float32).with_nan().straight().pixels


def check_report_path(path: Path) -> None:
    """Refuse a suffix that a report cannot be drawn in."""
    if path.suffix.lower() not in _REPORT_SUFFIXES:
        raise ValueError(
            f"A report's suffix must be one of {' '.join(_REPORT_SUFFIXES)}, unlike {path}."
        )


def is_page(path: Path | None) -> bool:
    """Return True if a report of this name is a web page."""
    return path is not None and path.suffix.lower() in _PAGE_SUFFIXES


def write_report(path: Path, output: Output, title: str, record: dict[str, Any]) -> None:
    """Write a report on the first solve of a file, as a web page or as a picture."""
    # Matplotlib and Jinja are slow to import.
    from l0torch.plots import plot_report
    from l0torch.workflows.report_page import page_of

    if is_page(path):
        write_atomically(path, page_of(output, title, record), overwrite=True)
        return
    buffer, first = io.BytesIO(), output.solves[0]
    result = replace(first.result, notes=(*output.notes, *first.result.notes))
    figure = plot_report(output.data_as_solved(), result, title, white=first.white)
    figure.savefig(buffer, format=path.suffix[1:].lower())
    write_atomically(path, buffer.getvalue(), overwrite=True)
