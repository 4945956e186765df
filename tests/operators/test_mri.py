import numpy as np
import pytest
import torch

import l0torch as l0
from tests.helpers import psnr, scanned_head


@pytest.mark.parametrize("side", [32, 33])
def test_it_is_numpys_centred_transform_with_an_exact_adjoint(side):
    data, mask, maps, image = map(torch.tensor, scanned_head(side, sigma=0))
    operator, other = l0.MRI(mask, maps), torch.randn_like(data)
    torch.testing.assert_close(operator(image), data)
    torch.testing.assert_close(
        (data * other.conj()).sum(), (image * operator.adjoint(other).conj()).sum()
    )
    assert operator(image.expand(2, 1, -1, -1)).shape == (2, *data.shape)


@pytest.mark.parametrize("solver", [l0.EPIHT, l0.FISTA, l0.ADMM, l0.UnrolledEPIHT.pretrained])
@pytest.mark.parametrize("side", [64, 65])
def test_with_maps_the_complex_image_comes_back(solver, side):
    data, mask, maps, image = scanned_head(side)
    result = solver(l0.MRI(mask, maps))(data)
    assert (result.shape, result.dtype) == (image.shape, np.complex128)
    filled = l0.MRI(mask, maps).adjoint(torch.tensor(data)).numpy()
    assert np.linalg.norm(result - image) < np.linalg.norm(filled - image) / 2


def test_estimated_maps_are_the_true_ones_but_for_a_phase():
    data, mask, maps, image = scanned_head()
    result = l0.EPIHT(l0.MRI(mask)).solve(data)
    agreement = abs((result.operator.coils.numpy() * maps.conj()).sum(0))
    assert agreement[abs(image) > 0.1].min() > 0.98
    told = l0.EPIHT(l0.MRI(mask, maps))(data)
    assert psnr(abs(result.image), abs(image)) > psnr(abs(told), abs(image)) - 1.5


def test_one_coil_keeps_its_phase_and_masked_fourier_warns_of_it():
    data, mask, maps, image = scanned_head(coils=1)
    result, truth = l0.EPIHT(l0.MRI(mask))(data[0]), image * maps[0]
    filled = np.fft.fftshift(np.fft.ifft2(np.fft.ifftshift(data[0]), norm="ortho"))
    assert np.linalg.norm(result - truth) < 0.7 * np.linalg.norm(filled - truth)
    with pytest.warns(UserWarning, match="use MRI"):
        l0.EPIHT(l0.MaskedFourier(np.tile(mask, (64, 1))))(data[0])


@pytest.mark.filterwarnings("error")
def test_masked_fourier_takes_a_noisy_real_image_in_silence():
    operator = l0.MaskedFourier(torch.rand(32, 32) < 0.5, centred=True)
    data = operator(l0.shepp_logan(32))
    assert l0.EPIHT(operator)(data + 0.2 * torch.randn_like(data)).isfinite().all()


@pytest.mark.parametrize("coils", [1, 2, 8])
@pytest.mark.parametrize("sigma", [0.002, 0.03])
def test_the_noise_is_read_through_the_signal(coils, sigma):
    data, mask, *_ = scanned_head(96, coils, sigma)
    assert float(l0.estimate_noise(data, l0.MRI(mask))) == pytest.approx(sigma, rel=0.2)


def test_batches_scales_gradients_and_the_meta_device():
    data, mask, maps, _ = scanned_head(32)
    solver, data = l0.EPIHT(l0.MRI(mask)), torch.tensor(data).to(torch.complex64)
    batch = torch.stack([data, 1e-5 * data.roll(1, 0)]).requires_grad_()
    both = solver(batch)
    assert psnr(both[0, 0].abs(), solver(data).abs()) > 50
    assert psnr(1e5 * both[1, 0].abs(), both[0, 0].abs()) > 50
    both.abs().sum().backward()
    assert batch.grad.isfinite().all() and batch.grad.abs().sum() > 0
    assert solver(data, l0.MRI(mask, maps), noise=0.01).shape == (32, 32)
    assert solver.to("meta")(batch.detach().to("meta")).shape == (2, 1, 32, 32)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda y, mask: l0.EPIHT(l0.MRI(mask))(y.real), "complex"),
        (lambda y, mask: l0.EPIHT(l0.MRI(mask[1:]))(y), "mask has shape"),
        (lambda y, mask: l0.EPIHT(l0.MRI(mask, y[1:]))(y), "coil maps"),
        (lambda y, mask: l0.EPIHT(l0.MRI(np.arange(32) % 2))(y), "give coils="),
        (lambda y, mask: l0.EPIHT(l0.MRI(mask), bounds=(0, 1))(y), "no bounds"),
        (lambda y, mask: l0.EPIHT(l0.MRI(mask))(y * np.nan), "NaN"),
    ],
)
def test_mistakes_name_their_cause(call, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        call(*scanned_head(32)[:2])


def test_a_flat_mask_of_rows_is_held_out_as_a_column_is():
    rows = (torch.arange(32) % 2 == 0) | ((torch.arange(32) - 16).abs() < 5)
    data = l0.MRI(rows)(l0.shepp_logan(32)[:, 4:28])
    flat, column = (
        l0.EPIHT(l0.MRI(mask), strength="auto", noise=0.01, max_iter=1)(data)
        for mask in (rows, rows[:, None])
    )
    torch.testing.assert_close(flat, column)


@pytest.mark.parametrize("is_cartesian", [True, False])
def test_the_number_of_sets_is_kept_for_the_next_subject(is_cartesian):
    data = torch.tensor(scanned_head(32)[0])
    grid = torch.cartesian_prod(*[torch.arange(-16.0, 16)] * 2).view(32, 32, 2)
    scanner = (
        l0.MRI(torch.ones(32), sets=2) if is_cartesian else l0.NonCartesianMRI(grid, 32, sets=2)
    )
    found = l0.estimate_degradation(torch.stack([data, data]), scanner)
    assert found.operator.without_maps().sets == 2
    assert found.operator.for_images([1]).without_maps().sets == 2
