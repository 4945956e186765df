import numpy as np
import pytest
import scipy.ndimage
import skimage.data
import skimage.transform
import torch
from hypothesis import given
from hypothesis import strategies as st

from l0torch import EPIHT, MaskedFourier, Radon, estimate_centre, shepp_logan
from l0torch.operators import rays
from tests.helpers import noisy, psnr


@pytest.mark.parametrize("size", [40, 41])
def test_a_centred_disc_projects_to_centred_chords(size):
    axis = torch.arange(size) - (size - 1) / 2
    sinogram = Radon(size, 12)((15.5 - torch.hypot(axis, axis[:, None])).clamp(0, 1))
    offset = torch.arange(len(sinogram)) - (len(sinogram) - 1) / 2
    assert (offset @ sinogram / sinogram.sum(0)).abs().max() < 1e-3
    chords = 2 * (15**2 - offset**2).relu().sqrt()
    assert (sinogram - chords[:, None])[offset.abs() < 13].abs().max() < 0.02 * 30


@pytest.mark.parametrize("size", [64, 65])
@pytest.mark.parametrize("circle", [True, False])
def test_agrees_with_scikit_image(size, circle):
    image, angles = shepp_logan(size), [0, 25, 70, 90, 140, 250]
    expected = skimage.transform.radon(image.numpy(), angles, circle=circle)
    pivot = {} if len(expected) % 2 == size % 2 else {"pivot": size // 2}
    found = Radon(size, angles, len(expected), len(expected) // 2, **pivot)(image).numpy()
    # Half a pixel off, it would be 2%.
    assert np.abs(found - expected).mean() < 0.005 * expected.max()


def test_a_moved_axis_moves_the_sinogram():
    image = shepp_logan(33)
    torch.testing.assert_close(Radon(33, 7, 41, 17)(image), Radon(33, 7, 47)(image)[6:])


def test_filtered_back_projection_inverts():
    axis, scanner = torch.linspace(-3, 3, 48), Radon(48, 90)
    image = torch.exp(-((axis - 0.5) ** 2) - 2 * axis[:, None] ** 2)
    assert psnr(scanner.filtered_back_projection(scanner(image)), image) > 45


@given(st.integers(1, 24), st.integers(1, 30), st.floats(0, 1), st.sampled_from([1, 2]))
def test_the_fused_projector_equals_the_definition(size, detectors, place, threads):
    angles = torch.cat([torch.arange(0.0, 361, 45), 720 * torch.rand(5) - 360])
    scanner = Radon(size, angles, detectors, place * (detectors - 1))
    images = torch.randn(2, size, size, dtype=torch.float64)
    views = torch.randn(2, len(angles), detectors, dtype=torch.float64)
    geometry, before = scanner._rays_for(images), torch.get_num_threads()
    torch.set_num_threads(threads)
    found = scanner(images).mT, scanner.adjoint(views.mT)
    torch.set_num_threads(before)
    torch.testing.assert_close(found[0], rays.plain_projection(images, geometry))
    torch.testing.assert_close(found[1], rays.plain_back_projection(views, geometry))


def test_the_definition_takes_its_views_in_groups(monkeypatch):
    scanner, images = Radon(16, 9), torch.rand(1, 16, 16)
    geometry, views = scanner._rays_for(images), scanner(images).mT
    monkeypatch.setattr(rays, "_SAMPLES_AT_A_TIME", (800, 800))
    torch.testing.assert_close(rays.plain_projection(images, geometry), views)
    back = rays.plain_back_projection(views, geometry)
    torch.testing.assert_close(back, scanner.adjoint(views.mT))


def off_centre(degrees, shift, detectors=141):
    """Return a noisy sinogram by scikit-image and SciPy, with the axis at 70 + shift."""
    image = np.roll(np.pad(shepp_logan(81).numpy(), 30), (6, -9), (0, 1))
    sinogram = scipy.ndimage.shift(skimage.transform.radon(image, degrees), (shift, 0))
    return (sinogram + np.random.default_rng(0).normal(0, 0.1, sinogram.shape))[:detectors]


@pytest.mark.parametrize(
    ("degrees", "shift", "detectors"),
    [
        (np.arange(0, 180, 1.0), -7.3, 141),
        (np.arange(0, 180, 9.0), 4.6, 141),
        (np.arange(0, 360, 7.0), 11.25, 141),
        (np.arange(0, 180, 1.0), 2.4, 100),
        (np.arange(0, 360, 3.0), 3.7, 90),
    ],
)
def test_the_axis_is_found_even_if_the_object_leaves_the_detector(degrees, shift, detectors):
    found = estimate_centre(off_centre(degrees, shift, detectors), degrees)
    assert found == pytest.approx(70 + shift, abs=0.2)


def test_a_flat_sinogram_has_no_axis():
    with pytest.raises(ValueError, match="does not show"):
        estimate_centre(torch.ones(20, 30), 30)


def test_attenuation_is_not_negative_unless_the_data_is():
    scanner, truth = Radon(48, 20), shepp_logan(48)
    signed = truth - truth.flip(1)
    data = noisy(scanner(torch.stack([truth, signed])[:, None]), 0.05)
    result = EPIHT(scanner)(data)
    assert result[0].min() == 0 > EPIHT(scanner, bounds=None)(data[0]).min()
    assert psnr(result[1], signed) > psnr(signed.relu(), signed) + 6


def test_changed_angles_leave_no_stale_matrix():
    scanner, image = Radon(12, [0, 45]), torch.rand(12, 12)
    scanner(image)
    scanner.load_state_dict(Radon(12, [10, 80]).state_dict())
    torch.testing.assert_close(scanner(image), Radon(12, [10, 80])(image))


def test_the_phantom_is_scikit_images():
    assert (
        np.mean(np.abs(shepp_logan(400).numpy() - skimage.data.shepp_logan_phantom()) > 0.02) < 0.01
    )


def test_a_transposed_sinogram_is_named():
    with pytest.raises(ValueError, match="transpose"):
        Radon(16, 5).adjoint(torch.zeros(5, 24))


def test_k_space_is_numpys_in_either_layout():
    image, mask = np.random.default_rng(0).random((12, 13)), np.zeros((12, 13))
    mask[3:9, 3:9] = 1
    spectrum, unshifted = np.fft.fft2(image, norm="ortho"), np.fft.ifftshift(mask)
    np.testing.assert_allclose(
        MaskedFourier(mask)(torch.tensor(image)), mask * np.fft.fftshift(spectrum)
    )
    np.testing.assert_allclose(MaskedFourier(unshifted)(torch.tensor(image)), unshifted * spectrum)
