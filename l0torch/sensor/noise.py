"""The description of noise that every solver receives."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from l0torch.sensor import noise_profile

FREQUENCIES = (0.03, 0.06, 0.12, 0.2, 0.3, 0.42, 0.6)
"""The frequencies at which a spectrum is given, in cycles per pixel."""

_MISFIT_WEIGHTS = 3.0, 1.0, 1.0
_ANSCOMBE_SHIFT = 3 / 8
"""The multiple of gain² that Anscombe's transform adds to the variance."""


@dataclass(frozen=True)
class Noise:
    """A noise model describes Gaussian and Poisson noise, white or correlated, in the data's units.

        variance = std² + gain·(signal − offset)

    Every solver takes one as ``noise=``.

    Args:
        std: The standard deviation where there is no light.
        gain: The data's units for one photon.
        spectrum: The noise's relative power at 0.03, 0.06, 0.12, 0.2, 0.3, 0.42 and 0.6 cycles per
            pixel, in any scale; None is white. For colour, give three such rows: for brightness,
            red against blue, and green against both.
        offset: What the sensor records where there is no light.
        step: If the picture was a JPEG, its typical quantisation step. Only networks use it.
        profile: In place of a ``gain``, pairs ``(signal − offset, factor on std)`` with rising
            signals, as after a phone's tone curve. The factor is linear between them, and
            constant beyond.

    Example:
        >>> import l0torch as l0
        >>> noise = l0.Noise(std=3, gain=2, offset=100)
        >>> noise.deviation_at(100), noise.deviation_at(108)
        (3.0, 5.0)
    """

    std: float = 0.0
    gain: float = 0.0
    spectrum: Sequence[float] | Sequence[Sequence[float]] | None = None
    offset: float = 0.0
    step: float = 0.0
    profile: Sequence[tuple[float, float]] | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if isinstance(value, Tensor) and value.requires_grad:
                raise ValueError(
                    f"The noise's {name} cannot be learned; to learn the level, give noise=tensor."
                )
        if not math.isfinite(self.offset):
            raise ValueError(f"The noise's offset must be finite, not {self.offset}.")
        object.__setattr__(self, "offset", float(self.offset))
        for name in ("std", "gain", "step"):
            value = float(getattr(self, name))
            if not 0 <= value < math.inf:
                raise ValueError(
                    f"The noise's {name} must be finite and not negative, not {value}."
                )
            object.__setattr__(self, name, value)
        if self.profile is not None:
            object.__setattr__(self, "profile", noise_profile.checked(self.profile, self.gain))
        if self.spectrum is None:
            return
        rows = torch.atleast_2d(torch.as_tensor(self.spectrum, dtype=torch.float64, device="cpu"))
        is_shaped = rows.shape in ((1, len(FREQUENCIES)), (3, len(FREQUENCIES)))
        if not is_shaped or not (rows.isfinite() & (rows > 0)).all():
            raise ValueError(
                f"The noise's spectrum must be one or three rows of {len(FREQUENCIES)} positive "
                f"numbers, not {rows.tolist()}."
            )
        object.__setattr__(self, "spectrum", tuple(map(tuple, rows.tolist())))

    @property
    def follows_signal(self) -> bool:
        """Whether the deviation depends on the signal."""
        return bool(self.gain or (self.profile and self.std))

    def deviation_at(self, signal: float) -> float:
        """Return the standard deviation at a pixel whose noise-free value is ``signal``."""
        if self.profile:
            return self.std * noise_profile.factor_at(self.profile, signal - self.offset)
        return math.sqrt(self.std**2 + self.gain * max(signal - self.offset, 0))

    def density(self, side: int, like: Tensor) -> Tensor:
        """Return the power on an FFT's grid, ``(1 or 3, side, side)``, in the dtype of ``like``."""
        return self.density_at(radii(side, like))

    def density_at(self, radius: Tensor) -> Tensor:
        """Return the power at the frequencies ``radius``, for each row of the spectrum.

        Its mean over an FFT's grid is 1.
        """
        if self.spectrum is None:
            return torch.ones_like(radius)[None]
        rows = radius.new_tensor(self.spectrum)
        return _interpolated(rows, radius) / mean_power(rows)

    def scaled(self, factor: float) -> Noise:
        """Return the noise of the data after it is multiplied by ``factor``."""
        levels = {name: getattr(self, name) * factor for name in ("std", "gain", "offset", "step")}
        profile = self.profile and [(signal * factor, each) for signal, each in self.profile]
        return replace(self, profile=profile if factor else None, **levels)

    def plus_brightness_noise(self, variance: float) -> Noise:
        """Return this noise plus white noise of this ``variance``, mostly in the brightness.

        The error of an inexact model is like that: nearly the same in all channels.
        """
        if self.spectrum is None:
            return replace(self, std=math.sqrt(self.std**2 + variance))
        rows = torch.tensor(self.spectrum)
        weights = torch.tensor(_MISFIT_WEIGHTS if len(rows) == 3 else (1.0,))
        rows = rows * self.std**2 / mean_power(rows) + variance * weights[:, None]
        total = mean_power(rows)
        return replace(self, std=math.sqrt(total), spectrum=(rows / total).tolist())

    def in_mean_of(self, channels: int) -> Noise:
        """Return the noise that is left when so many ``channels`` are averaged."""
        fraction, spectrum = 1 / channels, self.spectrum
        if spectrum is not None and len(spectrum) == 3:
            rows = torch.tensor(spectrum)
            fraction *= float(mean_power(rows[:1]) / mean_power(rows))
            spectrum = rows[0].tolist()
        return replace(
            self, std=self.std * math.sqrt(fraction), gain=self.gain * fraction, spectrum=spectrum
        )

    def stabilised(self, values: Tensor) -> Tensor:
        """Apply the generalised Anscombe transform, which makes the noise's deviation 1.

        Without a gain or a profile, ``values`` are returned as they are.
        """
        if not self.follows_signal:
            return values
        values = values - self.offset
        if self.profile:
            return noise_profile.stabilised(self.profile, values) / self.std
        variance = self._floor + self.gain * values.relu()
        above = 2 * values.relu() / (variance.sqrt() + math.sqrt(self._floor))
        return above + values.clamp(max=0) / math.sqrt(self._floor)

    def unstabilised(self, values: Tensor, unbiased: bool = False) -> Tensor:
        """Apply the inverse of ``stabilised`` to ``values``.

        The root of a noisy value is too low on average, and ``unbiased`` corrects for that.
        """
        if not self.follows_signal:
            return values
        if self.profile:
            return noise_profile.unstabilised(self.profile, values * self.std) + self.offset
        squares = values.relu().square()
        squares = squares + squares / (squares + 1) if unbiased else squares
        return values * math.sqrt(self._floor) + self.gain / 4 * squares + self.offset

    @property
    def _floor(self) -> float:
        return self.std**2 + _ANSCOMBE_SHIFT * self.gain**2


