"""Raises the errors that name a file and say why it cannot be read."""

import io
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PureWindowsPath

from l0torch.size_limits import OverLimit


class Unsupported(ValueError):
    """The error raised for a file that is intact, but of a kind that is not read."""


@contextmanager
def blamed_on(path: Path) -> Iterator[None]:
    """Turn a decoder's error, which may be of any class, into a ``ValueError`` naming the file."""
    try:
        yield
    except (OverLimit, Unsupported) as error:
        raise ValueError(f"{path}: {error}") from error
    except (MemoryError, PermissionError, Warning):
        raise
    except Exception as error:
        cause = " ".join(str(error)[:300].split())
        raise ValueError(
            f"{path} is truncated or damaged ({cause}); copy or export it again."
        ) from error


@contextmanager
def quiet(library: str) -> Iterator[None]:
    """Silence a library's log, so that a flaw is reported once, by the refusal."""

    def refuse(_: logging.LogRecord) -> bool:
        return False

    logging.getLogger(library).addFilter(refuse)
    try:
        yield
    finally:
        logging.getLogger(library).removeFilter(refuse)


class BoundedFile(io.BufferedReader):
    """A file whose ``read(n)`` never allocates more than its size, whatever a header states."""

    def __init__(self, path: Path) -> None:
        super().__init__(io.FileIO(path))
        self._length = path.stat().st_size

    def read(self, size: int | None = -1, /) -> bytes:
        return super().read(-1 if size is None else min(size, self._length))


def must_be_beside(path: Path, name: str) -> None:
    """Refuse a file that refers to another outside its own folder and subfolders."""
    target = (path.parent / name.replace("\\", "/")).resolve()
    if PureWindowsPath(name).drive or not target.is_relative_to(path.parent.resolve()):
        raise Unsupported(f"it points to {name}, outside its own folder; put them together.")
