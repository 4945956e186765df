"""What a quick trial restoration says about a kernel: does it sharpen, or ring, or misfit?"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from l0torch.operators.borders import extend, fast_size
from l0torch.operators.circulant import laplacian, power, transfer_function
from l0torch.sensor.curve import Gamma, to_light, to_values

_EDGE = 6
_LEAST_NOISE = 0.012
"""As a share of the contrast."""
_SLOPE_EXCESS = 0.2
_GAIN_EDGES = 1e-3, 6e-3, 0.04, 0.25
_SMOOTHINGS = 1.0, 12.0


class Trial:
    """A grey picture ``(H, W)`` with white at 1, the level of its noise, and a kernel."""

    def __init__(self, grey: Tensor, noise: float, kernel: Tensor) -> None:
        height, width = (
            fast_size(n + k // 2 + 8) for n, k in zip(grey.shape, kernel.shape, strict=True)
        )
        self.grey, self.kernel, self.contrast = grey, kernel, float(grey.std()) + 1e-6
        self.canvas = extend(grey, (height, width), blend=True)
        self.noise = max(noise, _LEAST_NOISE * self.contrast)
        self.stated_noise = noise
        self._features: dict[Gamma, Tensor] = {}
        self.blur, self.laplacian = transfer_function(kernel, self.canvas), laplacian(self.canvas)
        self.gains = power(self.blur)
        self.inside = tuple(
            slice(min(_EDGE + k // 4, n // 4), n - min(_EDGE + k // 4, n // 4))
            for n, k in zip(grey.shape, kernel.shape, strict=True)
        )
        self.detail = _detail(grey[self.inside])

    def features(self, gamma: Gamma) -> Tensor:
        """For a blur that happened to the light behind this curve."""
        if gamma not in self._features:
            self._features[gamma] = self._measured(gamma)
        return self._features[gamma]

    def _measured(self, gamma: Gamma) -> Tensor:
        light = to_light(self.canvas, gamma)
        spectrum = torch.fft.rfft2(light)
        slope = float(light[self.inside].std()) / self.contrast + 1e-6
        scene, likelihood = self._likelihood(light, self.noise * slope)
        smoothing = (self.noise * slope) ** 2 / scene * self.laplacian
        trials = [self._restoration(spectrum, factor * smoothing, gamma) for factor in _SMOOTHINGS]
        return torch.cat([likelihood, *trials]).nan_to_num(0, 0, 0)

    def setting(self) -> Tensor:
        """Features of the kernel's shape and of the picture alone."""
        kernel = self.kernel.relu() / self.kernel.relu().sum()
        places = torch.cartesian_prod(*map(torch.arange, kernel.shape)).to(kernel)
        places = places - kernel.flatten() @ places
        spread = torch.linalg.eigvalsh(places.T * kernel.flatten() @ places).relu() + 0.1
        roughness = _detail(F.pad(kernel, (1, 1, 1, 1))).sum() / kernel.square().sum()
        area = (kernel > 0.01 * kernel.max()).sum()
        shape = kernel.square().sum(), kernel.max(), roughness, area, self.gains.log1p().mean()
        level = self.detail.mean() + 1e-12
        picture = self.noise / level.sqrt(), level / self.contrast**2, self.detail.median() / level
        return torch.cat([spread, torch.stack([*shape, *picture]) + 1e-4]).log()

    def _likelihood(self, light: Tensor, noise: float) -> tuple[Tensor, Tensor]:
        """The power of the scene's gradients, and how likely the data is against no blur at all.

        A right kernel explains the spectrum (Whittle), and whitening by it leaves sparse edges.
        """
        picture = light[: self.grey.shape[0], : self.grey.shape[1]]
        edges = torch.stack([picture.diff(dim=0)[:, :-1], picture.diff(dim=1)[:-1]])
        rows, columns = (_taper(n) for n in edges.shape[1:])
        spectra = torch.fft.rfft2(edges * rows[:, None] * columns, s=self.canvas.shape)
        observed = power(spectra).sum(0) / picture.numel() + 1e-20
        tilt = (-_SLOPE_EXCESS * (self.laplacian + 1e-3).log()).exp()
        floor = noise**2 * (self.laplacian + 1e-3)
        scene, expected = _explained(observed, (self.gains + 1e-3) * tilt, floor)
        unblurred = _explained(observed, tilt, floor)[1]
        phase = self.blur.conj() * (self.gains + 1e-6).rsqrt()
        scores = []
        for variance, turned in ((expected, spectra * phase), (unblurred, spectra)):
            whitened = torch.fft.irfft2(turned * variance.rsqrt(), s=self.canvas.shape)
            energy = whitened[(slice(None), *self.inside)].square().sum(0)
            fit = variance.log().mean() + (observed / variance).mean().log()
            scores.append(torch.stack([fit, (energy / energy.mean() + 0.1).log().mean()]))
        groups = torch.bucketize(self.gains[::2].contiguous(), torch.tensor(_GAIN_EDGES)).flatten()
        # Weighted to where the scene, if it were not for the blur, would stand above the noise.
        weights = (scene * tilt / (scene * tilt + 100 * floor))[::2].flatten()
        excess, total = (
            torch.bincount(groups, each, len(_GAIN_EDGES) + 1) + 3
            for each in (weights * (observed / expected)[::2].flatten().clamp(max=50), weights)
        )
        ratios = torch.cat([excess / total, total / total.sum(), scene[None] / noise**2])
        return scene, torch.cat([scores[1] - scores[0], scores[0][1:], ratios.log()])

    def _restoration(self, spectrum: Tensor, smoothing: Tensor, gamma: Gamma) -> Tensor:
        """How a Wiener filter changes the edges, and what it leaves unexplained."""
        restored = spectrum * self.blur.conj() * (self.gains + smoothing).reciprocal()
        both = torch.fft.irfft2(torch.stack([restored, restored * self.blur]), s=self.canvas.shape)
        image, predicted = to_values(both[(slice(None), *self.inside)], gamma)
        data, detail = self.grey[self.inside], _detail(image)
        residual, weak = (data - predicted).square(), 0.01 * self.detail.mean()
        flat = (self.detail < self.detail.mean() / 4).to(data)
        busy = self.detail / self.detail.mean()
        beyond = (data.min() - image).relu().square().mean() / self.contrast**2
        ratios = [
            detail.mean() / self.detail.mean(),
            detail.sqrt().mean() / self.detail.sqrt().mean(),
            ((detail + weak) / (self.detail + weak)).log().mean().exp(),
            detail.square().mean() / self.detail.square().mean(),
            (detail * flat).sum() / (self.detail * flat).sum(),
            (detail * busy).mean() / (self.detail * busy).mean(),
            (image - data).square().mean() / self.detail.mean(),
            residual.mean() / self.noise**2,
            residual.square().mean() / residual.mean().square(),
            (residual[1:, 1:] * busy).mean() / residual.mean(),
            beyond + 1e-6,
        ]
        return torch.stack(ratios).log()


def _explained(observed: Tensor, shape: Tensor, floor: Tensor) -> tuple[Tensor, Tensor]:
    """The likeliest c for observed ≈ c·shape + floor, and that spectrum."""
    some, its_shape, its_floor = (x[::3].flatten() for x in (observed, shape, floor))
    level = some.sum() / its_shape.sum()
    for _ in range(3):
        weights = its_shape / (1 + level * its_shape / its_floor).square() / its_floor.square()
        level = ((some - its_floor) @ weights / (its_shape @ weights)).clamp(min=level / 5)
    return level, level * shape + floor


def _detail(image: Tensor) -> Tensor:
    return image.diff(dim=0)[:, 1:].square() + image.diff(dim=1)[1:].square() + 1e-14


def _taper(length: int) -> Tensor:
    inward = torch.arange(length) + 0.5
    return (math.pi / 2 * (torch.minimum(inward, length - inward) / 16).clamp(max=1)).sin().square()
