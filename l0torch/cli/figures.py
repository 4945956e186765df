"""The numbers and the picture that account for one file."""

import io
import math
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from l0torch.cli.jobs import Job
from l0torch.cli.solving import Restored
from l0torch.files.atomic import write_atomically
from l0torch.files.page import Page, Pixels, converted
from l0torch.pipeline.result import Result

_REPORT_SUFFIXES = (".png", ".jpg", ".jpeg", ".pdf", ".svg")


def of_results(arguments: Namespace, restored: Restored) -> dict[str, Any]:
    """For several pages: the median noise, the first page's blur and the most iterations."""
    flags, results = vars(arguments), [result for _, result in restored.results]
    noises = [float(r.noise) / white for r, white in zip(results, restored.whites, strict=True)]
    record: dict[str, Any] = {
        "pages": len(restored.pages),
        "noise": float(np.median(noises)),
        "noise_estimated": arguments.noise is None and flags.get("gain") is None,
        "iterations": max(result.iterations for result in results),
        "converged": all(result.converged for result in results),
    }
    first, white = results[0], restored.whites[0]
    if arguments.task == "deblur":
        given = arguments.kernel or ", ".join(arguments.channel_kernel or ())
        record |= {"blur": given or first.blur, "blur_estimated": not given}
    record |= {"gamma": first.gamma, "clip": first.clip and first.clip / white}
    record["gain"] = first.noise_model.gain / white
    record["notes"] = restored.notes + _notes(restored.results)
    return record | first.operator.facts() | restored.facts


def _notes(results: Sequence[tuple[str, Result]]) -> list[str]:
    """Each once, with the parts that it concerns unless that is all of them."""
    parts: dict[str, dict[str, None]] = {}
    for part, result in results:
        for note in result.notes:
            parts.setdefault(note, {})[part] = None
    kind, count = results[0][0].split()[0], len(dict(results))
    return [
        note if len(names) == count else f"{kind} {', '.join(n.split()[1] for n in names)}: {note}"
        for note, names in parts.items()
    ]


def scores(result: Restored, truths: Sequence[Page]) -> dict[str, float | None]:
    """Means over the pages. The peak is white, or a float image's range if that is not [0, 1]."""
    from skimage.metrics import structural_similarity

    restored = result.pages
    shapes = [[page.squeezed().pixels.shape for page in pages] for pages in (restored, truths)]
    if shapes[0] != shapes[1]:
        raise ValueError(f"The reference has shape {shapes[1]} but the result has {shapes[0]}.")
    psnrs, ssims = [], []
    for pair in zip(restored, truths, strict=True):
        image, truth = (np.atleast_3d(converted(_real(page), np.float32)) for page in pair)
        if pair[0].pixels.dtype.kind == "f":
            image = image * np.float32(result.unit)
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


def _real(page: Page) -> Pixels:
    return np.abs(page.pixels) if page.pixels.dtype.kind == "c" else page.pixels


def summary(record: dict[str, Any]) -> str:
    if record["status"] == "skipped":
        return f"{record['input']}: skipped, since {record['output']} exists"
    source = {True: "estimated", False: "given"}
    parts = [f"noise {record['noise']:.3g} ({source[record['noise_estimated']]})"]
    if "blur" in record:
        parts.append(f"blur {record['blur']} ({source[record['blur_estimated']]})")
    extras = {
        "missing": "{:.1%} filled in",
        "sampled": "{:.1%} of k-space",
        "white": "white at {:.4g}",
        "psnr": "PSNR {:.2f} dB",
        "ssim": "SSIM {:.4f}",
    }
    parts += [
        form.format(record[name]) for name, form in extras.items() if record.get(name) is not None
    ]
    parts += [f"{record['pages']} pages"] * (record["pages"] > 1)
    parts += ["in 3-D"] * ("volumes" in record)
    return f"{record['input']} -> {record['output']}: {', '.join(parts)}, {record['seconds']:.2f} s"


def check_report_path(path: Path) -> None:
    if path.suffix.lower() not in _REPORT_SUFFIXES:
        raise ValueError(
            f"A report's suffix must be one of {' '.join(_REPORT_SUFFIXES)}, unlike {path}."
        )


def write_report(job: Job, restored: Restored) -> None:
    from l0torch.plots import plot_report

    assert job.report is not None and restored.shown is not None
    buffer, result = io.BytesIO(), restored.results[0][1]
    result = replace(result, notes=(*restored.notes, *result.notes))
    figure = plot_report(restored.shown, result, job.source.name, white=restored.whites[0])
    figure.savefig(buffer, format=job.report.suffix[1:].lower())
    write_atomically(job.report, buffer.getvalue(), overwrite=True)
