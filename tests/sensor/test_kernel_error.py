"""Tests solving with a kernel that is inexact, or that fits only a part of the picture."""

import pytest
import torch

import l0torch as l0
from l0torch.operators.kernels import centred, tremor, warped
from l0torch.sensor.camera import Camera
from tests.helpers import colour, grey, noisy, psnr

DISK = l0.Blur.disk(4)


def half_sharp(side=128):
    truth = grey(side)
    return noisy(
        torch.cat([DISK(truth)[..., : side // 2], truth[..., side // 2 :]], 2), 0.005
    ), truth


def test_lights_do_not_ring_under_an_inexact_kernel():
    scene, kernel = 0.3 * colour(128), centred(tremor(19, torch.Generator().manual_seed(4)))
    scene[:, 30:33, 40:43] = scene[:, 90:93, 80:83] = 4
    y = Camera(1, quality=None)(scene, kernel, torch.Generator().manual_seed(0))
    wrong = warped(kernel, 0.12, 1.08).relu()
    exact = l0.Degradation(l0.Blur(wrong / wrong.sum()), 0.008, gamma="srgb", clip=1, bounds=(0, 1))
    before, trusting, wary = (
        psnr(image, scene.clamp(max=1))
        for image in (y, l0.EPIHT(exact)(y), l0.EPIHT(exact.replace(kernel_error=0.12))(y))
    )
    assert wary > max(trusting + 1, before + 3)


def test_the_sharp_half_is_left_alone_and_the_other_restored():
    y, truth = half_sharp()
    known = l0.Degradation(DISK, 0.005)
    trusting, wary = (l0.EPIHT(known.replace(kernel_error=each))(y) for each in (0, 0.12))
    blurred, sharp = (..., slice(50)), (..., slice(78, None))
    assert psnr(wary[sharp], truth[sharp]) > psnr(trusting[sharp], truth[sharp]) + 10
    assert psnr(wary[blurred], truth[blurred]) > psnr(y[blurred], truth[blurred]) + 1.5


def test_batch_mates_tiles_and_units_do_not_matter():
    y, known = half_sharp()[0], l0.Degradation(DISK, 0.005, gamma="srgb", kernel_error=0.12)
    alone, exact = l0.EPIHT(known)(y), l0.EPIHT(known.replace(kernel_error=0))(y)
    together = l0.EPIHT(known.replace(kernel_error=(0, 0.12)))(torch.stack([y, y]))
    assert psnr(together + 1e-9, torch.stack([exact, alone])) > 55
    assert psnr(l0.EPIHT(known, tile=64)(y), alone) > 40
    assert psnr(l0.EPIHT(known.replace(white=1).scaled(255))(255 * y) / 255, alone) > 55


def test_it_has_a_gradient_and_is_saved(tmp_path):
    y, known = half_sharp(64)[0].requires_grad_(), l0.Degradation(DISK, 0.005, kernel_error=0.12)
    known.save(tmp_path / "lens.safetensors")
    result = l0.EPIHT(l0.Degradation.load(tmp_path / "lens.safetensors"))(y)
    result.mean().backward()
    assert psnr(result.detach() + 1e-9, l0.EPIHT(known)(y.detach())) > 70
    # Brighter data gives a result that is brighter by as much.
    assert float(y.grad.sum()) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("scale", [1e-4, 300])
def test_linear_data_has_any_scale(scale):
    y, known = half_sharp(64)[0], l0.Degradation(DISK, 0.005, kernel_error=0.12)
    assert psnr(l0.EPIHT(known.scaled(scale))(scale * y) / scale, l0.EPIHT(known)(y)) > 50


def test_it_takes_the_place_of_a_lowered_blend():
    doubted = l0.estimate_degradation(half_sharp()[0], DISK)
    assert doubted.blend < 1 == doubted.replace(kernel_error=0.12).blend


def test_a_new_kernel_is_trusted_in_full():
    assert l0.Degradation(DISK, kernel_error=0.1).replace(operator=DISK).kernel_error == 0


@pytest.mark.parametrize("name", ["kernel_error", "strength"])
@pytest.mark.parametrize("value", [-0.1, None, "much", float("nan")])
def test_a_bad_value_is_named(name, value):
    with pytest.raises(ValueError, match=f"{name} must be"):
        l0.Degradation(DISK, **{name: value})
