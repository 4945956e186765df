"""Tests options that a volume cannot take, and settings near the limits of float32."""

import pytest
import torch

import l0torch as l0

QUICK = {"max_iter": 2, "backend": "torch"}
BLUR = l0.Blur.gaussian(1.0)


def blurred_phantom():
    noise = torch.randn(32, 32, generator=torch.Generator().manual_seed(0))
    return BLUR(l0.shepp_logan(32)) + 0.02 * noise


def test_a_volume_with_a_sky_is_refused_by_name():
    blur = l0.Blur3D(torch.ones(3, 3, 3) / 27)
    degradation = l0.Degradation(blur, noise=0.02, dark=0.0, sky=True)
    with pytest.raises(ValueError, match=r"sky=True .* volume"):
        l0.EPIHT(degradation, **QUICK)(torch.rand(6, 16, 16))


def test_a_noise_map_scales_with_data_whose_squares_overflow():
    y, noise = blurred_phantom(), torch.linspace(0.01, 0.03, 32).expand(32, 32)
    solver, scale = l0.EPIHT(BLUR, **QUICK), 2.0**70
    torch.testing.assert_close(
        solver(y * scale, noise=noise * scale) / scale, solver(y, noise=noise)
    )


def test_a_weight_that_overflows_is_not_called_infinite():
    with pytest.raises(ValueError, match=r"lam is too large for torch\.float32"):
        l0.EPIHT(BLUR, lam=1e39, **QUICK)(blurred_phantom() * 1e20)


def test_a_given_weight_counts_for_data_whose_squares_overflow():
    y, lam, scale = blurred_phantom(), 2.0**-12, 2.0**66
    large = l0.EPIHT(BLUR, lam=lam * scale**2, noise=0.02 * scale, **QUICK)(y * scale)
    torch.testing.assert_close(large / scale, l0.EPIHT(BLUR, lam=lam, noise=0.02, **QUICK)(y))


def test_a_noise_map_scales_with_data_whose_squares_underflow():
    y, noise = blurred_phantom(), torch.linspace(0.01, 0.03, 32).expand(32, 32)
    solver, scale = l0.EPIHT(BLUR, **QUICK), 2.0**-70
    torch.testing.assert_close(
        solver(y * scale, noise=noise * scale) / scale, solver(y, noise=noise)
    )
