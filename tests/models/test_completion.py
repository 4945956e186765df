from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import scipy.ndimage
import torch

import l0torch as l0
from l0torch.defaults.tables import DEFAULTS
from l0torch.models import completion
from l0torch.operators.kernels import camera_shake
from tests.helpers import grey, noisy, psnr


def dense(size, kernel):
    pixels = np.eye(size[0] * size[1]).reshape(-1, *size)
    return np.stack([scipy.ndimage.convolve(x, kernel, mode="wrap").ravel() for x in pixels], 1)


@pytest.mark.parametrize("size", [(13, 18), (20, 11)])
def test_the_completed_data_is_that_of_the_dense_least_squares_scene(size, monkeypatch):
    monkeypatch.setattr(completion, "_MOST_SWEEPS", 300)
    monkeypatch.setattr(completion, "_PIXELS_PER_SWEEP", 0.01)
    generator = torch.Generator().manual_seed(0)
    kernel, y = (torch.rand(n, generator=generator).double() for n in ((3, 5), (1, 1, *size)))
    kernel = kernel / kernel.sum()
    domain, theta = l0.Blur(kernel).padded_domain(y), 0.05
    grid, measured = domain.data.shape[2:], domain.observed.flatten().numpy() > 0
    blur, step = dense(grid, kernel.numpy()), np.array([[1.0, -1.0]])
    slopes = np.vstack([dense(grid, step), dense(grid, step.T)])
    normal = blur[measured].T @ blur[measured] + completion._SMOOTHNESS * theta * slopes.T @ slopes
    scene = np.linalg.solve(normal, blur[measured].T @ y.flatten().numpy())
    found = completion.completed(domain, torch.tensor(theta)).flatten().numpy()
    assert np.array_equal(found[measured], y.flatten().numpy())
    np.testing.assert_allclose(found[~measured], (blur @ scene)[~measured], atol=1e-4)


def test_each_image_and_channel_is_completed_as_it_would_be_alone():
    generator = torch.Generator().manual_seed(0)
    kernels = torch.rand(2, 3, 5, 5, generator=generator).double()
    y, theta = torch.rand(2, 3, 17, 22, generator=generator).double(), torch.tensor([0.01, 0.3])
    blur = l0.Blur(kernels / kernels.sum((2, 3), keepdim=True))
    together = completion.completed(blur.padded_domain(y), theta.view(2, 1, 1, 1))
    alone = completion.completed(l0.Blur(blur.kernel[1, 2]).padded_domain(y[1:, 2:]), theta[1])
    torch.testing.assert_close(together[1:, 2:], alone)


def test_derivatives_in_theta_match_finite_differences():
    domain = l0.Blur.motion(3, 20).double().padded_domain(torch.rand(1, 1, 7, 9).double())
    theta = torch.tensor(0.05, dtype=torch.float64, requires_grad=True)
    completed = partial(completion.completed, domain)
    torch.testing.assert_close(completed(theta), completed(theta.detach()))
    assert torch.autograd.gradcheck(completed, theta, fast_mode=True)
    assert torch.autograd.gradgradcheck(completed, theta, fast_mode=True)

    def loss(theta):
        return completed(theta).square().sum()

    second = (way(way(loss))(theta.detach()) for way in (torch.func.jacfwd, torch.func.grad))
    torch.testing.assert_close(*second)


def test_a_long_shake_rings_less_than_from_mirrored_borders(monkeypatch):
    kernel, sharp = camera_shake(41, torch.Generator().manual_seed(1)), grey(256)
    inside = ..., slice(20, -20), slice(20, -20)
    y = noisy(l0.Blur(kernel, "periodic")(sharp)[inside], 0.005)
    completing = psnr(l0.EPIHT(l0.Blur(kernel), noise=0.005)(y), sharp[inside])
    monkeypatch.setitem(DEFAULTS, "Blur", replace(DEFAULTS["Blur"], completes=False))
    assert completing > psnr(l0.EPIHT(l0.Blur(kernel), noise=0.005)(y), sharp[inside]) + 0.5
