"""Runs a restoring task on each input, and prints what became of it."""

import errno
import json
import sys
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from l0torch.cli import ranks
from l0torch.cli.allocator import keep_more_freed_memory
from l0torch.cli.jobs import CANNOT_RESUME, plan_jobs
from l0torch.cli.messages import complain, explain, say, summary
from l0torch.progress import with_progress
from l0torch.size_limits import limits
from l0torch.workflows.files import Workflow
from l0torch.workflows.jobs import Job
from l0torch.workflows.options import OPTIONS_OF, Options

_DISK_IS_FULL = errno.ENOSPC, errno.EDQUOT


def execute(arguments: Namespace) -> int:
    """Restore this process's part of the inputs, and return the exit code."""
    limits.max_pixels = arguments.max_pixels or limits.max_pixels
    limits.max_kernel = arguments.max_kernel or limits.max_kernel
    progress = sys.stderr.isatty() and not arguments.quiet
    flags: dict[str, Any] = vars(arguments) | {"progress": progress}
    options = Options(arguments.task, **{name: flags[name] for name in OPTIONS_OF[arguments.task]})
    every_job = plan_jobs(arguments, options)
    jobs = ranks.own_items(every_job)
    if not jobs and not arguments.quiet:
        _say_idle(len(every_job))
    if options.method == "unrolled" or options.weights is not None:
        keep_more_freed_memory()
    workflow = Workflow(options, len(jobs))
    run_job = partial(_run_job, workflow=workflow, arguments=arguments)
    calls = workflow.solving.in_parallel(run_job, jobs)
    with closing(calls):
        failures = _print_records(jobs, calls, arguments, progress)
    ranks.wait_for_the_others()
    return 1 if failures else 0


def _say_idle(count: int) -> None:
    rank, world = ranks.rank_and_world()
    cause = f"there are {world} processes for {count} file{'s' * (count != 1)}"
    complain(f"rank {rank} has nothing to restore: {cause}", "warning")


def _print_records(
    jobs: Sequence[Job],
    calls: Iterator[Callable[[], dict[str, Any]]],
    arguments: Namespace,
    progress: bool,
) -> int:
    """Print each job's record, and count those that failed."""
    failures = 0
    for job, call in zip(
        with_progress(jobs, "files" if progress and jobs[1:] else None), calls, strict=True
    ):
        record: dict[str, Any] = {"input": str(job.source), "output": str(job.target)}
        is_full = False
        try:
            with _warnings_about(job):
                record |= call()
        except Exception as error:  # One bad file must not end the run.
            failures += 1
            is_full = isinstance(error, OSError) and error.errno in _DISK_IS_FULL
            record |= {"status": "failed", "error": explain(error)}
            resuming = ", and --skip-existing goes on from here" * (not job.is_in_place)
            rest = f"; finished files are whole{resuming}" * is_full
            complain(_naming(job.source, record["error"] + rest))
        _print(record, arguments)
        if is_full:
            break
    return failures


def _print(record: dict[str, Any], arguments: Namespace) -> None:
    if arguments.json:
        say(json.dumps(record, allow_nan=False))
    elif not arguments.quiet and record["status"] != "failed":
        say(summary(record))
        for note in record.get("notes", ()):
            say(f"  {note}")


@contextmanager
def _warnings_about(job: Job) -> Iterator[None]:
    """Print each warning once for each file, with the file's name."""
    with warnings.catch_warnings(record=True) as caught:
        yield
    for text in dict.fromkeys(str(each.message) for each in caught):
        complain(_naming(job.source, text), "warning")


def _naming(path: Path, text: str) -> str:
    return text if str(path) in text else f"{path}: {text}"


def _run_job(job: Job, workflow: Workflow, arguments: Namespace) -> dict[str, Any]:
    if arguments.skip_existing and job.target.exists():
        if job.is_in_place:
            raise ValueError(CANNOT_RESUME)
        return {"status": "skipped"}
    job.check_targets(arguments.overwrite, arguments.overwrite or arguments.skip_existing)
    return {"status": "restored"} | workflow.run(job, arguments.overwrite)[1]
