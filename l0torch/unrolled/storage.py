"""Networks as safetensors files: tensors, and one JSON description under the key "l0torch"."""

from __future__ import annotations

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from l0torch.files.tensors import needs_array_tags, read_tensors, write_tensors
from l0torch.sensor.storage import CodeNeeded
from l0torch.size_limits import OverLimit
from l0torch.unrolled.validation import check_description

FORMAT_VERSION = 5
_EARLIER_VERSION = 4
_NEW_OPERATORS = "Matrix", "BlockMatrix", "LearnedMask", "FanBeam", "NonCartesianMRI"
_NEW_PARTS = {
    "degradation",
    "gradient",
    "solver",
    "operator_tensors",
    "operator_weights",
    "follows_solver",
}
_LONGEST_CAUSE = 500


class OtherNetwork(ValueError):
    """A sound file holds another class of network than the one that was asked for."""


def save(tree: dict[str, Any], path: Path) -> None:
    """Write the oldest version that holds the tree, so that earlier releases can open it too."""
    names = {*tree, *tree["settings"], *tree["weights"]}
    is_new = bool(_NEW_PARTS & names) or needs_array_tags(tree)
    is_new |= isinstance(tree["settings"]["strength"], str) or not _has_earlier_operator(tree)
    write_tensors(path, "model", FORMAT_VERSION if is_new else _EARLIER_VERSION, tree)


def _has_earlier_operator(tree: dict[str, Any]) -> bool:
    """Return True if version 4 knew the operator. It did not probe code, or have sets of maps."""
    if (operator := tree["operator"]) is None:
        return True
    if (arguments := operator["arguments"]) is None or operator["kind"] in _NEW_OPERATORS:
        return False
    return "sets" not in arguments and getattr(arguments.get("coils"), "ndim", 0) < 5


@contextmanager
def opened(path: Path, is_edited: bool = False) -> Iterator[dict[str, Any]]:
    """Give the stored tree, and name the file in any error that building from it raises."""
    tree = read_tensors(path, "model", FORMAT_VERSION)
    with blamed_on(path, "model", is_edited):
        check_description(tree)
        yield tree


@contextmanager
def blamed_on(name: object, kind: str, is_edited: bool = False) -> Iterator[None]:
    """Blame a part that turns out missing or misshapen on the file that holds it.

    ``is_edited`` means that the caller gave arguments, so that a wrong value may be theirs.
    """
    try:
        yield
    except (OSError, Warning):
        raise
    except Exception as error:  # A constructor that meets a wrong description can raise anything.
        cause = " ".join(str(error).split())[:_LONGEST_CAUSE]
        may_be_sound = is_edited and isinstance(error, TypeError | ValueError)
        if may_be_sound or isinstance(error, CodeNeeded | OverLimit | OtherNetwork):
            error.args = (f"Cannot load {name}: {cause}",)
            raise
        raise ValueError(f"{name} is a damaged {kind}: {cause}") from error


def defaults_of(tree: dict[str, Any]) -> dict[str, Any]:
    """Return a file's default tables.

    Version 1 handed the kinds that it was not trained for to its release's defaults. Those also
    stand in for any that a later file lacks.
    """
    stored: dict[str, Any] = tree["recipes"]
    if tree["trained_for"] is None:
        return stored
    released: dict[str, Any]
    released = json.loads(Path(__file__).with_name("tables-v1.json").read_text(encoding="utf-8"))
    if "gamma" in tree["settings"]:
        return released | stored
    return stored | {
        kind: each for kind, each in released.items() if kind not in tree["trained_for"]
    }
