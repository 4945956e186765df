"""Checks a kernel against the data: a trial restoration, blurred again, must give the data back."""

import torch
from torch import Tensor
from torch.fft import irfft2, rfft2

from l0torch.estimate.blur.diagnostics import KernelDiagnostics
from l0torch.sensor.tone_curve import Gamma, to_light, to_values

_STEPS, _COUPLING, _SMOOTHING = 8, 0.05, 0.5
_PER_NOISE, _PER_CONTRAST = 2.5, 0.05
"""The residual that contradicts a kernel. A useful kernel leaves less, even an inexact one."""


def allowed_residual(diagnostics: KernelDiagnostics) -> float:
    """Return the residual above which no plausible image, once blurred, comes near the data."""
    return max(_PER_NOISE * diagnostics.noise, _PER_CONTRAST * diagnostics.contrast)


def residual_of(
    diagnostics: KernelDiagnostics, gamma: Gamma, is_intensity: bool, clip: float | None
) -> float:
    """Return the deviation of the data from a trial restoration that is blurred again.

    The restoration is a few steps of ADMM. It is smooth where the kernel hides it in the noise,
    and not negative if it ``is_intensity``. Pixels at ``clip``, and those near them, do not count.
    """
    grey, blur, inside = diagnostics.grey, diagnostics.blur, diagnostics.inside
    light = to_light(diagnostics.padded, gamma).clone()
    observed = tuple(slice(n) for n in grey.shape)
    data = light[observed].clone()
    smoothing = _SMOOTHING * diagnostics.noise**2 / diagnostics.detail.mean()
    inverse = (diagnostics.gains + smoothing * diagnostics.laplacian + _COUPLING).reciprocal()

    def pixels(spectrum: Tensor) -> Tensor:
        values: Tensor = irfft2(spectrum, s=light.shape)
        return values

    image, dual = light, torch.zeros_like(light)
    for _ in range(_STEPS):
        spectrum = (blur.conj() * rfft2(light) + _COUPLING * rfft2(image - dual)) * inverse
        free = pixels(spectrum) + dual
        image = free.relu() if is_intensity else free
        dual, light = free - image, pixels(blur * spectrum)
        light[observed] = data  # The margins are unknown, and follow the image.
    error = to_values(pixels(blur * rfft2(image))[inside], gamma) - grey[inside]
    if clip is not None:
        clipped = (diagnostics.padded >= 0.98 * clip).to(grey)
        far = pixels(diagnostics.gains * rfft2(clipped))[inside] < 0.002
        error = error[far] if far.float().mean() > 0.5 else error
    return float(error.square().mean().sqrt())
