"""Reads a CT scan as line integrals, and recognises how it is stored."""

import statistics
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import torch

from l0torch.arrays import require_finite
from l0torch.estimate.ct import sinogram as recognise
from l0torch.estimate.ct.projections import LEAST_VIEWS, are_projections
from l0torch.files.formats import format_of, read_pages
from l0torch.files.matlab import is_matlab
from l0torch.files.matlab_scan import MatlabScan, as_pages, read_matlab_scan
from l0torch.files.page import Pixels, white_of
from l0torch.files.projections import ProjectionFolder, frames_in
from l0torch.files.raw_scan import Fan, RawScan
from l0torch.operators.fan_beam import FanBeam
from l0torch.reporting import warn
from l0torch.workflows.angles import Angles
from l0torch.workflows.checks import array
from l0torch.workflows.options import Options

T = TypeVar("T")

_FRAMES_TO_RECOGNISE, _MOST_NAMED = 8, 20
_ABOUT_ANGLES = "The angles are in radians.", "views were taken to be from"
"""Phrases that mark the notes which no longer hold once other angles are given."""


@dataclass(frozen=True, eq=False)
class Scan:
    """The sinograms of one geometry."""

    sinograms: Any = field(repr=False)
    """Line integrals, as ``(slices, detectors, views)`` with any channels after."""
    angles: Pixels = field(repr=False)
    """The angle of each view, in degrees."""
    notes: tuple[str, ...] = ()
    """What was recognised or corrected, in plain words."""
    white: float = 1.0
    """The value that stands for 1: the largest of an integer type, and otherwise 1."""
    is_raw: bool = False
    """Whether it is a scanner's own file, whose slices are as wide as its detector."""
    fan: Fan | None = None
    """A fan beam's ``source`` and ``detector`` as for ``FanBeam``, or None for a parallel beam."""

    @cached_property
    def centre(self) -> float:
        """The estimated detector of the axis of rotation, counted from 0."""
        return recognise.likely_centre(mean_of(self.sinograms), self.angles)


