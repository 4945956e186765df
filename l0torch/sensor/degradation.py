"""The description of what degraded some images. Estimation ends in it, and a solve reads it."""

from __future__ import annotations

import copy
import dataclasses
import math
from dataclasses import KW_ONLY, dataclass
from numbers import Integral, Real
from os import PathLike
from pathlib import Path
from typing import Any

import torch
from torch import Generator, Tensor

from l0torch.arrays import Array
from l0torch.interop import as_operator
from l0torch.operators.blur import Blur
from l0torch.operators.identity import Identity
from l0torch.sensor import per_image_fields, storage
from l0torch.sensor.content import Content, Picture
from l0torch.sensor.description import Given, NanPolicy, Sensor
from l0torch.sensor.noise import Noise
from l0torch.sensor.normalisation import Normalisation, mean_black, moved
from l0torch.sensor.per_image_fields import as_list, noise_models_of
from l0torch.sensor.simulation import simulated
from l0torch.sensor.summary import notes_of, summary_of
from l0torch.setting_values import as_numbers, require_not_negative

_OF_ONE_PICTURE: dict[str, Any] = {"blend": 1.0, "strength": 1.0}
_OF_ONE_PICTURE |= dict.fromkeys(("contrast", "crop", "bad_pixels"))
_OPTIONAL = {"black": None, "balance": None, "kernel_error": 0.0, "strength": 1.0}
"""The fields that a file need not state."""


