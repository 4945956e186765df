"""Networks as safetensors files: tensors, and one JSON description under the key "l0torch"."""

from __future__ import annotations

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from l0torch.estimate.recipes import Recipe, frame_from_json, frame_to_json, kind_of
from l0torch.files.tensors import read_tensors, write_tensors
from l0torch.operators.base import LinearOperator
from l0torch.operators.blur import Blur
from l0torch.operators.downsample import Downsample
from l0torch.operators.fourier import MaskedFourier
from l0torch.operators.identity import Identity
from l0torch.operators.mask import Mask
from l0torch.operators.radon import Radon

if TYPE_CHECKING:
    from l0torch.unrolled.network import UnrolledEPIHT

FORMAT_VERSION = 1
SETTINGS = "strength", "noise", "colour", "tile"
CLASSICAL_SETTINGS = "lam", "theta", "momentum", "level_weight", "warm_start"

_OPERATOR_ARGUMENTS: dict[type[LinearOperator], tuple[str, ...]] = {
    Identity: (),
    Blur: ("kernel", "boundary"),
    Mask: ("mask",),
    Downsample: ("factor", "kernel", "boundary"),
    MaskedFourier: ("mask", "centred"),
    Radon: ("size", "angles", "detectors"),
}


def describe(network: UnrolledEPIHT) -> dict[str, Any]:
    """Everything that makes up a network, as a tree of JSON values and tensors."""
    architecture = vars(network.architecture) | {"frame": frame_to_json(network.architecture.frame)}
    settings = {name: getattr(network, name) for name in (*SETTINGS, "checkpoint")}
    settings |= {name: getattr(network.classical, name) for name in CLASSICAL_SETTINGS}
    return {
        "architecture": architecture,
        "settings": settings,
        "operator": _describe_operator(network.operator),
        "recipes": {kind: recipe.to_json() for kind, recipe in network.recipes.items()},
        "trained_for": network.trained_for,
        "weights": _own_weights(network),
    }


def rebuild(
    cls: type[UnrolledEPIHT], tree: dict[str, Any], operator: Any, options: dict[str, Any]
) -> UnrolledEPIHT:
    """The inverse of ``describe``."""
    architecture = tree["architecture"] | {"frame": frame_from_json(tree["architecture"]["frame"])}
    operator = _rebuild_operator(tree["operator"]) if operator is None else operator
    arguments = architecture | tree["settings"] | options
    with torch.random.fork_rng(
        devices=[]
    ):  # The random start is overwritten; it must leave no trace.
        network = cls(operator, **arguments)
    network.recipes = {kind: Recipe.from_json(fields) for kind, fields in tree["recipes"].items()}
    network.trained_for = tree["trained_for"]
    if tree["weights"].keys() != _own_weights(network).keys():
        raise KeyError("the weights do not match the architecture")
    network.load_state_dict(tree["weights"], strict=False, assign=True)
    return network


def save(network: UnrolledEPIHT, path: Path) -> None:
    write_tensors(path, "model", FORMAT_VERSION, describe(network))


def load(
    cls: type[UnrolledEPIHT], path: Path, operator: Any, options: dict[str, Any]
) -> UnrolledEPIHT:
    tree = read_tensors(path, "model", FORMAT_VERSION)
    try:
        return rebuild(cls, tree, operator, options)
    except (KeyError, RuntimeError) as error:
        raise ValueError(f"{path} is a damaged model: {' '.join(str(error).split())}") from error


def _own_weights(network: UnrolledEPIHT) -> dict[str, Tensor]:
    weights = network.state_dict().items()
    return {k: v for k, v in weights if k.startswith(("schedule.", "bank.", "neighbourhood."))}


def _describe_operator(operator: LinearOperator | None) -> dict[str, Any] | None:
    if operator is None:
        return None
    if type(operator) not in _OPERATOR_ARGUMENTS:
        warnings.warn(
            f"A {type(operator).__name__} is code and cannot be stored; "
            "pass it to UnrolledEPIHT.load(path, operator).",
            stacklevel=5,
        )
        return {"kind": type(operator).__name__, "arguments": None}
    arguments = {name: getattr(operator, name) for name in _OPERATOR_ARGUMENTS[type(operator)]}
    return {"kind": kind_of(operator), "arguments": arguments}


def _rebuild_operator(stored: dict[str, Any] | None) -> LinearOperator | None:
    if stored is None:
        return None
    if stored["arguments"] is None:
        raise ValueError(f"This model used a {stored['kind']}; pass one: load(path, operator).")
    kinds = {kind.__name__: kind for kind in _OPERATOR_ARGUMENTS}
    return kinds[stored["kind"]](**stored["arguments"])
