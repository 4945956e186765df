"""Which input goes to which output, settled before any work is done."""

from argparse import Namespace
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

from l0torch.files.formats import SUFFIXES, format_for, images_under, suffix_of

_HDF5 = ".h5", ".hdf5", ".hdf"
_ONLY_READ = *_HDF5, ".mat", ".cfl", ".hdr"
_READ_BY: dict[str, Collection[str]] = {
    "ct": (*SUFFIXES, *_HDF5),
    "mri": (".npy", ".mat", ".cfl", *_HDF5),
}


@dataclass(frozen=True)
class Job:
    source: Path
    output: Path
    report: Path | None
    reference: Path | None
    kernel: Path | None
    """Where to save it."""


def plan_jobs(arguments: Namespace) -> list[Job]:
    inputs, output = arguments.inputs, arguments.output
    report, reference = arguments.report, arguments.reference
    kernel = getattr(arguments, "save_kernel", None)
    if len(inputs) == 1 and not inputs[0].is_dir() and output.suffix and not output.is_dir():
        if arguments.format is not None:
            raise ValueError("--format is for a folder of outputs; here the suffix of -o decides.")
        names = [(inputs[0], output, Path(output.name))]
    else:
        if output.is_file() or (suffix_of(output) in SUFFIXES and not output.is_dir()):
            raise ValueError(f"Several inputs need a folder for -o, and {output} names a file.")
        suffixes, written = _READ_BY.get(arguments.task, SUFFIXES), [output, report, kernel]
        found = [pair for path in inputs for pair in _sources(path, suffixes, written)]
        found = [(source, _writable(name)) for source, name in found]
        if arguments.format is not None:
            found = [(source, _with_suffix(name, arguments.format)) for source, name in found]
        names = [(source, output / name, name) for source, name in found]
    for flag, path in (("--report", report), ("--save-kernel", kernel)):
        if len(names) > 1 and path is not None and _names_file(path):
            raise ValueError(f"Several inputs need a folder for {flag}, and {path} names a file.")
    jobs = [
        Job(
            source,
            target,
            _extra_for(report, name, "report.png"),
            _reference_for(reference, source, name),
            _extra_for(kernel, name, "kernel.npy"),
        )
        for source, target, name in names
    ]
    if arguments.format is not None or len(jobs) == 1:
        format_for(jobs[0].output)
    named = [
        getattr(arguments, flag, None) for flag in ("kernel", "mask", "angles", "weights", "coils")
    ]
    named += getattr(arguments, "channel_kernel", None) or []
    _refuse_clashes(jobs, [Path(path) for path in named if path is not None])
    return jobs


def _sources(
    path: Path, suffixes: Collection[str], written: list[Path | None]
) -> list[tuple[Path, Path]]:
    """Files with their names relative to ``path``, without the outputs of an earlier run."""
    if not path.is_dir():
        return [(path, Path(path.name))]
    inner = [
        w.resolve() for w in written if w is not None and path.resolve() in w.resolve().parents
    ]
    files = [
        f for f in images_under(path, suffixes) if not any(map(f.resolve().is_relative_to, inner))
    ]
    if not files:
        raise ValueError(f"{path} holds no images outside the output folder.")
    return [(file, file.relative_to(path)) for file in files]


def _writable(name: Path) -> Path:
    return _with_suffix(name, "tif") if suffix_of(name) in _ONLY_READ else name


def _with_suffix(name: Path, suffix: str) -> Path:
    stem = name.name[: len(name.name) - len(suffix_of(name))]
    return name.with_name(f"{stem}.{suffix.lstrip('.')}")


def _names_file(path: Path) -> bool:
    return bool(path.suffix) and not path.is_dir()


def _extra_for(place: Path | None, name: Path, ending: str) -> Path | None:
    if place is None or _names_file(place):
        return place
    return place / name.with_name(f"{name.name}.{ending}")


def _reference_for(reference: Path | None, source: Path, name: Path) -> Path | None:
    if reference is None or not reference.is_dir():
        return reference
    return reference / name.with_name(source.name)


def _refuse_clashes(jobs: list[Job], also_read: list[Path]) -> None:
    """No two files are written to one place, and nothing is written over what is still needed."""

    def identity(path: Path) -> str:
        return str(path.resolve()).casefold()  # Some file systems ignore case.

    needed = {path.resolve() for path in also_read} | {
        j.reference.resolve() for j in jobs if j.reference
    }
    sources = {job.source.resolve() for job in jobs}
    writers: dict[str, Path] = {}
    for job in jobs:
        for target in filter(None, (job.output, job.report, job.kernel)):
            if identity(target) in writers:
                raise ValueError(
                    f"{writers[identity(target)]} and {job.source} would both be written to "
                    f"{target}; rename one, or restore them in separate runs."
                )
            writers[identity(target)] = job.source
            in_place = target is job.output and target.resolve() == job.source.resolve()
            if target.resolve() in needed or (target.resolve() in sources and not in_place):
                raise ValueError(f"{target} is one of the inputs; choose another place to write.")
