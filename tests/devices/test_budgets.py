"""Tests how often a call launches a kernel and waits for a GPU, as the stand-in counts it."""

import copy

import pytest
import torch

import l0torch as l0
from l0torch import constants
from l0torch.sensor.camera import stored
from tests import standin
from tests.helpers import blurred, grey, noisy

LENS = l0.Blur.gaussian(1.5)


def counted(solver, y):
    """Return the launches and waits of a first call, which also sends the constants."""
    constants._recent = constants._Cache()
    with torch.no_grad(), standin.active():
        solver, y = copy.deepcopy(solver).to(standin.DEVICE), y.to(standin.DEVICE)
        with standin.active() as log:
            solver(y)
    return log.launches.total(), log.waits.total()


def test_a_deblur():
    y = blurred(grey(512), LENS)
    assert counted(l0.EPIHT(l0.Degradation(LENS, 0.01)), y)[0] <= 700
    assert counted(l0.EPIHT(LENS), y)[0] <= 1400


def test_sixteen_pictures_with_different_findings():
    y = blurred(grey(256).unfold(1, 64, 64).unfold(2, 64, 64).reshape(16, 1, 64, 64), LENS)
    y[0, 0, 20, 30], y[1], y[2] = 3, stored(y[1], None), 2 * stored(y[2], None) - 1
    assert counted(l0.EPIHT(LENS), y)[0] <= 2000


def test_ct():
    radon = l0.Radon(128, 30)
    assert counted(l0.EPIHT(radon), noisy(radon(l0.shepp_logan(128)), 0.3))[0] <= 4250


def test_small_tiles_share_their_launches():
    y, known = blurred(grey(384), LENS), l0.Degradation(LENS, 0.01)
    whole, tiled = (counted(l0.EPIHT(known, tile=tile, max_iter=2), y)[0] for tile in (0, 64))
    assert tiled < 10 * whole  # There are 36 tiles, of nine sizes.


FIXED = {"max_iter": 6, "tol": 0}


@pytest.mark.parametrize("operator", [LENS, l0.Identity(), l0.Downsample(2)], ids=repr)
@pytest.mark.parametrize("noise", [0.01, torch.nn.Parameter(torch.tensor(0.01))], ids=type)
@pytest.mark.parametrize(
    "make",
    [
        lambda known: l0.EPIHT(known, **FIXED),
        lambda known: l0.FISTA(known, **FIXED),
        lambda known: l0.ADMM(known, **FIXED),
        lambda known: l0.ADMM(known).unroll(2),
        l0.UnrolledEPIHT.pretrained,
    ],
    ids=["EPIHT", "FISTA", "ADMM", "unrolled ADMM", "pretrained"],
)
def test_a_fixed_solve_waits_only_to_check_its_input_and_result(make, noise, operator, monkeypatch):
    solver, y = make(l0.Degradation(operator, noise)), noisy(operator(colour_batch()))
    assert counted(solver, y)[1] == 2
    monkeypatch.setattr(torch.cuda, "is_current_stream_capturing", lambda: True)
    assert counted(solver, y)[1] == 0


def test_tiles_do_not_wait_while_a_graph_is_captured(monkeypatch):
    solver = l0.EPIHT(l0.Degradation(LENS, 0.01), tile=48, **FIXED)
    monkeypatch.setattr(torch.cuda, "is_current_stream_capturing", lambda: True)
    assert counted(solver, blurred(grey(96), LENS))[1] == 0


def colour_batch():
    return grey(32).expand(2, 3, -1, -1) * torch.rand(2, 3, 1, 1)


@pytest.mark.gpu
@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
def test_a_cuda_graph_replays_a_solve():
    solver = l0.EPIHT(l0.Degradation(l0.Blur.gaussian(1.5), 0.01), **FIXED).cuda()
    y, other = (blurred(grey(64), LENS).cuda() for _ in range(2))
    stream, graph = torch.cuda.Stream(), torch.cuda.CUDAGraph()
    stream.wait_stream(torch.cuda.current_stream())
    with torch.cuda.stream(stream):
        expected = solver(other)
    torch.cuda.current_stream().wait_stream(stream)
    with torch.cuda.graph(graph):
        restored = solver(y)
    y.copy_(other)
    graph.replay()
    torch.testing.assert_close(restored, expected, atol=1e-3, rtol=0)
