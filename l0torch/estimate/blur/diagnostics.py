"""Computes features that show whether a kernel sharpens an image, rings, or fits it badly."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from l0torch.operators.borders import extend, fast_size
from l0torch.operators.circulant import laplacian, power, transfer_function
from l0torch.operators.kernels import principal_variances, warped
from l0torch.sensor.tone_curve import Gamma, to_light, to_values

_EDGE = 6
_LEAST_NOISE = 0.012
"""The lowest noise level that is assumed, as a fraction of the contrast."""
_SLOPE_EXCESS = 0.2
_GAIN_EDGES = 1e-3, 6e-3, 0.04, 0.25
_SMOOTHINGS = 1.0, 12.0
_PERTURBATIONS = (0.0, 0.85), (0.14, 0.92), (-0.14, 0.92)
"""The rotation, in radians, and the scale of each perturbed kernel."""


class KernelDiagnostics:
    """Computes the MLPs' features for one kernel on one image, by Wiener deconvolution.

    ``grey`` is ``(H, W)`` with white at 1, and ``noise`` is its noise's standard deviation.
    """

    def __init__(self, grey: Tensor, noise: float, kernel: Tensor) -> None:
        height, width = (
            fast_size(n + k // 2 + 8) for n, k in zip(grey.shape, kernel.shape, strict=True)
        )
        self.grey, self.kernel, self.contrast = grey, kernel, float(grey.std()) + 1e-6
        self.padded = extend(grey, (height, width), blend=True)
        self.noise = max(noise, _LEAST_NOISE * self.contrast)
        self.stated_noise = noise
        self._features: dict[Gamma, Tensor] = {}
        self._gradient_fits: dict[Gamma, _GradientFit] = {}
        self.blur, self.laplacian = transfer_function(kernel, self.padded), laplacian(self.padded)
        self.gains = power(self.blur)
        self.inside = tuple(
            slice(min(_EDGE + k // 4, n // 4), n - min(_EDGE + k // 4, n // 4))
            for n, k in zip(grey.shape, kernel.shape, strict=True)
        )
        self.detail = _detail(grey[self.inside])

    def features(self, gamma: Gamma) -> Tensor:
        """Return the features of the fit, if the blur acted before the tone curve ``gamma``."""
        if gamma not in self._features:
            self._features[gamma] = self._measured(gamma)
        return self._features[gamma]

    def perturbation_features(self, gamma: Gamma) -> Tensor:
        """Return how the scores of the fit change when the kernel is narrowed or rotated."""
        self.features(gamma)
        edges = self._gradient_fits[gamma]
        perturbed = [warped(self.kernel, *each) for each in _PERTURBATIONS]
        blurs = transfer_function(torch.stack(perturbed), self.padded)
        changes = torch.cat([edges.explained_by(blur)[0] - edges.scores for blur in blurs])
        return (100 * changes).asinh().nan_to_num(0, 0, 0)

    def _measured(self, gamma: Gamma) -> Tensor:
        light = to_light(self.padded, gamma)
        spectrum = torch.fft.rfft2(light)
        noise = self.noise * (float(light[self.inside].std()) / self.contrast + 1e-6)
        edges = self._gradient_fits[gamma] = _GradientFit(self, light, noise)
        smoothing = noise**2 / edges.signal_power * self.laplacian
        restorations = [
            self._restoration(spectrum, factor * smoothing, gamma) for factor in _SMOOTHINGS
        ]
        return torch.cat([edges.features(self.gains), *restorations]).nan_to_num(0, 0, 0)

    def context_features(self) -> Tensor:
        """Return the features that describe the kernel's shape alone, and the image alone."""
        kernel = self.kernel.relu() / self.kernel.relu().sum()
        spread = principal_variances(kernel) + 0.1
        roughness = _detail(F.pad(kernel, (1, 1, 1, 1))).sum() / kernel.square().sum()
        area = (kernel > 0.01 * kernel.max()).sum()
        shape = kernel.square().sum(), kernel.max(), roughness, area, self.gains.log1p().mean()
        level = self.detail.mean() + 1e-12
        picture = self.noise / level.sqrt(), level / self.contrast**2, self.detail.median() / level
        return torch.cat([spread, torch.stack([*shape, *picture]) + 1e-4]).log()

    def _restoration(self, spectrum: Tensor, smoothing: Tensor, gamma: Gamma) -> Tensor:
        """Return features of how a Wiener filter changes the gradients, and of its residual."""
        restored = spectrum * self.blur.conj() * (self.gains + smoothing).reciprocal()
        both = torch.fft.irfft2(torch.stack([restored, restored * self.blur]), s=self.padded.shape)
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


