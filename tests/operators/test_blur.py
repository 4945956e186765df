import numpy as np
import pytest
import scipy.ndimage
import torch
from hypothesis import given
from hypothesis import strategies as st

from l0torch import EPIHT, Blur, ConvDictionary, Downsample
from tests.helpers import grey, psnr


@given(st.integers(1, 6), st.integers(1, 6), st.integers(6, 20), st.integers(6, 20))
def test_matches_scipy_for_any_shape(tall, wide, height, width):
    random = np.random.default_rng(0)
    kernel, image = random.random((tall, wide)), random.random((height, width))
    kernel /= kernel.sum()
    for boundary, mode in (("open", "reflect"), ("periodic", "wrap")):
        result = Blur(kernel, boundary)(torch.tensor(image))
        np.testing.assert_allclose(
            result, scipy.ndimage.convolve(image, kernel, mode=mode), atol=1e-12
        )


@pytest.mark.parametrize("shape", [(4, 4), (2, 4)])
@pytest.mark.parametrize("boundary", ["open", "periodic"])
@pytest.mark.parametrize("backend", ["torch", "fused"])
def test_an_even_kernel_does_not_shift(shape, boundary, backend):
    kernel = torch.zeros(shape)
    kernel[shape[0] // 2, shape[1] // 2] = 1
    image, blur = grey(32), Blur(kernel, boundary)
    torch.testing.assert_close(blur(image), image)
    torch.testing.assert_close(ConvDictionary(kernel[None])(image), image)
    assert psnr(EPIHT(blur, backend=backend)(image, noise=0), image) > 50


def test_a_kernel_changed_in_place_takes_effect():
    blur, image = Blur.gaussian(1.0, 5), grey(24)
    solver = EPIHT(blur)
    solver(image)
    blur.kernel.copy_(Blur.gaussian(2.0, 5).kernel)
    torch.testing.assert_close(solver(image), EPIHT(Blur.gaussian(2.0, 5))(image))


def test_named_kernels_have_their_geometry():
    def moments(kernel):
        rows, columns = (np.indices(kernel.shape) - len(kernel) // 2).reshape(2, -1)
        return np.cov(columns, -rows, aweights=kernel.flatten(), bias=True)

    np.testing.assert_allclose(moments(Blur.gaussian(2.0).kernel), 4 * np.eye(2), atol=0.03)
    np.testing.assert_allclose(moments(Blur.disk(6).kernel), (9 + 1 / 12) * np.eye(2), atol=0.05)
    for blur in (Blur.motion(15, 30), Blur.gaussian((3, 1), angle=30)):
        x, y = np.linalg.eigh(moments(blur.kernel))[1][:, 1]
        assert np.degrees(np.arctan(y / x)) == pytest.approx(30, abs=0.5)


@pytest.mark.parametrize(
    ("kernel", "cause"),
    [
        (np.zeros((0, 3)), "empty"),
        ([[1.0, -1.0]], "sums to 0"),
        ([[np.nan]], "NaN"),
        ([0.5, 0.5], "shape"),
        (np.ones((1, 2000)) / 2000, "limit"),
    ],
)
def test_bad_kernels_name_the_cause(kernel, cause):
    with pytest.raises(ValueError, match=cause):
        Blur(kernel)


def test_an_unnormalised_kernel_warns_and_is_used_as_given():
    with pytest.warns(UserWarning, match="sums to 9"):
        blur = Blur(np.ones((3, 3), np.uint16))
    torch.testing.assert_close(EPIHT(blur)(torch.full((16, 16), 4.5)), torch.full((16, 16), 0.5))


@pytest.mark.parametrize("centred", [False, True])
def test_an_impulse_through_downsampling_and_back_stays_put(centred):
    impulse, operator = torch.zeros(32, 32), Downsample(2, centred=centred)
    impulse[14, 18] = 1
    centre = scipy.ndimage.center_of_mass(operator.adjoint(operator(impulse)).numpy())
    assert centre == pytest.approx((14, 18), abs=1e-3)


def test_centred_downsampling_is_pytorchs_bicubic():
    image = grey(48)[None]
    expected = torch.nn.functional.interpolate(image, 16, mode="bicubic", antialias=True)
    inside = ..., slice(2, -2), slice(2, -2)
    torch.testing.assert_close(Downsample(3, centred=True)(image)[inside], expected[inside])
