"""Adapters for other libraries' operators, which are recognised by their methods alone."""

from os import PathLike
from typing import Any

import numpy as np
import torch
from torch import Tensor

from l0torch.batch import peak, power_of_two
from l0torch.constants import MOST_CHANNELS
from l0torch.operators.base import AsPairs, ComplexDomain, LinearOperator, PaddedDomain
from l0torch.operators.circulant import filtered, laplacian
from l0torch.operators.coil_array import as_complex
from l0torch.operators.linear_map import opaque_linear_map

_PHASE_WIDTH = 3.0


def as_operator(candidate: Any) -> LinearOperator:
    """Return a ``LinearOperator`` as it is, and wrap a deepinv, SciPy or PyLops operator in one."""
    if isinstance(candidate, LinearOperator):
        return candidate
    if hasattr(candidate, "A") and hasattr(candidate, "A_adjoint"):
        return Physics(candidate)
    if hasattr(candidate, "matvec") and hasattr(candidate, "rmatvec"):
        return MatrixFree(candidate)
    if isinstance(candidate, str | PathLike):
        raise TypeError(
            f"{str(candidate)!r} is not a linear operator. Open a file with Degradation.load(path) "
            "or Blur(read_kernel(path))."
        )
    raise TypeError(
        f"{type(candidate).__name__} is not a linear operator. Wrap a kernel in Blur, a mask in "
        "Mask or a matrix in Matrix, or subclass LinearOperator."
    )


def for_simulation(operator: LinearOperator, x: Any) -> LinearOperator:
    """Return the operator to apply to the caller's image ``x``, as ``meet`` does for data."""
    if isinstance(operator, Physics):
        met = Physics(operator.physics)
        met.takes_any_shape = isinstance(x, Tensor)
        return met
    if not isinstance(operator, MatrixFree):
        return operator
    plain, whole = MatrixFree(operator.operator), _Whole(operator.operator)
    if whole.fits(whole.range) and whole.domain in (x.shape, x.shape[1:]):
        plain.domain, plain.range = whole.domain, whole.range
        plain.takes_any_shape, plain.signal_axes = True, None
        return plain
    rows, columns = plain.operator.shape
    return plain.meet(x)[0] if plain.signal_axes and rows == columns else plain


class Physics(LinearOperator):
    """An adapter for a deepinv ``LinearPhysics``.

    Calling the physics would add noise, so only its ``A`` and ``A_adjoint`` are used.
    """

    takes_any_shape = True

    def __init__(self, physics: Any) -> None:
        super().__init__()
        self.physics = physics
        self.planes: tuple[int, ...] | None = None
        """The axes between the batch and the rows, where there are several, as in a video."""

    def meet(self, y: Any) -> tuple[LinearOperator, Any]:
        """Return the operator for ``y``, taking a tensor as a batch and an array as one image."""
        met = Physics(self.physics)
        met.takes_any_shape = isinstance(y, Tensor)
        if met.takes_any_shape and y.ndim > 4:
            met.planes = tuple(self.physics.A_adjoint(y.detach()).shape[1:-2])
        return met, y

    def presented(self, image: Tensor) -> Tensor:
        return image if self.planes is None else image.unflatten(1, self.planes)

    def accepted(self, image: Tensor) -> Tensor:
        return super().accepted(image) if self.planes is None else image.flatten(1, -3)

    def forward(self, x: Tensor) -> Tensor:
        y: Tensor = self.physics.A(self.presented(x))
        return y

    def adjoint(self, y: Tensor) -> Tensor:
        x: Tensor = self.physics.A_adjoint(y)
        return x if self.planes is None else self.accepted(x)

    def stated_noise(self) -> Tensor | None:
        """Return the level of a Gaussian noise model; of a noise map, the root mean square."""
        model = getattr(self.physics, "noise_model", None)
        sigma = getattr(model, "sigma", None) if type(model).__name__ == "GaussianNoise" else None
        if not isinstance(sigma, Tensor) or sigma.ndim < 2:
            return sigma
        is_for_each = sigma.ndim > 3 or sigma.numel() == len(sigma)
        maps = sigma.reshape(len(sigma) if is_for_each else 1, -1)
        unit = power_of_two(peak(maps))
        return unit * (maps / unit[:, None]).square().mean(1).sqrt()


