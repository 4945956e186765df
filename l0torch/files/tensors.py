"""Stores trees of plain values and tensors in safetensors files. Opening one runs no code."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import safetensors.torch
import torch
from torch import Tensor, nn

from l0torch.files.atomic import write_atomically


def write_tensors(path: Path, kind: str, version: int, tree: Any) -> None:
    """Write a tree atomically, marked with the kind of file and its format version."""
    content, tensors = encoded(tree)
    metadata = {"format": f"l0torch {kind}", "format_version": str(version), "content": content}
    write_atomically(path, safetensors.torch.save(tensors, metadata), overwrite=True)


def read_tensors(path: Path, kind: str, newest: int) -> Any:
    """Read a tree, and refuse another kind of file or a format version above ``newest``."""
    if not path.is_file():
        raise FileNotFoundError(f"There is no {kind} at {path}.")
    try:
        with safetensors.safe_open(path, "pt") as file:
            metadata = file.metadata() or {}
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
    except safetensors.SafetensorError as error:
        raise ValueError(f"{path} is not a whole safetensors file ({error}).") from error
    if metadata.get("format") != f"l0torch {kind}":
        raise ValueError(f"{path} is not an l0torch {kind}.")
    version = metadata.get("format_version", "")
    if not version.isdecimal() or len(version) > 9:
        raise ValueError(f"{path} is a damaged {kind}: its format version is {version[:20]!r}.")
    if int(version) > newest:
        raise ValueError(
            f"{path} has format version {version}, newer than {newest}; upgrade l0torch."
        )
    try:
        return decoded(metadata["content"], tensors)
    except (AttributeError, KeyError, RuntimeError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is a damaged {kind}: {error}") from error


def encoded(tree: Any) -> tuple[str, dict[str, Tensor]]:
    """Return a tree as JSON text, and the tensors that the text names."""
    tensors: dict[str, Tensor] = {}
    return json.dumps(_encode(tree, tensors, "")), tensors


def decoded(content: str, tensors: dict[str, Tensor]) -> Any:
    """Return the tree that ``encoded`` was given."""
    return _decode(json.loads(content), tensors)


def needs_array_tags(tree: Any) -> bool:
    """Return True if a tree holds a NumPy image or complex128, which early formats cannot."""
    if isinstance(tree, dict | list | tuple):
        return any(map(needs_array_tags, tree.values() if isinstance(tree, dict) else tree))
    if isinstance(tree, Tensor):
        return tree.dtype == torch.complex128
    return isinstance(tree, np.ndarray) and tree.ndim > 2


def _encode(value: Any, tensors: dict[str, Tensor], name: str) -> Any:
    """Return a value as JSON, with tagged objects for tensors, tuples and numeric keys."""
    if isinstance(value, Tensor):
        values = value.detach().cpu().resolve_conj().contiguous().clone()
        is_pairs = needs_array_tags(value)  # safetensors has no complex128.
        tensors[name] = torch.view_as_real(values) if is_pairs else values
        tag = "$parameter" if isinstance(value, nn.Parameter) else "$tensor"
        return {"$complex": {tag: name}} if is_pairs else {tag: name}
    if isinstance(value, np.ndarray) and needs_array_tags(value):
        # As nested lists it would be read with its channels first.
        tensors[name] = torch.from_numpy(value.astype(np.float64, order="C"))
        return {"$array": name}
    if isinstance(value, dict):
        items = {k: _encode(v, tensors, f"{name}/{k}".lstrip("/")) for k, v in value.items()}
        return (
            items if all(isinstance(key, str) for key in items) else {"$pairs": list(items.items())}
        )
    if isinstance(value, list | tuple):
        entries = [_encode(v, tensors, f"{name}/{i}") for i, v in enumerate(value)]
        return entries if isinstance(value, list) else {"$tuple": entries}
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def _decode(value: Any, tensors: dict[str, Tensor]) -> Any:
    match value:
        case {"$tensor": name}:
            return tensors[name]
        case {"$parameter": name}:
            return nn.Parameter(tensors[name])
        case {"$array": name}:
            return tensors[name].numpy()
        case {"$complex": entry}:
            pairs = _decode(entry, tensors)
            values = torch.view_as_complex(pairs.detach())
            return nn.Parameter(values) if isinstance(pairs, nn.Parameter) else values
        case {"$tuple": entries}:
            return tuple(_decode(entries, tensors))
        case {"$pairs": pairs}:
            return dict(_decode(pairs, tensors))
        case dict():
            return {key: _decode(entry, tensors) for key, entry in value.items()}
        case list():
            return [_decode(entry, tensors) for entry in value]
    return value
