"""Tight frames from the tensor products of 1-D filters, dilated from level to level."""

import copy
import math

import torch
import torch.nn.functional as F
from torch import Tensor

from l0torch.constants import device_constant
from l0torch.frames.base import Frame
from l0torch.frames.convolution import analyse, synthesise

Filters = tuple[tuple[float, ...], ...]

SPECTRUM_SIDES = {2: 64, 3: 24}
"""The side of the grid on which spectra are sampled, for images and for volumes."""


class UndecimatedFrame(Frame):
    """A tight frame of the tensor products of n filters of n taps, without decimation.

    Each level has n² − 1 detail bands, or n³ − 1 for volumes. The finest level comes first and the
    low-pass band last. Borders are periodic, so the frame is tight at every image size.

    Args:
        filters: The 1-D filters, with the low-pass filter first.
        levels: The number of levels; each dilates the filters by another factor of 2.
    """

    def __init__(self, filters: Filters, levels: int) -> None:
        super().__init__()
        if levels != int(levels) or not 1 <= levels <= 12:
            raise ValueError(f"levels must be a whole number from 1 to 12, not {levels}.")
        # Python floats, so that no change of dtype can round the filters.
        self.filters, self.levels = filters, int(levels)
        self.group_size = len(filters) ** 2 - 1

    def for_axes(self, axes: int) -> "UndecimatedFrame":
        if axes == self.axes:
            return self
        if axes not in (2, 3):
            raise ValueError(f"A frame has 2 or 3 axes, not {axes}.")
        other = copy.deepcopy(self)
        other.axes, other.group_size = axes, len(self.filters) ** axes - 1
        return other

    def forward(self, image: Tensor) -> Tensor:
        bank, size = self.level_bank(image), image.shape[-self.axes :]
        low, bands = image.reshape(-1, 1, *size), []
        for level in range(self.levels - 1):
            details, low = analyse(low, bank, 2**level).split([self.group_size, 1], 1)
            bands.append(details)
        last = analyse(low, bank, 2 ** (self.levels - 1))
        coefficients = torch.cat([*bands, last], 1) if bands else last
        return coefficients.reshape(*image.shape[: -self.axes], -1, *size)

    def adjoint(self, coefficients: Tensor) -> Tensor:
        bank = self.level_bank(coefficients)
        flat = coefficients.reshape(-1, *coefficients.shape[-1 - self.axes :])
        *finer, last = flat.split([self.group_size] * (self.levels - 1) + [len(bank)], 1)
        low = synthesise(last, bank, 2 ** (self.levels - 1))
        for level in reversed(range(self.levels - 1)):
            low = synthesise(torch.cat([finer[level], low], 1), bank, 2**level)
        return low.reshape(*coefficients.shape[: -1 - self.axes], *low.shape[2:])

    def level_of(self, image: Tensor) -> Tensor:
        return self.by_band(_levels(image, self.levels, self.group_size))

    def by_band(self, values: Tensor) -> Tensor:
        """Reshape values with a last axis of bands, to broadcast against coefficients."""
        return values[(..., *[None] * self.axes)]

    def band_features(self, like: Tensor) -> Tensor:
        """Return six rows with a column for each detail band.

        They hold 1; its level from 0; its distance from the low-pass band less ½, where an axis's
        range is 1; 1 if it is high-pass along a volume's depth; its filter's norm; and its square.
        """
        return _band_features(like, self.filters, self.levels, self.axes)

    def level_bank(self, like: Tensor) -> Tensor:
        """Return one level's convolution weights, with the low-pass filter last."""
        return _bank(like, self.filters, self.axes)

    def band_energies(self, density: Tensor) -> Tensor:
        """Return each detail band's variance, for a spectral ``density`` on a square or cube."""
        energies = []
        for gains in _gains(density, self.filters, self.levels, density.shape[-1]):
            passed = (gains @ density @ gains.T).flatten(-2)
            energies.append((passed if self.axes == 2 else (gains @ passed).flatten(-2))[..., 1:])
        return torch.cat(energies, -1) if self.levels > 1 else energies[0]

    def flat_bank(self) -> Tensor:
        """Return all levels as one bank of undilated conv2d weights, in float64."""
        size = (len(self.filters) - 1) * (2**self.levels - 1) + 1
        impulse = torch.zeros(size, size, dtype=torch.float64, device="cpu")
        centre = sum((len(self.filters) - 1) * 2**level // 2 for level in range(self.levels))
        impulse[size - 1 - centre, size - 1 - centre] = 1
        return self.forward(impulse).flip(-2, -1)[:, None]


@device_constant
def _levels(levels: int, group_size: int) -> Tensor:
    return F.pad(torch.arange(levels * group_size) // group_size + 1, (0, 1)).double()


@device_constant
def _bank(filters: Filters, axes: int) -> Tensor:
    taps = torch.tensor(filters, dtype=torch.float64)
    bank = (taps[:, None, :, None] * taps[None, :, None, :]).flatten(0, 1)
    if axes == 3:
        bank = (taps[:, None, :, None, None] * bank[:, None]).flatten(0, 1)
    return bank.roll(-1, 0)[:, None]


def _power_spectra(filters: Filters, levels: int, side: int) -> Tensor:
    """Return the power spectrum of each level's 1-D filters, divided by its ``side`` samples."""
    taps = torch.tensor(filters, dtype=torch.float64)
    phases = 2 * math.pi * torch.arange(len(taps)).double()[:, None] * torch.arange(side) / side
    low, spectra = torch.ones(side, dtype=torch.float64) / side, []
    for level in range(levels):
        turned = phases * 2**level
        spectra.append(((taps @ turned.cos()).square() + (taps @ turned.sin()).square()) * low)
        low = spectra[-1][0]
    return torch.stack(spectra)


_gains = device_constant(_power_spectra)


@device_constant
def _band_features(filters: Filters, levels: int, axes: int) -> Tensor:
    count = len(filters)
    places = torch.cartesian_prod(*[torch.arange(count)] * axes)[1:]
    energies = _power_spectra(filters, levels, SPECTRUM_SIDES[axes]).sum(2)[:, places].prod(2)
    rows = (
        torch.ones(()),
        torch.arange(levels)[:, None],
        (places.double() / count).norm(dim=1) - 0.5,
        (places[:, 0] > 0) * float(axes == 3),
        energies.sqrt(),
        energies,
    )
    return torch.stack([row.double().expand_as(energies).flatten() for row in rows])


def _spline_filters(order: int) -> Filters:
    """Return Ron and Shen's framelet filters, √(n choose k)·((1 + z)/2)ⁿ⁻ᵏ·((1 − z)/2)ᵏ."""

    def tap(k: int, place: int) -> float:
        products = (
            (-1) ** i * math.comb(k, i) * math.comb(order - k, place - i) for i in range(place + 1)
        )
        return math.sqrt(math.comb(order, k)) * sum(products) / 2**order

    return tuple(tuple(tap(k, place) for place in range(order + 1)) for k in range(order + 1))


_SPLINES = {"haar": _spline_filters(1), "linear": _spline_filters(2), "cubic": _spline_filters(4)}


class Framelet(UndecimatedFrame):
    """A framelet is the undecimated tight frame of a B-spline, for which WᵀW = I.

    The spline of order n has the n + 1 filters √(n choose k)·((1 + z)/2)ⁿ⁻ᵏ·((1 − z)/2)ᵏ. Their
    tensor products give (n + 1)² − 1 detail bands a level, finest first, and then one low-pass
    band. Borders are periodic.

    Args:
        kind: ``"haar"``, ``"linear"`` or ``"cubic"``, for n = 1, 2 or 4.
        levels: The number of levels, from 1 to 12.

    References:
    A. Ron and Z. Shen, "Affine systems in L2(Rᵈ): the analysis of the analysis operator", Journal
        of Functional Analysis 148(2), 408–447, 1997.

    Example:
        >>> import torch
        >>> import l0torch as l0
        >>> frame, image = l0.Framelet("linear", levels=2), l0.shepp_logan(16)
        >>> frame(image).shape
        torch.Size([17, 16, 16])
        >>> torch.allclose(frame.adjoint(frame(image)), image, atol=1e-5)
        True
    """

    def __init__(self, kind: str = "linear", levels: int = 2) -> None:
        if kind not in _SPLINES:
            raise ValueError(f"A framelet is 'haar', 'linear' or 'cubic', not {kind!r}.")
        super().__init__(_SPLINES[kind], levels)
        self.kind = kind

    def extra_repr(self) -> str:
        return f"{self.kind!r}, levels={self.levels}"


def cosine_filters(size: int) -> Filters:
    """Return the DCT-II basis functions, scaled to make an undecimated tight frame."""
    return tuple(
        tuple(
            math.cos(math.pi * k * (place + 0.5) / size) * math.sqrt(2 if k else 1) / size
            for place in range(size)
        )
        for k in range(size)
    )


def patch_cosines(height: int, width: int) -> Tensor:
    """Return the orthonormal DCT of a flattened patch, a basis function a row, in CPU float64."""
    rows, columns = (
        torch.tensor(cosine_filters(n), dtype=torch.float64, device="cpu") for n in (height, width)
    )
    return math.sqrt(height * width) * torch.kron(rows, columns)


class DCTFrame(UndecimatedFrame):
    """This tight frame takes the discrete cosine transform of every square window.

    The 1-D filters are cos(πk(i + ½)/size) for k from 0 to size − 1, scaled so that WᵀW = I. Their
    tensor products give size² − 1 detail bands a level, and then one low-pass band. Borders are
    periodic.

    Args:
        size: The window's side, from 2 to 32.
        levels: The number of levels, from 1 to 12.

    Example:
        >>> import torch
        >>> import l0torch as l0
        >>> frame, image = l0.DCTFrame(4), l0.shepp_logan(16)
        >>> frame(image).shape
        torch.Size([16, 16, 16])
        >>> torch.allclose(frame.adjoint(frame(image)), image, atol=1e-5)
        True
    """

    def __init__(self, size: int = 4, levels: int = 1) -> None:
        if size != int(size) or not 2 <= size <= 32:
            raise ValueError(f"The DCT's size must be a whole number from 2 to 32, not {size}.")
        self.size = int(size)
        super().__init__(cosine_filters(self.size), levels)

    def extra_repr(self) -> str:
        return f"size={self.size}, levels={self.levels}"
