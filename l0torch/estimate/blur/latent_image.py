"""Estimates the latent sharp image in blind deconvolution.

It is the u that minimises ‖k∗u − f‖² + λ‖∇u‖₀, found by half-quadratic splitting (Xu, Zheng and
Jia, 2013). For text, an ℓ0 term on the pixels that differ from the paper's level is added (Pan, Hu,
Su and Yang, 2014).
"""

import torch
from torch import Tensor
from torch.fft import rfft2

from l0torch.operators.borders import extend, fast_size
from l0torch.operators.circulant import laplacian, power, transfer_function

_FIRST_SMOOTHING = 0.05
_COUPLING_GROWTH, _LAST_COUPLING = 3.0, 50.0
_BOUNDARY_UPDATE_AT = 2
_INK_COUPLING = 0.5


class LatentImageSolver:
    """Solves for the latent image of one grey image ``(H, W)``, for one kernel after another.

    It works on a padded domain, whose margins are updated from the re-blurred estimate. ``paper``
    is the background level of a text image, and None for any other.
    """

    def __init__(self, picture: Tensor, kernel_side: int, paper: float | None) -> None:
        height, width = (fast_size(n + kernel_side + 4) for n in picture.shape)
        self.picture, self.paper = picture, paper
        self.padded = extend(picture, (height, width), blend=True)
        self.data, self.laplacian = rfft2(self.padded), laplacian(self.padded)

    def edges(self, kernel: Tensor, lam: float) -> Tensor:
        """Return the latent image's thresholded gradients, ``(2, H, W)`` on the padded domain."""
        blur = transfer_function(kernel, self.padded)
        gains, adjoint_data = power(blur), blur.conj() * self.data
        spectrum = _divided(adjoint_data, gains + _FIRST_SMOOTHING * self.laplacian)
        coupling, step = 2 * lam, 0
        while coupling < _LAST_COUPLING:
            image = self.pixels(spectrum)
            edges, prior_term = thresholded_gradient(image, lam / coupling, image.is_cpu)
            prior_diagonal = self.laplacian
            if self.paper is not None:
                ink = (image - self.paper).clamp_(max=0)
                ink *= ink.square().gt_(lam / coupling / _INK_COUPLING)
                prior_term = prior_term + _INK_COUPLING * (self.paper + ink)
                prior_diagonal = prior_diagonal + _INK_COUPLING
            numerator = torch.add(adjoint_data, rfft2(prior_term), alpha=coupling)
            spectrum = _divided(numerator, torch.add(gains, prior_diagonal, alpha=coupling))
            if step == _BOUNDARY_UPDATE_AT:
                self._update_boundary(blur * spectrum)
                adjoint_data = blur.conj() * self.data
            coupling, step = coupling * _COUPLING_GROWTH, step + 1
        self._update_boundary(blur * spectrum)
        return edges

    def pixels(self, spectrum: Tensor) -> Tensor:
        """Return the image on the padded domain that has this real FFT."""
        image: Tensor = torch.fft.irfft2(spectrum, s=self.padded.shape)
        return image

    def _update_boundary(self, blurred: Tensor) -> None:
        """Replace the data's margins with those of the re-blurred estimate, given as its FFT."""
        self.padded = self.pixels(blurred)
        self.padded[: len(self.picture), : self.picture.shape[1]] = self.picture
        self.data = rfft2(self.padded)


def thresholded_gradient(image: Tensor, least: float, fused: bool) -> tuple[Tensor, Tensor]:
    """Return ∇u where its square exceeds ``least``, and ∇ᵀ of that."""
    if fused:
        from l0torch.fused import edges as kernel  # The compiler is slow to import.

        return kernel.thresholded_gradient(image, least)
    edges = gradient(image)
    edges *= torch.addcmul(edges[0].square(), edges[1], edges[1]).gt_(least)
    return edges, gradient_transposed(edges)


def gradient(image: Tensor) -> Tensor:
    return torch.stack([image.roll(-1, 0), image.roll(-1, 1)]).sub_(image)


def gradient_transposed(edges: Tensor) -> Tensor:
    return edges[0].roll(1, 0).sub_(edges[0]).add_(edges[1].roll(1, 1)).sub_(edges[1])


def _divided(spectrum: Tensor, real: Tensor) -> Tensor:
    return torch.view_as_complex(torch.view_as_real(spectrum) / real[..., None])
