"""Reads HDF5 with h5py. Links to other files are followed only within the file's own folder."""

import math
from collections.abc import Iterator
from contextlib import chdir, contextmanager, nullcontext
from pathlib import Path
from typing import Any

import h5py

from l0torch.files.page import Pixels
from l0torch.files.refusals import Unsupported, blamed_on, must_be_beside
from l0torch.size_limits import limits

_WIDEST_NUMBER = 16


def is_hdf5(path: Path) -> bool:
    return bool(h5py.is_hdf5(path))


@contextmanager
def opened(path: Path) -> Iterator[Any]:
    """Open a file for reading, after checking that it refers to nothing outside its folder."""
    with blamed_on(path):
        has_parts = _require_contained(path, set())
        # HDF5 looks for raw storage in the working folder, and not beside the file.
        with (
            h5py.File(path.absolute(), "r") as file,
            chdir(path.parent) if has_parts else nullcontext(),
        ):
            yield file


def member(group: Any, name: str) -> Any:
    """Return the member at a path in a group, or None. A link to a missing file is refused."""
    for key in filter(None, name.split("/")):
        if not isinstance(group, h5py.Group):
            return None
        link, group = group.get(key, getlink=True), group.get(key)
        if group is None and isinstance(link, h5py.ExternalLink):
            raise _absent(link.filename)
    return group


def _absent(name: str) -> Unsupported:
    return Unsupported(f"it points to {name}, which is not beside it; copy that file too.")


def listing(file: Any) -> str:
    """Return the names of the file's first few members, for an error message."""
    return ", ".join(list(file)[:8]) or "nothing"


def is_nexus(file: Any) -> bool:
    """Return True if the file follows NeXus, whose top groups state their class."""
    return any("NX_class" in getattr(file.get(key), "attrs", ()) for key in file)


def loaded(dataset: Any) -> Pixels:
    """Read a dataset, unless it is too large or HDF5 would fill in a part that is absent."""
    limits.check_pixels(math.prod(dataset.shape))
    limits.check_pixels(math.prod(dataset.shape) * dataset.dtype.itemsize // _WIDEST_NUMBER)
    _require_parts(dataset, set())
    values: Pixels = dataset[()]
    return values


def attribute(node: Any, name: str) -> str:
    """Return an attribute as text, which is empty if there is none."""
    stated = node.attrs.get(name, "")
    return stated.decode(errors="replace") if isinstance(stated, bytes) else str(stated)


def frames_of(dataset: Any) -> Pixels:
    """Read a detector's frames as ``(frames, rows, columns)``. With two axes, each is one row."""
    if dataset.ndim not in (2, 3) or dataset.dtype.kind not in "iuf" or 0 in dataset.shape:
        raise Unsupported(
            f"{dataset.name} is {dataset.dtype} with shape {dataset.shape}, not frames."
        )
    values = loaded(dataset)
    return values if values.ndim == 3 else values[:, None]


def _require_parts(dataset: Any, seen: set[tuple[Path, str]]) -> None:
    own = Path(dataset.file.filename)
    for name, inner in _parts(dataset):
        target = own if name == "." else own.parent / name
        if not target.is_file():
            raise _absent(name)
        if inner is not None and (target.resolve(), inner) not in seen:
            seen.add((target.resolve(), inner))
            with h5py.File(target, "r") as file:
                if (source := member(file, inner)) is None:
                    raise OSError(f"it points to {inner}, which {target.name} lacks")
                _require_parts(source, seen)


def _parts(dataset: Any) -> Iterator[tuple[str, str | None]]:
    """Yield the files that store a dataset, each with the name inside it unless it is raw."""
    yield from ((name, None) for name, *_ in dataset.external or ())
    for source in dataset.virtual_sources() if dataset.is_virtual else ():
        yield source.file_name, source.dset_name


def _require_contained(path: Path, seen: set[Path]) -> bool:
    """Refuse a file that refers outside its folder, and return whether it names any other file.

    Links, external storage and virtual datasets can name files, and each is checked in turn.
    One that is absent matters only when it is read: beamlines link to logs that are seldom copied.
    """
    seen.add(path.resolve())
    with h5py.File(path, "r") as file:
        named = set(_named_files(file, set())) - {"."}
    for name in sorted(named):
        must_be_beside(path, name)
        target = path.parent / name
        if target.is_file() and target.resolve() not in seen and is_hdf5(target):
            _require_contained(target, seen)
    return bool(named)


def _named_files(group: Any, visited: set[Any]) -> Iterator[str]:
    visited.add(group.id)
    for key in group:
        link = group.get(key, getlink=True)
        if isinstance(link, h5py.ExternalLink):
            yield link.filename
        elif isinstance(link, h5py.HardLink):
            node = group[key]
            if isinstance(node, h5py.Group) and node.id not in visited:
                yield from _named_files(node, visited)
            elif isinstance(node, h5py.Dataset):
                yield from (name for name, _ in _parts(node))
