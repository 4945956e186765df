"""Other libraries' operators and pipelines, with the real packages."""

import numpy as np
import pytest
import scipy.sparse.linalg
import torch

import l0torch as l0
from tests.helpers import colour, grey, noisy, psnr, sensing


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


@pytest.mark.parametrize("axes", [(1, 2), (0, 1), None])
def test_pylops_takes_colour_with_or_without_an_axis_for_it(axes):
    pylops = pytest.importorskip("pylops")
    truth, kernel = colour(24).double().numpy(), l0.Blur.disk(2).kernel.double().numpy()
    truth = truth if axes == (1, 2) else truth.transpose(1, 2, 0).copy()
    dims = truth.shape if axes else (24, 24)
    blur = pylops.signalprocessing.Convolve2D(dims, kernel, offset=(2, 2), axes=axes or (0, 1))
    y = blur @ truth if axes else np.dstack([blur @ plane for plane in truth.transpose(2, 0, 1)])
    result = l0.EPIHT(blur, noise=0.003)(y)
    assert result.shape == truth.shape
    assert psnr(result, truth) > psnr(y, truth) + 5


def test_pylops_with_several_outputs():
    pylops = pytest.importorskip("pylops")
    truth, one = grey(16)[0].double().numpy(), pylops.Identity((16, 16))
    twice = pylops.VStack([one, 2 * one])
    twice.dims, twice.dimsd = (16, 16), (2, 16, 16)
    for y in (np.stack([truth, 2 * truth]), np.concatenate([truth, 2 * truth]).ravel()):
        assert psnr(l0.EPIHT(twice, noise=1e-3)(y), truth) > 40


def test_deepinv_with_a_map_of_noise(deepinv):
    levels, truth = 0.03 + 0.04 * torch.rand(1, 1, 32, 32), grey(32)[None]
    physics = deepinv.physics.Denoising(deepinv.physics.GaussianNoise(levels))
    result = l0.EPIHT(physics).solve(y := truth + levels * torch.randn_like(truth))
    torch.testing.assert_close(result.noise[0], levels.square().mean().sqrt())
    assert psnr(result.image, truth) > psnr(y, truth) + 2


def test_complex_deepinv_physics_gives_a_complex_image(deepinv):
    truth = grey(16)[None] * torch.tensor(0.6 + 0.8j)
    physics = deepinv.physics.CompressedSensing(160, (1, 16, 16), dtype=torch.cfloat)
    y = physics(truth)
    assert (l0.EPIHT(physics)(y) - truth).norm() < (physics.A_dagger(y) - truth).norm() / 3


def test_a_deepinv_video_is_restored_frame_by_frame(deepinv):
    physics = deepinv.physics.Denoising(deepinv.physics.GaussianNoise(0.05))
    truth = torch.stack([grey(24), grey(24).mT], 1)[None]
    result = l0.EPIHT(physics)(y := physics(truth))
    assert result.shape == truth.shape and psnr(result, truth) > psnr(y, truth) + 2
