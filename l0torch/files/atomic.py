"""Writes a file atomically, so that it is either whole or absent whenever the process dies."""

import contextlib
import os
import secrets
from pathlib import Path


def write_atomically(path: Path, content: bytes, overwrite: bool) -> None:
    """Write a file whole or not at all; without ``overwrite``, refuse to replace one."""
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: the folder {path.parent} does not exist.")
    if path.is_dir():
        raise IsADirectoryError(f"Cannot write {path}: it is a folder.")
    path = path.resolve()
    staged = path.with_name(f".l0torch-{secrets.token_hex(6)}.part")
    try:
        if not _stage_unnamed(staged, content):
            with staged.open("xb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
        if path.exists():
            if not overwrite:
                raise FileExistsError(f"{path} exists; it is replaced only when asked.")
            staged.chmod(path.stat().st_mode)
        staged.replace(path)
    finally:
        staged.unlink(missing_ok=True)


def _stage_unnamed(staged: Path, content: bytes) -> bool:
    """Write the content before giving the file its name, and return False where that fails.

    Linux allows this, and a killed process then leaves no partial file behind.
    """
    with contextlib.suppress(AttributeError, OSError), contextlib.ExitStack() as stack:
        folder = os.open(staged.parent, os.O_RDONLY)
        stack.callback(os.close, folder)
        descriptor = os.open(staged.parent, os.O_TMPFILE | os.O_WRONLY, 0o666)
        file = stack.enter_context(os.fdopen(descriptor, "wb"))
        file.write(content)
        file.flush()
        os.fsync(descriptor)
        os.link(f"/proc/self/fd/{descriptor}", staged.name, dst_dir_fd=folder)
        return True
    return False
