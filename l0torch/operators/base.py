"""The operator interface, with defaults derived from ``forward`` and ``adjoint`` alone."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from l0torch.batch import corner
from l0torch.operators.borders import distance_outside, extend
from l0torch.operators.inputs import full_precision
from l0torch.operators.linalg import conjugate_gradients, power_iteration
from l0torch.operators.margins import Margins

_STEP_PER_PIXEL = 0.25
"""How fast the boundary update's step size grows with the distance from the data."""


class LinearOperator(nn.Module):
    """A linear map A from images to data, and the base class of every operator.

    Solvers restore x from y = Ax + noise. A subclass needs only ``forward`` and ``adjoint``, on
    batches ``(B, C, H, W)``. The other methods have iterative defaults; override them where a
    closed form exists.

    Example:
        >>> import torch
        >>> import l0torch as l0
        >>> class Double(l0.LinearOperator):
        ...     def forward(self, x):
        ...         return 2 * x
        ...
        ...     def adjoint(self, y):
        ...         return 2 * y
        >>> round(Double().norm(torch.ones(1, 1, 4, 4)).item(), 1)
        2.0
    """

    signal_axes: int | None = None
    """The number of axes of one datum if the unknown is itself sparse; None if it needs a frame."""
    axes: int = 2
    """The number of axes of one channel of the image: 2, or 3 for a volume."""
    voxel: tuple[float, float, float] | None = None
    """A volume's spacing along depth, rows and columns, in any one unit."""
    reach: int = 0
    """How many pixels of the data one pixel of the image spreads over, if A is local."""
    factor: int = 1
    """The number of image pixels to one pixel of the data along each axis, if A is local."""
    wraps: bool = False
    """Whether A joins opposite edges."""
    preconditions_exactly: bool = True
    """Whether ``precondition`` applies (AAᵀ + θI)⁻¹ itself, rather than an approximation."""
    recipe_name: str = "Other"
    """The default table that solvers use with it: a built-in operator's name, or "Other"."""
    complex_data: bool | None = None
    """Whether its data is complex; None takes either."""
    complex_image: bool = False
    """Whether the unknown is known to be complex."""
    gives_pictures: bool = False
    """Whether its data is a whole picture, whose flat parts show the noise."""
    mixes_pixels: bool = True
    """False if each datum is one pixel, so that a tone curve acts alike on data and image."""
    keeps_units: bool = True
    """Whether the unknown has the data's units, so that integer data gives an integer result."""
    takes_any_shape: bool = False
    """Whether ``meet`` gives a batch, with any axes after the first; see ``presented``."""

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        """Keep the imaginary parts under ``to(torch.float64)``, which would silently drop them."""

        def by_parts(x: Tensor) -> Tensor:
            if not x.is_complex() or x.is_sparse:
                return fn(x)
            parts = fn(torch.view_as_real(x.resolve_conj()))
            return fn(x) if parts.is_complex() else torch.view_as_complex(full_precision(parts))

        return super()._apply(by_parts, recurse)

    @property
    def works_on_pictures(self) -> bool:
        """Whether data and unknown are both pictures, so that a camera model applies."""
        return self.signal_axes is None and (self.gives_pictures or not self.mixes_pixels)

    @property
    def image_size(self) -> tuple[int, ...] | None:
        """The height and width that images must have, or None if any size will do."""
        return None

    @property
    def reaches(self) -> tuple[int, ...]:
        """The number of pixels that one pixel of the image spreads over, along each axis."""
        return (self.reach,) * self.axes

    @property
    def treats_channels_alike(self) -> bool:
        """Whether every channel goes through the same map."""
        return True

    def forward(self, x: Tensor) -> Tensor:
        """Return Ax, the data that the image ``x`` gives without noise."""
        raise NotImplementedError(f"{type(self).__name__} must define forward(x).")

    def adjoint(self, y: Tensor) -> Tensor:
        """Return Aᵀy, where Aᵀ is the exact transpose of ``forward``."""
        raise NotImplementedError(f"{type(self).__name__} must define adjoint(y).")

    def norm(self, x: Tensor) -> Tensor:
        """Return the spectral norm ‖A‖, as one value or one for each image.

        Args:
            x: A batch that gives the images' shape, dtype and device.

        Example:
            >>> import torch
            >>> import l0torch as l0
            >>> l0.Mask(0.5 * torch.eye(4)).norm(torch.zeros(1, 1, 4, 4))
            tensor([0.5000])
        """
        return power_iteration(lambda v: self.adjoint(self(v)), x).sqrt()

    def precondition(self, residual: Tensor, theta: Tensor) -> Tensor:
        """Return D·residual, for D = (AAᵀ + θI)⁻¹ or an approximation of it.

        An approximation must be positive definite, with AᵀDA ≤ I.

        Args:
            residual: A batch shaped like the data.
            theta: The positive weight θ, which broadcasts against the batch.
        """
        return conjugate_gradients(lambda v: self(self.adjoint(v)) + theta * v, residual)

    def solve(self, b: Tensor, theta: Tensor) -> Tensor:
        """Return (AᵀA + θI)⁻¹b, the solution of the regularised normal equations.

        Args:
            b: A batch shaped like the images.
            theta: The positive weight θ, which broadcasts against the batch.

        Example:
            >>> import torch
            >>> import l0torch as l0
            >>> l0.Identity().solve(torch.ones(1, 1, 1, 2), torch.tensor(1.0))
            tensor([[[[0.5000, 0.5000]]]])
        """
        return conjugate_gradients(lambda v: self.adjoint(self(v)) + theta * v, b)

    def first_guess(self, y: Tensor) -> Tensor:
        """Return a cheap estimate from the data ``y``, of the right size and brightness."""
        back = self.adjoint(y)
        theta = 0.01 * self.norm(back).square().reshape(-1, *[1] * (y.ndim - 1)).to(back)
        return self.adjoint(self.precondition(y, theta))

    def meet(self, y: Any) -> tuple[LinearOperator, Any]:
        """Return the operator to use for the caller's array ``y``, and ``y`` reshaped for it."""
        return self, y

    def presented(self, image: Tensor) -> Tensor:
        """Return a batch of results in the caller's shape; used with ``takes_any_shape``."""
        return image

    def accepted(self, image: Tensor) -> Tensor:
        """Return an image in the caller's shape as a batch, undoing ``presented``."""
        return image[(None,) * (self.axes + 2 - image.ndim)]

    def measured(self, y: Tensor) -> Tensor:
        """Return the batch ``y`` with 0 wherever nothing was measured, whatever it held there."""
        return y

    def arranged(self, values: Tensor) -> Tensor:
        """Put one value for each datum in the order that ``padded_domain`` gives the data."""
        return values

    def equalised(self, y: Tensor) -> Tensor:
        """Return data in which the image's frequencies count alike, however often each is seen."""
        return y

    def noise_samples(self, y: Tensor) -> Tensor | None:
        """Return values of each item of ``y`` that hold mostly noise, or None if there are none.

        NaN marks the values to leave out.
        """
        return None

    def noise_in(self, y: Tensor) -> Tensor | None:
        """Return each item's noise level if the operator has its own estimator, or else None."""
        return None

    def floor_for(self, y: Tensor, noise: Tensor) -> Tensor | None:
        """Return a lower bound on each image's values, which may be −∞, or None if unknown.

        It is asked of operators whose data ``y`` is no picture. ``noise`` holds each item's
        standard deviation.
        """
        return None

    def stated_noise(self) -> Tensor | None:
        """Return the noise's standard deviation if the operator knows it, or else None."""
        return None

    def power_spectrum(self, grid: Tensor) -> Tensor:
        """Return the fraction of each frequency's power that passes through A.

        ``grid`` holds ones on an FFT's grid of frequencies, for each image.
        """
        return grid

    def facts(self) -> dict[str, Any]:
        """Return the named values that a report should give about the operator."""
        return {}

    def padded_domain(self, y: Tensor) -> PaddedDomain:
        """Return the problem for ``y`` on a grid where periodic transforms join no real edges."""
        if y.is_complex() and self.signal_axes in (None, 1) and self.adjoint(y).is_complex():
            return ComplexDomain(AsPairs(self), y)
        return PaddedDomain(self, y)

    def equilibrated_domain(self, y: Tensor) -> PaddedDomain | None:
        """Return the problem with A's columns or rows scaled alike; None if that is not needed."""
        return None

    def point_spread(self) -> Tensor | None:
        """Return the ``(h, w)`` kernel of one image, scaled to sum 1; None if A is no blur."""
        return None

    def without(self, missing: Tensor) -> LinearOperator:
        """Return the operator that also leaves out the ``missing`` values of the data."""
        raise NotImplementedError(f"{type(self).__name__} cannot leave pixels out.")

    def for_images(self, indices: Sequence[int]) -> LinearOperator:
        """Return the operator for the images of a batch at these ``indices``."""
        return self

    def window(self, rows: Tensor, columns: Tensor) -> LinearOperator | None:
        """Return the operator for these rows and columns of the data; None if A is not local."""
        return None


