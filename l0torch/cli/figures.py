"""The numbers and the picture that account for one file."""

import io
import math
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from l0torch.cli.jobs import Job
from l0torch.files.atomic import write_atomically
from l0torch.files.page import Page, converted, white_of
from l0torch.pipeline.result import Result

_REPORT_SUFFIXES = (".png", ".jpg", ".jpeg", ".pdf", ".svg")


def of_results(
    arguments: Namespace, pages: Sequence[Page], results: Sequence[Result]
) -> dict[str, Any]:
    """For several pages: the median noise, the first page's blur and the most iterations."""
    noises = [
        float(r.noise) / white_of(p.pixels.dtype) for p, r in zip(pages, results, strict=True)
    ]
    record: dict[str, Any] = {
        "pages": len(pages),
        "noise": float(np.median(noises)),
        "noise_estimated": arguments.noise is None and getattr(arguments, "gain", None) is None,
        "iterations": max(result.iterations for result in results),
        "converged": all(result.converged for result in results),
    }
    first, white = results[0], white_of(pages[0].pixels.dtype)
    if arguments.task == "deblur":
        record["blur"] = arguments.kernel or first.blur
        record["blur_estimated"] = arguments.kernel is None
    record |= {"gamma": first.gamma, "clip": first.clip and first.clip / white}
    record["gain"] = first.noise_model.gain / white
    record["notes"] = _notes(results)
    return record | first.operator.facts()


def _notes(results: Sequence[Result]) -> list[str]:
    """Each once, with the pages that it concerns unless that is all of them."""
    pages: dict[str, list[str]] = {}
    for number, result in enumerate(results):
        for note in result.notes:
            pages.setdefault(note, []).append(str(number))
    return [
        note if len(numbers) == len(results) else f"Page {', '.join(numbers)}: {note}"
        for note, numbers in pages.items()
    ]


def scores(restored: Sequence[Page], truths: Sequence[Page]) -> dict[str, float | None]:
    """Means over the pages. The peak is white, or a float image's range if that is not [0, 1]."""
    from skimage.metrics import structural_similarity

    shapes = [[page.squeezed().pixels.shape for page in pages] for pages in (restored, truths)]
    if shapes[0] != shapes[1]:
        raise ValueError(f"The reference has shape {shapes[1]} but the result has {shapes[0]}.")
    psnrs, ssims = [], []
    for pair in zip(restored, truths, strict=True):
        image, truth = (np.atleast_3d(converted(page.pixels, np.float32)) for page in pair)
        peak = 1.0 if truth.max() <= 2 else float(np.ptp(truth))
        error = float(np.mean((image - truth) ** 2, dtype=np.float64))
        psnrs.append(10 * math.log10(peak**2 / error) if error else math.inf)
        fits = min(truth.shape[:2]) >= 11
        options = {"gaussian_weights": True, "use_sample_covariance": False, "channel_axis": -1}
        ssims.append(
            structural_similarity(image, truth, data_range=peak, **options) if fits else math.nan
        )
    means = {"psnr": float(np.mean(psnrs)), "ssim": float(np.mean(ssims))}
    return {name: value if math.isfinite(value) else None for name, value in means.items()}


def summary(record: dict[str, Any]) -> str:
    if record["status"] == "skipped":
        return f"{record['input']}: skipped, since {record['output']} exists"
    source = {True: "estimated", False: "given"}
    parts = [f"noise {record['noise']:.3g} ({source[record['noise_estimated']]})"]
    if "blur" in record:
        parts.append(f"blur {record['blur']} ({source[record['blur_estimated']]})")
    extras = {
        "missing": "{:.1%} filled in",
        "white": "white at {:.4g}",
        "psnr": "PSNR {:.2f} dB",
        "ssim": "SSIM {:.4f}",
    }
    parts += [
        form.format(record[name]) for name, form in extras.items() if record.get(name) is not None
    ]
    parts += [f"{record['pages']} pages"] * (record["pages"] > 1)
    return f"{record['input']} -> {record['output']}: {', '.join(parts)}, {record['seconds']:.2f} s"


def check_report_path(path: Path) -> None:
    if path.suffix.lower() not in _REPORT_SUFFIXES:
        raise ValueError(
            f"A report's suffix must be one of {' '.join(_REPORT_SUFFIXES)}, unlike {path}."
        )


def write_report(job: Job, page: Page, result: Result) -> None:
    from l0torch.plots import plot_report

    assert job.report is not None
    buffer = io.BytesIO()
    plot_report(page.pixels, result, job.source.name, white=white_of(page.pixels.dtype)).savefig(
        buffer, format=job.report.suffix[1:].lower()
    )
    write_atomically(job.report, buffer.getvalue(), overwrite=True)
