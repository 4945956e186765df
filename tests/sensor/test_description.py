"""Tests the parts of a sensor model against their definitions."""

import io

import numpy as np
import pytest
import scipy.fft
import skimage.color
import torch
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

import l0torch as l0
from l0torch.estimate.camera.jpeg import quantisation_of
from l0torch.sensor.camera import Camera, stored
from l0torch.sensor.tone_curve import to_light, to_values
from tests.helpers import colour, grey


def test_the_srgb_tone_curve_is_scikit_images():
    values = torch.linspace(0, 1, 256, dtype=torch.float64)
    luminance = skimage.color.rgb2xyz(values[:, None].expand(-1, 3).numpy())[:, 1]
    np.testing.assert_allclose(to_light(values, "srgb"), luminance, atol=1e-6)


@given(st.sampled_from(["srgb", 0.5, 1, 1.8, 2.2]), st.floats(-3, 30))
def test_tone_curves_invert(gamma, value):
    value = torch.tensor(value, dtype=torch.float64)
    assert to_values(to_light(value, gamma), gamma) == pytest.approx(value.item(), abs=1e-7)


@pytest.mark.parametrize("photons", [4, 30, 1000])
def test_stabilised_counts_have_unit_variance_and_come_back_unbiased(photons):
    noise = l0.Noise(std=2, gain=3.6)
    counts = torch.poisson(torch.full((200_000,), photons, dtype=torch.float64))
    stabilised = noise.stabilised(3.6 * counts + 2 * torch.randn_like(counts))
    assert stabilised.std() == pytest.approx(1, abs=0.04)
    assert noise.unstabilised(stabilised.mean(), unbiased=True) == pytest.approx(
        3.6 * photons, rel=0.02
    )


@given(st.floats(0, 50), st.floats(1e-6, 50), st.floats(-100, 1e4))
def test_stabilising_inverts(std, gain, value):
    noise, value = l0.Noise(std, gain), torch.tensor(value, dtype=torch.float64)
    assert noise.unstabilised(noise.stabilised(value)) == pytest.approx(value.item(), abs=1e-6)


@pytest.mark.parametrize("quality", [15, 50, 85])
@pytest.mark.parametrize("corner", [(0, 0), (3, 6)])
def test_a_jpegs_steps_and_grid_are_read_from_its_pixels(quality, corner):
    file = io.BytesIO()
    Image.new("L", (8, 8)).save(file, "JPEG", quality=quality)
    table = Image.open(file).quantization[0]
    found = quantisation_of(stored(colour(256), quality)[:, corner[0] :, corner[1] :])
    assert found.origin == (-corner[0] % 8, -corner[1] % 8)
    assert [round(255 * found.steps[i].item()) for i in (1, 8, 9)] == [table[i] for i in (1, 8, 9)]


def test_a_picture_that_was_never_a_jpeg_shows_no_steps():
    assert quantisation_of(stored(grey(256) + 0.01 * torch.randn(1, 256, 256), None)) is None


def test_a_denoised_jpeg_would_be_stored_as_the_same_file():
    y = stored(grey(128), 20)
    moved = (l0.EPIHT(l0.Identity(), strength=30, bounds=None)(y) - y)[0].view(16, 8, 16, 8)
    coefficients = scipy.fft.dctn(moved.numpy(), axes=(1, 3), norm="ortho")
    assert 0.1 < abs(coefficients[:, 0, :, 1]).max() * 255 / 28 < 0.5  # Its step at this quality.


def test_the_simulated_camera_blurs_light_and_not_values():
    stripes = (torch.arange(32) % 2).float().expand(1, 32, 32)
    picture = Camera(iso=0, quality=None)(stripes, torch.full((1, 2), 0.5), None)
    assert picture[..., 4:-4].unique().tolist() == [pytest.approx(188 / 255)]


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: l0.Noise(-1), "std must be"),
        (lambda: l0.Noise(1, spectrum=[1, 2]), "rows of 7"),
        (lambda: l0.EPIHT(gamma="linear"), "gamma must be"),
        (lambda: l0.EPIHT(gamma=0), "gamma must be"),
        (lambda: l0.EPIHT(clip=-1), "clip must be"),
        (lambda: l0.EPIHT(bounds=(1, 0)), "low below high"),
        (lambda: l0.EPIHT(bounds=3), "bounds must be"),
        (lambda: l0.EPIHT(blur="motion"), "blur must be"),
        (lambda: l0.estimate_blur(grey(), size=1), "size must be"),
        (lambda: l0.EPIHT(l0.Radon(8, 3), gamma=2.2)(torch.ones(12, 3)), "describe pictures"),
        (lambda: l0.EPIHT()(np.ma.masked_all((9, 9))), "masked or NaN everywhere"),
        (lambda: l0.EPIHT()(grey(), noise=[l0.Noise(1)] * 2), "2 values for 1 images"),
    ],
)
def test_mistakes_name_their_cause(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()


@pytest.mark.parametrize("corner", [1, 2, 9])
def test_cropping_a_jpeg_does_not_change_its_noise(corner):
    y = Camera(quality=85)(colour(300), l0.Blur.disk(3).kernel, torch.Generator().manual_seed(0))
    whole, cropped = l0.estimate_noise(y), l0.estimate_noise(y[:, corner:, corner:])
    assert cropped.item() == pytest.approx(whole.item(), rel=0.2)


def test_white_noise_plus_brightness_noise_is_white_and_has_both_variances():
    assert l0.Noise(3, gain=2).plus_brightness_noise(16) == l0.Noise(5, gain=2)
