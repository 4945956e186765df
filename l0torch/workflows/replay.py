"""Applies a known degradation, which has white at 1, to the parts of a file."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np
import torch

from l0torch.files.page import Pixels
from l0torch.operators.base import LinearOperator
from l0torch.sensor.degradation import Degradation
from l0torch.sensor.noise import Noise
from l0torch.sensor.per_image_fields import as_list
from l0torch.workflows.jobs import flag_of
from l0torch.workflows.known import operator_options, with_operator
from l0torch.workflows.options import Options
from l0torch.workflows.spelling import about
from l0torch.workflows.units import check_units, rescaled


class Replay:
    """Holds the degradation that the options name, with the edits that they ask for."""

    def __init__(self, options: Options, device: torch.device) -> None:
        if clashing := operator_options(options):
            flag = flag_of(clashing[0])
            raise ValueError(f"{flag} describes the operator, as --degradation does; give one.")
        with about("degradation"):
            self.found = _loaded(options.degradation).to(device)
            self.count = self.found.image_count
            self.options = with_operator(options, self.part(0).operator, "--degradation")

    def part(self, index: int) -> Degradation:
        """Return the degradation of one part of a file, as it was given."""
        return self.found if self.count == 1 else self.found.of_image(index)

    def check_count(self, parts: int) -> None:
        """Refuse a file whose parts cannot be matched with the degradation's images."""
        if self.count not in (1, parts):
            raise ValueError(
                f"--degradation describes {self.count} pages, channels or slices, and this file "
                f"has {parts}; one that describes a single part serves any number."
            )

    def for_data(
        self,
        index: int,
        data: Pixels,
        operator: LinearOperator | None,
        white: float,
        noise: Noise | float | None,
        nan: str | None,
    ) -> Degradation:
        """Return one part's degradation, with the options' edits, in the units of its data.

        ``noise`` must be in those units already.
        """
        assert operator is not None  # The options describe the degradation's own.
        found, options = self.part(index), self.options
        if operator.axes != found.operator.axes:
            raise ValueError("--degradation describes a volume, and this file is no stack.")
        if _channels_of(operator) != _channels_of(found.operator):  # One of its channels, alone.
            found = dataclasses.replace(found, operator=operator.to(found.operator.kernel.device))
        is_wide = np.result_type(data.real, np.float32) == np.float64
        check_units(found, data, white)
        # Integers may reach the solver as floats, whose default white is 1.
        whites = [each or 1.0 for each in as_list("white", found.white)]
        found = found if white == 1 else dataclasses.replace(found, white=whites)
        found = rescaled(found, white, torch.float64 if is_wide else torch.float32)
        edits: dict[str, Any] = {} if noise is None else {"noise": noise}
        edits |= {name: getattr(options, name) for name in ("gamma", "nan") if options.is_set(name)}
        if options.is_set("clip"):
            edits["clip"] = options.clip and float(options.clip) * white
        if options.is_set("bounds"):
            bounds = options.bounds and tuple(level and level * white for level in options.bounds)
            edits |= {"bounds": bounds, "floor": None}
        found = found if options.mend else found.without_corrections()
        if nan is not None and "nan" not in edits and found.nan == "refuse":
            edits["nan"] = nan
        return found.replace(**edits) if edits else found


def _loaded(value: Path | Degradation) -> Degradation:
    if isinstance(value, Degradation):
        return value
    if value.is_dir():
        raise IsADirectoryError(
            f"--degradation takes one file for all inputs; {value} is a folder."
        )
    return Degradation.load(value)


def _channels_of(operator: LinearOperator) -> int:
    kernel = getattr(operator, "kernel", None)
    return 1 if kernel is None else int(kernel.shape[: -operator.axes].numel())
