"""Lists the files of a folder that can be read, and names those that cannot."""

import os
from collections.abc import Collection, Iterator
from pathlib import Path

from l0torch.files.formats import BY_SUFFIX, suffix_of
from l0torch.reporting import warn

_NAMES_IN_A_WARNING = 20
_FOREIGN = "the suffix is not one that is read"


def images_under(
    folder: Path, suffixes: Collection[str] = BY_SUFFIX, outputs: Collection[Path] = ()
) -> list[Path]:
    """Return the sorted image files in a folder and its subfolders, and warn of all others.

    ``outputs`` are files and folders that a run writes, which are neither listed nor named.
    """
    if not folder.is_dir():
        raise FileNotFoundError(f"There is no folder {folder}.")
    paths, others = [], dict[str, list[str]]()
    for path, reason in _entries(folder, suffixes, {each.resolve() for each in outputs}):
        if reason is None:
            paths.append(path)
        else:
            others.setdefault(reason, []).append(str(path))
    for reason, names in others.items():
        for start in range(0, len(names), _NAMES_IN_A_WARNING):
            shown = ", ".join(names[start : start + _NAMES_IN_A_WARNING])
            warn(f"Passed over {shown}: {reason}.")
    if not paths:
        where = " outside the output folder" if outputs else ""
        readable = " ".join(each for each in suffixes if _obstacle(each) is None)
        raise ValueError(f"{folder} holds no images{where} ({readable}).")
    return paths


def listed(folder: Path) -> tuple[list[Path], list[Path]]:
    """Return two lists: the image files in a folder and its subfolders, and everything else."""
    entries = list(_entries(folder, BY_SUFFIX, set()))
    return [path for path, why in entries if not why], [path for path, why in entries if why]


def _entries(
    folder: Path, suffixes: Collection[str], outputs: set[Path]
) -> Iterator[tuple[Path, str | None]]:
    """Yield each file, or folder that is not entered, with any reason to pass over it."""
    for path in sorted(folder.iterdir()):
        suffix = suffix_of(path)
        if outputs and path.resolve() in outputs:
            continue
        if path.name.startswith("."):
            yield path, "hidden names are not read"
        elif not path.is_dir():
            is_header = suffix == ".hdr" and path.with_suffix(".cfl").is_file()
            if suffix in suffixes:
                yield path, _obstacle(suffix)
            elif not (is_header and ".cfl" in suffixes):  # BART's two files are read as one.
                yield path, _FOREIGN
        elif path.is_symlink():
            yield path, "links to folders are not followed"
        elif not os.access(path, os.R_OK | os.X_OK):
            yield path, "there is no permission to open it"
        else:
            yield from _entries(path, suffixes, outputs)


def _obstacle(suffix: str) -> str | None:
    return BY_SUFFIX[suffix].obstacle() if suffix in BY_SUFFIX else None
