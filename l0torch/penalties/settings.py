"""The settings of penalties, which may be numbers, tensors or parameters."""

import torch
from torch import Tensor, nn

from l0torch.operators.inputs import Scalar, hold, is_readable, number_in
from l0torch.tracing import can_read, needs_plain_operations

_INSIDE = 1e-3
"""How far inside its range a setting is put once an optimiser has pushed it out."""


def keep_setting(module: nn.Module, name: str, value: Scalar | None) -> None:
    """Store a setting: a parameter as one, another tensor as a buffer, and a number as it is."""
    if isinstance(value, Tensor):
        vars(module).pop(name, None)
        hold(module, name, value)
    else:
        setattr(module, name, value)


def is_fixed_at(value: Scalar, number: float) -> bool:
    """Return True if the setting equals ``number`` and no derivative can be asked of it."""
    if isinstance(value, Tensor) and (value.requires_grad or needs_plain_operations()):
        return False
    return is_readable(value) and number_in(value) == number


def above(value: Scalar, bound: float, like: Tensor) -> Scalar:
    """Return a setting for use with ``like``, kept above ``bound`` if it is a tensor."""
    if not isinstance(value, Tensor):
        return value
    value = value.to(like).reshape(())
    return torch.where(value <= bound, bound + _INSIDE, value)


def shown(value: Scalar) -> str:
    """Return a setting as it appears in a ``repr`` or a message."""
    if isinstance(value, Tensor) and can_read(value):
        return f"{number_in(value):g}"
    return str(value)
