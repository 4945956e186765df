"""Reads raw MRI data in ISMRMRD (Inati et al., 2017): HDF5 with a record for each readout."""

from dataclasses import dataclass
from typing import Any
from xml.etree import ElementTree

import h5py
import numpy as np

from l0torch.files import hdf5
from l0torch.files.page import Pixels, check_pixel_count
from l0torch.files.refusals import Unsupported

_NO_IMAGE_FLAGS = 19, 23, 24, 26, 27, 28, 29, 30, 31
"""The flags of noise, navigators, phase correction, feedback, dummy scans and coil correction."""
_REVERSED_FLAG = 22
_COUNTERS = "repetition", "set", "phase", "contrast", "slice"
"""The counters that tell images apart, from the slowest. Averages and segments do not."""


@dataclass(frozen=True)
class Acquisition:
    """The k-space of an ISMRMRD file, with what its header states."""

    values: Pixels
    """The data, ``(images, coils, partitions, lines, samples)``; one partition if non-Cartesian."""
    trajectory: Pixels | None
    """The trajectory, ``(images, shots, points, 2)``, in cycles per field of view, rows first."""
    size: tuple[int, int]
    """The rows and columns of the encoded matrix."""
    field: float
    """The fraction of the readout's field of view to keep; the rest is oversampling."""


def group_in(file: Any) -> Any:
    """Return the group that holds the readouts and their header, or None if there is none."""
    groups = (group for key in file if isinstance(group := file.get(key), h5py.Group))
    return next((group for group in groups if "xml" in group and "data" in group), None)


def read_acquisition(group: Any) -> Acquisition:
    """Put each readout of the first encoding in its place, and average those that are repeated."""
    header = ElementTree.fromstring(hdf5.loaded(group["xml"]).ravel()[0])
    encoding = header.find("{*}encoding")
    if encoding is None:
        raise OSError("its header has no encoding")
    kind = _stated(encoding, "trajectory").lower()
    if kind == "epi" or _stated(encoding, "parallelImaging/calibrationMode") == "separate":
        name = "EPI" if kind == "epi" else "calibrated by a separate scan"
        raise Unsupported(f"it is {name}, which is not read; save its k-space on a grid as .npy.")
    records = hdf5.loaded(group["data"])
    flags, space = records["head"]["flags"], records["head"]["encoding_space_ref"]
    records = records[(flags & sum(1 << (n - 1) for n in _NO_IMAGE_FLAGS) == 0) & (space == 0)]
    if not len(records):
        raise Unsupported("it holds no readouts of an image.")
    counters = np.stack([records["head"]["idx"][name] for name in _COUNTERS], 1)
    images = np.unique(counters, axis=0, return_inverse=True)[1].ravel()
    size = [int(_stated(encoding, f"encodedSpace/matrixSize/{axis}") or 1) for axis in "zyx"]
    encoded, shown = (
        float(_stated(encoding, f"{name}/fieldOfView_mm/x") or 0)
        for name in ("encodedSpace", "reconSpace")
    )
    field = shown / encoded if 0 < shown < encoded else 1.0
    plane = size[1], size[2]
    if kind == "cartesian":
        return Acquisition(_on_grid(records, images, size, encoding), None, plane, field)
    return Acquisition(*_along_shots(records, images, size), plane, 1.0)


def _stated(element: ElementTree.Element, path: str) -> str:
    return (element.findtext("/".join(f"{{*}}{name}" for name in path.split("/"))) or "").strip()


def _readout(record: Any) -> tuple[Pixels, slice]:
    """Return a record's samples as ``(coils, samples)``, and the part that is to be used."""
    head = record["head"]
    count, first = int(head["number_of_samples"]), int(head["discard_pre"])
    samples = np.asarray(record["data"], np.float32).view(np.complex64).reshape(-1, count)
    return samples, slice(first, count - int(head["discard_post"]))


def _on_grid(records: Any, images: Pixels, size: list[int], encoding: Any) -> Pixels:
    heads, places = records["head"], []
    for number, length in ((2, size[0]), (1, size[1])):
        steps = heads["idx"][f"kspace_encode_step_{number}"].astype(int)
        centre = _stated(encoding, f"encodingLimits/kspace_encoding_step_{number}/center")
        moved = steps + (length // 2 - int(centre) if centre else 0)
        places.append(moved if 0 <= moved.min() <= moved.max() < length else steps)
    size = [max(n, int(each.max()) + 1) for n, each in zip(size, places, strict=False)] + [
        max(size[2], int(heads["number_of_samples"].max()))
    ]
    shape = int(images.max()) + 1, len(_readout(records[0])[0]), *size
    check_pixel_count(shape)
    values, counts = np.zeros(shape, np.complex64), np.zeros((shape[0], 1, *size), np.float32)
    for record, image, partition, line in zip(records, images, *places, strict=True):
        (samples, used), head = _readout(record), record["head"]
        if int(head["flags"]) >> (_REVERSED_FLAG - 1) & 1:
            samples = samples[:, ::-1]
        start = size[2] // 2 - int(head["center_sample"])
        start = min(max(start, 0), size[2] - samples.shape[1])
        place = image, slice(None), partition, line, slice(start + used.start, start + used.stop)
        values[place] += samples[:, used]
        counts[place] += 1
    return values / counts.clip(min=1)


def _along_shots(records: Any, images: Pixels, size: list[int]) -> tuple[Pixels, Pixels]:
    if size[0] > 1:
        raise Unsupported("its trajectory is 3-D, and only 2-D ones are reconstructed.")
    if records["head"]["trajectory_dimensions"].min() < 2:
        raise Unsupported("it is not Cartesian, and its readouts carry no trajectory.")
    shots, paths = [], []
    for record in records:
        samples, used = _readout(record)
        shots.append(samples[:, used])
        paths.append(np.reshape(record["traj"], (samples.shape[1], -1))[used, 1::-1])
    if len({each.shape for each in shots}) > 1 or len(set(np.bincount(images))) > 1:
        raise Unsupported("its shots differ in length, or its images in their number of shots.")
    order, shape = np.argsort(images, kind="stable"), (int(images.max()) + 1, -1)
    values = np.stack(shots)[order].reshape(*shape, *shots[0].shape).swapaxes(1, 2)
    trajectory = np.stack(paths)[order].reshape(*shape, *paths[0].shape)
    # The format leaves the unit open. Most writers use cycles per pixel.
    is_per_pixel = np.abs(trajectory).max() < 0.75
    return values[:, :, None], trajectory * np.array(size[1:] if is_per_pixel else 1, np.float32)
