"""Other libraries' operators as ours. They are recognised by their methods, never imported."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from l0torch.operators.base import LinearOperator


def as_operator(candidate: Any) -> LinearOperator:
    """Ours as it is; a deepinv ``LinearPhysics``, or a SciPy or PyLops operator, wrapped."""
    if isinstance(candidate, LinearOperator):
        return candidate
    if hasattr(candidate, "A") and hasattr(candidate, "A_adjoint"):
        return Physics(candidate)
    if hasattr(candidate, "matvec") and hasattr(candidate, "rmatvec"):
        return MatrixFree(candidate)
    raise TypeError(
        f"{type(candidate).__name__} is not a linear operator. Wrap a kernel in Blur, a mask in "
        "Mask or a matrix in Matrix, or subclass LinearOperator."
    )


class Physics(LinearOperator):
    """A deepinv ``LinearPhysics``. Calling it would add noise, so only its A and Aᵀ are used."""

    takes_any_shape = True

    def __init__(self, physics: Any) -> None:
        super().__init__()
        self.physics = physics

    def forward(self, x: Tensor) -> Tensor:
        y: Tensor = self.physics.A(x)
        return y

    def adjoint(self, y: Tensor) -> Tensor:
        x: Tensor = self.physics.A_adjoint(y)
        return x

    def stated_noise(self) -> Tensor | None:
        """The level of its noise model, if that is Gaussian."""
        model = getattr(self.physics, "noise_model", None)
        return getattr(model, "sigma", None) if type(model).__name__ == "GaussianNoise" else None


class MatrixFree(LinearOperator):
    """A SciPy or PyLops operator. It runs in NumPy, on each channel of each image in turn.

    The unknown is an image if the operator has 2-D ``dims`` (PyLops) or if the data is an image
    of as many pixels as the operator has columns. Otherwise it is a sparse vector.
    """

    def __init__(self, operator: Any) -> None:
        super().__init__()
        if np.dtype(operator.dtype).kind == "c":
            raise TypeError("Complex SciPy and PyLops operators are not supported; use real ones.")
        self.operator = operator
        self.domain = tuple(getattr(operator, "dims", operator.shape[1:]))
        self.range = tuple(getattr(operator, "dimsd", operator.shape[:1]))
        if len(self.domain) != 2:
            self.domain, self.range = operator.shape[1:], operator.shape[:1]
            self.signal_axes = 1

    def meet(self, y: Any) -> tuple[LinearOperator, Any]:
        rows, columns = self.operator.shape
        if y.shape == (rows,) and self.signal_axes is None:  # An image's data, as one vector.
            y = y.reshape((1, *self.range)[-2:])
        shape = tuple(y.shape)
        shaped = MatrixFree(self.operator)
        is_image = len(shape) > 1 and shape[-1] != rows and shape[-2] * shape[-1] == rows
        if is_image and (self.signal_axes is None or rows == columns):
            shaped.range, shaped.signal_axes = shape[-2:], None
            shaped.domain = self.domain if self.signal_axes is None else shape[-2:]
        elif shape[-1] == rows:
            shaped.range = (rows,) if self.signal_axes else (1, rows)
        elif shape[-len(self.range) :] != self.range:
            raise ValueError(f"An operator with {rows} rows cannot give data of shape {shape}.")
        return shaped, y

    def forward(self, x: Tensor) -> Tensor:
        y: Tensor = _InNumPy.apply(x, self, False)
        return y

    def adjoint(self, y: Tensor) -> Tensor:
        x: Tensor = _InNumPy.apply(y, self, True)
        return x


class _InNumPy(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, wrapper: MatrixFree, transposed: bool) -> Tensor:
        ctx.transpose = wrapper, not transposed
        source, target = (wrapper.domain, wrapper.range)[:: -1 if transposed else 1]
        apply = wrapper.operator.rmatvec if transposed else wrapper.operator.matvec
        vectors = x.detach().flatten(-len(source)).cpu().numpy().copy()
        out = np.stack([np.ravel(apply(v)) for v in vectors.reshape(-1, vectors.shape[-1])])
        return torch.from_numpy(out).to(x).reshape(*vectors.shape[:-1], *target)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return _InNumPy.apply(gradient, *ctx.transpose), None, None
