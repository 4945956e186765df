"""Reads, restores and writes one file after another, for the command and for ``restore_file``."""

import filecmp
import shutil
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from l0torch.files.atomic import write_atomically
from l0torch.files.formats import HOLD_FLOATS, format_for, format_of, read_pages, write_pages
from l0torch.files.kernels import write_kernel
from l0torch.files.page import Page
from l0torch.workflows import figures
from l0torch.workflows.ct import CTTask
from l0torch.workflows.jobs import Job
from l0torch.workflows.mri import MRITask
from l0torch.workflows.naming import place_for_original
from l0torch.workflows.options import Options
from l0torch.workflows.output import Output
from l0torch.workflows.pictures import PictureTask
from l0torch.workflows.solving import Solving
from l0torch.workflows.spelling import about


class Task(Protocol):
    """The interface of ``PictureTask``, ``CTTask`` and ``MRITask``."""

    def restore(self, source: Path, target: Path) -> Output: ...


SCANNERS: dict[str, Callable[[Solving], Task]] = {"ct": CTTask, "mri": MRITask}


class Workflow:
    """Restores files with one set of options. The solver, kernels and masks are loaded once."""

    def __init__(self, options: Options, files: int = 1) -> None:
        self.solving = Solving(options, files)
        self.task = SCANNERS.get(options.task, PictureTask)(self.solving)

    def run(self, job: Job, overwrite: bool) -> tuple[Output, dict[str, Any]]:
        """Restore a job's source, write its files, and return the output and its statistics.

        The caller must have checked the job's targets.
        """
        started, options = time.perf_counter(), self.solving.options
        with about("reference"):
            truths = None if job.reference is None else read_pages(job.reference)
        self.solving.will_save = "save_degradation" in job.extras
        self.solving.will_preview = figures.is_page(job.extras.get("report"))
        output = self.task.restore(job.source, job.target)
        if options.task in SCANNERS and format_for(job.target) not in HOLD_FLOATS:
            output = _windowed(output)
        record = figures.of_output(options, output)
        with about("reference"):
            record |= {} if truths is None else figures.scores(output, truths)
        write_extras(job.extras, output, job.source.name, record)
        with about("target"), _original_kept(job) as original:
            job.target.parent.mkdir(parents=True, exist_ok=True)
            if _is_unchanged_jpeg(job, output):  # Compressing it again would only harm it.
                write_atomically(job.target, job.source.read_bytes(), overwrite)
            else:
                write_pages(job.target, output.pages, overwrite)
        if original is not None:
            output.notes.append(f"The input was replaced, and is kept as {original}.")
            record |= {"notes": output.all_notes(), "original": str(original)}
        return output, record | {"seconds": round(time.perf_counter() - started, 3)}


@contextmanager
def _original_kept(job: Job) -> Iterator[Path | None]:
    """Copy an input that is about to be replaced, and yield the copy's path, or else None."""
    if not job.is_in_place:
        yield None
        return
    source = job.source.resolve() if job.source.is_symlink() else job.source
    copy = place_for_original(source)
    write_atomically(copy, source.read_bytes(), overwrite=False)
    with suppress(OSError):  # Not every file system keeps modes and times.
        shutil.copystat(source, copy)
    try:
        yield copy
    except BaseException:
        if filecmp.cmp(source, copy, shallow=False):
            copy.unlink()
        raise


def write_extras(
    extras: dict[str, Path], output: Output, title: str, record: dict[str, Any]
) -> None:
    """Write whichever of the report, the kernel and the degradation ``extras`` asks for."""
    for key, path in extras.items():
        with about(key):
            path.parent.mkdir(parents=True, exist_ok=True)
            if key == "save_degradation":
                found = output.degradation()
                if found is None:  # Solving.expect has ruled out every other cause.
                    raise ValueError("--save-degradation needs one trajectory for all slices.")
                found.save(path)
            elif key == "report":
                figures.write_report(path, output, title, record)
            else:
                write_kernel(path, output.solves[0].result.operator.get_buffer("kernel"))


def _windowed(output: Output) -> Output:
    """Scale a scan for an integer format so that its peak is white, unless that is near 1."""
    highest = max(float(page.pixels.max()) for page in output.pages)
    may_have_white = all(solve.white == 1 for solve in output.solves)
    white = 1.0 if (may_have_white and 0.5 < highest < 1.2) or highest <= 0 else highest
    pages = [Page((page.pixels / white).clip(0, 1)) for page in output.pages]
    facts = output.facts | {"white": white}
    return replace(output, pages=pages, units=[white] * len(pages), facts=facts)


def _is_unchanged_jpeg(job: Job, output: Output) -> bool:
    if format_for(job.target) != "JPEG" or job.source.is_dir() or format_of(job.source) != "JPEG":
        return False
    pixels = np.atleast_3d(output.pages[0].pixels)
    return output.first_data is not None and np.array_equal(output.first_data, pixels)
