"""Each stage's θ, momentum and thresholds: the classical values times learned corrections.

Corrections are functions of the noise, the sensor, the kernel and the kind of operator, so that one
network serves all. They start at zero, and act on logarithms, so thresholds and θ stay positive.
"""

import math
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from l0torch.batch import constant, per_image
from l0torch.defaults.conditions import Conditions
from l0torch.defaults.hyperparameters import Hyperparameters
from l0torch.frames.colour import spatial_part
from l0torch.frames.undecimated import DCTFrame, UndecimatedFrame
from l0torch.models.anchor import Anchor
from l0torch.sensor.noise import FREQUENCIES
from l0torch.unrolled.architecture import Architecture

_FLAGGED_KINDS = ("Identity", "Mask", "Downsample")
_FEATURES = 5 + len(_FLAGGED_KINDS) + 1
_SUMMARY_FRAME = DCTFrame(4)
_LEARNED_FEATURES = 23
CONDITION_SIZE = _FEATURES + _LEARNED_FEATURES
_SENSOR_FEATURES = 2 * len(FREQUENCIES) + 1
_HIDDEN = 48


@dataclass(frozen=True)
class Plan:
    """All the stages' settings for one batch. N counts planes, which are images × channels."""

    theta: Tensor
    """(stages, B)"""
    momentum: Tensor
    """(stages + 1, B); the last extrapolates, or averages, the final two stages."""
    thresholds: Tensor
    """(stages, N, bands, 1)"""
    condition: Tensor
    """(N, features)"""
    anchor: Anchor | None
    scale: Tensor | None
    """(N, 1 or bands, H, W): a factor on the thresholds at each pixel."""


class Schedule(nn.Module):
    """Computes the ``Plan`` for a batch from the classical solver's hyperparameters."""

    def __init__(self, architecture: Architecture) -> None:
        super().__init__()
        self.architecture = architecture
        copies, learn = architecture.copies, architecture.learn
        size = CONDITION_SIZE if "network" in learn else _FEATURES
        if "network" in learn:
            self.embed = nn.Sequential(
                nn.Linear(_FEATURES + 2 * _SUMMARY_FRAME.group_size, _HIDDEN),
                nn.Tanh(),
                nn.Linear(_HIDDEN, _LEARNED_FEATURES),
                nn.Tanh(),
            )
        if "sensor" in learn:
            answer = nn.Linear(_HIDDEN, CONDITION_SIZE, bias=False)
            nn.init.zeros_(answer.weight)
            inputs = CONDITION_SIZE + _SENSOR_FEATURES
            self.sensor = nn.Sequential(nn.Linear(inputs, _HIDDEN), nn.Tanh(), answer)
        if "thresholds" in learn:
            self.by_band = nn.Parameter(torch.zeros(copies, architecture.bands, size))
            # A change common to all bands, and powers of each band's noise and of its gain.
            self.by_trend = nn.Parameter(torch.zeros(copies, 3, size))
        if "theta" in learn:
            self.theta = nn.Parameter(torch.zeros(copies, size))
        if "momentum" in learn:
            self.momentum = nn.Parameter(torch.zeros(copies + 1, size))

    def forward(self, chosen: Hyperparameters, kind: str) -> Plan:
        stages, learn = self.architecture.stages, self.architecture.learn
        channels = chosen.problem.conditions.channels
        condition = self._condition(chosen, kind)
        of_image = condition[::channels].T
        lam = (
            chosen.lam.flatten(2).expand(chosen.theta.shape[0], channels, -1).flatten(0, 1)[:, :-1]
        )
        thresholds = ((2 * lam).clamp(min=1e-18).sqrt()).expand(stages, -1, -1)
        theta = chosen.theta.expand(stages, -1)
        momentum = F.pad(chosen.momentum.expand(stages, -1), (0, 0, 0, 1))
        if "thresholds" in learn:
            trends = _band_trends(chosen, spatial_part(chosen.frame)).repeat_interleave(channels, 0)
            trend = torch.einsum(
                "stf,nf,ntb->snb",
                self.by_trend.to(lam),
                condition,
                F.pad(trends, (0, 0, 1, 0), value=1),
            )
            # The solver's frame follows the data, and one of another size has only the trends.
            if lam.shape[1] == self.architecture.bands:
                trend = trend + condition @ self.by_band.to(lam).mT
            thresholds = thresholds * bounded_exp(trend)
        if "theta" in learn:
            theta = theta * bounded_exp(2 * self.theta.to(lam) @ of_image)
        if "momentum" in learn:
            change = self.momentum.to(lam) @ of_image
            momentum = momentum + torch.cat([change[:-1].expand(stages, -1), change[-1:]]).tanh()
        # Products take their memory order from these, and the order that einsum leaves is slow.
        return Plan(
            theta,
            momentum,
            thresholds.contiguous()[..., None],
            condition,
            chosen.anchor,
            _scale_of(chosen),
        )

    def _condition(self, chosen: Hyperparameters, kind: str) -> Tensor:
        conditions = chosen.problem.conditions
        features = conditions.features.repeat_interleave(conditions.channels, 0)
        flags = constant(tuple(kind == flagged for flagged in _FLAGGED_KINDS), features)
        channel = torch.arange(features.shape[0], device=features.device) % conditions.channels
        is_chroma = ((channel > 0) & (conditions.colour or conditions.is_complex))[:, None]
        features = torch.cat([features, flags.expand(features.shape[0], -1), is_chroma], 1)
        if "network" not in self.architecture.learn:
            return features
        kernel = _band_trends(chosen, _SUMMARY_FRAME).flatten(1)
        inputs = torch.cat([features, kernel.repeat_interleave(conditions.channels, 0)], 1)
        features = torch.cat([features, _applied(self.embed, inputs) / 2], 1)
        if "sensor" not in self.architecture.learn or conditions.density is None:
            return features
        inputs = torch.cat([features, _sensor_features(conditions.density, conditions)], 1)
        return features + _applied(self.sensor, inputs)