class ScanReader:
    """Converts files and arrays to ``Scan`` objects, as the options describe them."""

    def __init__(self, options: Options) -> None:
        self.options, self.angles = options, Angles.of(options)
        self.fan = None if options.fan is None else Fan.of(*options.fan)
        if isinstance(options.angles, FanBeam):
            self.fan = Fan(options.angles.source, options.angles.detector)

    def read(self, path: Path) -> list[Scan]:
        """Return the scan in a file or a folder, or one for each page if they differ in size."""
        name = None if path.is_dir() else format_of(path)
        if name is None and not path.is_dir() and is_matlab(path):
            return [self._of_matlab(path)]
        if self.options.variable is not None:
            raise ValueError(f"--variable picks an array of a MATLAB file, and {path} is none.")
        if path.is_dir():
            return [self._of_folder(ProjectionFolder.of(path))]
        if name is None and _is_hdf5(path):
            from l0torch.files.exchange import read_scan

            return [self._of_raw(read_scan(path), [])]
        if name == "DICOM":
            raise ValueError(
                f"{path} is DICOM, which holds slices that are already reconstructed; denoise it."
            )
        arrays = [page.pixels for page in read_pages(path)]
        groups = [arrays] if len({a.shape for a in arrays}) == 1 else [[a] for a in arrays]
        return [self.of_pages(group) for group in groups]

    def of_pages(self, arrays: list[Pixels], stated: MatlabScan | None = None) -> Scan:
        """Return the scan in pages of one size, with the geometry that is ``stated``."""
        views, notes = self.options.views, []
        if views == "auto":
            recorded = None if stated is None or stated.angles is None else len(stated.angles)
            views = self._where_views_are(arrays, self.angles.count or recorded)
        if views != "columns":
            notes.append(f"The views are the {views}.")
            stack = np.stack(arrays)
            arrays = list(np.moveaxis(stack, 0, 2) if views == "pages" else stack.swapaxes(1, 2))
        return self._scan(self._line_integrals(arrays, notes), notes, stated)

    def revised(self, scan: Scan) -> Scan:
        """Check a scan that the caller read and may have edited, and give it any new angles."""
        options = self.options
        for name in ("views", "data", "variable", *["angle_unit"] * (options.angles is None)):
            if options.is_set(name):
                raise ValueError(f"{name} says how to read a file; give it to read_scan instead.")
        sinograms = array("sinograms", scan.sinograms, "an array")
        if sinograms.ndim not in (3, 4) or sinograms.dtype.kind == "c":
            raise ValueError(
                f"Its sinograms must be real (slices, detectors, views), not {sinograms.shape}."
            )
        own = array("angles", scan.angles, "a list").astype(np.float64).ravel()
        angles, notes = self.angles, list(scan.notes)
        if angles.span is None and angles.listed is None:
            angles = replace(angles, unit="degrees")
        else:
            notes = [note for note in notes if not any(text in note for text in _ABOUT_ANGLES)]
        degrees = angles.in_degrees(mean_of(list(sinograms)), own, notes, "auto", False)
        fan = self.fan or scan.fan
        return replace(scan, sinograms=sinograms, angles=degrees, notes=tuple(notes), fan=fan)

    def _of_matlab(self, path: Path) -> Scan:
        stated = read_matlab_scan(path, self.options.variable, self.fan is not None)
        count = self.angles.count if stated.angles is None else len(stated.angles)
        known = None if count is None or self.options.views != "auto" else int(count)
        return self.of_pages(as_pages(stated.values, known), stated)

    def _of_folder(self, folder: ProjectionFolder) -> Scan:
        if self.options.views not in ("auto", "pages"):
            raise ValueError(f"{folder.path} is a folder, whose views can only be its pages.")
        if folder.others:
            names = ", ".join(str(each) for each in folder.others[:_MOST_NAMED])
            more = len(folder.others) - _MOST_NAMED
            warn(f"Passed over {names}{f' and {more} more' * (more > 0)}: no part of the scan.")
        raw = folder.read()
        if not is_one_scan(folder.path, self.options):
            raise ValueError(
                f"{folder.path} has no flat field, and its files do not look like views of one "
                "object; if they are, give pages as --views."
            )
        gap = folder.before_gap()
        if gap is not None and raw.angles is None and self.angles.listed is None:
            raise ValueError(
                f"The files' numbers skip after {gap}, so views are missing; list each view's "
                "angle with --angles."
            )
        counts = f"{len(folder.flats)} of flat fields and {len(folder.darks)} of dark fields"
        return self._of_raw(raw, [f"The folder holds {len(raw.data)} projections, {counts}."])

    def _of_raw(self, raw: RawScan, notes: list[str]) -> Scan:
        rows = list(raw.data.transpose(1, 2, 0))
        dark = np.zeros(raw.data.shape[1:], np.float32) if raw.dark is None else raw.dark
        if raw.white is None or self.options.data == "integrals":
            rows = [row - level[:, None] for row, level in zip(rows, dark, strict=True)]
            return self._scan(self._line_integrals(rows, notes), notes, raw)
        beam = np.where(raw.white > dark, raw.white - dark, np.nan)
        if np.isnan(beam).mean() > 0.5:
            raise ValueError("The flat field is no brighter than the dark one; check the scan.")
        sinograms = [
            recognise.attenuation((row - level[:, None]) / light[:, None]).astype(np.float32)
            for row, level, light in zip(rows, dark, beam, strict=True)
        ]
        notes.append(
            f"The counts were divided by the flat field{', less the dark' if dark.any() else ''}."
        )
        return self._scan(sinograms, notes, raw)

    def _scan(
        self, sinograms: list[Pixels], notes: list[str], stated: RawScan | MatlabScan | None
    ) -> Scan:
        recorded, unit, fan = (
            (None, "auto", None) if stated is None else (stated.angles, stated.unit, stated.fan)
        )
        if fan is not None and self.fan is None:
            notes.append(f"The beam is a fan, from {fan.source:.5g} pixels before the axis.")
        fan = self.fan or fan
        angles = self.angles.in_degrees(mean_of(sinograms), recorded, notes, unit, fan is not None)
        white, is_raw = white_of(sinograms[0].dtype), isinstance(stated, RawScan)
        return Scan(sinograms, angles, tuple(notes), white, is_raw, fan)

    def _where_views_are(self, arrays: list[Pixels], count: float | None) -> str:
        counts = {"columns": arrays[0].shape[1], "rows": len(arrays[0]), "pages": len(arrays)}
        fitting = [name for name, n in counts.items() if n == count]
        if len(fitting) == 1:
            return fitting[0]
        if arrays[0].ndim == 2 and are_projections(np.stack(_some_of(arrays))):
            return "pages"
        as_rows = recognise.has_views_as_rows(mean_of(arrays))
        if as_rows is None:
            raise ValueError("The views could be the rows or the columns; say which with --views.")
        return "rows" if as_rows else "columns"

    def _line_integrals(self, arrays: list[Pixels], notes: list[str]) -> list[Pixels]:
        kind = self.options.data
        is_light = (
            recognise.is_transmission(mean_of(arrays)) if kind == "auto" else kind == "counts"
        )
        if is_light is None:
            raise ValueError("This could be counts or line integrals; say which with --data.")
        if not is_light:
            return arrays
        notes.append("The data is transmitted light, so its logarithm was taken.")
        return [recognise.line_integrals(mean_of([a])).astype(np.float32) for a in arrays]


def is_one_scan(path: Path, options: Options) -> bool:
    """Return True if a folder holds the projections of one scan, rather than sinograms."""
    folder = ProjectionFolder.of(path)
    if options.views != "auto" or len(folder.views) < LEAST_VIEWS:
        return options.views == "pages" and len(folder.views) > 1
    views, flats = _single_frames(_some_of(folder.views)), _single_frames(folder.flats[:2])
    if not views:
        return False
    is_lit = bool(flats) and flats[0].shape == views[0].shape and flats[0].mean() > np.mean(views)
    return is_lit or are_projections(np.stack(views))


def _single_frames(paths: list[Path]) -> list[Pixels]:
    """Read the files that hold one frame of the commonest size. Others are refused later."""
    frames = []
    for path in paths:
        with suppress(ValueError):
            frames.append(frames_in([path]))
    shapes = [each.shape for each in frames if len(each) == 1]
    return [each[0] for each in frames if shapes and each.shape == statistics.mode(shapes)]


def _some_of(items: list[T]) -> list[T]:
    return items[:: max(1, len(items) // _FRAMES_TO_RECOGNISE)]


def mean_of(sinograms: Sequence[Pixels]) -> Pixels:
    """Average over slices and channels, which gives the sinogram of their mean."""
    mean = sum(np.atleast_3d(each).mean(2, dtype=np.float64) for each in sinograms) / len(sinograms)
    require_finite(torch.from_numpy(np.asarray(mean)), "sinogram")
    return np.asarray(mean)


def _is_hdf5(path: Path) -> bool:
    from l0torch.files.hdf5 import is_hdf5

    return is_hdf5(path)
