"""What the user says about the camera, and the whole description of one picture's sensor."""

import math
from dataclasses import dataclass, replace
from numbers import Real
from typing import Literal

import torch.nn.functional as F
from torch import Tensor

from l0torch.sensor.curve import Gamma
from l0torch.sensor.noise import Noise
from l0torch.sensor.quantisation import Quantisation

BlurKind = Literal["auto", "gaussian", "defocus", "shake"]
NanPolicy = Literal["refuse", "fill", "keep"]
Bounds = tuple[float | None, float | None]

_CLIP_MARGIN, _CLIP_MARGIN_PER_NOISE, _WIDEST_CLIP_MARGIN = 0.004, 1.5, 0.04


@dataclass(frozen=True)
class Given:
    """See ``Restorer`` for the fields."""

    blur: BlurKind = "auto"
    gamma: Gamma | Literal["auto"] = "auto"
    clip: float | Literal["auto"] | None = "auto"
    bounds: Bounds | Literal["auto"] | None = "auto"
    mend: bool = True
    nan: NanPolicy = "refuse"

    def __post_init__(self) -> None:
        if self.nan not in ("refuse", "fill", "keep"):
            raise ValueError(f"nan must be 'refuse', 'fill' or 'keep', not {self.nan!r}.")
        if self.blur not in ("auto", "gaussian", "defocus", "shake"):
            raise ValueError(
                f"blur must be 'auto', 'gaussian', 'defocus' or 'shake', not {self.blur!r}; "
                "a known kernel is the operator, Blur(kernel)."
            )
        if self.gamma not in ("auto", "srgb") and not _is_between(self.gamma, 0.2, 5):
            raise ValueError(
                f"gamma must be 'auto', 'srgb' or an exponent from 0.2 to 5, not {self.gamma!r}."
            )
        if self.clip not in ("auto", None) and not _is_between(self.clip, 0, math.inf):
            raise ValueError(f"clip must be 'auto', None or a level above 0, not {self.clip!r}.")
        if self.bounds is not None and not isinstance(self.bounds, str):
            object.__setattr__(self, "bounds", _checked_bounds(self.bounds))
        elif self.bounds not in ("auto", None):
            raise ValueError(f"bounds must be 'auto', None or (low, high), not {self.bounds!r}.")

    def without_guesses(self) -> "Given":
        """Each "auto" about the sensor becomes the choice for an ideal one."""
        gamma = 1 if self.gamma == "auto" else self.gamma
        clip = None if self.clip == "auto" else self.clip
        bounds = None if self.bounds == "auto" else self.bounds
        return replace(self, gamma=gamma, clip=clip, bounds=bounds, mend=False)

    def sensor(self, noise: Noise) -> "Sensor":
        """With nothing guessed, and white at 1."""
        gamma = 1 if self.gamma == "auto" else self.gamma
        clip = None if self.clip == "auto" else self.clip
        bounds = (None, clip) if self.bounds == "auto" else self.bounds or (None, None)
        return Sensor(noise, 1.0, gamma, clip, bounds, mean=0.5)


@dataclass(frozen=True)
class Sensor:
    """Levels are in the data's units."""

    noise: Noise
    white: float = 1.0
    """The level that the curve and the JPEG's steps take for 1."""
    gamma: Gamma = 1
    clip: float | None = None
    bounds: Bounds = (None, None)
    jpeg: Quantisation | None = None
    """Set where a denoised picture should stay true to the JPEG's coefficients."""
    mean: float = 0.0
    """The picture's."""
    dark: float | None = None
    """Set where the picture is light that only adds to this level, as cells and stars do."""
    has_sky: bool = False
    """Whether that level varies, and is to be read around each place."""

    @property
    def level(self) -> float:
        """The noise's deviation at the picture's mean."""
        return self.noise.deviation_at(self.mean)

    @property
    def is_linear(self) -> bool:
        """Whether the data is Au plus noise that is the same everywhere."""
        return self.gamma == 1 and self.clip is None and not self.noise.gain

    @property
    def only_adds_noise(self) -> bool:
        """Whether nothing has to be done before or after the solve."""
        is_free = self.dark is None and self.bounds == (None, None)
        return self.is_linear and self.jpeg is None and is_free

    @property
    def is_ideal(self) -> bool:
        return self.only_adds_noise and self.noise.spectrum is None

    def clipped(self, data: Tensor) -> Tensor:
        """1 where the light may have been above ``clip``; noise and JPEG scatter such values."""
        if self.clip is None:
            return data.new_zeros(()).expand_as(data)
        scatter = _CLIP_MARGIN_PER_NOISE * self.noise.deviation_at(self.clip) / self.clip
        margin = min(_CLIP_MARGIN + scatter, _WIDEST_CLIP_MARGIN)
        around = F.avg_pool2d(data.flatten(0, -3), 3, 1, 1, count_include_pad=False).view_as(data)
        return (data.maximum(around) >= self.clip * (1 - margin)).to(data.dtype)

    def even(self, values: Tensor) -> Tensor:
        """Values bent so that the noise is everywhere what it was at the mean."""
        return self.noise.stabilised(values) * self._unit if self.noise.gain else values

    def uneven(self, values: Tensor, unbiased: bool) -> Tensor:
        return self.noise.unstabilised(values / self._unit, unbiased) if self.noise.gain else values

    @property
    def _unit(self) -> float:
        return self.level or self.noise.gain

    def bounded(self, image: Tensor) -> Tensor:
        return image if self.bounds == (None, None) else image.clamp(*self.bounds)


def _is_between(value: object, low: float, high: float) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and low < float(value) < high


def _checked_bounds(bounds: Bounds) -> Bounds:
    try:
        low, high = (None if bound is None else float(bound) for bound in bounds)
    except (TypeError, ValueError) as error:
        raise ValueError(f"bounds must be 'auto', None or (low, high), not {bounds!r}.") from error
    if not (-math.inf if low is None else low) < (math.inf if high is None else high):
        raise ValueError(f"bounds must have low below high, unlike {bounds!r}.")
    return low, high
