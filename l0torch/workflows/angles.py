"""Determines the angle of each view of a CT scan, from the options, the file or the data."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from l0torch.estimate.ct import sinogram as recognise
from l0torch.files.page import Pixels
from l0torch.files.tables import read_table
from l0torch.operators.radon import Radon
from l0torch.reporting import warn
from l0torch.workflows.names import numbers
from l0torch.workflows.options import Options
from l0torch.workflows.spelling import about


@dataclass(frozen=True)
class Angles:
    """Holds what the option ``angles`` says: a span, each angle, or only how many there are."""

    span: list[float] | None = None
    listed: Pixels | None = None
    count: float | None = None
    unit: str = "auto"
    argument: str = "angles"
    """The argument that the angles came from, which errors name."""

    @classmethod
    def of(cls, options: Options) -> "Angles":
        """Parse the option ``angles``, and read the file if it names one."""
        value, unit = options.angles, options.angle_unit
        if isinstance(value, Radon):
            degrees = value.angles.double().cpu().numpy()
            argument = "method" if options.degradation is None else "degradation"
            return cls(None, degrees, len(degrees), "degrees", argument)
        if value is None or isinstance(value, int):
            return cls(count=value, unit=unit)
        if isinstance(value, np.ndarray):
            return cls(listed=value, count=len(value), unit=unit)
        span, listed = (numbers(value, mark) if isinstance(value, str) else [] for mark in ":,")
        if len(span) == 2 and np.isfinite(span).all():
            return cls(span, unit=unit)
        if not listed or not np.isfinite(listed).all():
            if not Path(value).is_file():
                raise ValueError(f"--angles {value} is neither a file nor like 0:180 or 0,45,90.")
            with about("angles"):
                listed = read_table(Path(value)).flatten().tolist()
        return cls(None, np.array(listed), len(listed) if listed[1:] else listed[0], unit)

    def in_degrees(
        self, mean: Pixels, recorded: Pixels | None, notes: list[str], stated: str, is_fan: bool
    ) -> Pixels:
        """Return each view's angle: as given, or else as recorded, or else evenly spread.

        ``stated`` is the unit that the file gives for the ``recorded`` ones.
        """
        views, unit = mean.shape[1], self.unit
        with about(self.argument):
            angles = self._for_views(views, recorded)
            if self.argument == "degradation" and not _agree(angles, recorded):
                warn(
                    "The scan records other angles than those of the degradation, which were used."
                )
        if angles is None:
            angles = np.arange(views) * 360 / views if is_fan else recognise.even_angles(mean)
            notes.append(f"The {views} views were taken to be from 0° to {angles[-1]:.5g}°.")
            return angles
        if unit == "auto" and angles is recorded:
            unit = stated
        if unit == "auto" and recognise.are_radians(angles):
            unit = "radians"
            notes.append("The angles are in radians.")
        return np.degrees(angles) if unit == "radians" else angles

    def _for_views(self, views: int, recorded: Pixels | None) -> Pixels | None:
        if self.span is not None:
            return np.linspace(self.span[0], self.span[1], views, endpoint=False)
        if self.listed is not None and len(self.listed) == views:
            return self.listed
        count = self.count if self.count is not None or recorded is None else len(recorded)
        if count not in (None, views):
            raise ValueError(f"There are {count:g} angles, but {views} views.")
        return recorded


def _agree(degrees: Any, recorded: Pixels | None) -> bool:
    """Return True unless a file records other angles than these, in either unit."""
    if recorded is None or len(recorded) != len(degrees):
        return True
    return any(np.allclose(degrees, each, atol=0.01) for each in (recorded, np.degrees(recorded)))
