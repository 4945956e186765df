"""Reconstructs the slices of a CT scan."""

import math
from functools import partial
from pathlib import Path

import numpy as np

from l0torch.estimate.ct.sinogram import size_for
from l0torch.files.formats import check_holds
from l0torch.files.page import Page, Pixels
from l0torch.operators.fan_beam import FanBeam
from l0torch.operators.radon import Radon
from l0torch.size_limits import limits
from l0torch.workflows.output import Output
from l0torch.workflows.scans import Scan, ScanReader, mean_of
from l0torch.workflows.slices import solved_slices
from l0torch.workflows.solving import Solving
from l0torch.workflows.spelling import about


class CTTask:
    """Finds a scan's geometry, removes its stripes, and solves each slice alone."""

    def __init__(self, solving: Solving) -> None:
        self.solving, self.options = solving, solving.options
        self.reader = ScanReader(self.options)

    def restore(self, source: Path, target: Path) -> Output:
        """Reconstruct the scan in a file, after checking that ``target`` can hold its slices."""
        with about("source"):
            scans = self.reader.read(source)
        with about("target"):
            slices = sum(len(scan.sinograms) for scan in scans)
            check_holds(target, [Page(np.zeros((1, 1), np.uint8))] * slices)
        return self.reconstruct(scans)

    def reconstruct(self, scans: list[Scan]) -> Output:
        """Return one page of attenuation for each sinogram."""
        output = Output()
        self.solving.expect([each.shape for scan in scans for each in scan.sinograms])
        for scan in scans:
            output.notes += scan.notes
            operator = self._geometry(scan, output.notes)
            with about("size"):
                limits.check_pixels(len(scan.sinograms) * operator.size**2)
            problem_of = partial(self._problem, scan, operator, output.notes)
            slices = solved_slices(
                self.solving, scan.sinograms, problem_of, len(output.pages), white=scan.white
            )
            for solve, image, data in slices:
                output.add(solve, data)
                output.pages.append(Page(image / np.float32(scan.white)))
        output.notes = list(dict.fromkeys(output.notes))
        return output

    def _geometry(self, scan: Scan, notes: list[str]) -> Radon:
        detectors = len(scan.sinograms[0])
        if isinstance(self.options.angles, Radon):
            known = self.options.angles
            if known.detectors != detectors:
                with about(self.reader.angles.argument):
                    raise ValueError(
                        f"The geometry has {known.detectors} detectors, and the scan {detectors}."
                    )
            return known
        centre, size = self.options.centre, self.options.size
        if centre is None:
            centre = scan.centre
            if centre != (detectors - 1) / 2:
                notes.append(f"The axis is at detector {centre:g} of 0 to {detectors - 1}.")
        if scan.fan is not None:
            # The source must clear the corners.
            widest = math.ceil(math.sqrt(2) * scan.fan.source) - 1
            with about("fan" if size is None else "size"):
                size = size or max(1, min(detectors, widest))
                return FanBeam(size, scan.angles, detectors, *scan.fan, centre)
        if size is None:
            least = detectors if scan.is_raw else 1
            size = max(size_for(mean_of(scan.sinograms), scan.angles, centre), least)
        with about("size"):
            limits.check_pixels(size * size)
        pivot = size // 2 if centre == detectors // 2 else None
        return Radon(size, scan.angles, detectors, centre, pivot=pivot)

    def _problem(
        self, scan: Scan, operator: Radon, notes: list[str], index: int
    ) -> tuple[Pixels, Radon]:
        data = scan.sinograms[index]
        cleaned = data if self.options.keep_stripes else without_stripes(data, operator.centre)
        if cleaned is not data:
            notes.append("Stripes that would make rings were removed.")
        return cleaned, operator


def without_stripes(data: Pixels, centre: float) -> Pixels:
    """Subtract each detector's offset from a sinogram, or return it as it is if there are none."""
    from l0torch.estimate.ct.stripes import stripes_of  # SciPy is slow to import.

    offsets = stripes_of(mean_of([data]), centre)
    if not offsets.any():
        return data
    return (data.T - offsets).T.astype(np.result_type(data, np.float32))
