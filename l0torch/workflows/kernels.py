"""Makes the kernel for each channel of a file from the options, or else from its own optics."""

import math
from collections.abc import Callable
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import torch.nn.functional as F
from torch import Tensor

from l0torch.files.kernels import KernelFile
from l0torch.files.ome import Spacing
from l0torch.files.page import Page, Pixels
from l0torch.operators import kernels
from l0torch.operators.base import LinearOperator
from l0torch.operators.blur3d import Blur3D
from l0torch.operators.convolution import Boundary, Convolution
from l0torch.workflows.names import numbers
from l0torch.workflows.options import Options
from l0torch.workflows.spelling import about
from l0torch.workflows.stated_optics import Choice, choice_for

Operators = list[LinearOperator | None]
"""An operator for each group of channels, or None where the blur is to be estimated."""

_SHAPES: dict[str, tuple[Callable[..., Tensor], tuple[int, ...]]] = {
    "gaussian": (kernels.gaussian, (1,)),
    "motion": (kernels.motion, (1, 2)),
    "disk": (kernels.disk, (1,)),
}
_MICROSCOPES = {"widefield": (3,), "confocal": (3, 4, 5)}
_LEAST_NANOMETRES = 50
_SAME_SPACING = 0.02
_KERNELS_KEPT = 8
_REACH = 16
"""The radius in pixels of a microscope's 2-D kernel, unless its Airy radius calls for another."""
_NO_VOLUME = "The kernel is 3-D, but this is not the deblurring of a stack; give a 2-D kernel."


class Source:
    """Makes the kernels for one value of ``--kernel``. A file is read at once, to fail early."""

    has_depth, channels = False, 1

    def __init__(self) -> None:
        self.notes: list[str] = []

    def kernel(self, channel: int, spacing: Spacing, in_depth: bool) -> Tensor:
        """Return a channel's kernel at this spacing, for a volume if ``in_depth``."""
        raise NotImplementedError

    def section(self, channel: int, spacing: Spacing) -> Tensor:
        """Return the kernel for an XZ scan, whose rows follow the optical axis."""
        return self.kernel(channel, spacing, False)


class Kernels:
    """Holds the kernels that the options give, of which there may be none."""

    def __init__(self, options: Options) -> None:
        if options.channel_kernel and options.kernel is not None:
            raise ValueError("Give either --kernel, or one --channel-kernel for each channel.")
        values = options.given_kernels()
        self.argument = "channel_kernel" if options.channel_kernel else "kernel"
        with about(self.argument):
            self.sources = [_source(value, options) for value in values]
        operator = next((value for value in values if isinstance(value, Convolution)), None)
        self.boundary: Boundary = options.boundary or (operator.boundary if operator else "open")
        self.voxel = operator.voxel if operator else None
        self.choices = [(each, n) for each in self.sources for n in range(each.channels)]
        self.notes: list[str] = []
        self._made = lru_cache(_KERNELS_KEPT)(_made)
        self._options, self._stated = options, lru_cache(_KERNELS_KEPT)(_microscope)

    @property
    def has_depth(self) -> bool:
        return any(source.has_depth for source in self.sources)

    def choice_for(self, page: Page) -> Choice | None:
        """Return the kernel choice from a page's own optics, or None if the options decide."""
        options = self._options
        is_told = self.sources or options.is_set("blur") or options.is_set("pick")
        if options.task != "deblur" or is_told:
            return None
        return choice_for(page, trusts_spacing=options.voxel is not None)

    def has_kernel_for(self, page: Page) -> bool:
        """Return False if a page's blur is left to be estimated."""
        choice = self.choice_for(page)
        return bool(self.sources or (choice and choice.kernel))

    def kernel(
        self,
        channel: int,
        channels: int,
        spacing: Spacing,
        in_depth: bool,
        page: Page | None = None,
    ) -> Tensor:
        """Return the kernel for one of a file's channels, at the file's spacing.

        Where the options give none, it is that of the microscope which ``page`` describes.
        """
        choice = page and self.choice_for(page)
        choices = [(self._stated(choice.kernel), 0)] if choice else self.choices
        with about(self.argument):
            if len(choices) not in (1, channels):
                raise ValueError(
                    f"There are kernels for {len(choices)} channels, but the file has {channels}."
                )
            source, number = choices[channel % len(choices)]
            is_section = not in_depth and page is not None and page.is_section
            kernel, notes = self._made(source, number, spacing, in_depth, is_section)
        is_ideal_plane = isinstance(source, _Microscope) and not in_depth
        if is_ideal_plane and page is not None and self._options.task == "deblur":
            kernel = _cropped(kernel, page.pixels.shape)
        self.notes += notes
        return kernel[None] if in_depth and kernel.ndim == 2 else kernel

    def taken_notes(self) -> list[str]:
        """Return the notes on the kernels that were asked for since the last call."""
        notes, self.notes = self.notes, []
        return list(dict.fromkeys(notes))


