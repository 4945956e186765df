"""Reads k-space and coil maps from ``.npy``, MATLAB, BART's ``.cfl``, ISMRMRD and fastMRI files."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from l0torch.files import matlab, text
from l0torch.files.codecs.npy import array_header
from l0torch.files.formats import format_of
from l0torch.files.page import Pixels, check_pixel_count
from l0torch.files.refusals import Unsupported, blamed_on

Layout = str | tuple[int, ...]
"""The coil axis as ``--coil-axis`` names it, or a trajectory's sample shape, which implies it."""

_MOST_COILS = 64
_LONGEST_HEADER = 65536


@dataclass(frozen=True)
class KSpace:
    """Holds k-space as ``(slices, coils, H, W)``, or with shots and points for its last axes."""

    values: Pixels
    trajectory: Pixels | None = None
    """The trajectory, ``(1 or slices, shots, points, 2)``, or None for Cartesian data."""
    size: tuple[int, int] | None = None
    """The image's height and width, if a trajectory's file states them."""
    field: tuple[float, float] = (1.0, 1.0)
    """The fractions of the image's rows and columns to show; the rest is oversampling."""


def read_recording(path: Path, variable: str | None, coil_axis: Layout) -> KSpace:
    """Read k-space, and from an ISMRMRD file also its trajectory, size and field of view."""
    from l0torch.files import hdf5, ismrmrd

    if variable is None and path.is_file() and hdf5.is_hdf5(path):
        with hdf5.opened(path) as file:
            if (group := ismrmrd.group_in(file)) is not None:
                raw = ismrmrd.read_acquisition(group)
                if raw.values.shape[2] == 1:
                    return KSpace(raw.values[:, :, 0], raw.trajectory, raw.size, (1, raw.field))
                planes = _in_space(raw.values, 4)[..., middle(raw.values.shape[4], raw.field)]
                planes = np.moveaxis(planes, 4, 1)
                return KSpace(np.ascontiguousarray(planes.reshape(-1, *planes.shape[2:])))
    return KSpace(read_kspace(path, variable, coil_axis))


