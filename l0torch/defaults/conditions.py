"""Evaluates the default tables: θ, thresholds and momentum from the noise, contrast and kernel."""

import math
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from l0torch.batch import Number, broadcast, constant, per_image, square_root
from l0torch.defaults.tables import Averaging, Phase, Table
from l0torch.frames.undecimated import SPECTRUM_SIDES, UndecimatedFrame
from l0torch.models.non_local_means import NonLocalMeans
from l0torch.operators.base import LinearOperator
from l0torch.operators.probed import Probed
from l0torch.sensor.noise import Noise

TABLE_ROWS = 9
"""A shorter table has zeros for the rest."""
_DEPTH_EXPONENT = 0.3
"""Planes that are further apart differ more, so thresholds along depth are lower."""
_FITTED_NOISE_RANGE = 0.004, 2.0
_LEAST_CONTRAST, _LEAST_STRENGTH = 1e-4, 1e-8
_TYPICAL_THETA, _LEAST_FRACTION = 0.03, 1e-3


@dataclass(frozen=True)
class Setting:
    """A phase's numbers for each image of a batch."""

    theta: Tensor
    """(B,), relative to ‖A‖²."""
    thresholds: Tensor
    """(B, C, bands, 1, 1), with 0 for the low-pass band."""
    momentum: Tensor
    threshold_lead: Tensor
    """The logarithm of how much larger thresholds are at the phase's start than at its end."""


@dataclass(frozen=True)
class Conditions:
    """Describes how hard each image's problem is, in terms independent of the data's scale."""

    noise: Tensor
    """(B,), in the image's units, and no less than the tables' floor."""
    contrast: Tensor
    features: Tensor
    """(B, 5): 1, noise ÷ contrast, kernel spread, the fraction of frequencies lost, colour."""
    gains: Tensor
    """(B, n, n): the kernel's power spectrum with its peak at 1; flat for other operators."""
    channels: int
    colour: bool
    density: Tensor | None = None
    """(B, 1 or C, n, n): the noise's spectrum in units of ``noise``², where it is not white."""
    aspect: float = 1.0
    """A voxel's depth against its width."""
    is_complex: bool = False
    """Then the imaginary parts take the place of the colour channels."""
    coarseness: tuple[float, ...] = (0.0,)
    """A JPEG's step against the noise's deviation, for each image or for all."""
    incoherence: Tensor | None = None
    """(B,): see ``Probed``. Its tables have two more columns, for this and its product with the
    feature of the noise."""

    @classmethod
    def of(
        cls,
        operator: LinearOperator,
        noise: Tensor,
        contrast: Tensor,
        least_noise: float,
        channels: int,
        colour: bool,
        spectra: tuple[Noise, ...] = (),
    ) -> "Conditions":
        """Describe a batch. ``noise`` is divided by ‖A‖, so that it has the image's units."""
        contrast = contrast.clamp(min=_LEAST_CONTRAST)
        gains, density = operator.power_spectrum(_grid(operator, noise, noise.shape[0])), None
        if spectra:
            rows = [each.density(gains.shape[-1], noise) for each in spectra]
            rows = [each if colour else each.mean(0, keepdim=True) for each in rows]
            density = torch.stack(torch.broadcast_tensors(*rows))
            density = density[(slice(None), slice(None), *[None] * (gains.ndim - 3))]
            amplified = _amplified_power(density[:, 0], gains)
            noise = noise * amplified.sqrt()
            density = density / per_image(amplified, gains[:, None])
        noise = torch.maximum(noise, least_noise * contrast)
        relative = (noise / contrast).clamp(*_FITTED_NOISE_RANGE)
        floor, every = relative.square()[:, None], gains.flatten(1)
        spread = -every.mean(1).log().clamp(min=-3.5 * operator.axes)
        lost = (floor / (every + floor)).mean(1) - (floor / (1 + floor)).flatten()
        ones = torch.ones_like(noise)
        features = ones, (relative.log() + 3) / 1.5, spread / 3, 2 * lost, ones * float(colour)
        depth, height, width = operator.voxel or (1, 1, 1)
        aspect = depth / math.sqrt(height * width)
        coarseness = tuple(each.step / each.std if each.std else 0.0 for each in spectra)
        return cls(
            noise,
            contrast,
            torch.stack(features, 1),
            gains,
            channels,
            colour,
            density,
            aspect,
            coarseness=coarseness or (0.0,),
            incoherence=operator.incoherence if isinstance(operator, Probed) else None,
        )

    def setting(self, phase: Phase, frame: UndecimatedFrame | None = None) -> Setting:
        """Evaluate a phase's table, for its own frame or another."""
        frame = phase.frame if frame is None else frame
        table, features = _on_device(phase.table, self.noise), self.features
        if self.incoherence is not None and table.shape[1] > features.shape[1]:
            features = torch.cat([features, self.incoherence[:, None] * features[:, :2]], 1)
        rows = table @ features.T
        theta, _, colouring, _, chroma, momentum, lead, following, _ = rows
        theta, bands = theta.exp(), frame.band_features(rows)
        # The first three rows of ``bands`` take the level, its change with depth, and its tilt.
        slopes = torch.stack([rows[1], rows[3], rows[8]], 1)
        reaching = colouring[:, None] * self.reaching(frame, theta)
        logarithm = torch.addmm(reaching, slopes, bands[:3], beta=0.5)
        if frame.axes == 3:
            logarithm = logarithm - _DEPTH_EXPONENT * math.log(self.aspect) * bands[3]
        thresholds = F.pad(self.noise[:, None] * bands[4] * logarithm.exp(), (0, 1))[:, None]
        real_channels = self.channels // 2 if self.is_complex else self.channels
        first_chroma = 1 if self.colour else real_channels
        is_chroma = tuple(channel >= first_chroma for channel in range(self.channels))
        if any(is_chroma):
            thresholds = thresholds * (chroma[:, None] * constant(is_chroma, rows)).exp()[..., None]
        thresholds = thresholds.expand(-1, self.channels, -1)
        if self.density is not None:
            passed = _passed(self.gains, theta)[:, None]
            fraction = frame.band_energies(passed * self.density) / frame.band_energies(passed)
            exponent = (1 + following[:, None, None]) / 2
            thresholds = thresholds * F.pad(fraction.clamp(min=_LEAST_FRACTION) ** exponent, (0, 1))
        return Setting(theta, frame.by_band(thresholds), momentum.sigmoid(), lead)

    def non_local_means(self, averaging: Averaging, strength: Number) -> NonLocalMeans:
        """Evaluate an averaging's table. For chroma, rows 3 to 5 are added to rows 0 to 2."""
        rows = constant(averaging.table, self.noise) @ self.features.T
        is_chroma = torch.arange(self.channels, device=rows.device) * int(self.colour) > 0
        by_channel = rows[:3, :, None] + rows[3:6, :, None] * is_chroma
        blend, sharpness, trust = by_channel[..., None, None]
        noise = per_image(self.noise * square_root(strength + _LEAST_STRENGTH), sharpness)
        falloff, tolerance, ceiling, power = rows[6:].exp()
        weights = blend.sigmoid(), sharpness.exp() / noise, 2 * trust.sigmoid()
        return NonLocalMeans(*weights, falloff, tolerance, ceiling, power, averaging.reach)

    def reaching(self, frame: UndecimatedFrame, theta: Tensor) -> Tensor:
        """Return the log of each band's noise power after a data step, against the bands' mean."""
        variance = frame.band_energies(_passed(self.gains, theta)) / frame.band_features(theta)[5]
        return (variance / variance[:, : frame.group_size].mean(1, keepdim=True) + 1e-3).log()