def of_one_size(operators: list[Operators]) -> list[Operators]:
    """Pad the microscopes' odd-sided kernels to one size, so that they save as one batch."""
    blurs = [each for own in operators for each in own if isinstance(each, Convolution)]
    if len(blurs) < sum(map(len, operators)) or len({blur.axes for blur in blurs}) > 1:
        if blurs:
            raise ValueError(
                "--save-degradation needs all channels to be restored alike; give --kernel."
            )
        return operators
    sides = [max(each) for each in zip(*(blur.taps for blur in blurs), strict=True)]

    def padded(blur: Any) -> LinearOperator:
        margins = [(side - own) // 2 for side, own in zip(sides, blur.taps, strict=True)]
        kernel = F.pad(blur.kernel, [n for n in margins[::-1] for _ in range(2)])
        return blur.with_kernel(kernel, blur.boundary)

    return [list(map(padded, own)) for own in operators]


def _cropped(kernel: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Cut off the faint rim of a kernel that is larger than its picture."""
    top, left = (max(n - side + 1, 0) // 2 for n, side in zip(kernel.shape, shape, strict=False))
    middle = kernel[top : len(kernel) - top, left : kernel.shape[1] - left]
    return middle / middle.sum() if top or left else kernel


def _made(
    source: Source, channel: int, spacing: Spacing, in_depth: bool, is_section: bool
) -> tuple[Tensor, list[str]]:
    source.notes = []
    if is_section:
        return source.section(channel, spacing), source.notes
    return source.kernel(channel, spacing, in_depth), source.notes


def _microscope(text: str) -> Source:
    name, _, rest = text.partition(":")
    return _Microscope(name, *numbers(rest, ","))


def _source(value: Any, options: Options) -> Source:
    if isinstance(value, Convolution):
        return _Operator(value, options)
    if isinstance(value, np.ndarray):
        return _Array(value, options)
    if isinstance(value, Path) or Path(value).exists():
        return _File(KernelFile.read(Path(value), not options.raw_kernel), options)
    text: str = value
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


class _Operator(Source):
    """Gives the kernel of a ``Blur`` or ``Blur3D`` exactly as it is."""

    def __init__(self, blur: Convolution, options: Options) -> None:
        super().__init__()
        if options.kernel_index is not None or options.kernel_binning is not None:
            raise ValueError(
                "A Blur is used as it is, so leave out --kernel-index and --kernel-binning."
            )
        if blur.kernel.ndim == blur.axes + 2 and len(blur.kernel) > 1:
            raise ValueError("The blur has a kernel for each image of a batch; give one.")
        self.values = blur.kernel.detach().reshape(-1, *blur.taps)
        self.has_depth, self.channels = blur.axes == 3, len(self.values)

    def kernel(self, channel: int, spacing: Spacing, in_depth: bool) -> Tensor:
        if self.has_depth and not in_depth:
            raise ValueError(_NO_VOLUME)
        return self.values[channel]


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
        if in_depth:
            return self._sampled(_known(spacing), None)
        pixel = _known(spacing[1:])
        radius = 0.61 * self.lens[1] / max(self.lens[0], 1e-9) / max(pixel)
        reach = min(max(_REACH, math.ceil(2 * radius)), math.ceil(32 * radius), 4 * _REACH)
        return self._sampled((1, *pixel), (1, 2 * reach + 1, 2 * reach + 1))[0]

    def section(self, channel: int, spacing: Spacing) -> Tensor:
        depth, width = _known(spacing[1:])
        whole = self._sampled((depth, width, width), None)
        middle = whole[:, whole.shape[1] // 2]
        return middle / middle.sum()

    def _sampled(self, voxel: tuple[float, ...], size: tuple[int, ...] | None) -> Tensor:
        return self.make(*self.lens, voxel, size, **self.options).kernel


def _known(spacing: Spacing) -> tuple[float, ...]:
    if not all(side and 0 < side < math.inf for side in spacing):
        raise ValueError("The file does not give its voxel size; add --voxel Z,Y,X in µm.")
    return tuple(filter(None, spacing))


def _micrometres(wavelength: float) -> float:
    return wavelength / 1000 if wavelength > _LEAST_NANOMETRES else wavelength


class _File(Source):
    def __init__(self, file: KernelFile, options: Options) -> None:
        super().__init__()
        self.file, self.binning, index = file, options.kernel_binning, options.kernel_index
        if index is None and self.file.is_one_stack and options.task == "deblur":
            self.arrays = [each[0] if len(each) == 1 else each for each in self.file.volumes()]
        else:
            self.arrays = [self.file.plane(index)]
        self.has_depth, self.channels = self.arrays[0].ndim == 3, len(self.arrays)
        for array in self.arrays:
            self.file.check(array)

    def kernel(self, channel: int, spacing: Spacing, in_depth: bool) -> Tensor:
        if self.has_depth and not in_depth:
            self.file.plane(None)  # Raises the error that asks for --kernel-index.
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


class _Array(_File):
    """Makes kernels from an array, with the same corrections as for a file."""

    def __init__(self, values: Pixels, options: Options) -> None:
        planes = values.reshape(-1, *values.shape[-2:])
        self.is_stack = len(planes) > 1 and options.kernel_index is None
        if self.is_stack and options.task != "deblur":
            raise ValueError(_NO_VOLUME)
        tables = [(f"plane {n}", Page(plane)) for n, plane in enumerate(planes)]
        super().__init__(KernelFile(Path("the array"), tables, not options.raw_kernel), options)

    def kernel(self, channel: int, spacing: Spacing, in_depth: bool) -> Tensor:
        if self.is_stack and not in_depth:
            raise ValueError(f"{_NO_VOLUME} For a list of one per channel, use --channel-kernel.")
        return super().kernel(channel, spacing, in_depth)
