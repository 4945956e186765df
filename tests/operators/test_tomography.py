import numpy as np
import pytest
import skimage.data
import skimage.transform
import torch

from l0torch import MaskedFourier, Radon, shepp_logan
from l0torch.operators import radon
from tests.helpers import psnr


@pytest.mark.parametrize("size", [40, 41])
def test_a_centred_disc_projects_to_centred_chords(size):
    axis = torch.arange(size) - (size - 1) / 2
    sinogram = Radon(size, 12)((15.5 - torch.hypot(axis, axis[:, None])).clamp(0, 1))
    offset = torch.arange(len(sinogram)) - (len(sinogram) - 1) / 2
    assert (offset @ sinogram / sinogram.sum(0)).abs().max() < 1e-3
    chords = 2 * (15**2 - offset**2).relu().sqrt()
    assert (sinogram - chords[:, None])[offset.abs() < 13].abs().max() < 0.02 * 30


def test_agrees_with_scikit_image():
    image, angles = shepp_logan(65), [0, 25, 70, 90, 140]
    expected = skimage.transform.radon(image.numpy(), angles, circle=True)
    assert (
        np.abs(Radon(65, angles, detectors=65)(image).numpy() - expected).mean()
        < 0.01 * expected.max()
    )


def test_filtered_back_projection_inverts():
    axis, scanner = torch.linspace(-3, 3, 48), Radon(48, 90)
    image = torch.exp(-((axis - 0.5) ** 2) - 2 * axis[:, None] ** 2)
    assert psnr(scanner.filtered_back_projection(scanner(image)), image) > 45


def test_blocks_built_on_the_fly_equal_the_cached_matrix(monkeypatch):
    image = torch.rand(16, 16)
    expected = Radon(16, 9)(image)
    monkeypatch.setattr(radon, "_CACHED_PIXEL_VIEWS", 0)
    monkeypatch.setattr(radon, "_PIXEL_VIEWS_PER_BLOCK", 600)
    scanner = Radon(16, 9)
    torch.testing.assert_close(scanner(image), expected)
    assert (scanner.adjoint(expected) * image).sum() == pytest.approx(
        expected.square().sum().item(), rel=1e-5
    )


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
