"""Runs one solver on every part of every file, in each file's own units."""

from collections.abc import Callable, Generator, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import torch

from l0torch.arrays import Layout, as_tensor
from l0torch.files.page import Pixels, rounded, white_of
from l0torch.operators.base import LinearOperator
from l0torch.pipeline.result import Result
from l0torch.sensor.degradation import Degradation
from l0torch.sensor.description import Given
from l0torch.sensor.noise import Noise
from l0torch.solvers.base import Restorer
from l0torch.solvers.unrolled import Unrolled
from l0torch.workflows import workers
from l0torch.workflows.joining import can_join
from l0torch.workflows.known import is_wanted, operator_options, with_operator
from l0torch.workflows.methods import degradation_of, solver_for, with_solver_settings
from l0torch.workflows.options import Options
from l0torch.workflows.output import Solve
from l0torch.workflows.previews import Preview, previews_of
from l0torch.workflows.replay import Replay
from l0torch.workflows.spelling import about

T = TypeVar("T")
R = TypeVar("R")

_MOST_SAMPLES_WITHOUT_COMPILER = 800_000


class Solving:
    """Holds the solver of a run of ``files`` files, and the options in their final form."""

    def __init__(self, options: Options, files: int = 1) -> None:
        method, options = options.method, with_solver_settings(options)
        is_ready, self.replay = isinstance(method, Restorer), None
        _given_for(options, 1)  # A wrong option stops the run before the first file.
        self.solver, self.device = solver_for(options)
        # A model that was trained for one instrument carries that degradation.
        held, self.solver.degradation = self.solver.degradation, None
        if held is not None and is_wanted(options, held.operator):
            options = replace(options, degradation=held)
        if is_ready and options.degradation is None:
            options = replace(options, degradation=degradation_of(method))
            # As in a call of the solver, an operator that is given replaces its own.
            is_free = options.degradation is None and not operator_options(options)
            if is_free and method.operator is not None:
                options = with_operator(options, method.operator, "method")
        if options.degradation is not None:
            self.replay = Replay(options, self.device)
            options = self.replay.options
        is_open = not (is_ready or options.is_set("strength")) and self.replay is None
        # A network's thresholds were learned, and need no choosing.
        if is_open and options.task in ("ct", "mri") and not isinstance(self.solver, Unrolled):
            self.solver.strength = "auto"
        self.options, self.progress, self.files = options, options.progress, files
        self.will_save = False
        """Whether the next file's degradation is to be saved."""
        self.will_preview = False
        """Whether the next file's candidate kernels are to be shown."""
        self._chooses_backend = self.solver.backend == "auto"
        modules = self.solver.modules() if is_ready else ()
        self._has_lam = any(getattr(each, "lam", None) is not None for each in modules)

    def in_parallel(
        self, function: Callable[[T], R], items: Sequence[T]
    ) -> Generator[Callable[[], R], None, None]:
        """Call ``workers.in_parallel`` with as many workers as the options allow."""
        count = workers.workers_for(len(items), self.device, self.options.jobs)

        def quietly(item: T) -> R:
            # Workers' bars would overwrite each other.
            self.progress = self.solver.progress = False
            return function(item)

        return workers.in_parallel(quietly if count > 1 else function, items, count)

    def expect(self, shapes: Sequence[tuple[int, ...]], operators: Sequence[Any] = ()) -> None:
        """Check a file's parts against the degradation to use or to save, before any is solved."""
        if self.replay is not None:
            self.replay.check_count(len(shapes))
        if self.will_save and not can_join(shapes, operators):
            raise ValueError(
                "--save-degradation needs all pages and channels, and all their kernels, to be of "
                "one shape; split the file."
            )

    def choose_backend(self, samples: float) -> None:
        """Use conv2d for a short run, which ends before the fused kernels would have loaded."""
        if self._chooses_backend:
            is_short = self.files * samples <= _MOST_SAMPLES_WITHOUT_COMPILER
            self.solver.backend = "torch" if is_short else "auto"

    def solve(
        self,
        part: str,
        index: int,
        data: Pixels,
        operator: LinearOperator | None,
        as_floats: bool = False,
        **stated: Any,
    ) -> tuple[Solve, Pixels]:
        """Restore one part of a file, and return the solve and its image in the data's units.

        ``index`` counts the parts. ``stated`` is what the file says of its sensor, which options
        overrule, and its ``white``.
        """
        white = stated.pop("white", white_of(data.dtype))
        floats = np.result_type(data, np.float32)
        # How lam scales with the data depends on the penalty, so there the data is scaled instead.
        unit = 1 if self._has_lam else white
        values = data.astype(floats, copy=False) if as_floats or unit != white else data
        values = values / white if unit != white else values
        self.solver.given, noise = _given_for(self.options, unit, **stated), self._noise(unit)
        previews: tuple[Preview, ...] = ()
        if self.replay is None:
            result, is_estimated = self._on_device(values, operator, noise), noise is None
            if self.will_preview and operator is None and index == 0:
                picture = Layout.of(values, 3)[1][0].to(self.device)
                previews = previews_of(picture, self.solver, noise)
        else:
            with about("degradation"):
                found = self.replay.for_data(
                    index, values, operator, unit, noise, stated.get("nan")
                )
                self.solver.given, is_estimated = Given(), found.noise is None
                result = self._on_device(values, found, None)
        image = result.image
        if unit != white:
            keeps_dtype = not as_floats and result.operator.keeps_units
            image = rounded(image * white, data.dtype) if keeps_dtype else image * white
        return Solve(part, result, unit, is_estimated, previews), image

    def solve_exactly(self, data: Pixels, operator: LinearOperator) -> Pixels:
        """Restore what was drawn rather than measured, such as alpha, assuming no noise."""
        self.solver.given = Given().without_guesses()
        image: Pixels = self._on_device(data, operator, 0.0).image
        return image

    def _noise(self, white: float) -> Noise | float | None:
        noise, gain = self.options.noise, self.options.gain
        _refuse_grey_levels("--noise", noise.std if isinstance(noise, Noise) else noise, white)
        _refuse_grey_levels("--gain", gain, white)
        if gain is not None:
            noise = (
                replace(noise, gain=gain) if isinstance(noise, Noise) else Noise(noise or 0, gain)
            )
        if isinstance(noise, Noise):
            return noise.scaled(white)
        return None if noise is None else noise * white

    @torch.no_grad()
    def _on_device(
        self, data: Pixels, known: LinearOperator | Degradation | None, noise: Any
    ) -> Result:
        operator = known.operator if isinstance(known, Degradation) else known
        if operator is not None:
            operator.to(self.device)
        if operator is not None and operator.takes_any_shape:
            result = self.solver.solve(as_tensor(data).to(self.device), known, noise=noise)
            return replace(result, image=result.image.cpu().numpy())
        layout, batch = Layout.of(data, 3 if operator is None else operator.axes + 1)
        result = self.solver.solve(batch.to(self.device), known, noise=noise)
        return replace(result, image=layout.arrange(result.image.cpu()))


def _given_for(options: Options, white: float, **stated: Any) -> Given:
    """Return what is known of the camera, in the units of a file that has this white."""
    names = "blur", "gamma", "clip", "bounds", "mend", "nan", "pick"
    known = stated | {name: getattr(options, name) for name in names if options.is_set(name)}
    if isinstance(clip := known.get("clip"), float | int):
        _refuse_grey_levels("--clip", clip if clip > 1 else None, white)
        known["clip"] = clip * white
    if isinstance(bounds := known.get("bounds"), tuple):
        known["bounds"] = tuple(level and level * white for level in bounds)
    return Given(**known)


def _refuse_grey_levels(flag: str, level: float | None, white: float) -> None:
    if level is not None and level >= 1 and white > 1:
        raise ValueError(
            f"{flag} has white at 1; for {level:g} grey levels write {level:g}/{white:g}."
        )