@dataclass(frozen=True)
class PaddedDomain:
    """An operator and its data on a padded grid, with the image in the top left corner."""

    operator: LinearOperator
    data: Tensor
    size: tuple[int, ...] | None = None
    """The image's size, if the grid is larger."""
    observed: Tensor | None = None
    """1 where ``data`` was measured and 0 where it is padding; None if all counts as measured."""
    boundary_step: Tensor | None = None
    """The boundary update's step size: the fraction of its residual that a padded value loses."""
    reach: int = 0
    """The side of the kernel that the margins make room for."""
    margins: Margins | None = None
    """A quicker form of the boundary update, where the padding is narrow."""

    @classmethod
    def with_open_borders(
        cls, operator: LinearOperator, y: Tensor, data: Tensor, factor: int = 1, reach: int = 0
    ) -> PaddedDomain:
        """Return a padded domain whose padding is unknown; ``data`` is ``y``, padded."""
        distance = distance_outside(y, data.shape[-operator.axes :])
        # A full step next to the data would leave a jump there, and ring.
        step = (distance * _STEP_PER_PIXEL).clamp(max=1)
        size = tuple(n * factor for n in y.shape[-operator.axes :])
        margins = Margins.if_quicker(step, size) if reach else None
        return cls(operator, data, size, (distance == 0).to(data.dtype), step, reach, margins)

    def crop(self, image: Tensor) -> Tensor:
        """Return the image without its padding."""
        return image if self.size is None else corner(image, self.size)

    def embed(self, image: Tensor, like: Tensor) -> Tensor:
        """Pad an image to the grid of ``like``, undoing ``crop``."""
        if self.size is None:
            return image
        return extend(image, like.shape[-len(self.size) :], blend=True)


