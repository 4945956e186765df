"""Defines ``read_scan``, ``reconstruct_ct`` and ``reconstruct_mri``."""

from collections.abc import Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from l0torch.constants import MOST_CHANNELS
from l0torch.files.page import Pixels
from l0torch.sensor.degradation import Degradation
from l0torch.sensor.description import Bounds
from l0torch.solvers.base import Restorer
from l0torch.workflows import checks, figures
from l0torch.workflows.ct import CTTask
from l0torch.workflows.files import write_extras
from l0torch.workflows.jobs import check_extras, extra_files
from l0torch.workflows.mri import MRITask
from l0torch.workflows.output import Output, WorkflowResult
from l0torch.workflows.scans import Scan, ScanReader
from l0torch.workflows.solving import Solving
from l0torch.workflows.spelling import about, python_errors

File = str | PathLike[str]
Angles = int | File | Tensor | ArrayLike
AngleUnit = Literal["auto", "degrees", "radians"]
Views = Literal["auto", "columns", "rows", "pages"]
Data = Literal["auto", "counts", "integrals"]


def read_scan(
    path: File,
    *,
    angles: Angles | None = None,
    angle_unit: AngleUnit = "auto",
    views: Views = "auto",
    data: Data = "auto",
    fan: Sequence[float] | None = None,
    variable: str | None = None,
) -> Scan:
    """Read a CT scan as line integrals, to look at or to pass to ``reconstruct_ct``.

    Args:
        path: NeXus, Data Exchange, MATLAB, a folder of projections, or an image or ``.npy`` file.
        angles: A count of views, each view's angle, text such as ``"0:360"``, or a file that
            lists them. By default they are the scan's own, or evenly spread.
        angle_unit: ``"degrees"`` or ``"radians"``; by default it is recognised.
        views: Whether the views are the ``"columns"``, ``"rows"`` or ``"pages"`` of an image file.
        data: Whether it holds ``"counts"`` of transmitted light or line ``"integrals"``.
        fan: A fan beam's distances from the axis, ``(source, detector)`` in pixels, or ``(source,
            detector, pitch)`` in any one unit. By default it is the file's, or a parallel beam.
        variable: Which array of a MATLAB file.

    Returns:
        A frozen dataclass with the NumPy arrays ``sinograms``, ``(slices, detectors, views)``, and
        ``angles``, in degrees; the estimated ``centre``; any ``fan``; and ``notes`` on what was
        recognised.

    Example:
        >>> import numpy as np
        >>> from l0torch import Radon, read_scan, shepp_logan
        >>> np.save("scan.npy", Radon(32, 20)(shepp_logan(32)).T)
        >>> scan = read_scan("scan.npy", angles=20)
        >>> scan.sinograms.shape, scan.notes[0]
        ((1, 46, 20), 'The views are the rows.')
    """
    keywords = {"angles": angles, "angle_unit": angle_unit, "views": views, "data": data}
    keywords |= {"fan": fan, "variable": variable}
    with python_errors():
        reader = ScanReader(checks.checked_options("ct", keywords))
        with about("path"):
            scan, *others = reader.read(checks.path("path", path))
            if others:
                raise ValueError("The pages differ in size; give the path to reconstruct_ct.")
    return replace(scan, sinograms=np.stack(scan.sinograms))