@dataclass(frozen=True, eq=False, repr=False)
class Degradation:
    """A degradation describes how the data y arose from an image x.

    The model is y = clip(g(A·g⁻¹(x)) + noise), for an operator A and a tone curve g.

    ``estimate_degradation`` returns one, and so does ``Result.degradation``. It goes wherever an
    operator does, and the solver then guesses nothing. Calling it simulates it.

    Levels are in the data's units. Each field from ``noise`` to ``crop`` holds one value, or one
    for each image of a batch. ``contrast``, ``blend``, ``strength``, ``crop`` and ``bad_pixels``
    belong to one picture: if they were estimated, a solver given other data leaves them out.

    Args:
        operator: The linear operator A. None is the identity.
        noise: The standard deviation of the noise, which may vary from pixel to pixel, or a
            ``Noise``. None has the solver measure it as white noise.
        gamma: The tone curve g: ``"srgb"``, an exponent, or 1 for linear data.
        clip: The level at which the sensor saturates, or None.
        bounds: ``(low, high)`` for the restored image, either of them None.
        white: The level that the tone curve takes for 1. By default it is 1 for floats, and the
            largest value of an integer type.
        black: For a normalised picture, the value of black, or one for each channel. It is
            subtracted before the solve and added afterwards; ``white`` counts from it.
        balance: A factor for each channel that brings them to the same units for the solve.
        dark: For photon counts, the level that the light adds to. Solvers then use Poisson's
            likelihood, and the result never goes below it.
        sky: Whether the background varies, and is measured around each place. It needs ``dark``.
        noise_model: A ``Noise`` whose spectrum and gain are scaled to the level ``noise``.
        floor: A tensor with each image's least value, for data that is no picture, as in CT.
        contrast: The image's standard deviation. None has the solver measure it.
        blend: How much of the solver's change is applied; 0 gives the data back.
        kernel_error: The fraction of the light that a blur's kernel may put in the wrong place;
            about 0.1 for an estimated one. Above 0, the data counts for less around bright lights,
            and parts of the picture that the kernel does not fit are left alone.
        strength: A factor on the solver's own ``strength``, which was chosen from the data.
        crop: ``(top, bottom, left, right)``: only this part is restored, as within flat bars.
        bad_pixels: An integer tensor with a row ``(image, channel, row, column)`` for each pixel
            that is no measurement. A volume's planes count as channels, and a vector as one row.
        nan: What NaN and Inf in the data mean, as for a solver.
        content: The estimate's record of the images that it was made from.

    Example:
        >>> import torch, l0torch as l0
        >>> lens = l0.Degradation(l0.Blur.gaussian(1.0), noise=0.01)
        >>> clean = l0.shepp_logan(48)
        >>> blurred = lens(clean, torch.Generator().manual_seed(0))
        >>> bool((l0.EPIHT(lens)(blurred) - clean).norm() < (blurred - clean).norm())
        True
    """

    operator: Any = None
    noise: Any = None
    _: KW_ONLY
    gamma: Any = 1
    clip: Any = None
    bounds: Any = None
    white: Any = None
    black: Any = None
    balance: Any = None
    dark: Any = None
    sky: Any = False
    noise_model: Any = None
    floor: Tensor | None = None
    contrast: Any = None
    blend: Any = 1.0
    kernel_error: Any = 0.0
    strength: Any = 1.0
    crop: Any = None
    bad_pixels: Tensor | None = None
    nan: NanPolicy = "refuse"
    content: Content | None = None

    def __post_init__(self) -> None:
        operator = Identity() if self.operator is None else as_operator(self.operator)
        object.__setattr__(self, "operator", operator)
        for name in per_image_fields.NAMES:
            object.__setattr__(self, name, per_image_fields.checked(name, getattr(self, name)))
        for name in ("contrast",) if noise_models_of(self.noise) else ("noise", "contrast"):
            if (value := getattr(self, name)) is not None:
                require_not_negative(as_numbers(value, name), name)
        object.__setattr__(self, "bad_pixels", per_image_fields.checked_places(self.bad_pixels))
        per_image_fields.check_floor(self.floor)
        per_image_fields.check_sky(self.sky, self.dark)
        if not isinstance(self.content, Content | None):
            raise TypeError("content must come from estimate_degradation, or be None.")
        Given(nan=self.nan)

    @property
    def pictures(self) -> tuple[Picture, ...]:
        return () if self.content is None else self.content.pictures

    @property
    def notes(self) -> tuple[str, ...]:
        """What the estimate found, in plain words. An edit removes them."""
        estimated = None if self.content is None else self.bad_pixels
        return notes_of(self.pictures, self.floor, estimated)

    @property
    def blur(self) -> Any:
        """The kind and size of an estimated blur in words, or a tuple of those for a batch."""
        blurs = tuple(each.blur for each in self.pictures)
        return blurs if len(blurs) > 1 else blurs[0] if blurs else None

    @property
    def instrument(self) -> Degradation:
        """This degradation without what belongs to one picture, for use on others."""
        # Signal-dependent noise has another level in a brighter or darker picture.
        varies = any(n and n.follows_signal for n in as_list("noise_model", self.noise_model))
        noise = self.noise_model if varies and self._has_levels_of_model() else self.noise
        return dataclasses.replace(self, noise=noise, content=None, **_OF_ONE_PICTURE)

    @property
    def image_count(self) -> int:
        """How many images it has values for. One image's values serve a batch of any size."""
        operator, axes = self.operator, self._batch_axes
        counts = [per_image_fields.count_of(n, getattr(self, n), axes) for n in _PER_IMAGE]
        if self.content is not None and self.content.samples is not None:
            counts.append(len(self.content.samples))
        if operator.for_images([0]) is not operator:
            held = *operator.buffers(), *operator.parameters()
            counts += [len(each) for each in held if each.ndim == operator.axes + 2]
        return max(counts)

    def without_corrections(self) -> Degradation:
        """Return a copy that keeps bars, bad pixels and equal channels, as ``mend=False`` does."""
        changed = self.replace(crop=None, bad_pixels=None)
        if changed.content is None:
            return changed
        pictures = tuple(dataclasses.replace(each, is_grey=False) for each in changed.pictures)
        content = dataclasses.replace(changed.content, pictures=pictures)
        return dataclasses.replace(changed, content=content)

    def replace(self, **changes: Any) -> Degradation:
        """Return a copy with some fields changed, and without the findings that this outdates.

        A number for ``noise`` keeps the spectrum and gain of ``noise_model``; give a ``Noise`` to
        replace those too. A new ``operator`` is trusted in full unless ``blend`` or
        ``kernel_error`` is given. Either change drops an estimated ``strength``. Removing ``dark``
        removes ``sky`` too.
        """
        names = [each.name for each in dataclasses.fields(self)]
        if unknown := [name for name in changes if name not in names]:
            raise TypeError(f"A Degradation has no {unknown[0]!r}; it has {', '.join(names)}.")
        implied: dict[str, Any] = {}
        outdated: dict[str, Any] = {"notes": ()} if changes.keys() - {"nan"} else {}
        if "operator" in changes:
            implied |= {"blend": 1.0, "kernel_error": 0.0}
            outdated |= {"is_sharp": False, "kernel_size": None, "blur": None}
        if "noise" in changes and (changes["noise"] is None or noise_models_of(changes["noise"])):
            implied["noise_model"] = None
        if "kernel_error" in changes and any(each.is_doubtful for each in self.pictures):
            implied["blend"] = 1.0  # The blend at each place takes over.
        if self.pictures and changes.keys() & {"operator", "noise", "noise_model"}:
            implied["strength"] = 1.0
        if changes.keys() & {"operator", "blend", "kernel_error"}:
            outdated["is_doubtful"] = False
        if "dark" in changes and changes["dark"] is None:
            implied["sky"] = False
        if "crop" in changes:
            outdated["surround"] = None
        if self.content is not None:
            pictures = tuple(dataclasses.replace(each, **outdated) for each in self.pictures)
            implied["content"] = dataclasses.replace(self.content, pictures=pictures)
        changed = dataclasses.replace(self, **implied | changes)
        if "clip" in changes and "bounds" not in changes and self.bounds is not None:
            bounds = per_image_fields.following(self.bounds, self.clip, changed.clip)
            return dataclasses.replace(changed, bounds=bounds)
        return changed

    def scaled(self, factor: float) -> Degradation:
        """Return the degradation of data that is ``factor`` times as large.

        A ``white`` of None stays None, and so follows the new data's type.
        """
        is_number = isinstance(factor, Real) and not isinstance(factor, bool)
        if not (is_number and 0 < factor < math.inf):
            raise ValueError(f"factor must be a number above 0, not {factor!r}.")
        factor = float(factor)
        names = "noise", "clip", "bounds", "white", "dark", "noise_model", "floor", "contrast"
        levels = {n: per_image_fields.scaled(getattr(self, n), factor) for n in (*names, "black")}
        content = None if self.content is None else self.content.scaled(factor)
        return dataclasses.replace(self, content=content, **levels)

    def of_image(self, index: int) -> Degradation:
        """Return the degradation of one image of the batch."""
        count, axes = self.image_count, self._batch_axes
        limit = math.inf if count == 1 and self.content is None else count
        if isinstance(index, bool) or not isinstance(index, Integral) or not 0 <= index < limit:
            raise ValueError(f"index must be the number of an image, from 0, not {index!r}.")
        index = int(index)
        fields = {
            n: per_image_fields.of_image(n, getattr(self, n), index, axes) for n in _PER_IMAGE
        }
        content = None if self.content is None else self.content.of_image(index)
        operator = self.operator.for_images([index])
        return dataclasses.replace(self, operator=operator, content=content, **fields)

    def to(self, device: torch.device | str) -> Degradation:
        """Return a copy whose operator is on a device. The rest follows the data by itself.

        Tensors that are being learned are not copied, so their gradients still reach them.
        """
        tensors = *self.operator.parameters(), *self.operator.buffers()
        learned = {id(each): each for each in tensors if each.requires_grad}
        return dataclasses.replace(self, operator=copy.deepcopy(self.operator, learned).to(device))

    def __call__(self, clean: Array, generator: Generator | None = None) -> Array:
        """Simulate this degradation of a ``clean`` image, with noise drawn from ``generator``."""
        degraded: Array = simulated(self, clean, generator)
        return degraded

    def save(self, path: str | PathLike[str]) -> None:
        """Write this degradation as a versioned safetensors file."""
        storage.save_degradation(storage.describe_degradation(vars(self)), _checked_path(path))

    @classmethod
    def load(cls, path: str | PathLike[str], operator: Any = None) -> Degradation:
        """Open a file that ``save`` wrote.

        ``operator`` stands in for one that was code and could not be stored, or else replaces the
        stored one.
        """
        operator = None if operator is None else as_operator(operator)
        with storage.opened_degradation(_checked_path(path)) as tree:
            return cls.rebuild(tree, operator)

    @classmethod
    def rebuild(cls, tree: dict[str, Any], operator: Any = None) -> Degradation:
        """Build a degradation from a file's tree. ``operator`` is as for ``load``."""
        tree = _OPTIONAL | tree
        if lacking := [each.name for each in dataclasses.fields(cls) if each.name not in tree]:
            raise KeyError(lacking[0])
        is_replaced = tree["operator"]["arguments"] is not None and operator is not None
        opened = cls(**storage.rebuild_degradation(tree, None if is_replaced else operator))
        return opened.replace(operator=operator) if is_replaced else opened

    def __repr__(self) -> str:
        return summary_of(self)

    def each(self, name: str, count: int) -> list[Any]:
        """Return a field's value for each of ``count`` images."""
        values = as_list(name, getattr(self, name))
        if len(values) not in (1, count):
            raise ValueError(
                f"This Degradation has a {name} for each of {len(values)} images, but the data has "
                f"{count}; choose one with of_image()."
            )
        return values * (count // len(values))

    def sensors(self, count: int, white: float) -> list[Sensor]:
        """Describe the sensor of each of ``count`` images, with a default for ``white``.

        A tone curve and Poisson's likelihood matter only where the operator mixes pixels, and the
        latter needs linear data. The mean is a placeholder until the data has been measured.
        """
        models = noise_models_of(self.noise) or self.each("noise_model", count)
        if len(models) not in (1, count):
            raise ValueError(f"noise has {len(models)} values for {count} images.")
        names = ["white", "gamma", "clip", "bounds", "dark", "sky", "black"]
        names += ["kernel_error", "strength"]
        rows = zip(
            models * (count // len(models)), *(self.each(n, count) for n in names), strict=True
        )
        mixes, is_blur = self.operator.mixes_pixels, isinstance(self.operator, Blur)
        is_blur = is_blur and self.operator.axes == 2
        return [
            Sensor(
                moved(model or Noise(), -mean_black(black)),
                level or white,
                gamma if mixes else 1,
                moved(clip, -mean_black(black)),
                moved(bounds or (None, None), -mean_black(black)),
                mean=0.5,
                dark=moved(dark, -mean_black(black)) if mixes and gamma == 1 else None,
                has_sky=sky,
                kernel_error=error if is_blur else 0.0,
                strength=strength,
            )
            for model, level, gamma, clip, bounds, dark, sky, black, error, strength in rows
        ]

    def normalisation_of(self, batch: Tensor) -> Normalisation | None:
        """Return ``black`` and ``balance`` in the form that applies them to a batch."""
        if self.black is None and self.balance is None:
            return None
        if not self.operator.works_on_pictures:
            raise ValueError("black and balance describe pictures, and this data is none.")
        blacks, balances = (self.each(name, len(batch)) for name in ("black", "balance"))
        return Normalisation.of(blacks, balances, batch)

    @property
    def _batch_axes(self) -> int:
        """The number of axes of a batch of data."""
        return 2 if self.operator.signal_axes == 1 else int(self.operator.axes) + 2

    def _has_levels_of_model(self) -> bool:
        """Return True if ``noise`` is still what ``noise_model`` gives at each picture's mean."""
        if not (self.pictures and isinstance(self.noise, Tensor)):
            return False
        pairs = zip(self.sensors(len(self.pictures), 1), self.pictures, strict=True)
        levels = [sensor.noise.deviation_at(each.mean or 0) for sensor, each in pairs]
        return self.noise.ndim == 1 and torch.allclose(self.noise, self.noise.new_tensor(levels))


_PER_IMAGE = *per_image_fields.NAMES, "noise", "floor", "contrast", "bad_pixels"


def _checked_path(path: Any) -> Path:
    if not isinstance(path, str | PathLike):
        raise TypeError(f"path must be text or a Path, not {path!r}.")
    return Path(path)
