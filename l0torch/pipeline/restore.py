"""Restores a batch under its ``Degradation``, and returns a ``Result``."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from l0torch.arrays import Layout, white_of, working
from l0torch.defaults.statistics import Statistics
from l0torch.pipeline import reports
from l0torch.pipeline.allocator import keep_freed_memory
from l0torch.pipeline.checks import misfits
from l0torch.pipeline.completion import completed
from l0torch.pipeline.cross_validation import chosen_strengths, note_on, with_strengths
from l0torch.pipeline.groups import groups_of
from l0torch.pipeline.missing import with_bad_pixels, without_missing
from l0torch.pipeline.result import Result
from l0torch.pipeline.solve import Method, solve_groups
from l0torch.pipeline.tiles import Tile
from l0torch.sensor.content import roughly_filled
from l0torch.sensor.degradation import Degradation
from l0torch.sensor.description import Sensor
from l0torch.sensor.normalisation import Normalisation, mean_black, moved
from l0torch.tracing import can_read

_MERE_OVERSHOOT = 1.2
"""The peak, against white, that sharp edges reach in any photograph, and that gets no note."""
_IMPOSSIBLE_NOISE = 3.0
"""The ratio of a given noise to the data's peak from which its units must be wrong."""
_BELOW_ROUNDING = 0.1
"""The noise below which integer data was probably given it with white at 1. Rounding adds 0.29."""


def restore(
    batch: Tensor,
    layout: Layout,
    degradation: Degradation,
    method: Method,
    init: Tensor | None,
    lam: Tensor | None,
    may_skip: bool,
    is_checked: bool,
) -> Result:
    """Restore a batch. With ``may_skip``, images whose blend weight is 0 are not solved.

    With ``is_checked``, the result is checked against the data.
    """
    if can_read(batch):
        keep_freed_memory()
    operator, outer = degradation.operator, layout
    if (normalisation := degradation.normalisation_of(batch)) is not None:
        layout, batch = _for_pictures(layout, batch, normalisation), normalisation.removed(batch)
        init = None if init is None else normalisation.removed(init)
    batch, missing, places = with_bad_pixels(batch, layout.hidden, degradation.bad_pixels, operator)
    needs_noise = lam is None and method.needs_noise
    probes = method.defaults_for(operator, True).probes(operator)
    if missing is not None and not operator.works_on_pictures:
        batch = operator.measured(roughly_filled(batch, missing))
    statistics, sensors = completed(degradation, batch, missing, needs_noise, probes)
    whole = Tile(batch, statistics, sensors, init, lam, missing)
    notes: tuple[str, ...] = ()
    if isinstance(method.strength, str) and lam is None:
        strengths = chosen_strengths(whole, degradation, places, method, layout)
        notes = (note_on(strengths),)
        if strengths is not None:
            degradation = replace(degradation, strength=strengths)
            whole = with_strengths(whole, strengths)
    whole = without_missing(whole)
    solution = solve_groups(groups_of(whole, degradation, places, may_skip), method, layout)
    described: dict[str, Any] = {}
    if can_read(statistics.noise):
        doubts = _doubts(degradation, batch, statistics, outer.dtype)
        if is_checked and reports.DOUBTFUL_KERNEL not in doubts:
            found = misfits(replace(whole, missing=missing), solution.image, degradation)
            tolerance = _tolerance(method.strength, degradation, len(batch))
            doubts += [reports.MISFIT] * any(each > tolerance for each in found)
        described = _described(degradation, sensors, solution.excess, doubts)
        described["notes"] += notes
        if isinstance(given := degradation.noise, Tensor) and not given.is_cpu:
            # Its levels were not fetched, unless the sensor needed them.
            is_unread = all(each.is_ideal for each in sensors)
            described["noise_model"] = None if is_unread else described["noise_model"]
        reports.report(described["notes"], doubts)
        noise = statistics.noise if degradation.noise is None else degradation.noise
        # Without the graph to this data, the degradation can serve in another backward pass.
        degradation = replace(degradation, noise=noise, contrast=_detached(degradation.contrast))
    return Result(
        outer.with_mask(layout.arrange(layout.with_blanks(solution.image))),
        len(solution.history.objective),
        solution.converged,
        solution.history,
        statistics.operator,
        statistics.noise,
        solution.warm_start_iterations,
        degradation=degradation,
        **described,
    )


def _for_pictures(layout: Layout, batch: Tensor, normalisation: Normalisation) -> Layout:
    """Return a layout for pictures in working precision, which normalises them as it arranges."""

    def normalised(pictures: Tensor) -> Tensor:
        return layout.cast(normalisation.applied(pictures, batch))

    return replace(layout, dtype=working(batch[:0]).dtype, presented=normalised)


def _doubts(
    degradation: Degradation, batch: Tensor, statistics: Statistics, dtype: torch.dtype
) -> list[str]:
    """Return the warnings that a degradation deserves, whatever the result."""
    doubts = [reports.REPLACED] * (degradation.bad_pixels is not None)
    doubts += [reports.DOUBTFUL_KERNEL] * any(each.is_doubtful for each in degradation.pictures)
    if batch.device.type == "cpu" and can_read(batch):  # On a GPU this would be a wait.
        some = working(batch.detach().flatten(1)[:, :: batch[0].numel() // 1000 | 1]).abs().amax(1)
        is_too_noisy = (statistics.noise > _IMPOSSIBLE_NOISE * some) & (some > 0)
        doubts += [reports.TOO_NOISY] * bool(is_too_noisy.all())
        if white_of(dtype) > 1:
            is_too_quiet = (statistics.noise > 0) & (statistics.noise < _BELOW_ROUNDING)
            doubts += [reports.TOO_QUIET] * bool(is_too_quiet.all())
    return doubts


def _tolerance(strength: Any, degradation: Degradation, count: int) -> float:
    """Return the misfit that is accepted, since a higher strength leaves more of the data out."""
    if isinstance(strength, str):
        strength = degradation.each("strength", count)
    return max(1.0, float(torch.as_tensor(strength).detach().max()))


def _detached(value: Any) -> Any:
    return value.detach() if isinstance(value, Tensor) else value


def _described(
    degradation: Degradation, sensors: tuple[Sensor, ...], excess: float, doubts: list[str]
) -> dict[str, Any]:
    """Return the fields of a ``Result`` that describe the sensor and blur. Adds to ``doubts``."""
    blacks = degradation.each("black", len(sensors))
    fields: dict[str, list[Any]] = {
        "noise_model": [
            moved(s.noise, mean_black(b)) for s, b in zip(sensors, blacks, strict=True)
        ],
        "gamma": [each.gamma for each in sensors],
        "clip": degradation.each("clip", len(sensors)),
        "blur": [each.blur for each in degradation.pictures] or [None] * len(sensors),
    }
    notes = degradation.notes
    is_poisson = degradation.operator.axes == 3 or any(each.dark is not None for each in sensors)
    if excess > (1 if is_poisson else _MERE_OVERSHOOT):
        notes += (
            f"Peaks of up to {excess:.3g} times the brightest value that can be stored were "
            "clipped. To keep them, give floats or --float.",
        )
        doubts += [reports.CLIPPED] * is_poisson
    merged = {name: tuple(values) if values[1:] else values[0] for name, values in fields.items()}
    return merged | {"notes": notes}
