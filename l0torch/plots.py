"""Pictures of a result. Figures are made without pyplot, so they need no display."""

from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from l0torch.door import Layout
from l0torch.pipeline.result import Result

_LONGEST_SIDE = 1600


def plot_report(
    data: Tensor | np.ndarray[Any, Any], result: Result, title: str | None = None
) -> Figure:
    """Before, after, the kernel or mask if there is one, and the convergence curve.

    Of a batch, the first image is shown.
    """
    pattern = getattr(result.operator, "kernel", getattr(result.operator, "mask", None))
    figure = Figure(figsize=(11, 8.5), dpi=100, layout="constrained")
    mosaic = "bbbaaa;cccccc" if pattern is None else "bbbaaa;kkcccc"
    axes = figure.subplot_mosaic(mosaic, height_ratios=[2, 1])
    before, after = _picture(data), _picture(result.image)
    shared = _range_of(after) if before.shape == after.shape else None
    _show(axes["b"], before, f"Before (noise {float(result.noise[0]):.3g})", shared)
    _show(axes["a"], after, "After", shared)
    if pattern is not None:
        picture = _picture(pattern)
        name = "Kernel" if hasattr(result.operator, "kernel") else "Mask"
        _show(axes["k"], picture, name, (min(0, float(picture.min())), float(picture.max())))
    plot_convergence(result, axes["c"])
    if title is not None:
        figure.suptitle("".join(c if c.isprintable() else "?" for c in title), parse_math=False)
    return figure


def plot_convergence(result: Result, axes: Axes | None = None, label: str | None = None) -> Axes:
    """The objective against the iteration, one curve for each image, on ``axes`` or new ones."""
    axes = Figure(figsize=(6, 3.5), layout="constrained").subplots() if axes is None else axes
    objective = result.history.objective.cpu().numpy()
    axes.plot(
        np.arange(len(objective)) + 1, objective, ".-" if len(objective) < 50 else "-", label=label
    )
    axes.set(xlabel="Iteration", ylabel="Objective")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return axes


def _picture(image: Tensor | np.ndarray[Any, Any]) -> Tensor:
    """(H, W, 1 or 3) floats, thinned to screen size. Complex data shows its log magnitude."""
    first = Layout.of(image)[1][0].detach().cpu()
    step = -(-max(first.shape[1:]) // _LONGEST_SIDE)
    first = first[: 3 if len(first) == 3 else 1, ::step, ::step]
    return (first.abs().log1p() if first.is_complex() else first.float()).movedim(0, -1)


def _range_of(picture: Tensor) -> tuple[float, float]:
    low, high = np.nanpercentile(picture.numpy(), [0.1, 99.9])
    return float(low), float(high)


def _show(axes: Axes, picture: Tensor, title: str, span: tuple[float, float] | None) -> None:
    low, high = span or _range_of(picture)
    scaled = torch.clamp((picture - low) / ((high - low) or 1), 0, 1)
    axes.imshow(scaled.squeeze(-1).numpy(), cmap="gray", vmin=0, vmax=1)
    axes.set(title=title, xticks=[], yticks=[])
