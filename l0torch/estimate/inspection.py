"""Looking at each picture before it is restored: its frame, its flaws, its sensor and its blur."""

from dataclasses import replace

import torch
import torch.nn.functional as F
from torch import Tensor

from l0torch.batch import can_read
from l0torch.door import working
from l0torch.estimate.camera import Reading
from l0torch.estimate.findings import Findings, Request, in_words
from l0torch.estimate.flaws import hot_pixels
from l0torch.estimate.optics import check_kernel, find_blur
from l0torch.estimate.spectrum import LEAST_SIDE
from l0torch.estimate.surround import inside_bars, is_drawing, surround_of
from l0torch.estimate.survey import Estimates, survey
from l0torch.operators.blur import Blur
from l0torch.operators.identity import Identity
from l0torch.operators.mask import Mask, fill_holes
from l0torch.sensor.description import Sensor
from l0torch.sensor.noise import Noise

_SHARP_KERNEL_PEAK = 0.25


@torch.no_grad()
def inspect_batch(
    batch: Tensor, hidden: Tensor | None, first: Estimates, request: Request
) -> list[Findings]:
    """Go on from the ``first`` survey. Empty where the data is no picture, or cannot be read."""
    if not (first.operator.works_on_pictures and can_read(batch)):
        return []
    findings = []
    levels = zip(first.noise.tolist(), first.contrast.tolist(), strict=True)
    for index, (noise, contrast) in enumerate(levels):
        model = request.models[index] if request.models else Noise(noise)
        found = Findings(first.operator.for_image(index), Sensor(model), contrast)
        if hidden is not None and hidden[index].any():
            found.missing = hidden[index]
            count = int(found.missing.any(0).sum())
            found.notes.append(f"{count:,} masked pixels were treated as missing.")
        _Inspection(batch[index], found, request).run()
        findings.append(found)
    return findings


def blur_of(findings: list[Findings], like: Tensor) -> Blur:
    """The kernels that were found, as one operator for the batch."""
    kernels = [each.kernel for each in findings]
    height, width = (max(kernel.shape[axis] for kernel in kernels) for axis in (0, 1))
    margins = ([(width - k.shape[1]) // 2] * 2 + [(height - len(k)) // 2] * 2 for k in kernels)
    stack = torch.stack(list(map(F.pad, kernels, margins))).to(working(like[:0]))
    return Blur(stack[0] if len(stack) == 1 else stack[:, None], check=False)


class _Inspection:
    def __init__(self, picture: Tensor, found: Findings, request: Request) -> None:
        self.picture, self.found, self.request, self.given = picture, found, request, request.given

    def run(self) -> None:
        found, request, given = self.found, self.request, self.given
        may_guess = found.operator.gives_pictures and min(self.picture.shape[1:]) >= LEAST_SIDE
        may_mend, reading = may_guess and given.mend, None
        if may_mend:
            self._trim()
        if found.inside or found.is_grey or found.missing is not None:
            self._survey_again()
        if may_mend and self._finds_hot_pixels(is_blurred=False):
            self._survey_again()
        picture = self._cleaned()
        if may_guess and request.leaves_a_guess:
            reading = Reading(picture, found.missing, request.colour)
        self._describe_sensor(picture, reading)
        if reading is not None and request.is_blind:
            find_blur(found, picture, reading, request)
        # Under a blur fainter ones show, now that the noise is known.
        kernel = found.operator.point_spread()
        is_blurred = kernel is not None and float(kernel.max()) < _SHARP_KERNEL_PEAK
        if may_mend and is_blurred and self._finds_hot_pixels(is_blurred):
            picture = self._cleaned()
        if reading is not None and request.judges_kernel and not request.is_blind:
            check_kernel(found, picture, reading, request)
        if request.is_blind and found.blur is None:
            found.blur = in_words(found.kernel, "gaussian")
        self._settle_bounds(reading)

    def _cleaned(self) -> Tensor:
        picture, missing = self.found.mended(self.picture), self.found.missing
        if missing is None:
            return picture
        picture = working(picture)
        known = (~missing).expand(picture.shape).to(picture)
        return fill_holes((picture * known)[None], known[None])[0]

    def _trim(self) -> None:
        picture, found, operator = self.picture, self.found, self.found.operator
        if len(picture) == 3 and operator.treats_channels_alike and _has_equal_channels(picture):
            found.is_grey = True
            found.missing = None if found.missing is None else found.missing.any(0, keepdim=True)
            found.notes.append("The three channels are equal, so the picture was treated as grey.")
        if operator.wraps or found.missing is not None:
            return
        rows, columns = inside_bars(picture)
        height, width = rows.stop - rows.start, columns.stop - columns.start
        is_smaller = (height, width) != picture.shape[1:]
        if (
            is_smaller
            and operator.factor == 1
            and min(height, width) >= max(operator.reach, LEAST_SIDE)
        ):
            found.inside = rows, columns
            found.notes.append(f"Flat bars around the {width}×{height} picture were left alone.")
        found.missing = found.surround = surround_of(found.trimmed(picture))
        if found.surround is not None:
            found.notes.append("A surround of one value was left alone.")

    def _finds_hot_pixels(self, is_blurred: bool) -> bool:
        found, picture = self.found, self.found.trimmed(self.picture)
        if not is_drawing(picture):
            found.hot = hot_pixels(picture, found.noise, found.contrast, is_blurred, found.missing)
        return found.hot is not None

    def _survey_again(self) -> None:
        """What has now been left out had its share in the first estimates."""
        found, batch = self.found, self._cleaned()[None]
        again = survey(batch, Identity() if self.request.is_blind else found.operator)
        found.contrast = float(again.contrast)
        if found.missing is not None and found.missing.float().mean() > 0.005:
            again = survey(batch, Mask(~found.missing, check=False), None, 1)
        if not self.request.knows_noise:
            found.sensor = Sensor(Noise(float(again.noise)))

    def _describe_sensor(self, picture: Tensor, reading: Reading | None) -> None:
        found, given, sensor = self.found, self.given, self.found.sensor
        mixes = found.operator.mixes_pixels
        sensor = given.sensor(sensor.noise)
        sensor = replace(sensor, gamma=sensor.gamma if mixes else 1, bounds=(None, None))
        if reading is not None:
            sensor = replace(sensor, white=reading.white, mean=reading.mean)
            if not self.request.knows_noise:
                if reading.is_coarse_jpeg and not mixes:
                    sensor = replace(sensor, noise=reading.blocking_noise(), jpeg=reading.jpeg)
                else:
                    sensor = replace(sensor, noise=reading.noise(found.noise))
                found.notes += reading.notes(sensor.noise)
            if given.clip == "auto" and mixes:
                sensor = replace(sensor, clip=reading.clip())
        elif not sensor.is_linear or found.missing is not None:
            values = working(picture)
            sensor = replace(
                sensor, white=float(values.abs().max()) or 1, mean=float(values.mean())
            )
        found.sensor = sensor

    def _settle_bounds(self, reading: Reading | None) -> None:
        sensor, bounds = self.found.sensor, self.given.bounds
        if bounds == "auto":
            is_intensity = reading is not None and reading.is_intensity and not sensor.is_ideal
            bounds = 0.0 if is_intensity and self.found.share else None, sensor.clip
        self.found.sensor = replace(sensor, bounds=bounds or (None, None))


def _has_equal_channels(picture: Tensor) -> bool:
    return all(torch.equal(part[1:], part[:-1]) for part in (picture[:, ::64], picture))