def _scale_of(chosen: Hyperparameters) -> Tensor | None:
    if chosen.lam_map is None:
        return None
    lam_map = chosen.lam_map[:, :, : max(chosen.lam_map.shape[2] - 1, 1)]
    lam_map = lam_map.expand(*chosen.problem.guess.shape[:2], *lam_map.shape[2:])
    return lam_map.flatten(0, 1).clamp(min=1e-12).sqrt()


def _applied(layers: nn.Module, inputs: Tensor) -> Tensor:
    outputs: Tensor = layers(inputs.to(next(layers.parameters()).dtype))
    return outputs.to(inputs)


def _sensor_features(density: Tensor, conditions: Conditions) -> Tensor:
    """Return each plane's noise spectrum, that of all the planes, and how coarse a JPEG was."""
    places = [round(frequency * density.shape[-1] / math.sqrt(2)) for frequency in FREQUENCIES]
    own = density.diagonal(dim1=-2, dim2=-1)[..., places].clamp(1e-3, 1e3).log() / 3
    own = own.expand(-1, conditions.channels, -1)
    spectra = torch.cat([own, own.mean(1, keepdim=True).expand_as(own)], 2).flatten(0, 1)
    steps = constant([math.log1p(each) for each in conditions.coarseness], own)
    return torch.cat([spectra, steps[:, None, None].expand_as(own[..., :1]).flatten(0, 1)], 1)


def _band_trends(chosen: Hyperparameters, frame: UndecimatedFrame) -> Tensor:
    """Return the noise that reaches each band and how much of it the blur loses, (B, 2, bands)."""
    conditions, theta = chosen.problem.conditions, chosen.theta
    floor = per_image(theta, conditions.gains) / 10
    lost = floor / (conditions.gains + floor)
    white, reaching = frame.band_features(theta)[5], conditions.reaching(frame, theta) / 2
    return torch.stack([reaching, frame.band_energies(lost) / white], 1)


def bounded_exp(logarithm: Tensor) -> Tensor:
    """Return a bounded exponential, so that no weights make a threshold or θ vanish or overflow."""
    return (6 * (logarithm / 6).tanh()).exp()
