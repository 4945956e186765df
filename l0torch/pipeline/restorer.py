"""The surface that classical solvers and unrolled networks share."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, Literal

import torch
from torch import Tensor, nn

from l0torch.batch import can_read, per_image
from l0torch.door import Array, Layout, admit, admit_init
from l0torch.estimate.recipes import RECIPES, Recipe
from l0torch.estimate.survey import Estimates, PerImage, gather, survey
from l0torch.operators.base import LinearOperator
from l0torch.operators.foreign import as_operator
from l0torch.operators.identity import Identity
from l0torch.pipeline.loop import with_progress
from l0torch.pipeline.problem import Problem
from l0torch.pipeline.result import History, Result
from l0torch.pipeline.tiling import Span, plan_tiles

Backend = Literal["auto", "torch", "fused"]


@dataclass(frozen=True)
class Outcome:
    """A solver's answer to a ``Problem``."""

    image: Tensor
    history: History
    converged: bool
    warm_start_iterations: int = 0


class Restorer(nn.Module):
    """Checks, estimates, normalises and tiles; a subclass supplies ``restore``.

    Args:
        operator: What degraded the image. With None, a Gaussian blur is estimated.
        strength: Scales the automatic weight: above 1 is smoother, below 1 keeps more detail.
        noise: Its standard deviation in the data's units, or one per image. None estimates it.
        backend: ``"torch"`` (conv2d, any device, differentiable), ``"fused"`` (compiled CPU
            kernels) or ``"auto"`` (fused where it applies and no gradient is wanted).
        progress: Show a progress bar.
        colour: Treat three channels as red, green and blue, and decorrelate them.
        tile: The side of the tiles that a large image is cut into. None chooses; 0 never tiles.
    """

    def __init__(
        self,
        operator: Any = None,
        *,
        strength: float = 1.0,
        noise: PerImage | None = None,
        backend: Backend = "auto",
        progress: bool = False,
        colour: bool = True,
        tile: int | None = None,
    ) -> None:
        super().__init__()
        if backend not in ("auto", "torch", "fused"):
            raise ValueError(f"backend must be 'auto', 'torch' or 'fused', not {backend!r}.")
        require_in_range("strength", strength)
        require_in_range("tile", tile)
        self.operator = None if operator is None else as_operator(operator)
        self.strength, self.noise, self.backend = strength, noise, backend
        self.progress, self.colour, self.tile = progress, colour, tile

    def forward(
        self,
        y: Array,
        operator: Any = None,
        *,
        noise: PerImage | None = None,
        contrast: PerImage | None = None,
    ) -> Array:
        """The restored image, in the container, layout, dtype and device of ``y``."""
        image: Array = self.solve(y, operator, noise=noise, contrast=contrast).image
        return image

    def solve(
        self,
        y: Array,
        operator: Any = None,
        *,
        noise: PerImage | None = None,
        init: Array | None = None,
        contrast: PerImage | None = None,
    ) -> Result:
        """The restored image with how it was reached.

        ``init`` replaces the warm start. ``contrast`` is the image's standard deviation; give
        that of the whole picture when ``y`` is a crop, so that all crops are treated alike.
        """
        layout, batch, operator = admit(y, self.operator if operator is None else operator)
        start = None if init is None else admit_init(init, operator)
        noise = self.noise if noise is None else noise
        if noise is None and operator is not None:
            noise = operator.stated_noise()
        if can_read(batch):
            _keep_freed_memory()
        with torch.autocast("cpu" if batch.is_meta else batch.device.type, enabled=False):
            estimates = self.estimate(batch, operator, noise, contrast)
            tiles = plan_tiles(batch, estimates.operator, self.tile)
            if tiles:
                outcome = self._solve_tiles(batch, estimates, start, layout, tiles)
            else:
                outcome = self._solve_whole(batch, estimates, start, layout)
        return Result(
            layout.arrange(outcome.image),
            len(outcome.history.objective),
            outcome.converged,
            outcome.history,
            estimates.operator,
            estimates.noise,
            outcome.warm_start_iterations,
        )

    def as_denoiser(self) -> nn.Module:
        """This solver as a module called with ``(x, sigma)``, for plug-and-play methods."""
        return _Denoiser(self)

    def restore(
        self, problem: Problem, init: Tensor | None, show: Callable[[Tensor], Any]
    ) -> Outcome:
        """Solve a posed problem. ``show`` turns an iterate into what the caller would receive."""
        raise NotImplementedError

    def estimate(
        self,
        batch: Tensor,
        operator: LinearOperator | None,
        noise: PerImage | None,
        contrast: PerImage | None,
    ) -> Estimates:
        return survey(batch, operator, noise, contrast)

    def recipe_for(self, operator: LinearOperator) -> Recipe:
        return RECIPES[operator.recipe_name]

    def _solve_whole(
        self, batch: Tensor, estimates: Estimates, init: Tensor | None, layout: Layout
    ) -> Outcome:
        recipe = self.recipe_for(estimates.operator)
        problem = Problem.pose(batch, estimates, recipe, self.colour, self._may_fuse(batch))

        def finished(image: Tensor) -> Tensor:
            return layout.cast(problem.canvas.crop(image) * per_image(problem.scale, image))

        start = None if init is None else problem.on_canvas(init)
        outcome = self.restore(problem, start, lambda image: layout.arrange(finished(image)))
        history = outcome.history.in_units_of(problem.scale)
        return replace(outcome, image=finished(outcome.image), history=history)

    def _solve_tiles(
        self,
        batch: Tensor,
        estimates: Estimates,
        init: Tensor | None,
        layout: Layout,
        tiles: list[tuple[Span, Span]],
    ) -> Outcome:
        factor = estimates.operator.factor
        image = layout.empty(batch, [length * factor for length in batch.shape[-2:]])
        histories, converged = [], True
        for rows, columns in with_progress(tiles, "tiles" if self.progress else None):
            operator = estimates.operator.window(rows.read, columns.read)
            assert operator is not None
            start = None if init is None else gather(init, rows.fine(factor), columns.fine(factor))
            data = gather(batch, rows.read, columns.read)
            tile = self._solve_whole(data, replace(estimates, operator=operator), start, layout)
            image[..., rows.write, columns.write] = tile.image[..., rows.keep, columns.keep]
            histories.append(tile.history)
            converged &= tile.converged
        return Outcome(image, History.of_tiles(histories), converged, tile.warm_start_iterations)

    def _may_fuse(self, batch: Tensor) -> bool:
        on_cpu = batch.device.type == "cpu" and can_read(batch)
        if self.backend == "fused" and not on_cpu:
            raise ValueError("backend='fused' runs only on the CPU, untraced; use 'auto'.")
        return self.backend != "torch" and on_cpu


class _Denoiser(nn.Module):
    def __init__(self, solver: Restorer) -> None:
        super().__init__()
        self.solver = solver

    def forward(self, x: Tensor, sigma: PerImage | None = None, **_: Any) -> Tensor:
        return self.solver.forward(x, Identity(), noise=sigma)


@cache
def _keep_freed_memory() -> None:
    """glibc returns freed memory to the system unless it has seen a larger block freed, and
    faulting each temporary back in can cost more than the arithmetic. This one is never touched."""
    torch.empty(32_000_000, dtype=torch.uint8, device="cpu")


def require_in_range(name: str, value: Any, lowest: float = 0, inclusive: bool = True) -> None:
    """Refuse a setting that is not finite or is below ``lowest``. None and tensors pass."""
    if value is None or isinstance(value, Tensor):
        return
    if not math.isfinite(value) or value < lowest or (value == lowest and not inclusive):
        bound = f"at least {lowest}" if inclusive else f"above {lowest}"
        raise ValueError(f"{name} must be a finite number {bound}, not {value}.")
