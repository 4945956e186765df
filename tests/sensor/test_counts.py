import numpy as np
import pytest
import scipy.signal
import torch

import l0torch as l0
from tests.helpers import grey, psnr


@pytest.mark.parametrize(("peak", "gain", "offset"), [(3, 1, 0), (60, 3.6, 100), (400, 0.5, 20)])
def test_gain_and_offset_come_from_one_frame_and_flux_is_kept(peak, gain, offset):
    light = peak * l0.Blur.gaussian(2.0)(grey(192)) ** 2
    data, truth = gain * torch.poisson(light) + offset, gain * light + offset
    result = l0.EPIHT(l0.Identity()).solve(data)
    assert result.noise_model.gain == pytest.approx(gain, rel=0.15)
    assert result.noise_model.offset == pytest.approx(offset, abs=0.02 * gain * peak)
    assert result.image.min() >= 0
    assert float((result.image - offset).sum() / (data - offset).sum()) == pytest.approx(
        1, abs=0.01
    )
    assert psnr(result.image, truth) > psnr(data, truth) + 9


def test_stars_get_no_rings_and_keep_their_flux():
    axis, random = np.arange(-10, 11), np.random.default_rng(0)
    kernel = (1 + (axis**2 + axis[:, None] ** 2) / 9) ** -3.0
    stars, places = np.zeros((160, 160)), [(i, j) for i in range(20, 150, 30) for j in (20, 50, 80)]
    stars[tuple(np.transpose(places))], stars[80, 130] = 1500, 3e6
    light = scipy.signal.fftconvolve(stars, kernel / kernel.sum(), "same") + 100
    data = random.poisson(light).astype(np.float32)
    result = l0.EPIHT(l0.Blur(kernel / kernel.sum()))(data)
    assert result.min() > 100 - 2 * 10 > data.min()  # The sky, and its noise.
    assert result[:10].std() < data[:10].std()
    assert result[80, 130] > 3 * data[80, 130]
    fluxes = [(result - np.median(result))[i - 6 : i + 7, j - 6 : j + 7].sum() for i, j in places]
    assert np.mean(fluxes) == pytest.approx(1500, rel=0.05)


@pytest.mark.parametrize("nan", ["fill", "keep"])
def test_nan_is_missing_data_when_asked(nan):
    blur = l0.Blur.gaussian(1.5)
    data = blur(grey()) + 0.01 * torch.randn(1, 64, 64)
    holed = data.clone()
    holed[:, 20:23, 30:34] = torch.nan
    with pytest.raises(ValueError, match="nan='fill'"):
        l0.EPIHT(blur)(holed)
    result, known = l0.EPIHT(blur, nan=nan)(holed), ~holed.isnan()
    assert torch.equal(result.isnan(), ~known & (nan == "keep"))
    assert psnr(result[known], grey()[known]) > psnr(l0.EPIHT(blur)(data), grey()) - 0.7