def middle(length: int, fraction: float) -> slice:
    """Return the slice that keeps the central ``fraction`` of an axis."""
    count = max(1, round(fraction * length))
    return slice(length // 2 - count // 2, length // 2 - count // 2 + count)


def read_maps(path: Path, coil_axis: str) -> Pixels:
    """Read coil maps as ``(slices, coils, H, W)``, or with their sets as a further second axis."""
    if not _is_bart(path):
        if (
            format_of(path) == "NPY"
            and (held := _of_npy(path)).ndim == 5
            and held.dtype.kind == "c"
        ):
            return held
        return read_kspace(path, None, coil_axis)
    with blamed_on(path):
        values = _bart_array(path)
    sets = np.moveaxis(values.reshape(*values.shape[:5], -1, order="F"), 4, 0)
    maps = np.stack([_as_bart_slices(each) for each in sets], 1)
    return maps if len(sets) > 1 else maps[:, 0]


def read_trajectory(path: Path) -> Pixels:
    """Read a trajectory from ``.npy``, or from BART's ``(3, points, shots)`` reversed."""
    if not _is_bart(path):
        if format_of(path) != "NPY":
            raise ValueError(f"{path} is not a .npy or .cfl file; save the trajectory as one.")
        return _of_npy(path)
    with blamed_on(path):
        values = _bart_array(path).real
        if len(values) != 3 or math.prod(values.shape[3:]) > 1 or values[2].any():
            raise Unsupported("it is not one 2-D trajectory, (3, points, shots) with a third of 0.")
    return values[:2].reshape(2, *values.shape[1:3]).T.copy()


def read_kspace(path: Path, variable: str | None, coil_axis: Layout) -> Pixels:
    """Read complex k-space or coil maps as ``(slices, coils, H, W)``."""
    if _is_bart(path):
        with blamed_on(path):
            values = _bart_array(path)
        values = values.reshape(*values.shape[:4], -1, order="F")
        # A volume's readout is fully sampled, so its inverse FFT gives independent slices.
        slices = _as_bart_slices(_in_space(values, 0) if min(values.shape[:3]) > 1 else values)
        return slices.swapaxes(2, 3).copy() if isinstance(coil_axis, tuple) else slices
    if format_of(path) == "NPY":
        return as_slices(as_complex(_of_npy(path), path), coil_axis, path)
    if matlab.is_matlab(path):
        values = _chosen(
            dict(matlab.read_arrays(path, check_pixel_count)), variable, path
        ).squeeze()
        values = np.moveaxis(values, 3, 0) if values.ndim == 4 and coil_axis != "first" else values
        return as_slices(as_complex(values, path), coil_axis, path)
    values = as_complex(_of_hdf5(path, variable), path)
    # fastMRI's first axis counts slices, also for one coil.
    return as_slices(
        values, "none" if values.ndim == 3 and coil_axis == "auto" else coil_axis, path
    )


def _of_npy(path: Path) -> Pixels:
    with blamed_on(path):
        check_pixel_count(array_header(path)[0])
        return np.load(path, allow_pickle=False)


def _is_bart(path: Path) -> bool:
    return path.suffix.lower() in (".cfl", ".hdr")


def _bart_array(path: Path) -> Pixels:
    """Read BART's format, which has three axes of space and then coils, the first fastest."""
    if not path.with_suffix(".hdr").is_file():
        raise Unsupported(f"there is no {path.with_suffix('.hdr').name} beside it; copy that too.")
    with path.with_suffix(".hdr").open("rb") as file:
        lines = [line.strip() for line in text.decoded(file.read(_LONGEST_HEADER)).splitlines()]
    lines = list(filter(None, lines))
    stated = lines[lines.index("# Dimensions") + 1] if "# Dimensions" in lines else ""
    sizes = [*map(int, stated.split()), 1, 1, 1, 1]
    if not stated or min(sizes) < 1:
        raise OSError("its .hdr gives no dimensions")
    check_pixel_count(tuple(sizes))
    if path.with_suffix(".cfl").stat().st_size != 8 * math.prod(sizes):
        raise OSError(f"its .hdr describes {math.prod(sizes):,} numbers")
    return np.fromfile(path.with_suffix(".cfl"), "<c8").reshape(sizes, order="F")


def _as_bart_slices(values: Pixels) -> Pixels:
    """Arrange BART's axes (three of space, the coils, the rest) as ``(slices, coils, H, W)``."""
    space = values.shape[:3]
    values = np.moveaxis(values, space.index(1) if 1 in space else 0, 0).transpose(4, 0, 3, 1, 2)
    return np.ascontiguousarray(values.reshape(-1, *values.shape[2:]))


def _in_space(values: Pixels, axis: int) -> Pixels:
    """Undo the centred Fourier transform along one axis."""
    shifted = np.fft.ifft(np.fft.ifftshift(values, axis), axis=axis, norm="ortho")
    return np.fft.fftshift(shifted, axis).astype(np.complex64)


def _of_hdf5(path: Path, variable: str | None) -> Pixels:
    from l0torch.files import hdf5

    if not hdf5.is_hdf5(path):
        raise ValueError(f"{path} is not a .npy, MATLAB, .cfl or HDF5 file; save k-space as one.")
    with hdf5.opened(path) as file:
        name = variable or "kspace"
        if not hasattr(hdf5.member(file, name), "shape"):
            held = hdf5.listing(file)
            raise Unsupported(f"it has no array {name!r}, but {held}; name one with --variable.")
        return hdf5.loaded(file[name])


def _chosen(arrays: dict[str, Pixels], variable: str | None, path: Path) -> Pixels:
    likely = [name for name, array in arrays.items() if array.dtype.kind == "c"] or list(arrays)
    names = [variable] * (variable in arrays) if variable else likely
    if len(names) != 1:
        raise ValueError(
            f"{path} holds {', '.join(arrays) or 'no arrays'}; name one with --variable."
        )
    return arrays[names[0]]


def as_complex(values: Pixels, path: Path) -> Pixels:
    """Convert complex numbers, or pairs of real and imaginary parts, to complex64."""
    if values.dtype.names is not None and len(values.dtype.names) == 2:
        values = np.stack([values[name] for name in values.dtype.names], -1)
    if values.dtype.kind in "if" and values.ndim > 2 and values.shape[-1] == 2:
        values = values[..., 0] + 1j * values[..., 1].astype(np.result_type(values, np.float32))
    if values.dtype.kind != "c":
        raise ValueError(f"{path} holds {values.dtype}, but k-space is complex; is it an image?")
    return values.astype(np.complex64)


def as_slices(values: Pixels, coil_axis: Layout, path: Path) -> Pixels:
    """Arrange k-space or coil maps as ``(slices, coils, H, W)``. Errors name ``path``."""
    if isinstance(coil_axis, tuple):
        return _in_shots(values, coil_axis, path)
    if not 2 <= values.ndim <= 4 or 0 in values.shape:
        raise ValueError(f"{path} has the shape {values.shape}; save (coils, H, W).")
    if values.ndim == 2 or coil_axis == "none":
        return values.reshape(-1, 1, *values.shape[-2:])
    first, middle, last = values.shape[-3:]
    if coil_axis == "auto" and (first == last <= middle or min(first, last) > _MOST_COILS):
        raise ValueError(
            f"{path} has the shape {values.shape}; say where the coils are with --coil-axis."
        )
    is_last = last < first if coil_axis == "auto" else coil_axis == "last"
    values = np.moveaxis(values, -1, -3) if is_last else values
    return np.ascontiguousarray(values.reshape(-1, *values.shape[-3:]))


def _in_shots(values: Pixels, samples: tuple[int, ...], path: Path) -> Pixels:
    """Arrange data as ``(slices, coils, shots, points)``, with its coils before or after those."""
    shots = (1, *samples)[-2:]
    for each in (values, np.moveaxis(values, -1, max(-values.ndim, -1 - len(samples)))):
        before = each.shape[: -len(samples)]
        if each.shape[len(before) :] == samples and len(before) <= 2:
            return np.ascontiguousarray(each.reshape(*(1, 1, *before)[-2:], *shots))
    raise ValueError(f"{path} has the shape {values.shape}, and the trajectory {samples} samples.")
