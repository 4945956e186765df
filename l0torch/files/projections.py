"""Reads a CT scan from a folder: a numbered image for each view, and any flat and dark fields."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from l0torch.files.folders import listed
from l0torch.files.formats import read_pages
from l0torch.files.page import Pixels
from l0torch.files.raw_scan import ANGLE_NAME, RawScan, angle_unit_in, field_of
from l0torch.files.refusals import blamed_on
from l0torch.files.tables import read_table
from l0torch.size_limits import limits

_FIELDS = {
    "dark": re.compile(r"dark(field|current)?s?|df|dc|di"),
    "flat": re.compile(r"(flat|white|bright)(field)?s?|refs?|ff|io|ob|openbeam"),
}
"""The words that mark dark and flat fields in the names of files or their folders."""
_NUMBER = re.compile(r"(?:(?<![^_ ])[-+])?\d+(?:\.\d+)?")
"""Matches a number in a name. A hyphen is a sign only at the start, or after a space or ``_``."""
_TEXT = ".txt", ".csv"


@dataclass(frozen=True)
class ProjectionFolder:
    """The files of a folder, sorted by what their names say that they hold."""

    path: Path
    views: list[Path]
    """The projections, in the order of the numbers in their names."""
    flats: list[Path]
    darks: list[Path]
    angles: Path | None
    others: list[Path]
    """The files that are not part of the scan."""
    rival: Path | None
    """The first file of another series that is about as long, if there is one."""

    @classmethod
    def of(cls, path: Path) -> "ProjectionFolder":
        """Sort the files. The views are the longest series whose names differ only in numbers."""
        pictures, others = listed(path)
        series: dict[str, list[Path]] = {}
        for file in sorted(pictures, key=_numbers_in):
            name = file.relative_to(path).with_suffix("")
            words = re.findall(r"[a-z]+", name.as_posix().lower())
            kinds = [kind for kind, word in _FIELDS.items() if any(map(word.fullmatch, words))]
            pattern = f"{name.parent}/{_NUMBER.sub('#', name.name)}{file.suffix}"
            series.setdefault(kinds[0] if kinds else pattern, []).append(file)
        darks, flats = series.pop("dark", []), series.pop("flat", [])
        views, *rest = sorted(series.values(), key=len, reverse=True) or [[]]
        others += [file for each in rest for file in each]
        rival = rest[0][0] if rest and 2 * len(rest[0]) > len(views) else None
        lists = (f for f in others if f.suffix.lower() in (*_TEXT, ".npy"))
        angles = next((file for file in lists if ANGLE_NAME.search(file.stem)), None)
        return cls(path, views, flats, darks, angles, [f for f in others if f != angles], rival)

    def before_gap(self) -> Path | None:
        """Return the view after which the files' numbers skip, or None if they are even."""
        numbers = [_numbers_in(file) for file in self.views]
        varying = [each for each in zip(*numbers, strict=False) if len(set(each)) > 1]
        if len(varying) != 1:  # Names with a time in them have no even steps.
            return None
        steps = np.diff(varying[0])
        return self.views[int(steps.argmax())] if steps.max() > 1.5 * np.median(steps) else None

    def read(self) -> RawScan:
        """Read every frame, and the angles if a file lists them."""
        if not self.views:
            raise ValueError(f"{self.path} holds no projections.")
        if self.rival is not None:
            raise ValueError(
                f"{self.views[0]} and {self.rival} begin two series; give the folder of one scan."
            )
        data = frames_in(self.views)
        fields = {"a flat field": frames_in(self.flats), "a dark field": frames_in(self.darks)}
        with blamed_on(self.path):
            white, dark = (field_of(frames, data, name) for name, frames in fields.items())
        if self.angles is None:
            return RawScan(data, white, dark)
        angles = read_table(self.angles).ravel()
        return RawScan(data, white, dark, angles, angle_unit_in(self.angles.stem))


def frames_in(paths: list[Path]) -> Pixels:
    """Read the pages of some files as ``(frames, rows, columns)``; all must be grey and alike."""
    frames: list[Pixels] = []
    for path in paths:
        for page in read_pages(path):
            frames.append(page.squeezed().pixels)
            if frames[-1].ndim != 2 or frames[-1].shape != frames[0].shape:
                raise ValueError(
                    f"{path} has the shape {frames[-1].shape}; projections must be grey and all of "
                    f"one size, here {frames[0].shape[:2]}."
                )
        limits.check_pixels(max(len(frames), len(paths)) * frames[0].size)
    return np.stack(frames) if frames else np.zeros((0, 0, 0))


def _numbers_in(path: Path) -> list[float]:
    return [float(number) for number in _NUMBER.findall(path.stem)]
