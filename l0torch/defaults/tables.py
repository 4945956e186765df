"""The fitted tables behind the defaults. ``scripts/fitting/tables.py`` writes ``tables.json``.

Each kind of operator has its own defaults. Each of their phases has a table that maps a problem's
features to hyperparameters, which ``conditions.py`` evaluates.
"""

from __future__ import annotations

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torch import Tensor

from l0torch.frames.undecimated import DCTFrame, Framelet, UndecimatedFrame
from l0torch.models.shrinkage import Rule
from l0torch.operators.base import LinearOperator

DEFAULTS_FILE = Path(__file__).with_name("tables.json")

Table = list[list[float]] | Tensor
"""A row for each setting and a column for each feature; a tensor while it is being fitted."""


@dataclass(frozen=True)
class Phase:
    """A run of steps with one frame and one thresholding rule."""

    frame: UndecimatedFrame
    rule: Rule
    steps: int
    table: Table

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> Phase:
        return cls(
            frame_from_json(fields["frame"]), fields["rule"], fields["steps"], fields["table"]
        )

    def to_json(self) -> dict[str, Any]:
        return {
            "frame": frame_to_json(self.frame),
            "rule": self.rule,
            "steps": self.steps,
            "table": _rounded(self.table),
        }


@dataclass(frozen=True)
class Averaging:
    """A pass of non-local means over a square that reaches so many pixels each way."""

    reach: int
    table: Table


@dataclass(frozen=True)
class Defaults:
    """The default tables for one kind of operator."""

    least_noise: float
    """The least noise assumed, against the contrast. Even exact data needs the prior."""
    warm_start: tuple[Phase, ...]
    hard: Phase
    """The table for ℓ0 models."""
    soft: Phase
    """The table for ℓ1 models."""
    retreat: float = 0.0
    """How far the start goes back to its first, convex phase where the last misfits the data."""
    averaging: tuple[Averaging, ...] = ()
    """The passes of non-local means that end the warm start in denoising."""
    anchor: float = 0.0
    """The warm start's weight in the ℓ0 model's data term."""
    completes: bool = False
    """Whether the warm start begins from the likeliest data beyond an open border."""
    probed: Defaults | None = None
    """The tables that take the place of these if the operator's gains can be found by probing."""
    tolerance: float = 0.08
    """The change in a step, against the noise, at which the ℓ0 model's iterations stop."""
    misfit: tuple[float, ...] = (0.9, 1.25)
    """The residuals, against the noise, at which the ``retreat`` begins and is complete."""

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> Defaults:
        optional = "retreat", "anchor", "completes", "tolerance"
        return cls(
            fields["least_noise"],
            tuple(map(Phase.from_json, fields["warm_start"])),
            Phase.from_json(fields["hard"]),
            Phase.from_json(fields["soft"]),
            averaging=tuple(Averaging(**each) for each in fields.get("averaging", ())),
            probed=cls.from_json(fields["probed"]) if "probed" in fields else None,
            misfit=tuple(fields.get("misfit", cls.misfit)),
            **{name: fields[name] for name in optional if name in fields},
        )

    def to_json(self) -> dict[str, Any]:
        return {
            "least_noise": self.least_noise,
            "warm_start": [phase.to_json() for phase in self.warm_start],
            "hard": self.hard.to_json(),
            "soft": self.soft.to_json(),
            "retreat": self.retreat,
            **({"misfit": list(self.misfit)} if self.retreat else {}),
            "averaging": [{"reach": a.reach, "table": _rounded(a.table)} for a in self.averaging],
            "anchor": self.anchor,
            "completes": self.completes,
            "tolerance": self.tolerance,
        } | ({} if self.probed is None else {"probed": self.probed.to_json()})

    def probes(self, operator: LinearOperator) -> bool:
        """Return True if ``probed`` applies, which it does to a 2-D image under a frame."""
        return self.probed is not None and operator.signal_axes is None and operator.axes == 2


def defaults_among(tables: dict[str, Defaults], kind: str, is_white: bool) -> Defaults:
    """Return a kind's defaults. Some kinds have a second set, for noise that is not white."""
    return tables[kind] if is_white else tables.get(f"{kind}, camera", tables[kind])


def _rounded(table: Table) -> list[list[float]]:
    rows = table.tolist() if isinstance(table, Tensor) else table
    return [[round(value, 3) for value in row] for row in rows]


def frame_from_json(fields: list[Any]) -> UndecimatedFrame:
    kind, levels = fields
    return Framelet(kind, levels) if isinstance(kind, str) else DCTFrame(kind, levels)


def frame_to_json(frame: UndecimatedFrame) -> list[Any]:
    return [frame.kind if isinstance(frame, Framelet) else len(frame.filters), frame.levels]


DEFAULTS = {
    kind: Defaults.from_json(fields)
    for kind, fields in json.loads(DEFAULTS_FILE.read_text(encoding="utf-8")).items()
}
