"""Reads raw tomography in NeXus: NXtomo, or a beamline's own layout with the same fields."""

from collections.abc import Iterator
from typing import Any

import h5py
import numpy as np

from l0torch.files import hdf5
from l0torch.files.page import Pixels
from l0torch.files.raw_scan import ANGLE_NAME, RawScan, angle_unit_in, field_of
from l0torch.files.refusals import Unsupported

_PROJECTION, _FLAT, _DARK = 0, 1, 2
"""The values of ``image_key``. Any other marks a frame to leave out."""
_DEEPEST = 6


def scan_in(file: Any) -> RawScan:
    """Read the one scan of an open file."""
    entries = [found for key in file if (found := _scan_groups(file.get(key)))]
    if not entries:
        raise Unsupported("it is NeXus, but no detector in it has a stack of frames.")
    if len(entries) > 1:
        raise Unsupported(f"it holds {len(entries)} scans; save each in a file of its own.")
    detector, entry = entries[0]
    frames = hdf5.frames_of(hdf5.member(detector, "data"))
    keys = np.zeros(len(frames), int)
    for name in ("image_key", "image_key_control"):  # The second also marks frames for alignment.
        if (stated := hdf5.member(detector, name)) is not None:
            keys = hdf5.loaded(stated).ravel()
    if len(keys) != len(frames):
        raise Unsupported(f"it has {len(frames)} frames, but an image_key for {len(keys)}.")
    data = frames[keys == _PROJECTION]
    if not len(data):
        raise Unsupported("its image_key marks no frame as a projection.")
    white, dark = (field_of(frames[keys == key], data, "image_key") for key in (_FLAT, _DARK))
    angles = _angles(entry, (len(frames), len(data)))
    if angles is None:
        return RawScan(data, white, dark)
    values = hdf5.loaded(angles).astype(float)
    values = values[keys == _PROJECTION] if len(values) == len(frames) else values
    return RawScan(data, white, dark, values, angle_unit_in(hdf5.attribute(angles, "units")))


def _scan_groups(entry: Any) -> tuple[Any, Any] | None:
    """Return an entry's detector group and the entry, preferring a group with an ``image_key``."""
    if not isinstance(entry, h5py.Group):
        return None
    groups = [group for group in _groups(entry, _DEEPEST, set()) if "data" in list(group)]
    keyed = [group for group in groups if "image_key" in group]
    stacks = [group for group in groups if getattr(group.get("data"), "ndim", 0) == 3]
    found = [group for group in keyed if group in stacks] or keyed or stacks
    return (found[0], entry) if found else None


def _angles(entry: Any, lengths: tuple[int, int]) -> Any:
    """Return the dataset that is named as an angle and varies from frame to frame, if any."""
    named = [
        ((len(dataset) not in lengths, key != "rotation_angle"), dataset)
        for group in _groups(entry, _DEEPEST, set())
        for key in group
        if ANGLE_NAME.search(key)
        and isinstance(dataset := group.get(key), h5py.Dataset)
        and dataset.ndim == 1
        and dataset.dtype.kind in "iuf"
        and (len(dataset) in lengths or key == "rotation_angle")
    ]
    ranked = (dataset for _, dataset in sorted(named, key=lambda pair: pair[0]))
    return next((dataset for dataset in ranked if _varies(hdf5.loaded(dataset))), None)


def _varies(values: Pixels) -> bool:
    return len(np.unique(values[np.isfinite(values)])) > 1


def _groups(group: Any, depth: int, seen: set[Any]) -> Iterator[Any]:
    seen.add(group.id)
    yield group
    for key in group if depth else ():
        child = group.get(key)
        if isinstance(child, h5py.Group) and child.id not in seen:
            yield from _groups(child, depth - 1, seen)