class AsPairs(LinearOperator):
    """An operator on complex images, applied to channels of real and then imaginary parts.

    The parts are taken against ``phase``, so that a smooth phase leaves little in the second.
    """

    def __init__(self, inner: LinearOperator, phase: Tensor | float = 1.0) -> None:
        super().__init__()
        self.inner, self.phase = inner, phase
        self.preconditions_exactly = inner.preconditions_exactly
        self.signal_axes = inner.signal_axes

    def joined(self, x: Tensor) -> Tensor:
        """Return the complex image that has these real and imaginary channels."""
        return torch.complex(*x.chunk(2, 1)) * self.phase

    def parted(self, image: Tensor) -> Tensor:
        """Return a complex image's real and imaginary channels, undoing ``joined``."""
        image = image / self.phase
        return torch.cat([image.real, image.imag], 1)

    def forward(self, x: Tensor) -> Tensor:
        return self.inner.forward(self.joined(x))

    def adjoint(self, y: Tensor) -> Tensor:
        return self.parted(self.inner.adjoint(y))

    def norm(self, x: Tensor) -> Tensor:
        return self.inner.norm(self.joined(x))

    def precondition(self, residual: Tensor, theta: Tensor) -> Tensor:
        return self.inner.precondition(residual, theta)

    def first_guess(self, y: Tensor) -> Tensor:
        return self.parted(self.inner.first_guess(y))


@dataclass(frozen=True)
class ComplexDomain(PaddedDomain):
    """A padded domain whose complex image is solved for as real and imaginary channels."""

    operator: AsPairs

    def crop(self, image: Tensor) -> Tensor:
        return self.operator.joined(image)

    def embed(self, image: Tensor, like: Tensor) -> Tensor:
        return self.operator.parted(image)
