"""What the scripts share: loading pictures, degrading them, scoring and printing tables."""

import argparse
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import skimage.data
import torch
import torch.nn.functional as F
from PIL import Image
from torch import Tensor

from l0torch import Blur

T = TypeVar("T")


def parser(description: str | None) -> argparse.ArgumentParser:
    arguments = argparse.ArgumentParser(description=description)
    arguments.add_argument(
        "--data", type=Path, help="a folder with set12/, train400/ and kernels/; see the docs"
    )
    arguments.add_argument("--out", type=Path, default=Path("results"), help="where plots go")
    return arguments


def from_bytes(pixels: Any) -> Tensor:
    """An 8-bit picture as a (C, H, W) tensor in [0, 1]."""
    return torch.tensor(np.atleast_3d(pixels)[..., :3]).permute(2, 0, 1).contiguous() / 255


def load_folder(folder: Path) -> list[Tensor]:
    return [from_bytes(np.asarray(Image.open(path))) for path in sorted(folder.glob("*.png"))]


def photo(name: str) -> Tensor:
    return from_bytes(getattr(skimage.data, name)())


def training_colour_photos() -> list[Tensor]:
    """scikit-image's free colour photos without the demo's, reduced to hide compression."""
    names = "chelsea", "coffee", "rocket", "immunohistochemistry"
    photos = [*map(photo, names), from_bytes(skimage.data.stereo_motorcycle()[0])]
    return [
        F.interpolate(image[None], scale_factor=scale, mode="bicubic", antialias=True)[0].clamp(0, 1)
        for image in photos
        for scale in (0.8, 0.55)
    ]


def dead_leaves(side: int, generator: torch.Generator) -> Tensor:
    """Shaded ellipses and boxes of all sizes that hide each other: edges without texture."""
    axis, image = torch.linspace(0, 1, 2 * side), torch.rand(1, 1, generator=generator)
    for x, y, size, aspect, turn, shade, slope, kind in torch.rand(220, 8, generator=generator):
        u = (axis - x) * torch.cos(3 * turn) + (axis[:, None] - y) * torch.sin(3 * turn)
        v = (axis[:, None] - y) * torch.cos(3 * turn) - (axis - x) * torch.sin(3 * turn)
        radius, stretched = 0.015 / (0.05 + size**2) , v * (1 + 5 * aspect**2)
        distance = torch.hypot(u, stretched) if kind < 0.6 else torch.maximum(u.abs(), stretched.abs())
        image = torch.where(distance < radius, 0.1 + 0.8 * shade + (slope - 0.5) * u, image)
    image = F.interpolate(image[None, None], side, mode="bicubic", antialias=True)[0]
    grain = Blur.gaussian(0.7)(torch.randn(image.shape, generator=generator))
    return (image + 0.03 * torch.rand((), generator=generator) * grain).clamp(0, 1)


def levin(data: Path, number: int) -> Tensor:
    return torch.from_numpy(np.load(data / "kernels" / f"levin{number}.npy")).float()


def noisy(y: Tensor, sigma: float, seed: int = 0) -> Tensor:
    generator = torch.Generator().manual_seed(seed)
    noise = torch.randn(*y.shape, 2 if y.is_complex() else 1, generator=generator)
    return y + sigma * (torch.view_as_complex(noise) if y.is_complex() else noise[..., 0])


def blurred(image: Tensor, blur: Blur, sigma: float, seed: int = 0) -> tuple[Tensor, Tensor]:
    """The data and its truth. For open borders both are cropped, so the borders are real."""
    y = Blur(blur.kernel, "periodic")(image)
    if blur.boundary == "open":
        y, image = (inside(x, max(blur.kernel.shape[-2:]) // 2) for x in (y, image))
    return noisy(y, sigma, seed), image


def inside(image: Tensor, margin: int) -> Tensor:
    return image[..., margin : image.shape[-2] - margin, margin : image.shape[-1] - margin]


def psnr(image: Tensor, truth: Tensor) -> float:
    return -10 * (image - truth).double().square().mean().log10().item()


def mean(values: Iterable[float]) -> float:
    return float(np.mean(list(values)))


def timed(function: Callable[[], T], repeats: int = 1) -> tuple[T, float]:
    """The result, and the median of the seconds it took."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = function()
        seconds.append(time.perf_counter() - start)
    return result, float(np.median(seconds))


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print Markdown, each row as soon as it is ready."""
    print(f"\n{title}\n\n| {' | '.join(header)} |\n|{' --- |' * len(header)}")
    for row in rows:
        cells = (f"{cell:.2f}" if isinstance(cell, float) else str(cell) for cell in row)
        print(f"| {' | '.join(cells)} |", flush=True)


def save_figure(figure: Any, folder: Path, name: str) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / name, dpi=110, bbox_inches="tight")
