"""A way of capturing a graph either gives eager's result, or names one that does."""

import io

import pytest
import torch
from torch.fx.experimental.proxy_tensor import make_fx

import l0torch as l0
from tests.helpers import blurred, grey, noisy, psnr

pytestmark = pytest.mark.filterwarnings(
    "ignore::torch.jit.TracerWarning", "ignore::DeprecationWarning", "ignore::FutureWarning"
)

BLUR = l0.Blur.gaussian(1.0, 3, "periodic")
WAYS = {
    "torch.jit.script": lambda module, y: torch.jit.script(module),
    "torch.fx.symbolic_trace": lambda module, y: torch.fx.symbolic_trace(module),
    "make_fx": lambda module, y: make_fx(module)(y),
    "dynamo=False": lambda module, y: torch.onnx.export(module, (y,), io.BytesIO(), dynamo=False),
}


@pytest.mark.parametrize("is_inside", [False, True], ids=["alone", "inside a model"])
@pytest.mark.parametrize("kind", [l0.EPIHT, l0.ADMM, l0.UnrolledEPIHT])
@pytest.mark.parametrize("way", WAYS)
def test_an_unsupported_way_names_one_that_works(way, kind, is_inside):
    solver = kind(BLUR, noise=0.01)
    with pytest.raises(RuntimeError, match=rf"{way}.* Use torch\.export\.export"):
        WAYS[way](torch.nn.Sequential(solver) if is_inside else solver, grey(16)[None])


def test_a_network_refuses_jit_trace():
    with pytest.raises(RuntimeError, match=r"torch\.jit\.trace.* Use torch\.export\.export"):
        torch.jit.trace(l0.UnrolledEPIHT(BLUR, noise=0.01), grey(16)[None])


@pytest.mark.parametrize("frame", [None, l0.Wavelet("haar", 1)], ids=["default", "wavelet"])
def test_jit_trace_follows_a_solver_of_images(frame):
    solver = l0.FISTA(BLUR, frame=frame, noise=0.01, max_iter=2, warm_start=False, backend="torch")
    y = blurred(grey(16), BLUR)[None]
    traced = torch.jit.trace(solver, 0.5 * y.mT, check_trace=False)
    with torch.jit.optimized_execution(False):
        assert psnr(traced(y), solver(y)) > 80


@pytest.mark.parametrize("operator", [l0.Blur(BLUR.kernel), l0.Radon(16, 5)], ids=["blur", "CT"])
def test_jit_trace_passes_its_own_check_and_optimiser(operator):
    solver = l0.EPIHT(operator, noise=0.01, max_iter=1, warm_start=False)
    example, y = (noisy(operator(x))[None] for x in (0.5 * grey(16).mT, grey(16)))
    assert psnr(torch.jit.trace(solver, example)(y), solver(y)) > 80


@pytest.mark.parametrize("kind", [l0.EPIHT, l0.EPIHTLS, l0.FISTA, l0.ADMM])
def test_jit_trace_keeps_no_decision_that_was_made_for_the_example(kind):
    matrix = l0.Matrix(torch.randn(12, 24) / 4)
    example, y = noisy(matrix(torch.randn(2, 24) * (torch.rand(2, 24) < 0.2)))[:, None]
    solver = kind(matrix, noise=0.01, max_iter=3, tol=0, warm_start=False)
    traced = torch.jit.trace(solver, example, check_trace=False)
    with torch.jit.optimized_execution(False):
        assert psnr(traced(y), solver(y)) > 80


@pytest.mark.parametrize("kind", [l0.IRLS, l0.NonlinearCG])
def test_the_old_onnx_exporter_takes_a_smooth_solver_of_vectors(kind):
    onnxruntime, file = pytest.importorskip("onnxruntime"), io.BytesIO()
    solver = kind(
        l0.Matrix(torch.randn(12, 24) / 4), noise=0.01, max_iter=2, tol=0, warm_start=False
    )
    example, y = torch.randn(2, 1, 12)
    torch.onnx.export(torch.nn.Sequential(solver), (example,), file, dynamo=False)
    session = onnxruntime.InferenceSession(file.getvalue(), providers=["CPUExecutionProvider"])
    assert psnr(session.run(None, {session.get_inputs()[0].name: y.numpy()})[0], solver(y)) > 80
