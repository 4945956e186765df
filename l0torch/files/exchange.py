"""Reads raw tomography in the Data Exchange layout of HDF5 (De Carlo et al., 2014)."""

from pathlib import Path
from typing import Any

from l0torch.files import hdf5, nexus
from l0torch.files.page import Pixels
from l0torch.files.raw_scan import RawScan, angle_unit_in, field_of
from l0torch.files.refusals import Unsupported

_ORDER = "theta", "y", "x"


def read_scan(path: Path) -> RawScan:
    """Read the scan in an HDF5 file, which follows Data Exchange or else NeXus."""
    with hdf5.opened(path) as file:
        if hdf5.member(file, "exchange/data") is None:
            if hdf5.is_nexus(file):
                return nexus.scan_in(file)
            held = hdf5.listing(file)
            raise Unsupported(
                f"it is no NeXus, and has no /exchange/data, as Data Exchange has; it holds {held}."
            )
        group = file["exchange"]
        data = _frames(group["data"])
        white, dark = (_field(group, name, data) for name in ("data_white", "data_dark"))
        if (theta := hdf5.member(group, "theta")) is None:
            return RawScan(data, white, dark)
        unit = angle_unit_in(hdf5.attribute(theta, "units"))
        return RawScan(data, white, dark, hdf5.loaded(theta).astype(float).ravel(), unit)


def _frames(dataset: Any) -> Pixels:
    values, stated = hdf5.frames_of(dataset), hdf5.attribute(dataset, "axes")
    names = [name.partition("_")[0] for name in stated.split(":")]  # As in theta_white.
    if dataset.ndim == 3 and sorted(names) == sorted(_ORDER):
        return values.transpose([names.index(name) for name in _ORDER])
    return values


def _field(group: Any, name: str, data: Pixels) -> Pixels | None:
    if hdf5.member(group, name) is None or not group[name].size:
        return None
    is_one_frame = group[name].shape == data.shape[1:]
    frames = hdf5.loaded(group[name])[None] if is_one_frame else _frames(group[name])
    return field_of(frames, data, name)
