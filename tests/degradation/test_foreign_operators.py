"""Tests degradations around users' own operators and those of other libraries."""

import numpy as np
import pylops
import pytest
import scipy.ndimage
import scipy.sparse.linalg
import torch

import l0torch as l0
from tests.helpers import colour, grey, sensing


def smoothed(x):
    return (x.roll(1, -1) + 2 * x + x.roll(-1, -1)) / 4


class Own(l0.LinearOperator):
    def forward(self, x):
        return smoothed(x)

    adjoint = forward


class GaussianNoise:
    sigma = torch.tensor(0.03)


class Physics:
    """Has the methods of deepinv's LinearPhysics."""

    A = A_adjoint = staticmethod(smoothed)
    noise_model = GaussianNoise()


def own():
    return Own(), grey(16), smoothed(grey(16))


def deepinv():
    clean = torch.stack([grey(16), grey(16).mT])
    return Physics(), clean, smoothed(clean)


def deepinv_on_one_image():
    return Physics(), *(x.permute(1, 2, 0).numpy() for x in (colour(16), smoothed(colour(16))))


def scipy_on_a_vector():
    matrix, x, _ = (each.numpy() for each in sensing(30, 50, 2))
    return scipy.sparse.linalg.aslinearoperator(matrix), x, matrix @ x


def scipy_on_an_image():
    matrix, clean = smoothed(torch.eye(144)).double().numpy(), grey(12)[0].double().numpy()
    wanted = (matrix @ clean.ravel()).reshape(12, 12)
    return scipy.sparse.linalg.aslinearoperator(matrix), clean, wanted


def pylops_on_an_image():
    clean = grey(16)[0].double().numpy()
    wanted = scipy.ndimage.uniform_filter1d(clean, 3, mode="constant")
    return pylops.Smoothing1D(3, clean.shape), clean, wanted


def pylops_on_colour():
    clean = colour(12).permute(1, 2, 0).double().numpy()
    wanted = scipy.ndimage.uniform_filter1d(clean, 3, axis=1, mode="constant")
    return pylops.Smoothing1D(3, clean.shape, axis=1), clean, wanted


EVERY = pytest.mark.parametrize(
    "make",
    [
        own,
        deepinv,
        deepinv_on_one_image,
        scipy_on_a_vector,
        scipy_on_an_image,
        pylops_on_an_image,
        pylops_on_colour,
    ],
)


@EVERY
def test_the_simulation_applies_the_operator(make):
    operator, clean, wanted = make()
    y = l0.Degradation(operator, noise=0)(clean)
    assert type(y) is type(wanted)
    np.testing.assert_allclose(y, wanted, atol=1e-6)


@EVERY
def test_the_estimate_is_replayed_also_from_a_file_that_is_given_the_operator(make, tmp_path):
    operator, _, y = make()
    solver = l0.EPIHT(max_iter=2, warm_start=False, backend="torch")
    found, wanted = l0.estimate_degradation(y, operator), solver(y, operator)
    np.testing.assert_array_equal(solver(y, found), wanted)
    with pytest.warns(UserWarning, match="cannot be stored") as warned:
        found.save(tmp_path / "lens")
    assert warned[0].filename == __file__
    with pytest.raises(ValueError, match=r"lens.*load\(path, operator\)"):
        l0.Degradation.load(tmp_path / "lens")
    opened = l0.Degradation.load(tmp_path / "lens", operator)
    np.testing.assert_array_equal(solver(y, opened), wanted)


def test_a_noise_that_the_operator_states_is_used_and_not_measured():
    operator, _, y = deepinv()
    solver = l0.EPIHT(max_iter=0, warm_start=False)
    assert l0.estimate_degradation(y, operator).noise.tolist() == pytest.approx([0.03] * 2)
    assert solver.solve(y, l0.Degradation(operator)).noise.tolist() == pytest.approx([0.03] * 2)


@pytest.mark.parametrize("scale", [0.0, 2.0**-90, 2.0**70])
def test_a_stated_noise_map_may_have_squares_outside_float32(scale):
    physics = Physics()
    physics.noise_model = GaussianNoise()
    physics.noise_model.sigma = scale * torch.tensor([1.0, 7.0]).repeat(1, 1, 16, 8)
    assert l0.Degradation(physics).operator.stated_noise().tolist() == [5 * scale]
