"""Generated objects, and the CT and MRI scanners that record them."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

import l0torch as l0
from scripts.simulation.captures import Studio


def body(studio: Studio, side: int, texture: float) -> Tensor:
    """Random ellipses inside a larger one with a rim, under so much of a photograph."""
    axis = torch.linspace(-1, 1, side)

    def ellipse(reach: float, smallest: float, largest: float) -> Tensor:
        turn = studio.between(0, math.pi)
        x, y = axis - studio.between(-reach, reach), axis[:, None] - studio.between(-reach, reach)
        u, v = x * math.cos(turn) + y * math.sin(turn), y * math.cos(turn) - x * math.sin(turn)
        return (u / studio.scale(smallest, largest)) ** 2 + (
            v / studio.scale(smallest, largest)
        ) ** 2

    outline, rim = ellipse(0.05, 0.6, 0.92), studio.between(0.8, 1.05)
    parts = sum(studio.between(-0.3, 0.4) * (ellipse(0.5, 0.03, 0.4) < 1) for _ in range(9))
    photo = F.interpolate(studio.photo(180, colour=False)[None], (side, side), mode="bicubic")[0, 0]
    image = studio.between(0.15, 0.5) + parts + texture * (photo - photo.mean())
    return torch.where(outline > rim, studio.between(0.5, 1), image).relu() * (outline < 1)


def scan(studio: Studio, side: int, is_drawn: bool) -> tuple[Tensor, Tensor, l0.Radon]:
    """Of a drawn phantom, whose edges are those of its pixels, or of a finer, textured object."""
    views = round(side * studio.scale(0.11, 0.9))
    operator = l0.Radon(side, views)
    if is_drawn:
        truth = body(studio, side, 0)
        rays = operator(truth)
    else:
        fine = body(studio, 2 * side, studio.scale(0.05, 1))
        rays = l0.Radon(2 * side, views, 2 * operator.detectors)(fine)
        truth, rays = F.avg_pool2d(fine[None], 2)[0], F.avg_pool2d(rays[None], (2, 1))[0] / 2
    return rays + rays.max() * studio.scale(0.001, 0.02) * studio.normal(rays), truth, operator


def smooth_field(studio: Studio, count: int, side: int, cells: int) -> Tensor:
    coarse = studio.normal(torch.empty(1, count, cells, cells))
    return F.interpolate(coarse, side, mode="bicubic", align_corners=True)[0]


def kspace(studio: Studio, side: int) -> tuple[Tensor, Tensor, l0.MRI]:
    """Fat, flow and air give a real image phase that is not smooth everywhere."""
    fine = body(studio, 2 * side, studio.scale(0.3, 1.5))
    rough = studio.between(0, 2) * F.interpolate(body(studio, side, 1)[None, None], 2 * side)[0, 0]
    turn = smooth_field(studio, 1, 2 * side, 3)[0] + rough + studio.between(0, 3) * (fine > 0.6)
    whole, middle = l0.MRI(torch.ones(1, 2 * side)), slice(side // 2, -side // 2)
    image = l0.MRI(torch.ones(1, side)).adjoint(whole(torch.polar(fine, turn))[middle, middle]) / 2
    count = (1, 4, 6, 8)[studio.index(4)]
    maps = torch.polar(
        smooth_field(studio, count, side, 2).exp(), smooth_field(studio, count, side, 3)
    )
    axis = torch.linspace(-1, 1, side)
    radius = axis.abs()[None] if studio.chance(0.4) else torch.hypot(axis, axis[:, None])
    rarity = torch.rand(radius.shape, generator=studio.generator) * radius ** studio.between(0.3, 2)
    share = studio.scale(0.12, 0.4) * (1.5 if len(radius) == 1 or count == 1 else 1)
    is_central = (axis.abs() < 0.17) & (axis[:, None].abs() < 0.17 if len(radius) > 1 else True)
    mask = ((rarity <= rarity.quantile(share)) | is_central).expand(side, side)
    data = l0.MRI(mask, maps / maps.norm(dim=0))(image)
    noise = torch.complex(studio.normal(data), studio.normal(data))
    return data + mask * studio.scale(0.002, 0.03) * noise, image.abs(), l0.MRI(mask)