class MatrixFree(LinearOperator):
    """An adapter that runs a SciPy or PyLops operator on each channel of each image in turn.

    The unknown is an image if the operator has 2-D ``dims`` (PyLops) or if the data is an image
    of as many pixels as the operator has columns. Otherwise it is a sparse vector.
    """

    def __init__(self, operator: Any) -> None:
        super().__init__()
        self.operator, self.is_complex = operator, np.dtype(operator.dtype).kind == "c"
        if self.is_complex:
            self.complex_data, self.keeps_units = True, False
        self.domain = tuple(getattr(operator, "dims", operator.shape[1:]))
        self.range = tuple(getattr(operator, "dimsd", operator.shape[:1]))
        if len(self.domain) != 2:
            self.domain, self.range = operator.shape[1:], operator.shape[:1]
            self.signal_axes = 1

    def meet(self, y: Any) -> tuple[LinearOperator, Any]:
        rows, columns = self.operator.shape
        if y.shape == (rows,) and self.signal_axes is None:  # An image's data, as one vector.
            y = y.reshape(self.range if len(self.range) > 1 else (1, rows))
        whole = _Whole(self.operator)
        if whole.fits(tuple(y.shape)):
            return whole.meet(y)
        shape = tuple(y.shape)
        if isinstance(y, np.ndarray) and y.ndim > 2 and shape[-3] * shape[-2] == rows:
            shape = shape[:-1]  # Its channels come last.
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
        return opaque_linear_map(self._matvec, self._rmatvec, self._promoted(x))

    def adjoint(self, y: Tensor) -> Tensor:
        return opaque_linear_map(self._rmatvec, self._matvec, self._promoted(y))

    def padded_domain(self, y: Tensor) -> PaddedDomain:
        if not self.is_complex or self.signal_axes is not None or self.axes != 2:
            return super().padded_domain(y)
        # Against a smooth phase, the imaginary part holds little and can be thresholded harder.
        back = self.adjoint(y.detach())
        lowpass = (-(_PHASE_WIDTH**2) / 2 * laplacian(back.real)).exp()
        smooth = torch.complex(filtered(back.real, lowpass), filtered(back.imag, lowpass))
        return ComplexDomain(AsPairs(self, torch.where(smooth == 0, 1, smooth.sgn())), y)

    def _promoted(self, x: Tensor) -> Tensor:
        return as_complex(x) if self.is_complex else x

    def _matvec(self, x: Tensor) -> Tensor:
        return _in_numpy(self.operator.matvec, x, self.domain, self.range)

    def _rmatvec(self, y: Tensor) -> Tensor:
        return _in_numpy(self.operator.rmatvec, y, self.range, self.domain)


class _Whole(MatrixFree):
    """An adapter for a PyLops operator with three axes: colour, a volume, or several outputs."""

    takes_any_shape = True

    def __init__(self, operator: Any) -> None:
        super().__init__(operator)
        self.domain = tuple(getattr(operator, "dims", ()))
        self.range = tuple(getattr(operator, "dimsd", ()))
        self.signal_axes, self.is_single = None, True
        is_deep = len(self.domain) == 3
        self.is_last = is_deep and self.domain[2] <= MOST_CHANNELS < self.domain[0]
        self.axes = 3 if is_deep and min(self.domain[::2]) > MOST_CHANNELS else 2

    def fits(self, shape: tuple[int, ...]) -> bool:
        has_three = len(self.domain) in (2, 3) and max(len(self.domain), len(self.range)) > 2
        return has_three and len(self.range) > 1 and self.range in (shape, shape[1:])

    def meet(self, y: Any) -> tuple[LinearOperator, Any]:
        self.is_single = y.ndim == len(self.range)
        y = y[None] if self.is_single else y
        return self, y.swapaxes(1, 3).swapaxes(2, 3) if self._is_like_image else y

    @property
    def _is_like_image(self) -> bool:
        return self.is_last and len(self.range) == 3

    def presented(self, image: Tensor) -> Tensor:
        own = self._own(image)
        return own[0] if self.is_single else own

    def accepted(self, image: Tensor) -> Tensor:
        own = image.reshape(-1, *self.domain)
        if self.is_last:
            return own.movedim(-1, 1)
        return own[:, None] if own.ndim == self.axes + 1 else own

    def forward(self, x: Tensor) -> Tensor:
        y = super().forward(self._own(x))
        return y.movedim(-1, 1) if self._is_like_image else y

    def adjoint(self, y: Tensor) -> Tensor:
        return self.accepted(super().adjoint(y.movedim(1, -1) if self._is_like_image else y))

    def _own(self, image: Tensor) -> Tensor:
        return (image.movedim(1, -1) if self.is_last else image).reshape(-1, *self.domain)


def _in_numpy(apply: Any, x: Tensor, source: tuple[int, ...], target: tuple[int, ...]) -> Tensor:
    vectors = x.detach().resolve_conj().flatten(-len(source)).cpu().numpy().copy()
    out = np.stack([np.ravel(apply(v)) for v in vectors.reshape(-1, vectors.shape[-1])])
    return torch.from_numpy(out).to(x).reshape(*vectors.shape[:-1], *target)
