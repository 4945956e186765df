"""A denoiser as the proximal map."""

import pytest
import torch
from torch import nn

import l0torch as l0
from tests.helpers import dense, grey, noisy, psnr, sensing

BLUR = l0.Blur.gaussian(1.0, 5, "periodic")


def wiener(x, sigma):
    """Apply the proximal map of ½‖x‖², with which the minimiser is Tikhonov's."""
    return x / (1 + sigma**2)


@pytest.mark.parametrize("scale", [1, 255])
@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (l0.FISTA, {"precondition": False}),
        (l0.ISTA, {"precondition": False}),
        (l0.SplitBregman, {"mu": 0.2}),
    ],
)
def test_with_a_true_proximal_map_the_minimiser_is_found(kind, options, scale):
    y = scale * noisy(BLUR(grey(8).double()))
    matrix = dense(BLUR, y.shape)
    exact = torch.linalg.solve(matrix.T @ matrix + 0.1 * torch.eye(64), matrix.T @ y.flatten())
    solver = kind(l0.Degradation(BLUR), penalty=l0.Prior(wiener), lam=0.1, max_iter=200, **options)
    torch.testing.assert_close(solver(y).flatten(), exact, rtol=0, atol=1e-4 * scale)


def test_soft_thresholding_as_a_denoiser_solves_the_lasso():
    matrix, _, y = sensing()
    prior = l0.Prior(lambda x, sigma: x.sign() * (x.abs() - sigma**2).relu())
    options = {"lam": 0.05, "max_iter": 30, "tol": 0, "warm_start": False}
    found, expected = (l0.FISTA(l0.Matrix(matrix), penalty=p, **options)(y) for p in (prior, None))
    torch.testing.assert_close(found, expected)


@pytest.mark.parametrize("kind", [l0.FISTA, l0.EPIHT, l0.ADMM, l0.PAIHT])
def test_the_pretrained_denoiser_serves_an_operator_that_it_never_saw(kind):
    clean, frequencies = grey(48), torch.fft.fftfreq(48)
    mask = (torch.hypot(frequencies[:, None], frequencies) < 0.1) | (torch.rand(48, 48) < 0.2)
    scanner = l0.Degradation(l0.MaskedFourier(mask), 0.01)
    y, prior = scanner(clean), l0.Prior(l0.UnrolledEPIHT.pretrained().as_denoiser())
    assert psnr(kind(scanner, penalty=prior)(y), clean) > psnr(kind(scanner)(y), clean)


def test_the_denoiser_gets_the_callers_units_and_sides_that_it_can_halve():
    seen = []

    def denoiser(x, sigma):
        seen.append((x.shape[-2] % 16, x.shape[-1] % 16, x.mean().item(), sigma.shape))
        return x

    y = 1000 * noisy(torch.stack([grey(21)] * 2))
    solver = l0.FISTA(l0.Blur.gaussian(1.0), penalty=l0.Prior(denoiser, multiple=16), max_iter=1)
    assert solver(y).shape == y.shape
    assert seen == [(0, 0, pytest.approx(y.mean().item(), rel=0.5), (2, 1, 1, 1))]


def test_each_stage_trains_its_own_copy_of_the_denoiser():
    class Residual(nn.Conv2d):
        def forward(self, x, sigma):
            return x - sigma * super().forward(x)

    solver = l0.ISTA(
        l0.Degradation(BLUR, 0.01), penalty=l0.Prior(Residual(1, 1, 3, padding=1)), max_iter=3
    )
    network, y = solver.unroll(3, learn="penalty"), noisy(BLUR(grey(16)))
    torch.testing.assert_close(network(y), solver(y))
    network(y).square().sum().backward()
    assert [bool(each.grad.any()) for each in network.parameters()] == [True] * 6
    assert all(each.grad is None for each in solver.parameters())


@pytest.mark.parametrize(
    ("run", "words"),
    [
        (lambda: l0.Prior(3), "denoiser must"),
        (lambda: l0.Prior(nn.Conv2d(1, 1, 1)), "x, sigma"),
        (lambda: l0.FISTA(penalty=wiener), "Prior"),
        (lambda: l0.Prior(wiener, multiple=0), "multiple"),
        (
            lambda: l0.FISTA(BLUR, penalty=l0.Prior(lambda x, s: x[..., 1:]))(grey(16)),
            "must return",
        ),
        (
            lambda: l0.FISTA(BLUR, penalty=l0.Prior(wiener), frame=l0.DCTFrame())(grey(16)),
            "frame=None",
        ),
        (
            lambda: l0.FISTA(BLUR, penalty=l0.Prior(wiener))(grey(16), lam=grey(16)),
            "one for each image",
        ),
    ],
)
def test_mistakes_are_named(run, words):
    with pytest.raises((TypeError, ValueError), match=words):
        run()
