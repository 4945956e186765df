"""Checks and arithmetic for the fields of a ``Degradation`` that may differ from image to image.

Such a field holds one value, or a tuple of several with one for each image.
"""

import math
from collections.abc import Callable
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from l0torch.sensor.description import Given
from l0torch.sensor.noise import Noise
from l0torch.setting_values import as_numbers
from l0torch.tracing import is_at_hand


def _as_for_a_solver(name: str) -> Callable[[Any], Any]:
    """Return a check that applies a solver's rules for this option, but refuses ``"auto"``."""

    def check(value: Any) -> Any:
        if isinstance(value, str) and value == "auto":
            raise ValueError(f"{name} cannot be 'auto' in a Degradation; use estimate_degradation.")
        value = getattr(Given(**{name: value}), name)
        return None if value == (None, None) else value

    return check


def _number(name: str, wanted: str, test: Callable[[float], bool]) -> Callable[[Any], Any]:
    def check(value: Any) -> Any:
        if value is None and name not in _NEVER_NONE:
            return None
        is_constant = isinstance(value, Tensor) and value.numel() == 1 and not value.requires_grad
        value = value.item() if is_constant else value
        if isinstance(value, bool) or not isinstance(value, Real) or not test(float(value)):
            raise ValueError(f"{name} must be {wanted}, not {value!r}.")
        return float(value)

    return check


def _instance(name: str, kind: Any, wanted: str) -> Callable[[Any], Any]:
    def check(value: Any) -> Any:
        if not isinstance(value, kind):
            raise TypeError(f"{name} must be {wanted}, not {value!r}.")
        return value

    return check


def _crop(value: Any) -> Any:
    if value is None:
        return None
    is_whole = isinstance(value, tuple | list) and all(isinstance(n, Integral) for n in value)
    if not (is_whole and len(value) == 4 and 0 <= value[0] < value[1] and 0 <= value[2] < value[3]):
        raise ValueError(f"crop must be (top, bottom, left, right) in pixels, not {value!r}.")
    return tuple(map(int, value))


def _channels(name: str, wanted: str, least: float) -> Callable[[Any], Any]:
    def check(value: Any) -> Any:
        if value is None:
            return None
        levels = tuple(value) if isinstance(value, tuple | list) else (value,)
        number = _number(name, wanted, lambda x: least < x < math.inf)
        if not levels or None in levels:
            raise ValueError(f"{name} must be {wanted}, not {value!r}.")
        return tuple(map(number, levels))

    return check


_NEVER_NONE = "blend", "kernel_error", "strength", "sky"
_SEQUENCES = "bounds", "crop", "black", "balance"
"""The fields whose value for one image is itself a tuple."""
_CHECKS = {name: _as_for_a_solver(name) for name in ("gamma", "clip", "bounds")} | {
    "white": _number("white", "a level above 0", lambda x: 0 < x < math.inf),
    "dark": _number("dark", "a finite level", math.isfinite),
    "blend": _number("blend", "a number from 0 to 1", lambda x: 0 <= x <= 1),
    "kernel_error": _number("kernel_error", "a number from 0 to 1", lambda x: 0 <= x <= 1),
    "strength": _number("strength", "a number above 0", lambda x: 0 < x < math.inf),
    "sky": _instance("sky", bool, "True or False"),
    "noise_model": _instance("noise_model", Noise | None, "a Noise"),
    "crop": _crop,
    "black": _channels("black", "a finite level, or one for each channel", -math.inf),
    "balance": _channels("balance", "a factor above 0 for each channel", 0),
}
NAMES = tuple(_CHECKS)


def as_list(name: str, value: Any) -> list[Any]:
    """List a field's values: one, or one for each image."""
    if isinstance(value, Tensor | np.ndarray) and name in ("black", "balance"):
        value = value.tolist()
    if isinstance(value, Tensor | np.ndarray) and value.ndim == 1 and name not in _SEQUENCES:
        return list(value)
    if not isinstance(value, tuple | list) or not value:
        return [value]
    is_nested = any(isinstance(each, tuple | list) for each in value)
    is_one = name in _SEQUENCES and not is_nested and any(x is not None for x in value)
    return [value] if is_one else list(value)


