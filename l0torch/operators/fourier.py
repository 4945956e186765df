"""Part of a real image's Fourier transform was measured."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from l0torch.batch import nanmedian, of_images, squared_norm, total
from l0torch.operators.base import LinearOperator, PaddedDomain
from l0torch.operators.circulant import largest_gain
from l0torch.operators.inputs import ArrayLike, full_precision, hold
from l0torch.operators.mask import checked_mask, fitted_mask
from l0torch.reporting import warn
from l0torch.tracing import can_read

_MOST_PHASE = 0.004
"""The fraction of the energy by which a real image's opposite samples may differ, beyond noise."""


class MaskedFourier(LinearOperator):
    """This operator samples the orthonormal 2-D Fourier transform of a real image.

        Ax = mask · FFT(x)

    Data is complex, of the image's shape, and 0 where nothing was measured. The phase origin is the
    image's first pixel, as for ``torch.fft.fft2``. For a scanner's data, whose image has a phase,
    use ``MRI``.

    Args:
        mask: 1 where a frequency was measured: ``(H, W)``, ``(C, H, W)`` or ``(B, 1 or C, H, W)``.
        centred: Whether mask and data have the zero frequency in the middle, as after ``fftshift``.
            By default they do, unless the mask covers the lowest frequencies of the unshifted
            layout and not those of the centred one.

    Example:
        >>> import torch
        >>> import l0torch as l0
        >>> data = l0.MaskedFourier(torch.ones(4, 4))(torch.ones(4, 4))
        >>> data[2, 2]
        tensor(4.+0.j)
    """

    mask: Tensor
    recipe_name, complex_data = "MaskedFourier", True

    def __init__(self, mask: Tensor | ArrayLike, centred: bool | None = None) -> None:
        super().__init__()
        hold(self, "mask", checked_mask(mask))
        if centred is None and can_read(self.mask):
            middle = torch.fft.ifftshift(self.mask, (-2, -1))
            centred = _covers_origin(middle) or not _covers_origin(self.mask)
        self.centred = centred is not False

    def extra_repr(self) -> str:
        return f"centred={self.centred}"

    @property
    def image_size(self) -> tuple[int, ...]:
        return tuple(self.mask.shape[-2:])

    def forward(self, x: Tensor) -> Tensor:
        spectrum = torch.fft.fft2(full_precision(x), norm="ortho")
        return fitted_mask(self.mask, spectrum) * self._shifted(spectrum)

    def adjoint(self, y: Tensor) -> Tensor:
        spectrum = self.unshifted(fitted_mask(self.mask, y) * y)
        image: Tensor = torch.fft.ifft2(spectrum, norm="ortho").real
        return image

    def precondition(self, residual: Tensor, theta: Tensor) -> Tensor:
        return (residual - self.forward(self.solve(self.adjoint(residual), theta))) / theta

    def solve(self, b: Tensor, theta: Tensor) -> Tensor:
        image: Tensor = torch.fft.ifft2(torch.fft.fft2(b) / (self._gains(b) + theta)).real
        return image

    def norm(self, x: Tensor) -> Tensor:
        return largest_gain(self._gains(x)).sqrt()

    def noise_samples(self, y: Tensor) -> Tensor:
        """Return the real and imaginary parts of the outermost samples, where signal is weakest."""
        y = self.unshifted(y)
        outer = outermost(y).flatten(1)
        parts = torch.view_as_real(y.flatten(1).resolve_conj())
        return torch.where(outer[..., None], parts, math.nan)

    def padded_domain(self, y: Tensor) -> PaddedDomain:
        if not y.is_complex():
            raise TypeError(f"MaskedFourier needs complex k-space data, not {y.dtype}.")
        y = y * (fitted_mask(self.mask, y) != 0)
        if y.ndim == 4 and can_read(y) and not self._could_be_real(y.detach()):
            warn(
                "This k-space cannot come from a real image, since opposite samples disagree; "
                "for a scanner's data, which has phase, use MRI(mask)."
            )
        return PaddedDomain(self, y)

    def without(self, missing: Tensor) -> LinearOperator:
        return MaskedFourier(self.mask.to(missing.device) * ~missing, self.centred)

    def for_images(self, indices: Sequence[int]) -> LinearOperator:
        mask = of_images(self.mask, indices)
        return self if mask is self.mask else MaskedFourier(mask, self.centred)

    def _could_be_real(self, y: Tensor) -> bool:
        """Return True if opposite samples are conjugates up to the noise, as a real image's are."""
        noise = nanmedian(self.noise_samples(y).abs().flatten(1))[:, 0].nan_to_num(0) / 0.6745
        y = self.unshifted(y)
        y = y * (opposite(y) != 0)
        allowed = _MOST_PHASE * squared_norm(y) + 8 * noise.square() * (total(y != 0) + 10)
        return bool((squared_norm(y - opposite(y).conj()) <= allowed).all())

    def unshifted(self, spectrum: Tensor) -> Tensor:
        """Return data or a mask with the zero frequency first."""
        return torch.fft.ifftshift(spectrum, (-2, -1)) if self.centred else spectrum

    def _shifted(self, spectrum: Tensor) -> Tensor:
        return torch.fft.fftshift(spectrum, (-2, -1)) if self.centred else spectrum

    def _gains(self, x: Tensor) -> Tensor:
        """Return the transfer function of AᵀA. A real image's sample also gives its opposite."""
        weights = self.unshifted(fitted_mask(self.mask, x)).square()
        return (weights + opposite(weights)) / 2


def outermost(y: Tensor) -> Tensor:
    """Mark the outermost measured samples of a batch that has the zero frequency first."""
    rows, columns = (torch.fft.fftfreq(n, device=y.device) for n in y.shape[-2:])
    radius = torch.where(y != 0, rows[:, None].square() + columns.square(), 0)
    return radius > 0.6 * radius.amax((1, 2, 3), keepdim=True)


def opposite(spectrum: Tensor) -> Tensor:
    """Return the value at the opposite frequency, for a layout with the zero frequency first."""
    return spectrum.flip(-2, -1).roll((1, 1), (-2, -1))


def _covers_origin(mask: Tensor) -> bool:
    return bool(mask.roll((1, 1), (-2, -1))[..., :3, :3].all())
