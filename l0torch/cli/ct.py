"""``l0torch ct``."""

from pathlib import Path

import numpy as np

from l0torch.cli.jobs import Job
from l0torch.cli.solving import Restored, Solving
from l0torch.cli.values import numbers
from l0torch.files.formats import format_for, read_pages
from l0torch.files.page import Page, white_of
from l0torch.files.tables import read_table
from l0torch.operators.radon import Radon, detectors_for


class Scans:
    def __init__(self, solving: Solving) -> None:
        self.solving, angles = solving, solving.arguments.angles
        self.span, self.listed = numbers(angles or "0:180", ":"), numbers(angles or "", ",")
        if len(self.span) != 2 and not self.listed:
            if not Path(angles).is_file():
                raise ValueError(f"--angles {angles} is neither a file nor like 0:180 or 0,45,90.")
            self.listed = read_table(Path(angles), None).flatten().tolist()

    def restore(self, job: Job) -> Restored:
        restored, pages = Restored(), read_pages(job.source)
        for number, page in enumerate(pages):
            white = white_of(page.pixels.dtype)
            result = self.solving.solve(page.pixels, self._scanner(*page.pixels.shape[:2]))
            restored.account(f"Page {number}", page.pixels, result, white)
            restored.pages.append(Page(result.image / np.float32(white)))
        if format_for(job.output) not in ("TIFF", "NPY", "FITS"):
            highest = max(float(page.pixels.max()) for page in restored.pages)
            fits = 0.5 < highest < 1.2 and pages[0].pixels.dtype.kind == "f"
            white = restored.unit = restored.facts["white"] = (
                1.0 if fits or highest <= 0 else highest
            )
            restored.pages = [Page((page.pixels / white).clip(0, 1)) for page in restored.pages]
        return restored

    def _scanner(self, detectors: int, views: int) -> Radon:
        is_count = self.listed == [views] and views > 1
        start, stop = self.span if len(self.span) == 2 else (0, 180)
        spread = [start + (stop - start) * view / views for view in range(views)]
        fitting = max((n for n in range(detectors) if detectors_for(n) <= detectors), default=1)
        angles = self.listed if self.listed and not is_count else spread
        return Radon(self.solving.arguments.size or max(fitting, 1), angles, detectors)
