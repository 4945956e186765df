"""Holds a workflow's options, and says which of them belong to which task."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from l0torch.sensor.noise import Noise

_SOLVER = "method", "weights", "strength", "device", "tile", "jobs", "progress"
_SHARED = *_SOLVER, "degradation", "noise", "bounds"
_PICTURE = "gain", "mend", "nan", "float", "amount"
KERNEL_OPTIONS = (
    "kernel",
    "channel_kernel",
    "kernel_index",
    "raw_kernel",
    "kernel_binning",
    "boundary",
)
_LIGHT = "gamma", "clip"
_STACK = "axes", "voxel"
GEOMETRY_OPTIONS = "angles", "angle_unit", "centre", "size", "fan"

OPTIONS_OF = {
    "deblur": (*_SHARED, *_PICTURE, *KERNEL_OPTIONS, *_LIGHT, *_STACK, "blur", "pick"),
    "denoise": (*_SHARED, *_PICTURE, *_STACK, "volume"),
    "inpaint": (*_SHARED, *_PICTURE, "mask", "mask_index", "invert_mask"),
    "upscale": (*_SHARED, *_PICTURE, *KERNEL_OPTIONS, *_LIGHT, "factor", "align"),
    "ct": (*_SHARED, *GEOMETRY_OPTIONS, "views", "data", "variable", "keep_stripes"),
    "mri": (*_SHARED, "coils", "sets", "coil_axis", "variable", "magnitude", "trajectory", "size"),
}
"""The fields of ``Options`` that each task reads."""


@dataclass(frozen=True)
class Options:
    """Holds the settings that all files of a run have in common.

    The fields are named as the flags are, and ``restore_file`` explains them. Levels have white at
    1 for integer data, and the data's own units for floats.
    """

    task: str
    method: Any = "epiht"
    weights: Path | str | None = None
    degradation: Any = None
    noise: float | Noise | None = None
    strength: float | str | None = None
    device: Any = None
    tile: int | None = None
    bounds: Any = "auto"
    jobs: int | None = 1
    progress: bool = False
    amount: float = 1.0

    kernel: Any = None
    channel_kernel: Sequence[Any] | None = None
    kernel_index: int | None = None
    raw_kernel: bool = False
    kernel_binning: float | None = None
    boundary: Any = None
    blur: str = "auto"
    pick: int | None = None
    axes: str | None = None
    voxel: tuple[float, ...] | None = None
    volume: bool | None = None
    factor: float | None = None
    align: str | None = None
    mask: Any = None
    mask_index: int | None = None
    invert_mask: bool = False

    angles: Any = None
    angle_unit: str = "auto"
    views: str = "auto"
    data: str = "auto"
    centre: float | None = None
    size: int | None = None
    fan: tuple[float, ...] | None = None
    keep_stripes: bool = False
    coils: Any = None
    sets: Any = "auto"
    trajectory: Any = None
    coil_axis: str = "auto"
    variable: str | None = None
    magnitude: bool = False

    gamma: float | str = "auto"
    clip: float | str | None = "auto"
    gain: float | None = None
    mend: bool = True
    nan: str = "auto"
    float: bool = False

    def is_set(self, name: str) -> bool:
        """Return True if an option differs from its default."""
        return not is_default(name, getattr(self, name))

    def given_kernels(self) -> Sequence[Any]:
        """Return the kernel for each channel, or else the one for all channels, or else none."""
        return self.channel_kernel or ([] if self.kernel is None else [self.kernel])

    def files_read(self) -> list[Path]:
        """Return the paths that options may name, which no output may replace."""
        named = self.kernel, self.mask, self.angles, self.weights, self.coils, self.degradation
        every = *named, self.trajectory, *(self.channel_kernel or ())
        return [Path(each) for each in every if isinstance(each, str | Path)]


def is_default(name: str, value: object) -> bool:
    """Return True if ``value``, which may be an array, is the default of the option ``name``."""
    default = getattr(Options, name)
    return type(value) is type(default) and value == default
