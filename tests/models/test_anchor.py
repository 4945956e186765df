import pytest
import torch

import l0torch as l0
from l0torch.models.anchor import Anchor
from tests.helpers import grey, noisy, psnr


def test_its_step_follows_its_gradient():
    start, data, image = torch.rand(3, 1, 1, 4, 4, dtype=torch.float64)
    anchor, image = Anchor(start, 0.3), image.requires_grad_()
    misfit = (image - data).square().sum()[None] / 4
    (gradient,) = torch.autograd.grad(anchor.value(misfit, image), image)
    torch.testing.assert_close(anchor.pulled((image + data) / 2), image - gradient)


@pytest.mark.parametrize(
    "operator",
    [l0.Identity(), l0.Blur.gaussian(1.5), l0.Blur.motion(9, 30), l0.Downsample(2)],
    ids=repr,
)
def test_more_iterations_do_not_make_a_worse_picture(operator):
    y = noisy(operator(grey(128)), 0.02)
    long = l0.EPIHT(operator, max_iter=100, tol=0).solve(y)
    assert psnr(long.image, grey(128)) > psnr(l0.EPIHT(operator)(y), grey(128)) - 0.1
    assert (long.history.objective.diff(dim=0) <= 0).all()


def test_a_weight_of_the_users_is_for_the_model_without_it():
    blur = l0.Blur.gaussian(1.5, boundary="periodic")
    y, solver = noisy(blur(grey(32)), 0.02).double(), l0.EPIHT(blur, lam=1e-4, max_iter=4, tol=0)
    start = l0.EPIHT(blur, max_iter=0)(y)
    assert psnr(solver(y), solver.solve(y, init=start).image) > 100
