"""Other libraries' operators and pipelines, with the real packages."""

import numpy as np
import pytest
import scipy.sparse.linalg
import torch

import l0torch as l0
from tests.helpers import grey, noisy, psnr, sensing


@pytest.fixture
def deepinv():
    return pytest.importorskip("deepinv")


def blurring(deepinv):
    noise = deepinv.physics.GaussianNoise(0.01)
    return deepinv.physics.BlurFFT(
        (1, 32, 32), l0.Blur.disk(2).kernel[None, None], noise_model=noise
    )


def test_a_users_subclass_restores_nearly_as_well_as_the_built_in():
    blur = l0.Blur.gaussian(1.5, 9, "periodic")

    class Mine(l0.LinearOperator):
        def forward(self, x):
            return 5 * blur(x)

        def adjoint(self, y):
            return 5 * blur.adjoint(y)

    y = noisy(blur(grey(48)))
    assert psnr(l0.EPIHT(Mine())(5 * y), grey(48)) > psnr(l0.EPIHT(blur)(y), grey(48)) - 1


@pytest.mark.parametrize(
    "make",
    [
        blurring,
        lambda d: d.physics.Blur(l0.Blur.disk(2).kernel[None, None], padding="valid"),
        lambda d: d.physics.Inpainting((1, 32, 32), mask=0.6),
        lambda d: d.physics.Downsampling((1, 32, 32), "bicubic", factor=2),
        lambda d: d.physics.CompressedSensing(500, (1, 32, 32)),
        lambda d: d.physics.Tomography(20, 32, normalize=False),
    ],
)
def test_deepinv_physics_is_an_operator(deepinv, make):
    physics, truth = make(deepinv), grey(32)[None]
    y = physics(truth)
    result = l0.EPIHT()(y, physics)
    assert psnr(result, truth) > 27
    assert torch.equal(result, l0.EPIHT(physics)(y))


@pytest.mark.parametrize("make", [l0.EPIHT, l0.UnrolledEPIHT.pretrained])
def test_solvers_pass_through_deepinv_test(deepinv, make):
    physics, truth = blurring(deepinv), grey(32)[None]
    y = physics(truth)
    loader = torch.utils.data.DataLoader(deepinv.datasets.TensorDataset(x=truth, y=y))
    scores = deepinv.test(
        make(), loader, physics, device="cpu", verbose=False, show_progress_bar=False
    )
    assert scores["PSNR"] == pytest.approx(psnr(make()(y, physics), truth), abs=0.01)


def test_a_solver_is_a_plug_and_play_denoiser(deepinv):
    physics, truth = blurring(deepinv), grey(32)[None]
    y = physics(truth)
    prior = deepinv.optim.PnP(l0.EPIHT().as_denoiser())
    settings = {"stepsize": 15.0, "g_param": 0.02}
    model = deepinv.optim.optim_builder(
        "HQS", 6, settings, data_fidelity=deepinv.optim.L2(), prior=prior
    )
    assert psnr(model(y, physics), truth) > psnr(y, truth) + 1


def test_a_scipy_operator_acts_as_its_matrix():
    matrix, _, y = sensing()
    foreign = scipy.sparse.linalg.aslinearoperator(matrix.numpy())
    np.testing.assert_allclose(
        l0.EPIHT(foreign, lam=0.1)(y.numpy()), l0.EPIHT(l0.Matrix(matrix), lam=0.1)(y), atol=1e-8
    )


def test_pylops_and_scipy_operators_restore_images():
    pylops = pytest.importorskip("pylops")
    truth, kernel = grey(32)[0].double().numpy(), l0.Blur.disk(2).kernel.double().numpy()
    blur = pylops.signalprocessing.Convolve2D((32, 32), kernel, offset=(2, 2))
    y = noisy(torch.tensor(blur @ truth), 0.005).numpy()
    result = l0.EPIHT(blur)(y)
    assert psnr(result, truth) > psnr(y, truth) + 2.5
    plain = scipy.sparse.linalg.LinearOperator(blur.shape, blur.matvec, blur.rmatvec)
    np.testing.assert_allclose(l0.EPIHT(plain)(y), result, atol=1e-8)
    assert psnr(l0.EPIHT(blur)(y.ravel()), truth) > psnr(y, truth) + 2.5
