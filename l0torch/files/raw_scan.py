"""Holds a CT scan as its file states it, before anything is detected or corrected."""

import re
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from l0torch.files.page import Pixels
from l0torch.files.refusals import Unsupported

ANGLE_NAME = re.compile(r"angle|theta|rot(?![a-z])|rotation|degrees|radians", re.IGNORECASE)
_LACKING = "cone", "helical", "spiral", "laminograph", "curved", "equiangular"


class Fan(NamedTuple):
    """A fan beam's distances from the axis, in pixels of a slice."""

    source: float
    detector: float

    @classmethod
    def of(cls, source: float, detector: float, pitch: float | None = None) -> "Fan":
        """Convert distances in the unit of the detector's ``pitch`` to pixels of a slice.

        A pixel is the pitch as projected onto the axis. Without a pitch, nothing is converted.
        """
        pixel = 1 if pitch is None else pitch * source / (source + detector)
        return cls(source / pixel, detector / pixel)


@dataclass(frozen=True)
class RawScan:
    """The projections of a scan, with whatever the file says about them."""

    data: Pixels
    """The projections, ``(views, rows, detectors)``."""
    white: Pixels | None = None
    dark: Pixels | None = None
    """The dark field. It and the flat field ``white`` are medians, ``(rows, detectors)``."""
    angles: Pixels | None = None
    unit: str = "auto"
    """The angles' unit: ``"degrees"`` or ``"radians"`` if the file states it, else ``"auto"``."""
    fan: Fan | None = None


def field_of(frames: Pixels, data: Pixels, name: str) -> Pixels | None:
    """Return the median of some flat or dark frames, or None if there are none."""
    if not len(frames):
        return None
    if frames.shape[1:] != data.shape[1:]:
        raise Unsupported(f"{name} has frames of {frames.shape[1:]}, and data of {data.shape[1:]}.")
    return np.median(frames.astype(np.float32), 0)


def angle_unit_in(text: str) -> str:
    """Return the unit that a name or an attribute states, as in ``anglesRad``, or else "auto"."""
    words = re.findall(r"[A-Z]?[a-z]+|[A-Z]+|°", text)
    units = {word.lower() for word in words}
    if units & {"rad", "rads", "radian", "radians"}:
        return "radians"
    return "degrees" if units & {"deg", "degs", "degree", "degrees", "°"} else "auto"


def refuse_geometry(stated: str) -> None:
    """Refuse a geometry, such as a cone beam, for which there is no operator."""
    if any(word in stated.lower() for word in _LACKING):
        raise Unsupported(
            f"its geometry is {stated[:40]!r}, and only parallel beams and flat fan beams are "
            "reconstructed. The middle row of a circular cone-beam scan is a fan beam; save that."
        )
