"""The balanced model and EPIHT's guarantees, against dense matrices."""

from dataclasses import replace
from itertools import takewhile
from types import SimpleNamespace

import pytest
import torch

import l0torch as l0
from l0torch.defaults.lam import convert_lam
from l0torch.defaults.problem import Problem
from l0torch.defaults.statistics import measure
from l0torch.defaults.warm_start import Start
from tests.helpers import dense, grey, never_rises, noisy

THETA, LAM = 0.3, 4e-4


def posed(solver_class, kappa=0.7, t=1e-3, **options):
    """Return a solver's model and first state on a 6×7 image, and its objective written densely."""
    kernel = torch.tensor([[0.1, 0.2, 0.05], [0.15, 0.4, 0.1]], dtype=torch.float64)
    blur, frame = l0.Blur(kernel, "periodic"), l0.Framelet("haar", 2)
    y = noisy(blur(grey(64)[None, :, 20:26, 10:17].double()), 0.02)
    y = y / y.abs().max()
    solver = solver_class(
        frame=frame,
        lam=LAM,
        level_weight=0.25,
        theta=THETA,
        kappa=kappa,
        t=t,
        warm_start=False,
        **options,
    )
    problem = Problem.pose(y, measure(y, blur, 0.02), solver.defaults_for(blur), False, False)
    problem = replace(problem, lam=convert_lam(LAM, y, blur))
    loop, _ = solver.iterations(problem, Start(problem.guess))
    A, W = dense(blur, y.shape), dense(frame, y.shape)
    D = torch.linalg.inv(A @ A.T + THETA * torch.eye(42, dtype=torch.float64))
    weights = LAM * torch.tensor([1, 1, 1, 0.25, 0.25, 0.25, 0]).double().repeat_interleave(42)

    def G(x):
        x = x.flatten()
        residual, outside = A @ W.T @ x - y.flatten(), x - W @ W.T @ x
        return (residual @ D @ residual + kappa * outside @ outside + t * x @ x) / 2

    def H(x):
        return G(x) + weights @ (x.flatten() != 0).double()

    return SimpleNamespace(**vars(loop.schedule(0)), state=loop.state, G=G, H=H)


def states(case, count):
    state = case.state
    for _ in range(count):
        yield state, (state := case.algorithm.step(case.model, state))


def test_value_gradient_and_lipschitz_constant():
    case = posed(l0.EPIHT)
    x = l0.hard_threshold(torch.randn_like(case.state.point.x), 0.5)
    point, hessian = case.model.at(x), torch.autograd.functional.hessian(case.G, x.flatten())
    assert point.objective.item() == pytest.approx(case.H(x).item(), rel=1e-7)
    torch.testing.assert_close(case.model.gradient(point), torch.func.grad(case.G)(x))
    assert torch.linalg.eigvalsh(hessian).max() <= case.model.lipschitz
    move = (x - case.state.point.x).flatten()
    assert case.model.curvature(point, case.state.point).item() == pytest.approx(
        move @ hessian @ move / (move @ move)
    )


@pytest.mark.parametrize("solver", [l0.PIHT, l0.EPIHT, l0.EPIHTLS])
@pytest.mark.parametrize("extrapolation", ["support", "paper"])
def test_each_step_decreases_the_objective_sufficiently(solver, extrapolation):
    case = posed(solver, sigma=0.1, extrapolation=extrapolation)
    for before, after in states(case, 40):
        y, _ = case.algorithm.extrapolated(case.model, before)
        promised = 0.1 * case.model.lipschitz / 2 * (after.point.x - y.x).square().sum()
        assert case.H(before.point.x) - case.H(after.point.x) >= promised - 1e-12


@pytest.mark.parametrize("solver", [l0.EPIHT, l0.EPIHTLS])
def test_the_support_settles_and_the_limit_is_a_local_minimiser(solver):
    case = posed(solver)
    steps = takewhile(lambda pair: pair[1].record.change > 1e-11, states(case, 1000))
    iterates = [after.point.x.flatten() for _, after in steps]
    x, support = iterates[-1], iterates[-1] != 0
    assert 42 < support.sum() < len(x)
    assert all(torch.equal(earlier != 0, support) for earlier in iterates[len(iterates) // 2 :])
    hessian = torch.autograd.functional.hessian(case.G, x)[support][:, support]
    best = torch.linalg.solve(hessian, -torch.func.grad(case.G)(0 * x)[support])
    torch.testing.assert_close(x[support], best, rtol=0, atol=1e-6)
    for nudge in 1e-4 * torch.randn(50, len(x)) * (torch.rand(50, len(x)) < 0.05):
        assert case.H(x + nudge) >= case.H(x) - 1e-10


def test_the_coefficient_free_step_is_the_general_one():
    fast = posed(l0.PIHT, kappa=1, t=0)
    torch.manual_seed(0)
    general = posed(l0.PIHT, kappa=1, t=0, variant="paper", sigma=0)
    assert fast.state.point.x.shape == fast.state.point.image.shape
    for (_, lean), (_, full) in zip(states(fast, 10), states(general, 10), strict=True):
        torch.testing.assert_close(lean.point.image, full.point.image)
        assert lean.point.objective.item() == pytest.approx(
            general.H(full.point.x).item(), rel=1e-6
        )


def test_an_extrapolated_step_that_raises_the_objective_is_undone():
    case = posed(l0.EPIHT, kappa=1, t=0, momentum=0.99)
    steps = [after for _, after in states(case, 40)]
    assert not all(step.accepted for step in steps)
    assert never_rises(torch.stack([step.point.objective for step in steps]))


def test_extrapolation_and_the_line_search_save_iterations():
    def iterations(solver):
        case = posed(solver)
        return next(n for n, (_, s) in enumerate(states(case, 2000)) if s.record.change < 1e-6)

    assert max(iterations(l0.EPIHT), iterations(l0.EPIHTLS)) < iterations(l0.PIHT)
