"""Tests that a GPU gives what the CPU gives."""

import copy

import numpy as np
import pytest
import torch

import l0torch as l0
from l0torch.defaults.statistics import Statistics
from l0torch.pipeline import solve
from l0torch.sensor.camera import Camera, stored
from tests import standin
from tests.helpers import CLASSICAL, blurred, colour, grey, noisy, psnr, scanned_head, spokes

LENS, SHAKE = l0.Blur.gaussian(1.5), l0.Blur.motion(11, 30)
KNOWN = torch.rand(48, 48, generator=torch.Generator().manual_seed(0)) < 0.6
OPERATORS = {
    "blur": LENS,
    "periodic blur": l0.Blur.disk(2, boundary="periodic"),
    "noise": l0.Identity(),
    "mask": l0.Mask(KNOWN),
    "downsample": l0.Downsample(2),
    "fourier": l0.MaskedFourier(KNOWN),
    "radon": l0.Radon(48, 20),
    "fan": l0.FanBeam(48, 21, 80, 100, 50),
}


def on(device, solver, y, *arguments):
    return copy.deepcopy(solver).to(device)(y.to(device), *arguments).cpu()


def measured(operator, x):
    y = operator(x)
    return operator.measured(y + 0.01 * y.abs().max() * torch.randn_like(y))


@pytest.mark.parametrize("name", OPERATORS)
def test_each_operator(device, name):
    solver, y = l0.EPIHT(OPERATORS[name]), measured(OPERATORS[name], grey(48))
    assert psnr(on(device, solver, y), solver(y)) > 48


@pytest.mark.parametrize("name", CLASSICAL)
def test_each_solver(device, name):
    solver, y = getattr(l0, name)(LENS, max_iter=3), blurred(colour(24), LENS)
    assert psnr(on(device, solver, y), solver(y)) > 48


def test_spokes_with_coils_and_an_automatic_strength(device):
    maps = torch.tensor(scanned_head(24, 2)[2]).to(torch.complex64)
    y = measured(l0.NonCartesianMRI(spokes(14, 24), 24, maps), grey(24))
    solver = l0.EPIHT(l0.NonCartesianMRI(spokes(14, 24), 24), strength="auto")
    assert psnr(on(device, solver, y).abs(), solver(y).abs()) > 40


def test_a_volume(device):
    blur = l0.Blur3D(torch.ones(3, 3, 3) / 27)
    y = noisy(blur(grey(24).expand(8, -1, -1)))
    assert psnr(on(device, l0.EPIHT(blur), y), l0.EPIHT(blur)(y)) > 48


@pytest.mark.parametrize("operator", [SHAKE, None, l0.Identity()], ids=["given", "blind", "noise"])
def test_a_cameras_file(device, operator):
    y = Camera()(colour(112), SHAKE.kernel, torch.Generator().manual_seed(0))
    assert psnr(on(device, l0.EPIHT(operator), y), l0.EPIHT(operator)(y)) > 40


def test_a_batch_of_mixed_pictures(device):
    y = blurred(grey(64), LENS).repeat(4, 1, 1, 1)
    y[0, 0, 20, 30], y[1], y[2, :, :8] = 3, stored(y[1], 40), 0
    assert psnr(on(device, l0.EPIHT(LENS), y), l0.EPIHT(LENS)(y)) > 48


@pytest.mark.parametrize("name", ["blur", "noise", "radon"])
def test_gradients(device, name):
    operator = OPERATORS[name]
    y, found = measured(operator, grey(48)), []
    for place in (device, "cpu"):
        data = y.to(place, copy=True).requires_grad_()
        known = l0.Degradation(operator, 0.01 * float(y.max())).to(place)
        l0.EPIHT(known, max_iter=2)(data).square().sum().backward()
        found.append(data.grad.cpu())
    assert (found[0] - found[1]).norm() < 0.02 * found[1].norm()


@pytest.mark.parametrize("make", [l0.EPIHT, l0.UnrolledEPIHT.pretrained])
def test_numpy_data_comes_back_from_a_module_on_a_gpu(device, make):
    y = blurred(grey(48), LENS)[0].numpy()
    restored = make(copy.deepcopy(LENS)).to(device)(y)
    assert isinstance(restored, np.ndarray) and psnr(restored, make(LENS)(y)) > 48


@pytest.mark.parametrize("operator", [None, l0.Identity()], ids=["blind", "noise"])
def test_a_solver_that_holds_no_tensor_works_where_it_was_moved(operator):
    y = blurred(grey(48), LENS)[0].numpy()
    with standin.active() as log:
        restored = l0.EPIHT(operator).to(standin.DEVICE)(y)
    assert log.launches.total() > 100 and psnr(restored, l0.EPIHT(operator)(y)) > 40


