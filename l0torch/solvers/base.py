"""Defines the base of all solvers and networks, which estimates the degradation and solves."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Literal

import torch
from torch import Tensor, nn

from l0torch.algorithms.gradients import Gradient
from l0torch.arrays import Array, Layout, convert_init, convert_input, sent_to
from l0torch.defaults.lam import convert_lam
from l0torch.defaults.problem import Problem
from l0torch.defaults.tables import DEFAULTS, Defaults, defaults_among
from l0torch.defaults.warm_start import Start, WarmStart
from l0torch.devices import without_autocast
from l0torch.estimate.degradation import estimate
from l0torch.estimate.findings import Request
from l0torch.export.operations import exportable_operations
from l0torch.export.refusals import Capturable, check_capture
from l0torch.interop import as_operator
from l0torch.models.shrinkage import needs_no_gradient
from l0torch.operators.base import LinearOperator
from l0torch.operators.identity import Identity
from l0torch.pipeline.restore import restore
from l0torch.pipeline.result import Result
from l0torch.pipeline.solve import Callback, Iterations
from l0torch.pipeline.tiles import Tile
from l0torch.sensor.degradation import Degradation
from l0torch.sensor.description import BlurKind, Bounds, Given, NanPolicy
from l0torch.sensor.tone_curve import Gamma
from l0torch.setting_values import PerImage
from l0torch.solvers.settings import (
    checked_callback,
    checked_count,
    checked_gradient,
    checked_strength,
)
from l0torch.tracing import can_read, fix_sides, needs_plain_operations

Backend = Literal["auto", "torch", "fused"]

_ANOTHER_PICTURE = (
    "The degradation was estimated from other data, so only its instrument's part was used."
)


class Restorer(Capturable):
    """Converts the input, estimates its degradation unless that is given, and runs the pipeline.

    Args:
        operator: What degraded the image: an operator, or a ``Degradation``, with which nothing is
            guessed. With None, the blur is found from the picture.
        strength: A factor on the automatic weight: above 1 is smoother, below 1 keeps more detail.
            ``"auto"`` holds out some measurements, and takes the factor that predicts them best.
        noise: The noise's standard deviation in the data's units, for all the data, each image or
            each pixel; or a ``Noise``, or one for each image. None estimates it.
        gradient: How the backward pass works. ``"unrolled"`` goes through every step.
            ``"implicit"`` differentiates the solution as a fixed point, and a number k goes through
            k last steps at the solution; both store none of the iterations. ``"auto"`` is as near
            to ``"unrolled"`` as stays stable.
        backend: ``"torch"`` (conv2d, on any device), ``"fused"`` (compiled CPU kernels) or
            ``"auto"`` (fused where it applies). Both are differentiable.
        progress: Whether to show a progress bar.
        colour: Whether three channels are red, green and blue, which are then decorrelated.
        tile: The side of the tiles that a large image is cut into. None chooses; 0 never tiles.
        blur: What to look for if there is no operator: ``"auto"``, ``"gaussian"``, ``"defocus"``
            or ``"shake"``.
        gamma: ``"srgb"`` or an exponent if the blur happened in linear light behind that tone
            curve, 1 if the data is linear, or ``"auto"``.
        clip: The level at which the sensor saturated, None, or ``"auto"``.
        bounds: ``(low, high)`` for the result, either of them None. ``"auto"`` keeps a camera's
            picture between black and the clip level.
        mend: Whether to look for flat borders, grey stored as colour, and outliers.
        nan: What NaN and Inf in the data mean: ``"refuse"`` raises an error, ``"fill"`` takes them
            for missing pixels, and ``"keep"`` does that and leaves NaN there in the result.
        pick: Which of ``estimate_candidates`` to take, from 1, if there is no operator. None takes
            the first, unless it would do harm.
        warm_start_callback: A function that is called after each step of the warm start, with its
            ``iteration``, ``image``, and ``objective`` ½‖Au − f‖². True ends the warm start.
    """

    given = Given()
    degradation: Degradation | None = None
    gradient: Gradient = "auto"
    callback: Callback | None = None
    warm_start_callback: Callback | None = None

    tile_side, grey_tile_side = 448, 896
    """The sides of automatic tiles. In smaller ones, threads would wait on each other's Python."""
    adapts_tiles = True
    """Whether automatic tiles follow the machine: in pairs for threads, and as large as a GPU's
    memory allows."""
    needs_noise = True
    """Whether the weights follow the noise, which is costly to measure for a sparse vector."""
    shows_graph = False
    """Whether the images that ``callback`` gets have their graph."""

    def __init__(
        self,
        operator: Any = None,
        *,
        strength: float | Tensor | Literal["auto"] = 1.0,
        noise: PerImage | None = None,
        gradient: Gradient = "auto",
        backend: Backend = "auto",
        progress: bool = False,
        colour: bool = True,
        tile: int | None = None,
        blur: BlurKind = "auto",
        gamma: Gamma | Literal["auto"] = "auto",
        clip: float | Literal["auto"] | None = "auto",
        bounds: Bounds | Literal["auto"] | None = "auto",
        mend: bool = True,
        nan: NanPolicy = "refuse",
        pick: int | None = None,
        warm_start_callback: Callback | None = None,
    ) -> None:
        super().__init__()
        if backend not in ("auto", "torch", "fused"):
            raise ValueError(f"backend must be 'auto', 'torch' or 'fused', not {backend!r}.")
        if isinstance(operator, Degradation):
            self.degradation, operator = operator, operator.operator
            if noise is None and isinstance(self.degradation.noise, nn.Parameter):
                noise = self.degradation.noise
        self.operator = None if operator is None else as_operator(operator)
        self.strength, self.noise = checked_strength(strength), noise
        self.gradient, self.backend = gradient, backend
        self.progress, self.colour, self.tile = progress, colour, checked_count("tile", tile)
        self.given = Given(blur, gamma, clip, bounds, mend, nan, pick)
        self.warm_start_callback = checked_callback("warm_start_callback", warm_start_callback)
        self.register_pair("bounds", self.given.bounds)
        self._place = torch.empty(0)

    def _apply(self, fn: Any, recurse: bool = True) -> Any:
        # A solver without parameters or buffers would not remember where it was moved.
        self._place = fn(self._place)
        return super()._apply(fn, recurse)

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "gradient":
            value = checked_gradient(value)
        super().__setattr__(name, value)
        if name == "degradation" and isinstance(value, Degradation):
            self.operator = value.operator

    def forward(
        self,
        y: Array,
        operator: Any = None,
        *,
        noise: PerImage | None = None,
        contrast: PerImage | None = None,
        lam: PerImage | None = None,
    ) -> Array:
        """Return the restored image, in the container, layout, dtype and device of ``y``.

        The arguments are those of ``solve``.
        """
        # A subclass's own ``solve`` need not take ``lam``.
        extra: dict[str, Any] = {} if lam is None else {"lam": lam}
        image: Array = self.solve(y, operator, noise=noise, contrast=contrast, **extra).image
        return image

    def solve(
        self,
        y: Array,
        operator: Any = None,
        *,
        noise: PerImage | None = None,
        init: Array | None = None,
        contrast: PerImage | None = None,
        lam: PerImage | None = None,
    ) -> Result:
        """Return the restored image, with how it was reached.

        Args:
            y: The data: a tensor ``(H, W)``, ``(C, H, W)`` or ``(B, C, H, W)``, or a NumPy array
                with its channels last.
            operator: An operator or a ``Degradation``, in place of the solver's own.
            noise: The noise, in place of the solver's own or the degradation's.
            init: The first iterate, in place of the warm start.
            contrast: The image's standard deviation. Give that of the whole picture when ``y`` is
                a crop, so that all crops are treated alike.
            lam: The weight λ, in place of the solver's own.
        """
        check_capture(y)
        known, nan = self._degradation_for(operator), self.given.nan
        if known is not None:
            operator, nan = known.operator, known.nan
        layout, batch, operator = convert_input(
            y, self.operator if operator is None else operator, nan
        )
        self.check_jit_trace(operator)
        fix_sides(batch)
        start = None if init is None else convert_init(init, operator)
        if batch.is_cpu and (home := self._home(operator)) is not None:
            layout, batch = sent_to(home, layout, batch)
            start = None if start is None else sent_to(home, layout, start)[1]
        lam = self.own_lam() if lam is None else lam
        weights = None if lam is None else convert_lam(lam, batch, operator or Identity())
        with exportable_operations(), without_autocast(batch):
            notes: tuple[str, ...] = ()
            if known is None:
                found = self._estimated(
                    batch, layout, operator, noise, contrast, lam is None and self.needs_noise
                )
            else:
                is_other = known.content is not None and not known.content.is_of(batch)
                found, notes = (known.instrument, (_ANOTHER_PICTURE,)) if is_other else (known, ())
                found = _overruled(
                    replace(found, operator=operator), noise=noise, contrast=contrast
                )
            is_learning = not can_read(batch) or not needs_no_gradient(
                *self._held(found.operator, weights, found.noise)
            )
            # A weight that the caller chose says how far the result may lie from the data.
            is_checked = known is None and lam is None and can_read(batch)
            result = restore(
                batch, layout, found, self, start, weights, not is_learning, is_checked
            )
        return replace(result, notes=notes + result.notes) if notes else result

    def as_denoiser(self) -> nn.Module:
        """Return this solver as a module called with ``(x, sigma)``, for plug-and-play methods."""
        return _Denoiser(self)

    def begin(self, problem: Problem) -> WarmStart | None:
        """Set up the warm start, if there is one."""
        raise NotImplementedError

    def iterations(self, problem: Problem, start: Start) -> Iterations:
        """Set up the iterations that follow the warm start."""
        raise NotImplementedError

    def shared_arguments(self) -> dict[str, Any]:
        """Return the arguments that a network takes over from this solver, but the operator."""
        names = "strength", "noise", "backend", "progress", "colour", "tile", "warm_start_callback"
        gradient = "auto" if self.gradient == "implicit" else self.gradient
        return {n: getattr(self, n) for n in names} | vars(self.given) | {"gradient": gradient}

    def own_lam(self) -> Any:
        return None

    def given_with(self, noise: Any, operator: LinearOperator | None) -> Given:
        """Return what is said of the sensor, in a call with this noise and operator."""
        return self.given

    def takes_poisson_data(self, has_lam: bool) -> bool:
        """Return True if this solver can take a ``PoissonProblem``, which is not quadratic."""
        return False

    def defaults_for(self, operator: LinearOperator, is_white: bool = True) -> Defaults:
        return defaults_among(DEFAULTS, operator.recipe_name, is_white)

    def may_split(self, tile: Tile) -> bool:
        """Return True if a batch may be solved in parts, as no gradient or callback sees it."""
        statistics = tile.statistics
        inputs = tile.data, statistics.noise, statistics.contrast, tile.init, tile.lam
        is_watched = self.callback is not None or self.warm_start_callback is not None
        if is_watched or needs_plain_operations():
            return False
        return needs_no_gradient(*self._held(statistics.operator, *inputs))

    def may_fuse(self, data: Tensor) -> bool:
        on_cpu = data.device.type == "cpu" and not needs_plain_operations()
        if self.backend == "fused" and not on_cpu:
            raise ValueError("backend='fused' runs only on the CPU, untraced; use 'auto'.")
        return self.backend != "torch" and on_cpu

    def register_pair(self, name: str, pair: Any) -> None:
        """Make the Parameters within a pair of settings known to ``parameters()`` and ``to()``."""
        for index, each in enumerate(pair if isinstance(pair, tuple) else ()):
            if isinstance(each, nn.Parameter):
                self.register_parameter(f"{name}_{index}", each)

    def _home(self, operator: LinearOperator | None) -> torch.device | None:
        """Return the GPU that this solver or the operator was moved to, if any."""
        modules = (self,) if operator is None else (self, operator)
        held = [x for module in modules for x in (*module.parameters(), *module.buffers())]
        return next((x.device for x in (*held, self._place) if not (x.is_cpu or x.is_meta)), None)

    def _held(self, operator: LinearOperator, *others: Any) -> list[Tensor]:
        """Return every tensor that this solver and an operator hold, and those among ``others``."""
        modules = *self.modules(), *operator.modules()
        held = [
            x for m in modules for x in (*vars(m).values(), *m.parameters(False), *m.buffers(False))
        ]
        return [x for x in (*held, *others) if isinstance(x, Tensor)]

    def _degradation_for(self, operator: Any) -> Degradation | None:
        """Return a call's degradation, if it has one. What is said nearer to the call wins."""
        stated = {name: getattr(self.given, name) for name in ("gamma", "clip", "bounds")}
        stated = {name: value for name, value in stated.items() if not _is_auto(value)}
        if self.given.nan != "refuse":
            stated["nan"] = self.given.nan
        if isinstance(operator, Degradation):
            noise = self.noise if operator.noise is None else None
            bounds = stated.get("bounds") if operator.bounds is None else None
            nan = stated.get("nan") if operator.nan == "refuse" else None
            return _overruled(operator, noise=noise, bounds=bounds, nan=nan)
        if self.degradation is None:
            return None
        known = self.degradation if self.given.mend else self.degradation.without_corrections()
        if operator is not None:
            stated["operator"] = operator
        elif self.operator is not known.operator:
            stated["operator"] = self.operator
        return _overruled(known.replace(**stated) if stated else known, noise=self.noise)

    def _estimated(
        self,
        batch: Tensor,
        layout: Layout,
        operator: LinearOperator | None,
        noise: Any,
        contrast: PerImage | None,
        needs_noise: bool,
    ) -> Degradation:
        noise = self.noise if noise is None else noise
        if noise is None and operator is not None:
            noise = operator.stated_noise()
        given = self.given_with(noise, operator)
        probes = operator is not None and self.defaults_for(operator).probes(operator)
        request = Request(
            given, colour=self.colour, fits_sparse_noise=needs_noise, may_probe=probes
        )
        return estimate(batch, layout.hidden, operator, noise, contrast, request)


class _Denoiser(nn.Module):
    def __init__(self, solver: Restorer) -> None:
        super().__init__()
        self.solver = solver

    def forward(self, x: Tensor, sigma: PerImage | None = None, **_: Any) -> Tensor:
        return self.solver.forward(x, Identity(), noise=sigma)


def _overruled(degradation: Degradation, **values: Any) -> Degradation:
    changes = {name: value for name, value in values.items() if value is not None}
    return degradation.replace(**changes) if changes else degradation


def _is_auto(value: Any) -> bool:
    return isinstance(value, str) and value == "auto"
