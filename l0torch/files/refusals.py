"""Why a file cannot be read, in words that name it."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PureWindowsPath

from l0torch.size_limits import OverLimit


class Unsupported(ValueError):
    """A file is whole, but of a kind that is refused."""


@contextmanager
def blamed_on(path: Path) -> Iterator[None]:
    """Decoders raise errors of every class for a damaged file."""
    try:
        yield
    except (OverLimit, Unsupported) as error:
        raise ValueError(f"{path}: {error}") from error
    except (MemoryError, PermissionError, Warning):
        raise
    except Exception as error:
        raise ValueError(
            f"{path} is truncated or damaged ({error}); copy or export it again."
        ) from error


def must_be_beside(path: Path, name: str) -> None:
    """A file may name others only in its own folder or below it."""
    target = (path.parent / name.replace("\\", "/")).resolve()
    if PureWindowsPath(name).drive or not target.is_relative_to(path.parent.resolve()):
        raise Unsupported(f"it points to {name}, outside its own folder; put them together.")