def checked(name: str, value: Any) -> Any:
    """Return a field in its usual form, or raise an error that names it."""
    values = tuple(map(_CHECKS[name], as_list(name, value)))
    is_shared = all(each is None for each in values) or name in _NEVER_NONE
    return values[0] if len(values) == 1 or (is_shared and len(set(values)) == 1) else values


def checked_places(places: Any) -> Tensor | None:
    if places is None:
        return None
    rows = as_numbers(places, "bad_pixels")
    if rows.ndim != 2 or rows.shape[1] != 4 or rows.is_floating_point() or rows.dtype == torch.bool:
        raise ValueError(
            "bad_pixels must be integers with a row (image, channel, row, column) for each pixel, "
            f"not {rows.dtype} of shape {tuple(rows.shape)}."
        )
    return rows.long() if len(rows) else None


def check_floor(floor: Any) -> None:
    if floor is None:
        return
    if not (isinstance(floor, Tensor) and floor.ndim == 1 and not floor.is_complex()):
        raise TypeError("floor must be a real tensor with one value for each image, or None.")
    if is_at_hand(floor) and not (floor < math.inf).all():
        raise ValueError(f"floor must be finite, or -inf for none, not {floor.tolist()}.")


def check_sky(sky: Any, dark: Any) -> None:
    """Refuse a sky for an image that has no dark level, since a solver would ignore it."""
    skies, darks = as_list("sky", sky), as_list("dark", dark)
    count = max(len(skies), len(darks))
    pairs = zip(skies * (count // len(skies)), darks * (count // len(darks)), strict=False)
    if any(has_sky and level is None for has_sky, level in pairs):
        raise ValueError(
            "sky=True needs dark, which marks the data as photon counts; give the background's "
            "level as dark, or leave sky out."
        )


def noise_models_of(noise: Any) -> list[Noise]:
    """List the noise as ``Noise`` objects if it was given in that form, and otherwise none."""
    items = list(noise) if isinstance(noise, list | tuple) else [noise]
    if not any(isinstance(each, Noise) for each in items):
        return []
    try:
        return [each if isinstance(each, Noise) else Noise(each) for each in items]
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"noise must hold a Noise or a level for each image: {error}") from error


def scaled(value: Any, factor: float) -> Any:
    if isinstance(value, tuple | list):
        return tuple(scaled(each, factor) for each in value)
    if isinstance(value, Noise):
        return value.scaled(factor)
    return None if value is None else value * factor


def count_of(name: str, value: Any, batch_axes: int) -> int:
    """Return how many images a field has values for, if a batch of data has so many axes."""
    if name == "bad_pixels":
        return 1
    if name == "noise" and isinstance(value, list | tuple) and not noise_models_of(value):
        value = as_numbers(value, name)
    if isinstance(value, Tensor | np.ndarray):
        is_map = name == "noise" and 1 < value.ndim < batch_axes
        return 1 if is_map or not value.ndim else len(value)
    return len(as_list(name, value))


def of_image(name: str, value: Any, index: int, batch_axes: int) -> Any:
    """Select one image's part of a field."""
    if name == "bad_pixels" and value is not None:
        return value[value[:, 0] == index] * value.new_tensor([0, 1, 1, 1])
    if count_of(name, value, batch_axes) == 1:
        return value
    return value[index : index + 1] if isinstance(value, Tensor | np.ndarray) else value[index]


def following(bounds: Any, old_clip: Any, new_clip: Any) -> Any:
    """Move each upper bound that lay at the old clip level to the new one."""
    lists = as_list("bounds", bounds), as_list("clip", old_clip), as_list("clip", new_clip)
    count = max(map(len, lists))
    if any(len(each) not in (1, count) for each in lists):
        raise ValueError(f"clip has {len(lists[2])} values for {max(map(len, lists[:2]))} images.")
    rows = zip(*(each * (count // len(each)) for each in lists), strict=True)
    return [
        (pair[0], new) if pair and old is not None and pair[1] == old else pair
        for pair, old, new in rows
    ]
