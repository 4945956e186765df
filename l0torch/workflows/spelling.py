"""Rewords messages for Python callers.

The workflows and the file readers write their messages once, with the command's flags.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields

from l0torch.workflows.options import Options

_PHRASES = {
    "--overwrite or --skip-existing": "overwrite=True",
    "--overwrite": "overwrite=True",
    "--kernel-index, --mask-index or index=": "kernel_index= or mask_index=",
    "--max-pixels or ": "",
    "--max-kernel or ": "",
    " or --nan fill": "",
    "coils= or --coils": "coils=",
    "give floats or --float": "give float=True",
    "--float": "float=True",
    "--raw-kernel": "raw_kernel=True",
    "--kernel-binning 1": "kernel_binning=1",
    "--boundary periodic": "boundary='periodic'",
    "--method unrolled": "method='unrolled'",
    "--device cpu": "device='cpu'",
    "--voxel Z,Y,X": "voxel=(Z, Y, X)",
    "one --channel-kernel for": "a list as channel_kernel=, with one for",
}
_KEYWORDS = {each.name for each in fields(Options)} | {"report", "save_kernel", "save_degradation"}
_FLAG = re.compile(r"(?<!\S)--([a-z]+(?:-[a-z]+)*)")
_BLAMED = ValueError, TypeError, OSError


def for_python(text: str) -> str:
    """Replace each flag in a message with its keyword."""

    def keyword(match: re.Match[str]) -> str:
        name = match[1].replace("-", "_")
        return f"{name}=" if name in _KEYWORDS else match[0]

    for flags, keywords in _PHRASES.items():
        text = text.replace(flags, keywords)
    return _FLAG.sub(keyword, text)


@contextmanager
def about(argument: str) -> Iterator[None]:
    """Tag errors raised in the block with the argument that caused them, unless already tagged."""
    try:
        yield
    except _BLAMED as error:
        vars(error).setdefault("argument", argument)
        raise


@contextmanager
def python_errors() -> Iterator[None]:
    """Reword errors raised in the block for Python, and start each with its tagged argument."""
    try:
        yield
    except _BLAMED as error:
        argument = vars(error).get("argument")
        if isinstance(error, OSError) and error.strerror:
            error.strerror = f"{argument}: {error.strerror}" if argument else error.strerror
        elif len(error.args) == 1 and isinstance(error.args[0], str):
            text = for_python(error.args[0])
            is_named = argument is None or re.match(rf"{argument}\b", text)
            error.args = (text if is_named else f"{argument}: {text}",)
        raise