def reconstruct_ct(
    scan_or_path: Scan | File | Tensor | ArrayLike,
    *,
    angles: Angles | None = None,
    angle_unit: AngleUnit = "auto",
    views: Views = "auto",
    data: Data = "auto",
    fan: Sequence[float] | None = None,
    variable: str | None = None,
    centre: float | None = None,
    size: int | None = None,
    keep_stripes: bool = False,
    method: str | Restorer = "epiht",
    weights: File | None = None,
    strength: float | Literal["auto"] | None = None,
    degradation: File | Degradation | None = None,
    save_degradation: File | None = None,
    overwrite: bool = False,
    noise: float | None = None,
    bounds: Bounds | Literal["auto"] | None = "auto",
    device: str | torch.device | None = None,
    tile: int | None = None,
    progress: bool = False,
) -> WorkflowResult:
    """Reconstruct the slices of a CT scan, as ``l0torch ct`` does.

    Args:
        scan_or_path: A path, what ``read_scan`` returned, or an array of one sinogram or a stack
            of them, which is read as a ``.npy`` file would be.
        angles: A count of views, each view's angle, text such as ``"0:360"``, or a file that
            lists them. By default they are the scan's own, or evenly spread.
        angle_unit: ``"degrees"`` or ``"radians"``; by default it is recognised.
        views: Whether the views are the ``"columns"``, ``"rows"`` or ``"pages"``.
        data: Whether it holds ``"counts"`` of transmitted light or line ``"integrals"``.
        fan: A fan beam's distances from the axis, ``(source, detector)`` in pixels, or ``(source,
            detector, pitch)`` in any one unit. By default it is the file's, or a parallel beam.
        variable: Which array of a MATLAB file.
        centre: The detector of the axis of rotation, from 0; by default it is estimated.
        size: The side of a slice; by default enough to hold the object.
        keep_stripes: Do not remove the detectors' own offsets, which make rings.
        method: A name such as ``"fista"``, or a ready solver, as for ``restore_file``.
        weights: A trained network's file, or ``"pretrained"`` for the shipped one.
        strength: Above 1 is smoother, and below 1 keeps more detail. By default a named solver
            chooses it, once for all slices, by measurements that it holds out.
        degradation: A ``Degradation`` or its file, which gives the operator and the noise.
        save_degradation: A ``.safetensors`` file or a folder in which to keep those.
        overwrite: Replace that file if it exists.
        noise: The standard deviation of the line integrals. None estimates it.
        bounds: ``(low, high)`` for the attenuation, either of them None; or None for no bounds.
        device: Where to solve; by default where the tensor is, or on the CPU.
        tile: As for a solver.
        progress: Show progress bars.

    Returns:
        A ``Result`` whose ``image`` is the attenuation per pixel, ``(size, size)`` or ``(slices,
        size, size)``. It is a NumPy array if one was given, and otherwise a tensor. ``notes``,
        ``figures`` and ``parts`` are as for ``restore_file``.

    Example:
        >>> from l0torch import Radon, reconstruct_ct, shepp_logan
        >>> sinogram = Radon(32, 30)(shepp_logan(32))
        >>> result = reconstruct_ct(sinogram, angles="0:180", size=32)
        >>> result.image.shape
        torch.Size([32, 32])
    """
    keywords = dict(locals())
    source = keywords.pop("scan_or_path")
    with python_errors():
        solving, extras = _prepared("ct", keywords, source)
        task = CTTask(solving)
        with about("scan_or_path"):
            scans = _scans(source, task.reader)
        return _result(task.reconstruct(scans), solving, extras, source)


def reconstruct_mri(
    kspace_or_path: File | Tensor | ArrayLike,
    *,
    coils: File | Tensor | ArrayLike | None = None,
    coil_axis: Literal["auto", "first", "last", "none"] = "auto",
    variable: str | None = None,
    magnitude: bool = False,
    sets: Literal["auto", 1, 2] = "auto",
    trajectory: File | Tensor | ArrayLike | None = None,
    size: int | None = None,
    method: str | Restorer = "epiht",
    weights: File | None = None,
    strength: float | Literal["auto"] | None = None,
    degradation: File | Degradation | None = None,
    save_degradation: File | None = None,
    overwrite: bool = False,
    noise: float | None = None,
    device: str | torch.device | None = None,
    tile: int | None = None,
    progress: bool = False,
) -> WorkflowResult:
    """Reconstruct images from k-space, as ``l0torch mri`` does.

    On a Cartesian grid, samples that are 0 count as not measured, and a zero frequency that is
    not in the middle is recognised.

    Args:
        kspace_or_path: A ``.npy``, MATLAB, ``.cfl``, ISMRMRD or HDF5 file, or a complex array:
            ``(H, W)``, ``(coils, H, W)`` or ``(slices, coils, H, W)``.
        coils: Their maps, as a file or an array laid out like the data; by default estimated.
        coil_axis: Whether the coils come ``"first"`` or ``"last"``, or there are ``"none"``.
        variable: Which array of a MATLAB or HDF5 file.
        magnitude: Return the magnitude instead of the complex image.
        sets: How many sets of maps to estimate; by default two if the object folds over.
        trajectory: That of k-space which is not Cartesian, as for ``NonCartesianMRI``, or its file.
        size: The image's side for a trajectory; by default twice its furthest frequency.
        method: A name such as ``"fista"``, or a ready solver, as for ``restore_file``.
        weights: A trained network's file, or ``"pretrained"`` for the shipped one.
        strength: Above 1 is smoother, and below 1 keeps more detail. By default a named solver
            chooses it, once for all slices, by measurements that it holds out.
        degradation: A ``Degradation`` or its file, which gives the operator and the noise.
        save_degradation: A ``.safetensors`` file or a folder in which to keep those.
        overwrite: Replace that file if it exists.
        noise: Its standard deviation in k-space. None estimates it.
        device: Where to solve; by default where the tensor is, or on the CPU.
        tile: As for a solver.
        progress: Show progress bars.

    Returns:
        A ``Result`` whose ``image`` is ``(H, W)`` or ``(slices, H, W)``. It is a NumPy array if
        one was given, and otherwise a tensor. ``notes``, ``figures`` and ``parts`` are as for
        ``restore_file``.

    Example:
        >>> import torch
        >>> from l0torch import MRI, reconstruct_mri, shepp_logan
        >>> lines = (torch.arange(32) % 2 == 0) | ((torch.arange(32) - 16).abs() < 6)
        >>> result = reconstruct_mri(MRI(lines)(shepp_logan(32)))
        >>> result.image.shape, result.image.dtype
        (torch.Size([32, 32]), torch.complex64)
    """
    keywords, name = dict(locals()), "kspace_or_path"
    source = keywords.pop(name)
    with python_errors():
        solving, extras = _prepared("mri", keywords, source)
        task = MRITask(solving)
        if isinstance(source, str | PathLike):
            slices = task.read(checks.path(name, source), name)
        elif variable is not None:
            raise ValueError(f"variable picks an array of a file, and {name} is no file.")
        else:
            slices = task.read(checks.array(name, source, "a path or a complex array"), name)
        return _result(task.reconstruct(slices), solving, extras, source)


