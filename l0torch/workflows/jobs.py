"""Lists the files that one restoration reads and writes, and refuses to overwrite needed ones."""

import os
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from l0torch.files.kernels import check_kernel_path
from l0torch.workflows.figures import check_report_path
from l0torch.workflows.spelling import about

EXTRAS = {
    "report": "report.png",
    "save_kernel": "kernel.npy",
    "save_degradation": "degradation.safetensors",
}
"""The optional outputs, each with the ending that its name gets in a folder."""


@dataclass(frozen=True)
class Job:
    """The paths of one restoration."""

    source: Path
    target: Path
    reference: Path | None = None
    extras: dict[str, Path] = field(default_factory=dict)
    """Where to write each of ``EXTRAS`` that is wanted."""

    @classmethod
    def of(
        cls, source: Path, target: Path, name: Path, reference: Path | None, extras: dict[str, Path]
    ) -> "Job":
        """Make a job whose reference and extras may be folders, in which it is called ``name``."""
        if reference is not None and reference.is_dir():
            reference = reference / name.with_name(source.name)
        return cls(source, target, reference, extra_files(extras, name))

    @property
    def is_in_place(self) -> bool:
        """Whether the result replaces its own source."""
        return identity(self.source) == identity(self.target)

    @property
    def written(self) -> dict[str, Path]:
        """Every path to write, under the name of its argument."""
        return {"target": self.target} | self.extras

    def check_targets(self, overwrite: bool, overwrite_extras: bool) -> None:
        """Refuse files that exist and may not be replaced, and suffixes that cannot be written."""
        with about("target"):
            if self.is_in_place and self.target.exists() and not overwrite:
                raise FileExistsError(f"{self.target} is the input; --overwrite replaces it.")
            _refuse_existing(self.target, overwrite)
        check_extras(self.extras, overwrite_extras)


def extra_files(places: dict[str, Path], name: Path) -> dict[str, Path]:
    """Return the file for each extra, whose place may be a folder."""
    return {
        key: place if names_file(place) else place / f"{name}.{EXTRAS[key]}"
        for key, place in places.items()
    }


def check_extras(extras: dict[str, Path], overwrite: bool) -> None:
    """Refuse extras that exist and may not be replaced, or whose suffix cannot be written."""
    for key, path in extras.items():
        with about(key):
            _refuse_existing(path, overwrite)
            if key == "report":
                check_report_path(path)
            elif key == "save_kernel":
                check_kernel_path(path)
            elif path.suffix.lower() != ".safetensors":
                raise ValueError(f"A degradation's suffix must be .safetensors, unlike {path}.")


def _refuse_existing(path: Path, overwrite: bool) -> None:
    if path.exists() and not overwrite:
        raise FileExistsError(f"{path} exists; add --overwrite or --skip-existing.")


def names_file(path: Path) -> bool:
    """Return True if a path that may not exist yet is meant as a file, not as a folder."""
    return bool(path.suffix) and not path.is_dir()


def identity(path: Path) -> Hashable:
    """Return a value that all paths to one file share, whatever their links, case or mount.

    A hard link in another folder differs, since replacing it leaves the file as it is.
    """
    path = Path(os.path.realpath(path))
    try:
        file, folder = path.stat(), path.parent.stat()
    except OSError:
        return path
    # Some network drives number no files.
    return (file.st_dev, file.st_ino, folder.st_ino) if file.st_ino else path


def refuse_clashes(jobs: Sequence[Job], also_read: Sequence[Path], may_replace: bool) -> None:
    """Refuse to write two files to one place, or anything over what is still needed.

    ``may_replace`` lets a job's target be its own source, as it may if the caller named it.
    """
    references = [job.reference for job in jobs if job.reference]
    needed = {identity(path) for path in (*also_read, *references)}
    sources = {identity(job.source) for job in jobs}
    writers: dict[str, tuple[Job, str]] = {}
    for job in jobs:
        for key, path in job.written.items():
            place = str(path.resolve()).casefold()  # Some file systems ignore case.
            first, first_key = writers.setdefault(place, (job, key))
            in_place = may_replace and key == "target" and job.is_in_place
            with about(key):
                if first is not job:
                    raise ValueError(
                        f"{first.source} and {job.source} would both be written to "
                        f"{path}; rename one, or restore them in separate runs."
                    )
                if first_key != key:
                    raise ValueError(
                        f"{_named(first_key)} and {_named(key)} would both be written to {path}; "
                        "rename one."
                    )
                if identity(path) in needed or (identity(path) in sources and not in_place):
                    raise ValueError(f"{path} is one of the inputs; choose another place to write.")


def flag_of(name: str) -> str:
    """Return the command's flag for a keyword."""
    return f"--{name.replace('_', '-')}"


def _named(key: str) -> str:
    return "The result" if key == "target" else flag_of(key)
