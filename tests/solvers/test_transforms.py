"""PyTorch's transforms give what plain autograd gives."""

import pytest
import torch
from torch.autograd import forward_ad

import l0torch as l0
from l0torch.batch import median_by_sorting
from tests.helpers import grey, noisy, psnr

BLUR = l0.Blur.gaussian(1.3, 7)
OPERATORS = {"blur": BLUR, "radon": l0.Radon(20, 7), "upscale": l0.Downsample(2)}
SOLVERS = {
    "EPIHT": lambda A: l0.EPIHT(A, max_iter=2, tol=0, warm_start=A is BLUR),
    "FISTA": lambda A: l0.FISTA(A, max_iter=3, tol=0),
    "EPIHTLS": lambda A: l0.EPIHTLS(A, max_iter=2, tol=0, warm_start=False),
    "network": lambda A: l0.UnrolledEPIHT(
        A, 2, learn=("filters", "network"), width=4, warm_start=False
    ),
}


@pytest.mark.parametrize("operator", OPERATORS)
@pytest.mark.parametrize("name", SOLVERS)
def test_forward_mode_and_torch_func_agree_with_backward(name, operator):
    solver = SOLVERS[name](OPERATORS[operator]).requires_grad_(False)
    y = noisy(OPERATORS[operator](grey(20).double()))
    direction, weights = torch.randn_like(y), torch.randn_like(solver(y))

    def loss(data):
        return (solver(data) * weights).sum()

    (gradient,) = torch.autograd.grad(loss(data := y.clone().requires_grad_()), data)
    torch.testing.assert_close(torch.func.grad(loss)(y), gradient, rtol=1e-5, atol=1e-6)
    with forward_ad.dual_level():
        tangent = forward_ad.unpack_dual(loss(forward_ad.make_dual(y, direction))).tangent
    for found in (tangent, torch.func.jvp(loss, (y,), (direction,))[1]):
        torch.testing.assert_close(found, (gradient * direction).sum(), rtol=1e-5, atol=1e-6)


def test_torch_func_inspects_a_picture_as_eager_does():
    y, solver = noisy(BLUR(grey(64))).double(), l0.EPIHT(BLUR, max_iter=1)
    value = torch.func.grad_and_value(lambda data: solver(data).square().sum())(y)[1]
    torch.testing.assert_close(value, solver(y).square().sum())


@pytest.mark.parametrize("operator", ["blur", "radon"])
def test_vmap_is_a_batch(operator):
    solver = l0.FISTA(OPERATORS[operator], max_iter=3, tol=0)
    batch = noisy(OPERATORS[operator](torch.stack([grey(20), grey(20).mT]).double()))
    torch.testing.assert_close(torch.func.vmap(solver)(batch), solver(batch))


@pytest.mark.parametrize("operator", ["blur", "radon"])
def test_an_exported_network_takes_any_batch(operator):
    network = l0.UnrolledEPIHT(OPERATORS[operator], 1, warm_start=False)
    batch = noisy(OPERATORS[operator](grey(20)).expand(3, 1, -1, -1))
    sizes = ({0: torch.export.Dim("batch", max=64)},)
    exported = torch.export.export(network, (batch[:2],), dynamic_shapes=sizes).module()
    assert psnr(exported(batch), network(batch)) > 60


def test_the_median_for_other_devices_is_pytorchs():
    values = torch.randn(5, 8).masked_fill(torch.rand(5, 8) < 0.4, torch.nan)
    values[0] = torch.nan
    expected = values.nanmedian(1, keepdim=True).values
    torch.testing.assert_close(median_by_sorting(values), expected, equal_nan=True)


@pytest.mark.gpu
@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
def test_deterministic_mode_on_cuda():
    operator = l0.Mask(torch.rand(32, 32) < 0.7)
    torch.use_deterministic_algorithms(True)
    try:
        assert l0.estimate_noise(operator(noisy(grey(32))).cuda(), operator.cuda()) > 0
    finally:
        torch.use_deterministic_algorithms(False)


@pytest.mark.parametrize("name", ["EPIHTLS", "FISTA", "ADMM", "MemoryGradient", "NonlinearCG"])
def test_a_solver_is_captured_as_one_graph(name, monkeypatch):
    # The graph holds a copy of every step of the implicit gradient, and three show the recurrence.
    monkeypatch.setattr("l0torch.solvers.iterative._LEAST_IMPLICIT_STEPS", 3)
    torch.compiler.reset()
    blur = l0.Degradation(l0.Blur.gaussian(1.0, 3, "periodic"), 0.01)
    solver = getattr(l0, name)(blur, max_iter=1, warm_start=False, backend="torch")
    y, weights = blur(grey(12)).detach().requires_grad_(), torch.randn(1, 12, 12)
    found, expected = torch.compile(solver, fullgraph=True, backend="eager")(y), solver(y)
    assert psnr(found.detach(), expected.detach()) > 80
    gradients = (torch.autograd.grad(each, y, weights) for each in (found, expected))
    torch.testing.assert_close(*gradients, rtol=1e-3, atol=1e-3)


def test_a_graph_for_inference_has_no_steps_for_the_gradient():
    blur, sizes = l0.Degradation(l0.Blur.gaussian(1.0, 3, "periodic"), 0.01), []
    for gradient in ("unrolled", "implicit"):
        solver = l0.EPIHT(blur, max_iter=1, warm_start=False, gradient=gradient)
        with torch.no_grad():
            program, y = torch.export.export(solver, (grey(12).mT.contiguous(),)), blur(grey(12))
            assert psnr(program.module()(y), solver(y)) > 80
        sizes.append(sum(len(each.graph.nodes) for each in program.graph_module.modules()))
    assert sizes[0] == sizes[1]
