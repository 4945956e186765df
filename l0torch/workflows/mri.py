"""Reconstructs MRI images from k-space."""

import math
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import torch

from l0torch.estimate.mri import layout
from l0torch.files import kspace
from l0torch.files.formats import check_holds, format_for
from l0torch.files.kspace import KSpace
from l0torch.files.page import Page, Pixels
from l0torch.operators.coil_array import CoilArray
from l0torch.operators.mri import MRI
from l0torch.operators.non_cartesian import NonCartesianMRI
from l0torch.reporting import warn
from l0torch.sensor.degradation import Degradation
from l0torch.workflows.output import Output
from l0torch.workflows.slices import solved_slices
from l0torch.workflows.solving import Solving
from l0torch.workflows.spelling import about


class MRITask:
    """Solves each slice alone, along its trajectory or under the mask of its nonzero samples."""

    def __init__(self, solving: Solving) -> None:
        self.solving, self.options = solving, solving.options
        self.maps, self.trajectory = self._maps(), self._trajectory()

    def restore(self, source: Path, target: Path) -> Output:
        """Reconstruct the k-space in a file, as complex images if ``target`` holds those."""
        return self.reconstruct(self.read(source, "source"), target)

    def read(self, source: Path | Pixels, name: str) -> KSpace:
        """Return the k-space in the argument ``name``, with the trajectory that it follows."""
        points, options = self.trajectory, self.options
        axis = options.coil_axis if points is None else points.shape[:-1]
        with about(name):
            if isinstance(source, Path):
                read = kspace.read_recording(source, options.variable, axis)
            else:
                read = KSpace(self._arranged(source, axis, name))
        if points is None:
            return read
        points = points.reshape(1, -1, *points.shape[-2:])
        if (own := read.trajectory) is not None and options.trajectory is None:
            is_same = own.shape[1:] == points.shape[1:] and np.allclose(own, points, atol=0.01)
            if not is_same:
                raise ValueError(
                    "The file has another trajectory than the operator that was given."
                )
        return replace(read, trajectory=points)

    def reconstruct(self, read: KSpace, target: Path | None = None) -> Output:
        """Return one page for each slice."""
        output, is_complex, slices = Output(), not self.options.magnitude, read.values
        if target is not None:
            with about("target"):
                check_holds(target, [Page(np.zeros((1, 1), np.uint8))] * len(slices))
            is_complex &= format_for(target) == "NPY"
        if empty := [number for number, data in enumerate(slices) if not data.any()]:
            raise ValueError(f"Slice {empty[0]} is 0 everywhere, so nothing was measured.")
        if read.trajectory is None:
            read = replace(read, values=self._centred(slices, output.notes))
        with about("coils" if self.solving.replay is None else "degradation"):
            self._check_maps(read)
        self.solving.expect([read.values.shape[1:]] * len(slices))
        problem_of = partial(self._problem, read)
        for solve, image, data in solved_slices(self.solving, read.values, problem_of):
            output.add(solve, data.reshape(-1, *read.values.shape[2:])[0])
            image = image[tuple(map(kspace.middle, image.shape, read.field))]
            output.pages.append(Page(image if is_complex else np.abs(image)))
        if self.maps is None and slices.shape[1] > 1:
            output.notes.append(f"Maps of {slices.shape[1]} coils were estimated from the data.")
            if any("sets" in each.result.operator.facts() for each in output.solves):
                output.notes.append("The object folds over, so there are two sets of maps.")
        if read.field != KSpace.field:
            output.notes.append("The readout's oversampling was cropped.")
        return output

    def _centred(self, slices: Pixels, notes: list[str]) -> Pixels:
        if self.options.size is not None:
            raise ValueError("--size is for a --trajectory; a Cartesian image has k-space's size.")
        if layout.looks_radial(slices):
            raise ValueError(
                "Every line of this k-space has the same peak, so it is radial or spiral; "
                "give its --trajectory."
            )
        if axes := layout.wrapped_axes(slices):
            slices = np.fft.fftshift(slices, axes)
            notes.append("The zero frequency was at the edge, and has been centred.")
        if (moved := layout.centred(slices)) is not slices:
            notes.append("The zero frequency was off centre, as in partial Fourier, and was moved.")
        return moved

    def _problem(self, read: KSpace, number: int) -> tuple[Pixels, CoilArray]:
        data, sets = read.values[number], self.options.sets
        maps = None if self.maps is None else self.maps[number % len(self.maps)]
        maps = maps[None] if maps is not None and maps.ndim == 4 else maps
        if read.trajectory is None:
            return data, MRI(self._sampled(data, number), maps, sets=sets)
        points = read.trajectory[number % len(read.trajectory)]
        size = self.options.size or read.size or self._size_for(points)
        with about("trajectory"):
            operator = NonCartesianMRI(points, size, maps, sets=sets)
        if (replay := self.solving.replay) is not None:
            data = data.reshape(-1, *replay.part(number).operator.trajectory.shape[:-1])
            _warn_of_foreign_maps(replay.part(number), data)
        return data, operator

    def _size_for(self, points: Pixels) -> int | tuple[int, ...]:
        """Return the image size: a known operator's, the maps', or else the trajectory's extent."""
        if isinstance(self.options.coils, NonCartesianMRI):
            return self.options.coils.size
        if self.maps is not None:
            return self.maps.shape[-2:]
        if (reach := float(np.abs(points).max())) < 4:
            raise ValueError(
                f"--trajectory reaches only {reach:.3g}; give it in cycles per field of view, from "
                "minus half the image's side to half of it."
            )
        return 2 * math.ceil(reach - 0.01)

    def _sampled(self, data: Pixels, number: int) -> Pixels:
        """Return the mask of nonzero samples, and refuse a known operator whose mask differs."""
        sampled, known = (data != 0).any(0), self.options.coils
        if (replay := self.solving.replay) is not None:
            known = replay.part(number).operator
        if isinstance(known, MRI):
            with about("method" if replay is None else "degradation"):
                expected = known.measured(torch.ones(1, 1, *sampled.shape))[0, 0] != 0
                if wrong := int((expected.numpy() != sampled).sum()):
                    raise ValueError(
                        f"The operator's mask differs in {wrong} samples from what was measured, "
                        "which is where k-space is not 0."
                    )
        if replay is not None:
            _warn_of_foreign_maps(replay.part(number), data)
        return sampled

    def _maps(self) -> Pixels | None:
        """Return the given maps as ``(slices, coils, H, W)``, or with sets before the coils."""
        coils, axis = self.options.coils, self.options.coil_axis
        if coils is not None and self.options.is_set("sets"):
            raise ValueError("--sets is for maps that are estimated; leave it out with --coils.")
        if isinstance(coils, CoilArray):
            maps = None if coils.coils is None else coils.coils.detach().cpu().numpy()
            return maps if maps is None or maps.ndim == 5 else maps.reshape(-1, *maps.shape[-3:])
        with about("coils"):
            if not isinstance(coils, np.ndarray):
                return None if coils is None else kspace.read_maps(coils, axis)
            if coils.shape[-1] != 2:
                coils = coils.astype(np.complex64)  # Maps, unlike k-space, may be real.
            return coils if coils.ndim == 5 else self._arranged(coils, axis, "coils")

    def _trajectory(self) -> Pixels | None:
        given, known = self.options.trajectory, self.options.coils
        if isinstance(known, NonCartesianMRI):
            return known.trajectory.detach().cpu().numpy()
        with about("trajectory"):
            return kspace.read_trajectory(given) if isinstance(given, Path) else given

    def _arranged(self, values: Pixels, coil_axis: kspace.Layout, name: str) -> Pixels:
        return kspace.as_slices(kspace.as_complex(values, Path(name)), coil_axis, Path(name))

    def _check_maps(self, read: KSpace) -> None:
        if self.maps is None:
            return
        slices, shape = read.values, self.maps.shape[-3:]
        if len(self.maps) not in (1, len(slices)):
            raise ValueError(
                f"There are maps for {len(self.maps)} slices, and {len(slices)} slices."
            )
        if read.trajectory is None and shape != slices.shape[1:]:
            raise ValueError(f"The coil maps are {shape}, but k-space is {slices.shape[1:]}.")


def _warn_of_foreign_maps(found: Degradation, data: Pixels) -> None:
    has_maps = found.operator.coils is not None and len(data) > 1
    if has_maps and found.content is not None and not found.content.is_of(torch.tensor(data)[None]):
        warn(
            "The degradation's coil maps are those of other data, and hold only for the same "
            "slice of a subject that has not moved."
        )