def amplified(noise: Noise, factor: float) -> Noise:
    """Return the noise with ``factor`` times its deviation at every signal, in the same units."""
    return replace(noise, std=noise.std * factor, gain=noise.gain * factor**2)


def radii(side: int, like: Tensor) -> Tensor:
    """Return the distance of each frequency from 0 on a square FFT grid, in cycles per pixel."""
    axis = torch.fft.fftfreq(side, dtype=like.dtype, device=like.device)
    return torch.hypot(axis, axis[:, None])


def nearness(radius: Tensor) -> Tensor:
    """Return the weights that interpolate a spectrum in log frequency, along a new last axis."""
    knots, place = radius.new_tensor(FREQUENCIES).log(), radius.clamp(min=1e-3).log()[..., None]
    passed, ends = ((place - knots[:-1]) / knots.diff()).clamp(0, 1), torch.ones_like(place)
    return -torch.cat([ends, passed, 0 * ends], -1).diff()


def mean_power(rows: Tensor) -> Tensor:
    """Return the variance of noise that has these powers at ``FREQUENCIES``."""
    return _interpolated(rows, radii(32, rows)).mean()


def _interpolated(rows: Tensor, radius: Tensor) -> Tensor:
    return (nearness(radius) @ rows.log().T).exp().movedim(-1, 0)
