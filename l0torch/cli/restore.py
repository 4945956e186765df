"""The restoring tasks: each file is read, solved page by page, written and accounted for."""

import json
import sys
import time
from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from l0torch.cli import figures, ranks
from l0torch.cli.jobs import Job, plan_jobs
from l0torch.cli.messages import USER_ERRORS, complain, explain, say
from l0torch.cli.setup import device_for, given_for, noise_for, operators_for, solver_for
from l0torch.door import Layout
from l0torch.files.atomic import write_atomically
from l0torch.files.formats import check_holds, format_for, format_of, read_pages, write_pages
from l0torch.files.kernels import check_kernel_path, write_kernel
from l0torch.files.page import Page, white_of
from l0torch.pipeline.loop import with_progress
from l0torch.pipeline.result import Result
from l0torch.size_limits import limits


def execute(arguments: Namespace) -> int:
    limits.max_pixels = arguments.max_pixels or limits.max_pixels
    limits.max_kernel = arguments.max_kernel or limits.max_kernel
    jobs = ranks.own_share(plan_jobs(arguments))
    progress = sys.stderr.isatty() and not arguments.quiet
    worker, failures = _Worker(arguments, progress), 0
    for job in with_progress(jobs, "files" if progress and len(jobs) > 1 else None):
        record: dict[str, Any] = {"input": str(job.source), "output": str(job.output)}
        try:
            record |= worker.do(job)
        except (*USER_ERRORS, RuntimeError) as error:
            failures += 1
            record |= {"status": "failed", "error": explain(error)}
            named = str(job.source) in record["error"]
            complain(record["error"] if named else f"{job.source}: {record['error']}")
        if arguments.json:
            say(json.dumps(record, allow_nan=False))
        elif not arguments.quiet and record["status"] != "failed":
            say(figures.summary(record))
            for note in record.get("notes", ()):
                say(f"  {note}")
    ranks.wait_for_the_others()
    return 1 if failures else 0


class _Worker:
    def __init__(self, arguments: Namespace, progress: bool) -> None:
        self.arguments, self.progress = arguments, progress
        given_for(arguments, 1)  # A mistake in a flag stops the run before the first file.
        self.device = device_for(arguments.device)
        self.operator_for = operators_for(arguments)
        self.solver = solver_for(arguments, progress).to(self.device)

    def do(self, job: Job) -> dict[str, Any]:
        arguments, started = self.arguments, time.perf_counter()
        if arguments.skip_existing and job.output.exists():
            return {"status": "skipped"}
        may_redraw = arguments.overwrite or arguments.skip_existing
        extras = (job.report, may_redraw), (job.kernel, may_redraw)
        for path, allowed in ((job.output, arguments.overwrite), *extras):
            if path is not None and path.exists() and not allowed:
                raise FileExistsError(f"{path} exists; add --overwrite or --skip-existing.")
        if job.report is not None:
            figures.check_report_path(job.report)
        if job.kernel is not None:
            check_kernel_path(job.kernel)
        pages = read_pages(job.source)
        truths = None if job.reference is None else read_pages(job.reference)
        limits.check_pixels(
            sum(p.pixels[..., 0].size if p.pixels.ndim == 3 else p.pixels.size for p in pages)
            * getattr(arguments, "factor", 1) ** 2
        )
        if arguments.task != "ct":
            check_holds(job.output, pages)
        label = "pages" if self.progress and len(pages) > 1 else None
        restored, results = zip(
            *(self._restore(page) for page in with_progress(pages, label)), strict=True
        )
        record = {
            "status": "restored",
            "method": "unrolled" if arguments.weights else arguments.method,
        }
        record |= figures.of_results(arguments, pages, results)
        record |= {} if truths is None else figures.scores(restored, truths)
        if arguments.task == "ct" and format_for(job.output) not in ("TIFF", "NPY"):
            restored, record["white"] = _windowed(restored, pages)
        if job.report is not None:
            _make_room(job.report)
            figures.write_report(job, pages[0], results[0])
        if job.kernel is not None:
            _make_room(job.kernel)
            write_kernel(job.kernel, results[0].operator.get_buffer("kernel"))
        _make_room(job.output)
        if _is_unchanged_jpeg(job, pages[0], restored[0]):
            write_atomically(job.output, job.source.read_bytes(), arguments.overwrite)
        else:
            write_pages(job.output, list(restored), arguments.overwrite)
        return record | {"seconds": round(time.perf_counter() - started, 3)}

    @torch.no_grad()
    def _restore(self, page: Page) -> tuple[Page, Result]:
        pixels = (
            page.pixels.astype(np.uint8) * 255 if page.pixels.dtype == np.bool_ else page.pixels
        )
        white = white_of(pixels.dtype)
        self.solver.given = given_for(self.arguments, white)
        layout, batch = Layout.of(pixels)
        operator = self.operator_for(pixels.shape[:2])
        result = self.solver.solve(
            batch.to(self.device),
            None if operator is None else operator.to(self.device),
            noise=noise_for(self.arguments, white),
        )
        result = replace(result, image=layout.arrange(result.image.cpu()))
        if self.arguments.task == "ct":
            return Page(result.image / np.float32(white)), result
        return page.with_pixels(result.image), result


def _is_unchanged_jpeg(job: Job, page: Page, restored: Page) -> bool:
    """Compressing it again would only harm it."""
    are_jpegs = format_of(job.source) == format_for(job.output) == "JPEG"
    return are_jpegs and np.array_equal(page.pixels, restored.pixels)


def _windowed(slices: tuple[Page, ...], sinograms: list[Page]) -> tuple[tuple[Page, ...], float]:
    """Attenuation has no white of its own: for an integer format it is 1 if that fits the slice."""
    highest = max(float(page.pixels.max()) for page in slices)
    white = (
        1.0
        if (0.5 < highest < 1.2 and sinograms[0].pixels.dtype.kind == "f") or highest <= 0
        else highest
    )
    return tuple(Page((page.pixels / white).clip(0, 1)) for page in slices), white


def _make_room(path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