def slices_of(output: Output) -> Tensor | list[Tensor]:
    """Return a scan's slices in its own units, stacked if there are several of one size."""
    slices = [page.pixels * np.float32(unit) for page, unit in output.pages_with_units()]
    return stacked_if_alike([torch.from_numpy(each) for each in slices])


def stacked_if_alike(images: list[Tensor]) -> Tensor | list[Tensor]:
    """Return the only image, a stack of several of one shape, or else the list."""
    if len({image.shape for image in images}) > 1:
        return images
    return torch.stack(images) if images[1:] else images[0]


def _prepared(
    task: str, keywords: dict[str, Any], source: object
) -> tuple[Solving, dict[str, Path]]:
    """Check the keywords, and return the solver that they ask for and the files to write."""
    place, overwrite = keywords.pop("save_degradation"), keywords.pop("overwrite")
    if isinstance(source, Tensor) and keywords["device"] is None:
        keywords["device"] = source.device
    options = checks.checked_options(task, keywords)
    read = [Path(source)] if isinstance(source, str | PathLike) else []
    places = {} if place is None else {"save_degradation": checks.path("save_degradation", place)}
    extras = extra_files(places, Path(read[0].name if read else "scan"))
    for path in extras.values():
        if path.resolve() in {each.resolve() for each in read + options.files_read()}:
            raise ValueError(f"save_degradation is {path}, one of the inputs; choose another file.")
    check_extras(extras, checks.switch("overwrite", overwrite))
    solving = Solving(options)
    solving.will_save = bool(extras)
    return solving, extras


def _result(
    output: Output, solving: Solving, extras: dict[str, Path], source: object
) -> WorkflowResult:
    record = figures.of_output(solving.options, output)
    write_extras(extras, output, "", record)
    image: Any = slices_of(output)
    if isinstance(source, Tensor | np.ndarray):
        image = image.to(source.device) if isinstance(source, Tensor) else image.numpy()
    return output.result(image, record)


def _scans(source: object, reader: ScanReader) -> list[Scan]:
    name, wanted = "scan_or_path", "a path, a scan, or an array of one sinogram or a stack of them"
    if isinstance(source, str | PathLike):
        return reader.read(checks.path(name, source))
    if isinstance(source, Scan):
        return [reader.revised(source)]
    if reader.options.variable is not None:
        raise ValueError(f"variable picks an array of a file, and {name} is no file.")
    if isinstance(source, Tensor) and source.ndim == 4 and source.shape[1] == 1:
        source = source[:, 0]  # A batch of grey sinograms.
    values: Pixels = checks.real_array(name, source, wanted, 2, 3)
    has_channels = isinstance(source, np.ndarray) and values.shape[-1] <= MOST_CHANNELS
    return [reader.of_pages([values] if values.ndim == 2 or has_channels else list(values))]
