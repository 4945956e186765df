"""Describes a network inside a checkpoint, and builds it again from there."""

import warnings
from typing import Any

from torch import nn

from l0torch.files.tensors import decoded, encoded
from l0torch.sensor.storage import CodeNeeded
from l0torch.solvers.unrolled import Unrolled
from l0torch.unrolled.storage import FORMAT_VERSION, blamed_on
from l0torch.unrolled.validation import check_description

_PASS_IT = "build it as you did for training, and pass it as network=."


def described(network: nn.Module) -> dict[str, Any] | None:
    """Return a description that a ``weights_only`` load accepts, or None for the user's class."""
    describe = getattr(network, "describe", None)
    if describe is None or not type(network).__module__.startswith("l0torch."):
        return None
    with warnings.catch_warnings():
        # An operator that is code matters only to whoever loads without it, and they are told.
        warnings.filterwarnings("ignore", ".*cannot be stored")
        content, tensors = encoded(describe())
    frozen = [name for name, each in network.named_parameters() if not each.requires_grad]
    return {
        "format_version": FORMAT_VERSION,
        "content": content,
        "tensors": tensors,
        "options": options_of(network),
        "frozen": frozen,
    }


def options_of(network: nn.Module) -> dict[str, Any]:
    """Return the options that ``from_tree`` needs beside the network's own description."""
    return {"low_precision": True} if getattr(network, "low_precision", False) else {}


def rebuilt(description: dict[str, Any] | None) -> nn.Module:
    """Build the network that ``described`` was given."""
    if description is None:
        raise ValueError(f"The checkpoint's network is your own code; {_PASS_IT}")
    if description["format_version"] > FORMAT_VERSION:
        raise ValueError("The checkpoint's network is from a later release; upgrade l0torch.")
    tree = decoded(description["content"], description["tensors"])
    network = from_tree(tree, description["options"])
    for name, each in network.named_parameters():
        each.requires_grad_(name not in description["frozen"])
    return network


def from_tree(tree: dict[str, Any], options: dict[str, Any], name: object = "This") -> Unrolled:
    """Build a network from the tree that its ``describe`` returned. Errors begin with ``name``."""
    try:
        with blamed_on(name, "checkpoint"):
            check_description(tree)
            return Unrolled.rebuild(tree, None, options)
    except CodeNeeded as error:
        raise ValueError(f"The checkpoint's network holds your own code; {_PASS_IT}") from error
