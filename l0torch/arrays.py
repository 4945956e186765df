"""Input conversion: any accepted array becomes a checked batch, and a result is converted back."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from l0torch.batch import peak, per_image, real_dtype, wide_dtype, zeroed
from l0torch.constants import MOST_CHANNELS
from l0torch.interop import as_operator
from l0torch.operators.base import LinearOperator
from l0torch.reporting import warn
from l0torch.tracing import can_read

Array = TypeVar("Array", Tensor, np.ndarray[Any, Any])

_SHAPES = {  # For each number of axes: those of a tensor, and of a NumPy array.
    1: ("(n,) or (B, n)",) * 2,
    3: (
        "(H, W), (C, H, W) or (B, C, H, W)",
        "(H, W) or (H, W, C)",
    ),
    4: ("(D, H, W), (C, D, H, W) or (B, C, D, H, W)", "(D, H, W) or (D, H, W, C)"),
}


@dataclass(frozen=True)
class Layout:
    """Records the container, order of axes and dtype of the caller's data."""

    numpy: bool
    channels_last: bool
    missing_axes: int
    dtype: torch.dtype
    masked: np.ma.MaskedArray[Any, Any] | None = None
    """The caller's array, if it had a mask."""
    hidden: Tensor | None = None
    """What is masked or missing, shaped like the batch, if anything is."""
    blank: Tensor | None = None
    """The part of that which is NaN in the result too."""
    presented: Callable[[Tensor], Tensor] | None = None
    """Set where the operator knows the result's shape."""
    is_on_host: bool = False
    """Whether the caller's data is on the CPU, though the work is done on a device."""
    is_narrowed: bool = False
    """Whether that data is float64, which the device lacks."""

    @classmethod
    def of(cls, y: Tensor | np.ndarray[Any, Any], axes: int = 3) -> tuple[Layout, Tensor]:
        """Return the layout of ``y``, and a view of it as a batch of items with ``axes`` axes."""
        numpy = not isinstance(y, Tensor)
        batch = as_tensor(y)
        if batch.numel() == 0:
            raise ValueError(f"The data is empty: its shape is {tuple(batch.shape)}.")
        if not max(axes - 1, 1) <= batch.ndim <= axes + 1:
            may_be_volume = axes == 3 and batch.ndim > 4
            remedy = "; a volume needs Blur3D or Identity(volume=True)" if may_be_volume else ""
            raise ValueError(
                f"The data must have shape {_SHAPES[axes][numpy]}, "
                f"not {tuple(batch.shape)}{remedy}."
            )
        channels_last = numpy and axes > 1 and batch.ndim >= axes
        if axes == 4:  # Microscopists keep channels first as often as last.
            channels_last &= batch.shape[-1] <= MOST_CHANNELS
        layout = cls(numpy, channels_last, axes + 1 - batch.ndim, batch.dtype)
        batch = batch.movedim(-1, -axes) if channels_last else batch
        batch = batch[(None,) * layout.missing_axes]
        if numpy and isinstance(y, np.ma.MaskedArray):
            hidden = cls.of(np.ma.getmaskarray(y), axes)[1] if np.ma.is_masked(y) else None
            layout = replace(layout, masked=y, hidden=hidden)
        return layout, batch

    def with_gaps(self, gaps: Tensor, keep: bool) -> Layout:
        """Mark the ``gaps`` as missing data. With ``keep`` they are NaN in the result too."""
        if not gaps.any():
            return self
        hidden = gaps if self.hidden is None else gaps | self.hidden
        return replace(self, hidden=hidden, blank=gaps if keep else None)

    def with_blanks(self, batch: Tensor) -> Tensor:
        """Put NaN into a result where ``blank`` says, which is enlarged with it."""
        blank = self.blank
        if blank is None:
            return batch
        for axis in range(2, batch.ndim):
            blank = blank.repeat_interleave(batch.shape[axis] // blank.shape[axis], axis)
        return batch.masked_fill(blank, torch.nan)

    def excess(self, batch: Tensor) -> float:
        """Return a result's peak against the largest integer of the caller's type, or else 0."""
        white = white_of(self.dtype)
        if white == 1 or not can_read(batch):
            return 0
        return float(batch.detach().max()) / (white + 0.5)

    def cast(self, batch: Tensor) -> Tensor:
        """Convert a result to the caller's dtype; integers are rounded and clipped."""
        if batch.is_complex():
            return batch
        if self.dtype.is_floating_point or self.dtype.is_complex:
            return batch.to(real_dtype(self.dtype))
        if self.dtype == torch.bool:
            return batch > 0.5
        bounds = torch.iinfo(self.dtype)
        highest = bounds.max if bounds.bits < 64 else bounds.max - 2048  # What float64 can hold.
        return batch.round().clamp(float(bounds.min), float(highest)).to(self.dtype)

    def empty(self, like: Tensor, size: list[int]) -> Tensor:
        """Allocate a batch of images, stored so that ``arrange`` need not copy it."""
        dtype = self.cast(like.new_zeros((), dtype=torch.float32)).dtype
        if self.channels_last:
            return like.new_empty(len(like), *size, like.shape[1], dtype=dtype).movedim(-1, 1)
        return like.new_empty(*like.shape[:2], *size, dtype=dtype)

    def with_mask(self, image: Any) -> Any:
        """Put an arranged result under the caller's mask, which is enlarged with it."""
        if self.masked is None:
            return image
        mask = np.ma.getmaskarray(self.masked) if self.hidden is not None else np.ma.nomask
        if self.hidden is not None:
            for axis, (small, large) in enumerate(zip(self.masked.shape, image.shape, strict=True)):
                mask = mask.repeat(large // small, axis)
        fill = self.masked.fill_value if image.dtype == self.masked.dtype else None
        return np.ma.MaskedArray(image, mask, fill_value=fill)

    def arrange(self, batch: Tensor) -> Any:
        """Return a batch in the caller's container and order of axes."""
        batch = batch if self.presented is None else self.presented(batch)
        batch = batch.cpu() if self.is_on_host else batch
        if self.is_narrowed:
            batch = batch.to(torch.promote_types(batch.dtype, torch.float64))
        batch = batch.movedim(1, -1) if self.channels_last else batch
        for _ in range(self.missing_axes):
            batch = batch.squeeze(0)
        return batch.detach().contiguous().numpy() if self.numpy else batch.contiguous()


def sent_to(device: torch.device, layout: Layout, batch: Tensor) -> tuple[Layout, Tensor]:
    """Move a batch from the CPU to a device, with a layout that brings its result back."""
    hidden, blank = (x if x is None else x.to(device) for x in (layout.hidden, layout.blank))
    if batch.dtype == torch.float64 and wide_dtype(torch.empty(0, device=device)) != batch.dtype:
        batch, layout = batch.float(), replace(layout, dtype=torch.float32, is_narrowed=True)
    return replace(layout, hidden=hidden, blank=blank, is_on_host=True), batch.to(device)


def convert_input(
    y: Array, candidate: Any, nan: str = "refuse"
) -> tuple[Layout, Tensor, LinearOperator | None]:
    """Return the layout of the result, the data as a finite batch, and the operator for it."""
    operator = None
    if candidate is not None:
        _require_array(y)
        operator, y = as_operator(candidate).meet(y)
    if operator is not None and operator.takes_any_shape:
        batch = as_tensor(y)
        layout = Layout(batch is not y, False, 0, batch.dtype, presented=operator.presented)
    else:
        layout, batch = Layout.of(y, _axes(operator))
    if layout.channels_last and batch.ndim == 4:
        _warn_of_a_stack(batch)
    needs_complex = False if operator is None else operator.complex_data
    if needs_complex not in (None, batch.is_complex()):
        needed = "complex k-space" if needs_complex else "real"
        raise TypeError(f"The data is {batch.dtype}, but this operator needs {needed} data.")
    if nan != "refuse" and can_read(batch) and (batch.is_floating_point() or batch.is_complex()):
        layout = layout.with_gaps(~batch.isfinite(), keep=nan == "keep")
    if layout.hidden is not None:
        if layout.hidden.flatten(1).all(1).any():
            raise ValueError("The array is masked or NaN everywhere, so nothing is known.")
        batch = zeroed(batch, layout.hidden)
    if operator is not None:
        batch = operator.measured(batch)
        if (operator.signal_axes or not operator.keeps_units) and not batch.is_floating_point():
            layout = replace(layout, dtype=working(batch[:0]).dtype)
    require_finite(batch)
    return layout, batch, operator


def convert_init(init: Array, operator: LinearOperator | None) -> Tensor:
    """Convert a starting point, given as the result would be, to a finite batch."""
    if operator is not None and operator.takes_any_shape:
        batch = operator.accepted(as_tensor(init))
    else:
        are_maps = operator is not None and operator.signal_axes == 3
        batch = Layout.of(as_tensor(init) if are_maps else init, _axes(operator))[1]
    require_finite(batch, "init")
    return batch


def _axes(operator: LinearOperator | None) -> int:
    return 3 if operator is None else operator.signal_axes or operator.axes + 1


def _warn_of_a_stack(batch: Tensor) -> None:
    """Warn if there are so many channels that the array is more likely a stack."""
    channels, height, width = batch.shape[1:]
    if channels > MOST_CHANNELS and 2 * channels >= min(height, width):
        warn(
            f"This NumPy array is read as one {height}×{width} image with {channels} channels. If "
            "it is a (Z, Y, X) stack, use Blur3D or Identity(volume=True), or give "
            "stack[..., None] to restore each plane alone."
        )


def _require_array(y: object) -> None:
    if isinstance(y, Tensor) or (isinstance(y, np.ndarray) and y.dtype.kind in "biufc"):
        return
    found = f"an array of {y.dtype}" if isinstance(y, np.ndarray) else type(y).__name__
    raise TypeError(
        f"The data must be a tensor or a NumPy array of numbers, not {found}. "
        "Use read_image for a file, or numpy.asarray for a PIL image or a list."
    )


def as_tensor(y: Tensor | np.ndarray[Any, Any]) -> Tensor:
    """Return a tensor that shares its memory with ``y`` wherever PyTorch can."""
    if isinstance(y, Tensor):
        return y
    _require_array(y)
    y = np.asarray(y)
    if not y.dtype.isnative or any(stride < 0 for stride in y.strides):
        y = y.astype(y.dtype.newbyteorder("="), order="C")
    if y.flags.writeable:  # Changing the filters makes Python repeat warnings that it has shown.
        return torch.from_numpy(y)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The given NumPy array is not writable")
        return torch.from_numpy(y)


def as_planes(batch: Tensor) -> Tensor:
    """Return any batch as ``(B, C, H, W)``: a vector is one row, and a volume's planes channels."""
    return batch.reshape(len(batch), -1, *(1, *batch.shape[1:])[-2:])


def white_of(dtype: torch.dtype) -> float:
    """Return the largest value of an integer type, and 1 for any other."""
    is_integer = not (dtype.is_floating_point or dtype.is_complex or dtype == torch.bool)
    return float(torch.iinfo(dtype).max) if is_integer else 1.0


def working(batch: Tensor) -> Tensor:
    """Convert to the precision to compute in: float32, unless that would lose digits."""
    is_wide_integer = not (batch.is_floating_point() or batch.is_complex()) and batch.itemsize > 2
    if is_wide_integer:
        return batch.to(wide_dtype(batch))
    if batch.is_complex():
        return batch.to(torch.promote_types(batch.dtype, torch.complex64)).resolve_conj()
    return batch.to(torch.float64 if batch.dtype == torch.float64 else torch.float32)


def normalised(batch: Tensor) -> tuple[Tensor, Tensor]:
    """Return the batch in working precision with each image's peak at 1, and those peaks."""
    batch = working(batch)
    scale = peak(batch.detach())
    scale = torch.where(scale > torch.finfo(scale.dtype).tiny, scale, 1)
    return (batch / per_image(scale, batch)).contiguous(), scale


def is_finite(batch: Tensor) -> bool:
    """Return False if a tensor whose values can be read holds NaN or Inf."""
    if not (
        can_read(batch) and batch.numel() and (batch.is_floating_point() or batch.is_complex())
    ):
        return True
    batch = batch.detach()
    values = torch.view_as_real(batch.resolve_conj()) if batch.is_complex() else batch
    return all(map(math.isfinite, torch.stack(values.aminmax()).tolist()))


def require_finite(batch: Tensor, name: str = "data") -> None:
    if not is_finite(batch):
        raise ValueError(
            f"The {name} holds {int((~batch.isfinite()).sum())} NaN or Inf values. Replace them "
            "(numpy.nan_to_num), or have them treated as missing with nan='fill' or --nan fill."
        )
