"""Generated volumes and star fields, with the microscopes and telescopes that record them."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from l0torch import Blur, Blur3D
from scripts.simulation.captures import Studio

KINDS = "shells", "filaments", "beads", "cells", "slabs"


def _places(size: tuple[int, ...], aspect: float) -> Tensor:
    axes = (torch.arange(float(n)) * step for n, step in zip(size, (aspect, 1.0, 1.0), strict=True))
    return torch.stack(torch.meshgrid(*axes, indexing="ij"), -1)


def _somewhere(studio: Studio, places: Tensor) -> Tensor:
    return torch.rand(3, generator=studio.generator) * places[-1, -1, -1]


def specimen(studio: Studio, kind: str, size: tuple[int, ...], aspect: float) -> Tensor:
    """``(D, H, W)`` with its peak at 1. Objects lie anywhere, so they run out of it."""
    places, volume = _places(size, aspect), torch.zeros(size)
    room = volume.numel() * aspect / 4e5
    count = {"shells": 5, "filaments": 9, "beads": 50, "cells": 4, "slabs": 6}[kind]
    for _ in range(max(2, round(count * room * studio.scale(0.5, 2)))):
        offsets = places - _somewhere(studio, places)
        turn = torch.linalg.qr(studio.normal(torch.empty(3, 3)))[0]
        volume += studio.between(0.3, 1) * _object(studio, kind, offsets, turn)
    return volume / volume.max()


def _object(studio: Studio, kind: str, offsets: Tensor, turn: Tensor) -> Tensor:
    turned, width = offsets @ turn, studio.between(0.6, 1.2)
    stretch = torch.tensor([studio.scale(0.7, 1.4) for _ in range(3)])
    radius = (turned * stretch).norm(dim=-1)
    if kind == "shells":
        return (-((radius - studio.between(6, 20)) / width).square().clamp(max=40) / 2).exp()
    if kind == "filaments":
        along, a, b = turned.unbind(-1)
        a = a + studio.between(0, 8) * (along / studio.between(8, 25)).sin()
        return (-((a**2 + b**2) / width**2).clamp(max=40) / 2).exp()
    if kind == "beads":
        return (studio.scale(0.9, 4) + 0.5 - radius).clamp(0, 1)
    if kind == "slabs":
        halves = torch.tensor([studio.scale(1, 25) for _ in range(3)])
        return (
            (halves + 0.5 - (turned if studio.chance(0.5) else offsets).abs()).clamp(0, 1).prod(-1)
        )
    coarse = studio.normal(
        torch.empty([max(2, round(n / (2.5 * width + 1))) for n in radius.shape])
    )
    grain = F.interpolate(coarse[None, None], radius.shape, mode="trilinear")[0, 0]
    return (studio.between(9, 22) - radius).sigmoid() * (studio.between(0.2, 0.8) * grain).exp() / 2


def microscope(studio: Studio, size: tuple[int, ...]) -> tuple[Blur3D, Blur3D]:
    """What blurs, and what the user gives for it, which is often a little off."""
    aperture, index = ((1.4, 1.518), (1.2, 1.33), (0.8, 1.0), (1.0, 1.33))[studio.index(4)]
    pixel = 0.52 / aperture * studio.scale(0.15, 0.7)
    voxel = pixel * studio.scale(1.3, 4), pixel, pixel
    make = Blur3D.widefield if studio.chance(0.65) else Blur3D.confocal
    error = studio.between(0.93, 1.05) if studio.chance(0.4) else 1
    true, given = (make(aperture * e, 0.52, index, voxel, size) for e in (error, 1))
    return true, given


def recorded(studio: Studio, light: Tensor, peak: float) -> tuple[Tensor, float, float]:
    """The counts through a detector; what one unit of ``light`` became; and the background."""
    photons, background = peak / float(light.max()), studio.scale(0.1, 1 + peak / 30)
    counts = torch.poisson(photons * light.relu() + background, studio.generator)
    if studio.chance(0.5):
        return counts, photons, background
    gain, offset = studio.scale(0.5, 6), studio.between(0, 200)
    data = gain * (counts + studio.between(0, 2) * studio.normal(counts)) + offset
    return data, gain * photons, gain * background + offset


def stack(
    studio: Studio, kind: str, size: tuple[int, ...], peak: float
) -> tuple[Tensor, Tensor, Blur3D]:
    """Data, its truth in the same units, and the blur to restore it with."""
    true, given = microscope(studio, tuple(n - 1 for n in size))
    assert true.voxel is not None
    margins = [n // 4 for n in size]
    grown = tuple(n + 2 * m for n, m in zip(size, margins, strict=True))
    scene = specimen(studio, kind, grown, true.voxel[0] / true.voxel[1])
    inside = tuple(slice(m, m + n) for n, m in zip(size, margins, strict=True))
    if studio.chance(0.25):  # Nothing lies outside.
        scene = F.pad(scene[inside], [m for m in reversed(margins) for _ in "ab"])
    if scene[inside].max() < 0.2:
        return stack(studio, kind, size, peak)
    data, unit, background = recorded(studio, true(scene)[inside], peak)
    return data, unit * scene[inside] + background, given


def telescope(studio: Studio) -> Blur:
    """Moffat's profile, which has the broad wings of real ones."""
    width, power, axis = studio.scale(1.7, 5), studio.between(2, 4.5), torch.arange(-12.0, 13)
    core = width / 2 / math.sqrt(2 ** (1 / power) - 1)
    kernel = (1 + (axis**2 + axis[:, None] ** 2) / core**2) ** -power
    return Blur(kernel / kernel.sum())


def stars(studio: Studio, side: int) -> Tensor:
    """``(H, W)``: fluxes with a power law, in units of the faintest, between the pixels."""
    count = round(side**2 * studio.scale(0.001, 0.02))
    places = torch.rand(count, 2, 1, generator=studio.generator) * side
    rows, columns = (1 - (places - torch.arange(side)).abs()).relu().unbind(1)
    return rows.T * (torch.rand(count, generator=studio.generator) + 2e-4) ** -1.1 @ columns
