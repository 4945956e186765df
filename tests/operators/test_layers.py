"""The padded domain of a stack of photon counts, and the flux that comes back from it."""

import numpy as np
import pytest
import scipy.signal
import torch

import l0torch as l0
from l0torch.operators.layers import LayeredBlur

DEEP = l0.Blur3D.widefield(1.2, 0.52, 1.33, (0.3, 0.1, 0.1), (29, 25, 25))
BACKGROUND = 2


@pytest.mark.parametrize("fused", [False, True])
@pytest.mark.parametrize(
    ("depth", "taps"), [(1, 1), (1, 10), (2, 17), (3, 2), (5, 21), (9, 4), (12, 13)]
)
def test_layers_are_scipys_convolution_of_repeated_planes(depth, taps, fused, two_threads):
    kernel = torch.rand(2, 3, taps, 3, 4, dtype=torch.float64)
    y, x = torch.rand(2, 3, depth, 5, 6).double(), torch.rand(2, 3, depth + 6, 8, 20).double()
    blur = LayeredBlur(kernel, y, (8, 20), fused)
    # The layers are 1 and 2 planes thick, and then without end.
    order = [-3] * 20 + [-2, -2, -1, *range(depth), depth, depth + 1, depth + 1] + [depth + 2] * 20
    scene = np.pad(x[1, 2, order], [(0, 0), (4, 4), (4, 4)], "wrap")
    full = scipy.signal.convolve(scene, kernel[1, 2], method="direct")
    np.testing.assert_allclose(blur(x)[1, 2], full[23 + taps // 2 :, 5:, 6:][:depth, :5, :6])
    torch.testing.assert_close((blur(x) * y).sum(), (x * blur.adjoint(y)).sum())


@pytest.mark.parametrize("fused", [False, True])
def test_gradients_through_layers_match_finite_differences(fused):

    def normal(kernel, y):
        blur = LayeredBlur(kernel, y, (4, 4), fused)
        return blur(blur.adjoint(y))

    inputs = [torch.rand(s).double().requires_grad_() for s in ((9, 2, 2), (1, 1, 2, 2, 3))]
    assert torch.autograd.gradcheck(normal, inputs)
    assert torch.autograd.gradcheck(normal, (inputs[0].detach(), inputs[1]))


@pytest.mark.parametrize("backend", ["fused", "torch"])
def test_each_channel_of_a_batch_is_restored_with_its_own_kernel(backend):
    kernels = torch.stack([DEEP.kernel[10:19, 9:16, 9:16], DEEP.kernel[8:17, 10:17, 9:16]])
    kernels = kernels / kernels.sum((1, 2, 3), keepdim=True)
    blur = l0.Blur3D(kernels)
    truth = torch.zeros(2, 2, 9, 12, 12)
    truth[0, :, 4, 5, 5] = truth[1, :, 3, 6, 7] = 1e4
    known = l0.Degradation(blur, l0.Noise(0, 1), dark=BACKGROUND)
    result = l0.EPIHT(known, backend=backend)(blur(truth) + BACKGROUND)
    assert torch.equal(result.flatten(2).argmax(2), truth.flatten(2).argmax(2))
    assert result.flatten(2).amax(2).min() > 0.7e4


def seen(scene, planes):
    """Return the counts in some planes of a scene with nothing around it, and their restoration."""
    light = torch.from_numpy(scipy.signal.fftconvolve(scene, DEEP.kernel, "same"))[planes]
    data = torch.poisson(light.relu() + BACKGROUND)
    known = l0.Degradation(DEEP, l0.Noise(0, 1), dark=BACKGROUND, bounds=(0, None))
    return data - BACKGROUND, l0.EPIHT(known)(data) - BACKGROUND


def beads(*depths):
    scene = torch.zeros(41, 40, 40)
    for depth, (row, column) in zip(depths, [(14, 14), (15, 26), (25, 19)], strict=True):
        scene[depth, row : row + 2, column : column + 2] = 2e4
    return scene


@pytest.mark.parametrize(
    ("scene", "planes", "fraction"),
    [
        (beads(19, 20, 21), slice(2, 39), 1),
        (beads(19, 20, 21), slice(18, 23), 3 / 8),
        (beads(10, 10, 30), slice(10, 31), 1 / 2),
    ],
    ids=["well inside", "in a thin stack", "at the faces"],
)
def test_the_sum_is_the_objects_however_much_of_its_light_the_stack_holds(scene, planes, fraction):
    data, result = seen(scene, planes)
    assert float(data.sum() / scene.sum()) == pytest.approx(fraction, rel=0.1)
    assert float(result.sum() / scene.sum()) == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("depth", [5, 21])
def test_a_specimen_that_fills_the_stack_and_its_surroundings_keeps_its_level(depth):
    data = torch.poisson(torch.full((depth, 24, 24), 200.0))
    result = l0.EPIHT(l0.Degradation(DEEP, l0.Noise(0, 1), dark=0, bounds=(0, None)))(data)
    np.testing.assert_allclose(result.mean((1, 2)), 200, rtol=0.03)


@pytest.mark.parametrize(("beyond", "error"), [(2, 0.05), (5, 0.05), (9, 0.15)])
def test_light_from_beads_beyond_a_thin_stack_is_left_out(beyond, error):
    scene, planes = beads(20, 22 + beyond, 18 - beyond), slice(18, 23)
    result = seen(scene, planes)[1]
    assert float(result.sum() / scene[planes].sum()) == pytest.approx(1, abs=error)
