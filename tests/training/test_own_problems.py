import numpy as np
import pytest
import tifffile
import torch

import l0torch as l0
from l0torch.cli.main import main
from l0torch.training import PatchDataModule, RestorationModule
from tests.helpers import colour, grey, noisy, psnr, specimen
from tests.training.conftest import trainer

SMALL = "--stages 1 --width 4 --patch-size 16 --batch-size 1 --steps 2 --device cpu -q"


@pytest.fixture(autouse=True)
def workplace(folder, monkeypatch):
    monkeypatch.chdir(folder.parent)
    for name in ("stacks", "clean", "real"):
        (folder.parent / name).mkdir()
    tifffile.imwrite("stacks/a.tif", specimen((6, 20, 20)).numpy())
    tifffile.imwrite("psf.tif", np.ones((5, 3, 3), "f4"), photometric="minisblack")
    l0.write_image("mask.png", (torch.arange(24) % 3 > 0).expand(24, 24) * 1.0)
    l0.write_image("clean/a.png", colour(64))
    l0.write_image("real/a.jpg", noisy(colour(64), 0.04).clamp(0, 1))


class Shear(l0.LinearOperator):
    def forward(self, x):
        return x + 0.8 * x.roll((1, 2), (-2, -1))

    def adjoint(self, y):
        return y + 0.8 * y.roll((-1, -2), (-2, -1))


@pytest.mark.parametrize(
    ("flags", "operator", "shape"),
    [
        ("photos --operator ct:24,8", l0.Radon(24, 8), (24, 24)),
        ("photos --operator mri:mask.png", l0.MRI(torch.arange(24) % 3 > 0), (24, 24)),
        ("stacks --operator blur:psf.tif", l0.Blur3D(torch.ones(5, 3, 3) / 45), (6, 12, 12)),
        ("clean --degraded real", l0.Identity(), (24, 24)),
    ],
)
def test_the_command_trains_a_network_that_serves_the_problem(flags, operator, shape):
    assert main(f"train {flags} -o model {SMALL}".split()) == 0
    network = l0.UnrolledEPIHT.load("model")
    assert network.trained_for == (operator.recipe_name,)
    network(noisy(operator(torch.rand(shape))), operator).abs().sum().backward()
    assert network.schedule.theta.any() and network.schedule.theta.grad.any()


def test_batches_are_the_operators_data_with_the_noise_asked_for():
    scanner = l0.Radon(32, 10)
    batch = PatchDataModule("photos", operator=scanner, highest_noise=0.05).training_set[3]
    exact = scanner(batch.clean)
    fractions = (batch.degraded - exact).std((1, 2, 3)) / exact.amax((1, 2, 3))
    assert batch.clean.shape == (4, 1, 32, 32) and 0.004 < fractions.min() < fractions.max() < 0.055


def test_pairs_show_the_same_pixels_with_the_whole_files_noise():
    batch = PatchDataModule("clean", 20, degraded="real").training_set[0]
    assert batch.clean.shape == (4, 3, 20, 20) and psnr(batch.degraded, batch.clean) > 27
    assert batch.noise.std == pytest.approx(float(l0.estimate_noise(l0.read_image("real/a.jpg"))))
    with pytest.raises(ValueError, match="no file of its name"):
        PatchDataModule("photos", degraded="real")


def physics():
    deepinv = pytest.importorskip("deepinv")
    return deepinv.physics.Blur(
        torch.tensor([[[[0.0, 1, 0], [0, 2, 1], [0, 0, 1]]]]) / 5, "circular"
    )


@pytest.mark.parametrize("make", [Shear, physics])
def test_training_on_ones_own_operator_helps_on_a_picture_it_has_not_seen(make):
    network, truth = l0.UnrolledEPIHT(make(), 2, strength=30, warm_start=False), grey(48).mT[None]
    data = PatchDataModule("clean", 20, 1, operator=make(), batches_per_epoch=15)
    y = noisy(make()(truth))
    before = psnr(network(y), truth)
    trainer(max_epochs=1, limit_val_batches=0).fit(RestorationModule(network, 0.03), data)
    assert psnr(network(y), truth) > before + 1
