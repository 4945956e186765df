"""Reads and writes kernels in images, stacks, ``.npy``, text, MATLAB and FITS files."""

import math
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from l0torch.files.atomic import write_atomically
from l0torch.files.formats import write_pages
from l0torch.files.kernel_correction import binned, moved_back, without_background
from l0torch.files.page import Page, Pixels
from l0torch.files.stacks import volumes_of
from l0torch.files.tables import Table, one_of, tables_in
from l0torch.operators import measured
from l0torch.operators.inputs import as_finite_tensor
from l0torch.reporting import logger, warn
from l0torch.size_limits import limits

_WRITTEN_SUFFIXES = ".npy", ".txt", ".csv", ".tif", ".tiff", ".png", ".fits"


def read_kernel(
    path: str | PathLike[str],
    index: int | None = None,
    *,
    normalise: bool = True,
    volume: bool = False,
    mend: bool = True,
    binning: float = 1,
) -> Tensor:
    """Read a blur kernel from a file, as a float tensor ``(h, w)`` that sums to 1.

    Args:
        path: An image, a stack, or a ``.npy``, text, MATLAB or FITS file.
        index: Which of the several kernels of a MATLAB file or a stack to read, counted from 0.
        normalise: Whether to scale the kernel to sum 1. False also turns ``mend`` off.
        volume: Take a stack as one kernel ``(d, h, w)``, or ``(C, d, h, w)`` if it has channels.
        mend: Whether to remove a flat background, and to centre a kernel that lies far off or is
            laid out for an FFT. Each correction gives a warning.
        binning: How many of the file's pixels make one of the image's, along each side.

    Example:
        >>> from pathlib import Path
        >>> import l0torch as l0
        >>> _ = Path("kernel.txt").write_text("1 2 1")
        >>> l0.read_kernel("kernel.txt")
        tensor([[0.2500, 0.5000, 0.2500]])
    """
    if not 0 < binning < math.inf:
        raise ValueError(f"binning must be a positive number, not {binning}.")
    file = KernelFile.read(Path(path), mend and normalise)
    arrays = file.volumes() if volume else [file.plane(index)]
    factors = (1, binning, binning)[-arrays[0].ndim :]
    kernels = [file.kernel(array, factors, normalise) for array in arrays]
    for note in file.notes:
        logger.info("%s: %s", path, note)
    for correction in dict.fromkeys(file.corrections):
        warn(f"{correction} Give mend=False to keep it as it is.")
    return torch.stack(kernels) if kernels[1:] else kernels[0]


@dataclass
class KernelFile:
    """The arrays of a kernel file, with notes on the corrections that were made to them."""

    path: Path
    tables: list[Table]
    corrects: bool
    """Whether to remove a background from each kernel, and to centre it."""
    notes: list[str] = field(default_factory=list)
    corrections: list[str] = field(default_factory=list)
    """The notes without their numbers, so that a warning's text does not vary."""

    @classmethod
    def read(cls, path: Path, corrects: bool) -> "KernelFile":
        return cls(path, tables_in(path, _check_size), corrects)

    @property
    def spacing(self) -> tuple[float | None, ...]:
        return self.tables[0][1].spacing

    @property
    def is_one_stack(self) -> bool:
        """Whether the pages are the planes of one stack, rather than unrelated kernels."""
        pages = [page for _, page in self.tables]
        kinds = {(page.pixels.shape, page.place and page.place.image) for page in pages}
        return len(kinds) == 1 < len(pages)

    def plane(self, index: int | None) -> Pixels:
        """Return one 2-D array. Without an ``index``, the file must hold only one."""
        return one_of(self.tables, index, self.path).as_premultiplied_grey()

    def volumes(self) -> list[Pixels]:
        """Return one array ``(d, h, w)`` for each channel."""
        pages = [page for _, page in self.tables]
        volumes = volumes_of(pages)
        if len(volumes) != volumes[0].channels:
            raise ValueError(f"{self.path} holds {len(volumes)} stacks; save the kernel alone.")
        return [np.stack([pages[n].as_premultiplied_grey() for n in v.pages]) for v in volumes]

    def check(self, array: Pixels, is_blur: bool = True) -> Pixels:
        """Return the array in float64. It must be finite and, if ``is_blur``, not sum to 0."""
        values = as_finite_tensor(array.astype(np.float64), f"kernel in {self.path}").numpy()
        if is_blur and abs(values.sum()) <= 1e-6 * np.abs(values).sum():
            raise ValueError(
                f"The kernel in {self.path} sums to 0, so it is no blur; check the file."
            )
        return values

    def kernel(self, array: Pixels, factors: tuple[float, ...], normalise: bool = True) -> Tensor:
        """Return one of the arrays as a kernel: corrected, binned by ``factors`` and normalised."""
        values = self.check(array, normalise)
        _check_size(tuple(math.ceil(n / f) for n, f in zip(values.shape, factors, strict=True)))
        values = binned(self._corrected(values) if self.corrects else values, factors)
        return torch.from_numpy(values / (values.sum() if normalise else 1)).float().contiguous()

    def _corrected(self, values: Pixels) -> Pixels:
        levelled = torch.from_numpy(values - np.median(values))
        if values.std() and measured.is_laid_out_for_fft(levelled):
            values = np.fft.fftshift(values)
            self._correction("The kernel was laid out for an FFT, and has been centred.")
        if (ground := measured.background_of(torch.from_numpy(values))) is not None:
            values = without_background(values, *ground)
            self._correction("A background{} was taken from the kernel.", f" of {ground[0]:.4g}")
        if (offset := measured.far_offset(torch.from_numpy(values))) is not None:
            values = moved_back(values, offset)
            text = "The kernel lay {} from its middle, and has been centred."
            self._correction(text, f"{offset} pixels", "far")
        return values

    def _correction(self, text: str, figure: str = "", in_general: str = "") -> None:
        if (note := text.format(figure)) not in self.notes:
            self.notes.append(note)
        self.corrections.append(text.format(in_general))


def _check_size(shape: tuple[int, ...]) -> None:
    limits.check_kernel(max(shape))
    limits.check_pixels(math.prod(shape))


def check_kernel_path(path: Path) -> None:
    """Refuse a suffix that a kernel cannot be written in."""
    if path.suffix.lower() not in _WRITTEN_SUFFIXES:
        raise ValueError(
            f"A kernel's suffix must be one of {' '.join(_WRITTEN_SUFFIXES)}, unlike {path}."
        )


def write_kernel(path: Path, kernel: Tensor) -> None:
    """Write a kernel that ``read_kernel`` reads back. A PNG has 16 bits, with the peak at white."""
    check_kernel_path(path)
    values, suffix = kernel.detach().float().cpu().numpy(), path.suffix.lower()
    if values.ndim > 2:
        if suffix in (".txt", ".csv", ".png"):
            raise ValueError(f"{path.name} cannot hold a stack of kernels; write a .tif or .npy.")
        planes = values.reshape(-1, *values.shape[-2:])
        write_pages(path, [Page(plane) for plane in planes], overwrite=True)
    elif suffix in (".txt", ".csv"):
        rows = (("," if suffix == ".csv" else " ").join(f"{v:.8e}" for v in row) for row in values)
        write_atomically(path, "".join(f"{row}\n" for row in rows).encode(), overwrite=True)
    elif suffix == ".png":
        write_pages(path, [Page(values / values.max()).as_dtype(np.uint16)], overwrite=True)
    else:
        write_pages(path, [Page(values)], overwrite=True)
