"""From ``--kernel`` and its companions to the kernel for each channel of a file."""

from argparse import Namespace
from collections.abc import Callable
from functools import lru_cache
from pathlib import Path

from torch import Tensor

from l0torch.cli.values import numbers
from l0torch.files.kernels import KernelFile
from l0torch.files.ome import Spacing
from l0torch.operators import kernels
from l0torch.operators.blur3d import Blur3D

_SHAPES: dict[str, tuple[Callable[..., Tensor], tuple[int, ...]]] = {
    "gaussian": (kernels.gaussian, (1,)),
    "motion": (kernels.motion, (1, 2)),
    "disk": (kernels.disk, (1,)),
}
_MICROSCOPES = {"widefield": (3,), "confocal": (3, 4, 5)}
_LEAST_NANOMETRES = 50
_SAME_SPACING = 0.02
_KERNELS_KEPT = 8


class Source:
    """What one flag names. A file is read once, so that a mistake in it stops the run early."""

    has_depth, channels = False, 1

    def __init__(self) -> None:
        self.notes: list[str] = []

    def kernel(self, channel: int, spacing: Spacing, in_depth: bool) -> Tensor:
        raise NotImplementedError


class Kernels:
    def __init__(self, arguments: Namespace) -> None:
        by_channel = getattr(arguments, "channel_kernel", None) or []
        if by_channel and arguments.kernel is not None:
            raise ValueError("Give either --kernel, or one --channel-kernel for each channel.")
        texts = by_channel or [arguments.kernel] * (arguments.kernel is not None)
        self.sources = [_source(text, arguments) for text in texts]
        self.choices = [(each, n) for each in self.sources for n in range(each.channels)]
        self.notes: list[str] = []
        self._made = lru_cache(_KERNELS_KEPT)(_made)

    @property
    def has_depth(self) -> bool:
        return any(source.has_depth for source in self.sources)

    def kernel(self, channel: int, channels: int, spacing: Spacing, in_depth: bool) -> Tensor:
        if len(self.choices) not in (1, channels):
            raise ValueError(
                f"There are kernels for {len(self.choices)} channels, but the file has {channels}."
            )
        source, number = self.choices[channel % len(self.choices)]
        kernel, notes = self._made(source, number, spacing, in_depth)
        self.notes += notes
        return kernel[None] if in_depth and kernel.ndim == 2 else kernel

    def taken_notes(self) -> list[str]:
        """Those on the kernels that were asked for since the last call."""
        notes, self.notes = self.notes, []
        return list(dict.fromkeys(notes))


def _made(
    source: Source, channel: int, spacing: Spacing, in_depth: bool
) -> tuple[Tensor, list[str]]:
    source.notes = []
    return source.kernel(channel, spacing, in_depth), source.notes


def _source(text: str, arguments: Namespace) -> Source:
    if Path(text).exists():
        return _File(Path(text), arguments)
    name, _, rest = text.partition(":")
    values = numbers(rest, ",")
    if name in _SHAPES and len(values) in _SHAPES[name][1]:
        return _Shape(_SHAPES[name][0](*values))
    if len(values) in _MICROSCOPES.get(name, ()):
        return _Microscope(name, *values)
    raise ValueError(
        f"--kernel {text} is neither a file nor like gaussian:1.5, motion:15,30, disk:3 or "
        "widefield:1.4,520,1.518."
    )


class _Shape(Source):
    def __init__(self, values: Tensor) -> None:
        super().__init__()
        self.values = values

    def kernel(self, channel: int, spacing: Spacing, in_depth: bool) -> Tensor:
        return self.values


class _Microscope(Source):
    has_depth = True

    def __init__(
        self, name: str, aperture: float, wavelength: float, index: float, *confocal: float
    ) -> None:
        super().__init__()
        self.make, self.lens = getattr(Blur3D, name), (aperture, _micrometres(wavelength), index)
        self.options = dict(zip(("pinhole", "excitation"), confocal, strict=False))
        if "excitation" in self.options:
            self.options["excitation"] = _micrometres(self.options["excitation"])

    def kernel(self, channel: int, spacing: Spacing, in_depth: bool) -> Tensor:
        if None in spacing[0 if in_depth else 1 :]:
            raise ValueError("The file does not give its voxel size; add --voxel Z,Y,X in µm.")
        voxel, size = (spacing, None) if in_depth else ((1, *spacing[1:]), (1, 33, 33))
        kernel: Tensor = self.make(*self.lens, voxel, size, **self.options).kernel
        return kernel if in_depth else kernel[0]


def _micrometres(wavelength: float) -> float:
    return wavelength / 1000 if wavelength > _LEAST_NANOMETRES else wavelength


class _File(Source):
    def __init__(self, path: Path, arguments: Namespace) -> None:
        super().__init__()
        self.file = KernelFile.read(path, mends=not arguments.raw_kernel)
        self.binning, index = arguments.kernel_binning, arguments.kernel_index
        if index is None and self.file.is_one_stack and arguments.task == "deblur":
            self.arrays = [each[0] if len(each) == 1 else each for each in self.file.volumes()]
        else:
            self.arrays = [self.file.plane(index)]
        self.has_depth, self.channels = self.arrays[0].ndim == 3, len(self.arrays)
        for array in self.arrays:
            self.file.check(array)

    def kernel(self, channel: int, spacing: Spacing, in_depth: bool) -> Tensor:
        if self.has_depth and not in_depth:
            self.file.plane(None)  # Asks which one.
        array = self.arrays[channel]
        factors = self._factors(spacing)[-array.ndim :]
        kernel = self.file.kernel(array, factors)
        self.notes += [f"{note} --raw-kernel keeps it as it is." for note in self.file.notes]
        if self.binning is None and set(factors) != {1}:
            self.notes.append(
                f"The image's pixels are {'×'.join(f'{f:.3g}' for f in factors)} of the kernel's, "
                "which was resampled. --kernel-binning 1 keeps it as it is."
            )
        return kernel

    def _factors(self, spacing: Spacing) -> tuple[float, ...]:
        if self.binning is not None:
            return 1, self.binning, self.binning
        # Programs that know no spacing write 1.
        pairs = zip(spacing, self.file.spacing, strict=True)
        ratios = (a / b if a and b and 1 not in (a, b) else 1 for a, b in pairs)
        return tuple(ratio if abs(ratio - 1) > _SAME_SPACING else 1 for ratio in ratios)