def test_float64_numpy_data_stays_float64(device):
    y = blurred(grey(48), LENS)[0].double().numpy()
    restored = l0.EPIHT(copy.deepcopy(LENS)).to(device)(y)
    assert restored.dtype == np.float64 and psnr(restored, l0.EPIHT(LENS)(y)) > 48


@pytest.mark.parametrize("kind", ["blur", "noise", "blind", "radon", "network"])
def test_a_gpu_as_the_default_device(device, kind):
    def restored(y):
        operators = {"noise": l0.Identity, "blind": lambda: None, "radon": lambda: l0.Radon(96, 12)}
        operator = operators.get(kind, lambda: l0.Blur.gaussian(1.5))()
        make = l0.UnrolledEPIHT.pretrained if kind == "network" else l0.EPIHT
        return make(operator)(operator(y) if kind == "radon" else y)

    y = stored(blurred(grey(96), LENS), 80)
    with torch.device(device):
        found = restored(y.to(device))
    assert found.device.type == device.type and psnr(found.cpu(), restored(y)) > 40


def test_a_microscopes_kernel_is_made_on_the_default_device(device):
    def kernel():
        return l0.Blur3D.widefield(1.2, 0.52, 1.33, (0.3, 0.1, 0.1), (5, 9, 9)).kernel

    with torch.device(device):
        found = kernel()
    torch.testing.assert_close(found.cpu(), kernel())


@pytest.mark.parametrize("make", [l0.EPIHT, l0.UnrolledEPIHT.pretrained])
def test_a_pedestal_does_no_harm_in_tf32(make):
    truth, solver = 100 + grey(64), make(l0.Degradation(LENS, 0.01))
    y = blurred(truth, LENS)
    with standin.active(tf32=True):
        found = on(standin.DEVICE, solver, y)
    assert psnr(found, truth) > psnr(solver(y), truth) - 0.05


@pytest.mark.parametrize("operator", [LENS, l0.Downsample(2)], ids=repr)
def test_tiles_in_batches(device, operator):
    y = torch.stack(
        [stored(noisy(operator(colour(96)[..., :64])), quality) for quality in (70, 90)]
    )
    solver = l0.EPIHT(operator, tile=32, strength=torch.tensor([0.5, 2]), max_iter=1)
    assert psnr(on(device, solver, y), solver(y)) > 48


def test_a_large_batch_in_chunks(monkeypatch):
    y = blurred(grey(48).repeat(5, 1, 1, 1), LENS)
    y[3, 0, 10, 10] = 4
    solver, sizes = l0.EPIHT(LENS, strength=torch.linspace(0.5, 2, 5)), []
    whole, in_step = solver.solve(y), solve.solve_in_step

    def counted(groups, *others):
        sizes.append(len(groups[0].tile.data))
        return in_step(groups, *others)

    monkeypatch.setattr(solve, "values_at_a_time", lambda _: 2 * 48**2)
    monkeypatch.setattr(solve, "solve_in_step", counted)
    chunked = solver.solve(y)
    assert sizes == [2, 2, 1] and psnr(chunked.image, whole.image) > 70
    torch.testing.assert_close(
        chunked.history.objective, whole.history.objective, rtol=1e-3, atol=0
    )


def test_a_large_batch_is_chunked_before_it_is_tiled(monkeypatch):
    y = blurred(grey(96).repeat(3, 1, 1, 1), LENS)
    solver, sizes = l0.EPIHT(l0.Degradation(LENS, 0.01), tile=48, max_iter=1), []
    whole, tiled = solver(y), solve._tiled

    def counted(group, *others):
        sizes.append(len(group.tile.data))
        return tiled(group, *others)

    monkeypatch.setattr(solve, "values_at_a_time", lambda _: 2 * 96**2)
    monkeypatch.setattr(solve, "_tiled", counted)
    assert psnr(solver(y), whole) > 70 and sizes == [2, 1]


def test_a_gpus_memory_sets_the_tiles(monkeypatch):
    y, plans = torch.rand(1, 1, 1400, 1400), []
    with standin.active():
        tile = solve.Tile(y.to(standin.DEVICE), Statistics(LENS, None, None), ())
        for values in (2_000_000, 500_000):
            monkeypatch.setattr(solve, "values_at_a_time", lambda _, values=values: values)
            plans.append(len(solve._plan(solve.Group(tile), l0.EPIHT())))
    assert plans == [0, 4]
