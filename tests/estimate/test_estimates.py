import pytest
import torch

import l0torch as l0
from tests.helpers import blurred, colour, grey, noisy, psnr


@pytest.mark.parametrize("sigma", [1 / 255, 0.02, 0.1])
@pytest.mark.parametrize("blur", [l0.Blur.gaussian(1.5), l0.Blur.motion(11, 30)], ids=repr)
def test_noise_in_a_blurred_photo(blur, sigma):
    assert l0.estimate_noise(blurred(grey(200), blur, sigma)).item() == pytest.approx(
        sigma, rel=0.08
    )


def test_noise_is_per_image_and_ignores_a_blown_sky():
    image = noisy(grey(160), 0.05).clamp(max=1)
    image[:, :70] = 1
    levels = l0.estimate_noise(torch.stack([image, noisy(grey(160), 0.1)]))
    assert levels.tolist() == pytest.approx([0.05, 0.1], rel=0.1)


def test_noise_in_data_that_is_no_whole_image():
    image = l0.Blur.gaussian(2.0)(l0.shepp_logan(128))
    mask = torch.rand(128, 128) > 0.4
    for operator, sigma in ((l0.Mask(mask), 0.03), (l0.Radon(128, 40), 0.3)):
        y = noisy(operator(image), sigma)
        assert l0.estimate_noise(y, operator).item() == pytest.approx(sigma, rel=0.12)
    scanner = l0.MaskedFourier(mask)
    y = noisy(scanner(image), 0.02 * 2**0.5) * mask
    assert l0.estimate_noise(y, scanner).item() == pytest.approx(0.02, rel=0.1)


def widths(blur):
    squares = (torch.arange(len(blur.kernel)) - len(blur.kernel) // 2) ** 2
    return [(blur.kernel.sum(axis) * squares).sum().sqrt().item() for axis in (0, 1)]


@pytest.mark.parametrize("truth", [(1.2, 1.2), (2.5, 2.5), (3.0, 1.2)])
def test_blur_widths(truth):
    estimate = l0.estimate_blur(blurred(grey(256), l0.Blur.gaussian(truth)))
    assert widths(estimate) == pytest.approx(truth, rel=0.2)


def test_stripes_do_not_mislead():
    stripes = 0.1 * torch.sin(0.9 * torch.arange(256) + 0.5 * torch.arange(256)[:, None])
    stripes[:128] = 0
    estimate = l0.estimate_blur(blurred(grey(256) + stripes, l0.Blur.gaussian(1.5)))
    assert widths(estimate) == pytest.approx([1.5, 1.5], rel=0.2)


@pytest.mark.parametrize("photo", [grey, colour])
def test_a_sharp_photo_is_left_sharp(photo):
    result = l0.EPIHT().solve(photo(256))
    assert result.operator.kernel.max() > 0.99
    assert psnr(result.image, photo(256)) > 35


@pytest.mark.parametrize(
    "estimate",
    [l0.estimate_noise, lambda y: l0.estimate_blur(y, "gaussian").kernel],
    ids=["noise", "blur"],
)
def test_autocast_does_not_change_an_estimate(estimate):
    y = blurred(grey(96), l0.Blur.gaussian(1.5), 0.001)
    with torch.autocast("cpu", torch.bfloat16):
        found = estimate(y)
    torch.testing.assert_close(found, estimate(y), rtol=0, atol=0)
