"""Reads a CT scan from a MATLAB file: its sinogram, and the geometry in other variables."""

import math
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from l0torch.files import matlab
from l0torch.files.page import Pixels, check_pixel_count
from l0torch.files.raw_scan import ANGLE_NAME, Fan, angle_unit_in, refuse_geometry
from l0torch.files.refusals import Unsupported, blamed_on

_SOURCE = "distancesourceorigin", "distanceoriginsource", "sourceorigin", "dso", "sod"
_DETECTOR = "distanceorigindetector", "origindetector", "dod", "odd"
_SOURCE_TO_DETECTOR = "distancesourcedetector", "sourcedetector", "dsd", "sdd"
_PITCH = "pixelsizepost", "detectorwidth", "detectorspacingx", "detectorspacing", "pixelsize"
_GEOMETRY = "geometrytype", "geometry", "type", "mode"
"""The names of fields, in lower case and without underscores, as ASTRA and HelTomo have them."""


@dataclass(frozen=True)
class MatlabScan:
    """Holds the measurements of a MATLAB file, whose axes may come in any order."""

    values: Pixels
    angles: Pixels | None
    unit: str
    fan: Fan | None


def read_matlab_scan(path: Path, variable: str | None, has_geometry: bool) -> MatlabScan:
    """Read the array ``variable``, or else the only one that can be a sinogram.

    With ``has_geometry`` the caller knows the fan, and the file's is not read.
    """
    variables = dict(matlab.read_variables(path, check_pixel_count))
    arrays = {n: v.squeeze() for n, v in variables.items() if v.dtype.kind in "iuf"}
    values = _sinogram(arrays, variable, path)
    named = [
        name for name, each in arrays.items() if ANGLE_NAME.search(_last(name)) and each.ndim == 1
    ]
    named.sort(key=lambda name: len(arrays[name]) not in values.shape)
    fields = {
        re.sub("[^a-z]", "", _last(n).lower()): v for n, v in variables.items() if v.size == 1
    }
    with blamed_on(path):
        fan = None if has_geometry else _fan(fields, is_one_slice=values.ndim == 2)
    if not named:
        return MatlabScan(values, None, "auto", fan)
    unit = angle_unit_in(f"{_last(named[0])} {fields.get('angleunit', '')}")
    return MatlabScan(values, arrays[named[0]].astype(float), unit, fan)


def _last(name: str) -> str:
    return name.rpartition(".")[2]


def _sinogram(arrays: dict[str, Pixels], variable: str | None, path: Path) -> Pixels:
    names = [name for name, each in arrays.items() if each.ndim in (2, 3)]
    if variable is not None:
        likely = [name for name in names if variable in (name, _last(name))]
    else:
        likely = [name for name in names if "sino" in _last(name).lower()] or names
    if len(likely) != 1:
        held = ", ".join(names[:12]) or "no real array of two or three axes"
        raise ValueError(f"{path} holds {held}; name the sinogram with --variable.")
    return arrays[likely[0]]


def _fan(fields: dict[str, Pixels], is_one_slice: bool) -> Fan | None:
    def number(names: tuple[str, ...]) -> float | None:
        found = [fields[n] for n in names if n in fields and fields[n].dtype.kind in "iuf"]
        return float(found[0].item()) if found else None

    words = [fields[n].item() for n in _GEOMETRY if n in fields and fields[n].dtype.kind == "U"]
    for word in words:
        # One slice of a cone-beam scanner is its middle row.
        refuse_geometry(word.lower().replace("cone", "") if is_one_slice else word)
    stated, source = " ".join(words).lower(), number(_SOURCE)
    if "parallel" in stated or (source is None and not re.search("fan|cone", stated)):
        return None
    if not is_one_slice and "fan" not in stated:
        refuse_geometry("cone beam")
    detector, whole, pitch = (number(n) for n in (_DETECTOR, _SOURCE_TO_DETECTOR, _PITCH))
    if detector is None and whole is not None and source is not None:
        detector = whole - source
    lengths = {"source's distance": source, "detector's distance": detector, "pitch": pitch}
    lacking = [name for name, each in lengths.items() if each is None or not 0 <= each < math.inf]
    if lacking or not source or not pitch or detector is None:
        raise Unsupported(
            f"it is a fan beam, but states no usable {' or '.join(lacking) or 'lengths'}; give "
            "them with --fan."
        )
    return Fan.of(source, detector, pitch)


def as_pages(values: Pixels, views: int | None) -> list[Pixels]:
    """Split a stack into sinograms, as ``(detectors, views)`` if an axis has ``views`` entries.

    The detector axis is the one along which all views have the same sum, or else the longer one.
    """
    if values.ndim == 2:
        return [values]
    if views not in values.shape:
        return list(np.moveaxis(values, 2, 0))
    stack = np.moveaxis(values, values.shape.index(views), 2)
    along_first, along_second = (stack.sum(axis, np.float64).std(1).mean() for axis in (0, 1))
    is_clear = max(along_first, along_second) > 3 * min(along_first, along_second)
    is_first = along_first < along_second if is_clear else len(stack) > stack.shape[1]
    return list(stack.swapaxes(0, 1) if is_first else stack)
