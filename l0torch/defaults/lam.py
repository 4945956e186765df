"""The caller's λ: one number, or one for each image, band or pixel."""

from typing import Any

import numpy as np
from torch import Tensor

from l0torch.batch import per_image, power_of_two
from l0torch.defaults.problem import Problem
from l0torch.frames.base import Frame
from l0torch.frames.undecimated import UndecimatedFrame
from l0torch.operators.base import LinearOperator
from l0torch.operators.borders import extend
from l0torch.reporting import warn
from l0torch.setting_values import as_map, as_numbers, broadcasts, one_per_image, zero_per_image


def convert_lam(lam: Any, batch: Tensor, operator: LinearOperator) -> Tensor:
    """Return λ with the axes of the coefficients: (B, C, bands, H, W), or those of the unknown."""
    is_sparse = operator.signal_axes is not None
    ndim = batch.ndim if is_sparse else operator.axes + 2
    like = zero_per_image(batch)
    image = like.reshape(-1, *[1] * (ndim - 1))
    shape = tuple(as_numbers(lam, "lam").shape)
    if not is_sparse and shape[1:] == (1,) * operator.axes:
        if shape[0] == batch.shape[0] > 2:
            warn(
                f"lam of shape {shape} is read as one value for each image. Give it as "
                f"{shape[:1]} for that, or as {(1, 1, *shape)} for each band."
            )
        # In NumPy's order this would be one for each row, which only suits as many rows.
        if isinstance(lam, np.ndarray) and shape[0] != batch.shape[2] * operator.factor:
            lam = as_numbers(lam, "lam")
    elif not is_sparse and isinstance(lam, Tensor) and len(shape) == ndim - 1:
        is_ambiguous = shape[0] == batch.shape[0] and shape[0] not in (1, batch.shape[1])
        if is_ambiguous:
            raise ValueError(
                f"lam of shape {shape} could be a map for each image or for each band. Give it as "
                f"{(shape[0], 1, *shape[1:])} for images, or as {(1, 1, *shape)} for bands."
            )
    values = as_map(lam, image, "lam")
    if values is None:
        values = per_image(one_per_image(lam, like, "lam"), image)
    if not is_sparse and values.ndim == ndim:
        is_by_band = values.shape[1] not in (1, batch.shape[1])
        values = values.unsqueeze(1 if is_by_band else 2)
    if values.ndim != ndim + (not is_sparse) or values.shape[0] not in (1, batch.shape[0]):
        raise ValueError(
            f"lam has the shape {tuple(values.shape)}, which does not suit {len(batch)} images; "
            "give it the result's shape, or (B, C, bands, H, W), with 1 where it does not vary."
        )
    return values


def lam_on_domain(problem: Problem, frame: Frame, degree: int) -> Tensor | None:
    """Normalise the caller's λ and pad it, once it is known to fit the frame's coefficients."""
    lam, guess = problem.lam, problem.guess
    if lam is None:
        return None
    scale = per_image(problem.scale, lam)
    unit = power_of_two(scale)
    lam = lam / unit / unit ** (degree - 1) / (scale / unit) ** degree
    if lam.shape[1:].numel() == 1:
        return lam
    if problem.is_complex_vector:
        return _checked(lam, (guess.shape[0], guess.shape[1] // 2)).repeat(1, 2)
    if problem.is_sparse:
        return _checked(lam, tuple(guess.shape))
    if not isinstance(frame, UndecimatedFrame):
        raise ValueError("A lam for each band or pixel needs a Framelet or a DCTFrame.")
    bands, image = frame.levels * frame.group_size + 1, problem.domain.crop(guess)
    if lam.shape[2] == bands - 1:  # The low-pass band is free, and may be left out.
        lam = lam[:, :, [*range(bands - 1), 0]]
    lam = _checked(lam, (*image.shape[:2], bands, *image.shape[2:]))
    if image.is_complex() and lam.shape[1] > 1:
        lam = lam.repeat(1, 2, *[1] * (lam.ndim - 2))
    if lam.shape[3:].numel() == 1:
        return lam
    return extend(lam.expand(*lam.shape[:3], *image.shape[2:]), guess.shape[2:])


def _checked(lam: Tensor, shape: tuple[int, ...]) -> Tensor:
    if not broadcasts(lam, shape):
        raise ValueError(
            f"lam is read as {tuple(lam.shape)}, which does not broadcast to the coefficients' "
            f"shape {shape}."
        )
    return lam