def equivalent_level(noise: Noise, operator: LinearOperator, signal: float, like: Tensor) -> float:
    """Return the level of white noise that would matter as much as this, at that signal."""
    if noise.spectrum is None:
        return noise.deviation_at(signal)
    gains = operator.power_spectrum(_grid(operator, like, 1)).detach()
    fraction = _amplified_power(noise.density(gains.shape[-1], like)[0], gains)
    return noise.deviation_at(signal) * float(fraction.sqrt())


def _on_device(table: Table, like: Tensor) -> Tensor:
    """Return a table with all of its rows."""
    if isinstance(table, Tensor):
        return F.pad(table.to(like), (0, 0, 0, TABLE_ROWS - len(table)))
    empty = ((0.0,) * len(table[0]),) * (TABLE_ROWS - len(table))
    return constant((*map(tuple, table), *empty), like)


def _amplified_power(density: Tensor, gains: Tensor) -> Tensor:
    """Return each image's noise power over the frequencies that undoing its blur amplifies."""
    passed = _passed(gains, _TYPICAL_THETA)
    return (density * passed).flatten(1).sum(1) / passed.flatten(1).sum(1)


def _passed(gains: Tensor, theta: Number) -> Tensor:
    """Return the factor by which a data step multiplies the noise's power at each frequency."""
    return gains / (gains + broadcast(theta, gains)).square()


def _grid(operator: LinearOperator, like: Tensor, count: int) -> Tensor:
    return like.new_ones(count, *[SPECTRUM_SIDES[operator.axes]] * operator.axes)
