"""The checks on data that depend on its operator."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from l0torch.estimate.recipes import kind_of
from l0torch.layout import Array, Layout, as_tensor, require_finite, working
from l0torch.operators.base import LinearOperator
from l0torch.operators.foreign import MatrixFree, Physics, as_operator
from l0torch.operators.fourier import MaskedFourier
from l0torch.operators.mask import Mask, fitted_mask
from l0torch.operators.radon import Radon


def admit(y: Array, candidate: Any) -> tuple[Layout, Tensor, LinearOperator | None]:
    """The layout that the result should have, the data as a finite batch, and the operator."""
    operator = None if candidate is None else as_operator(candidate)
    if isinstance(operator, MatrixFree):
        y = operator.unflattened(y)
        operator = operator.shaped_for(tuple(as_tensor(y).shape))
    if isinstance(operator, Physics) and isinstance(y, Tensor):
        layout, batch = Layout(False, False, 0, y.dtype), y  # Its data has any shape, batch first.
    else:
        layout, batch = Layout.of(y, _axes(operator))
    if batch.is_complex() != isinstance(operator, MaskedFourier) and kind_of(operator) != "Other":
        raise TypeError(
            f"The data is {batch.dtype}, but MaskedFourier needs complex k-space data "
            "and the other operators need real data."
        )
    if isinstance(operator, Mask):
        batch = torch.where(fitted_mask(operator.mask, batch) == 0, batch.new_zeros(()), batch)
    require_finite(batch)
    has_other_units = isinstance(operator, Radon) or (operator is not None and operator.signal_axes)
    if has_other_units and not batch.is_floating_point():
        layout = replace(layout, dtype=working(batch[:0]).dtype)
    return layout, batch, operator


def admit_init(init: Array, operator: LinearOperator | None) -> Tensor:
    """A starting point, given as the result would be, as a finite batch."""
    are_maps = operator is not None and operator.signal_axes == 3
    batch = Layout.of(as_tensor(init) if are_maps else init, _axes(operator))[1]
    require_finite(batch, "init")
    return batch


def _axes(operator: LinearOperator | None) -> int:
    return 3 if operator is None else operator.signal_axes or 3