class _GradientFit:
    """Scores a kernel on the image's gradients.

    The true kernel explains their power spectrum (Whittle's likelihood), and whitening by it leaves
    them sparse.
    """

    def __init__(self, diagnostics: KernelDiagnostics, light: Tensor, noise: float) -> None:
        picture = light[: diagnostics.grey.shape[0], : diagnostics.grey.shape[1]]
        edges = torch.stack([picture.diff(dim=0)[:, :-1], picture.diff(dim=1)[:-1]])
        rows, columns = (_taper(n) for n in edges.shape[1:])
        self.size, self.inside, self.noise = light.shape, diagnostics.inside, noise
        self.spectra = torch.fft.rfft2(edges * rows[:, None] * columns, s=self.size)
        self.observed = power(self.spectra).sum(0) / picture.numel() + 1e-20
        self.tilt = (-_SLOPE_EXCESS * (diagnostics.laplacian + 1e-3).log()).exp()
        self.floor = noise**2 * (diagnostics.laplacian + 1e-3)
        self.scores, self.signal_power, self.expected = self.explained_by(diagnostics.blur)

    def explained_by(self, blur: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        """Fit the gradients' spectrum under a transfer function, or under no blur for None.

        Returns the likelihood and sparsity scores, lower if better; the power of the sharp image's
        gradients; and the fitted spectrum.
        """
        shape, turned = self.tilt, self.spectra
        if blur is not None:
            gains = power(blur)
            shape, turned = (gains + 1e-3) * shape, turned * (blur.conj() * (gains + 1e-6).rsqrt())
        signal_power, expected = _explained(self.observed, shape, self.floor)
        whitened = torch.fft.irfft2(turned * expected.rsqrt(), s=self.size)
        energy = whitened[(slice(None), *self.inside)].square().sum(0)
        fit = expected.log().mean() + (self.observed / expected).mean().log()
        return (
            torch.stack([fit, (energy / energy.mean() + 0.1).log().mean()]),
            signal_power,
            expected,
        )

    def features(self, gains: Tensor) -> Tensor:
        """Return the scores relative to no blur, and the spectrum's residual by band of gain."""
        groups = torch.bucketize(gains[::2].contiguous(), torch.tensor(_GAIN_EDGES)).flatten()
        # Weight the frequencies at which the sharp image would stand above the noise.
        sharp = self.signal_power * self.tilt
        weights = (sharp / (sharp + 100 * self.floor))[::2].flatten()
        surplus = (self.observed / self.expected)[::2].flatten().clamp(max=50)
        excess, total = (
            torch.bincount(groups, each, len(_GAIN_EDGES) + 1) + 3
            for each in (weights * surplus, weights)
        )
        ratios = torch.cat(
            [excess / total, total / total.sum(), self.signal_power[None] / self.noise**2]
        )
        return torch.cat([self.explained_by(None)[0] - self.scores, self.scores[1:], ratios.log()])


def _explained(observed: Tensor, shape: Tensor, floor: Tensor) -> tuple[Tensor, Tensor]:
    """Return the maximum-likelihood c in observed ≈ c·shape + floor, and the fitted spectrum."""
    some, its_shape, its_floor = (x[::3].flatten() for x in (observed, shape, floor))
    level = some.sum() / its_shape.sum()
    for _ in range(3):
        weights = its_shape / (1 + level * its_shape / its_floor).square() / its_floor.square()
        level = ((some - its_floor) @ weights / (its_shape @ weights)).clamp(min=level / 5)
    return level, level * shape + floor


def _detail(image: Tensor) -> Tensor:
    """Return the squared magnitude of the gradient."""
    return image.diff(dim=0)[:, 1:].square() + image.diff(dim=1)[1:].square() + 1e-14


def _taper(length: int) -> Tensor:
    inward = torch.arange(length) + 0.5
    return (math.pi / 2 * (torch.minimum(inward, length - inward) / 16).clamp(max=1)).sin().square()
