import numpy as np
import pytest
import scipy.ndimage
import scipy.signal
import scipy.special
import skimage.restoration
import torch
from hypothesis import given
from hypothesis import strategies as st

import l0torch as l0
from l0torch.models.shrinkage import Shrinkage, shrink
from tests.helpers import psnr, specimen

VOXEL = 0.3, 0.1, 0.1
LENS = l0.Blur3D.widefield(1.2, 0.52, 1.33, VOXEL, (9, 13, 13))


@pytest.mark.parametrize(("boundary", "mode"), [("open", "reflect"), ("periodic", "wrap")])
def test_it_is_scipys_convolution(boundary, mode):
    kernel, volume = np.random.default_rng(0).random((2, 3, 4)), torch.rand(5, 6, 7).double()
    expected = scipy.ndimage.convolve(volume.numpy(), kernel / kernel.sum(), mode=mode)
    np.testing.assert_allclose(l0.Blur3D(kernel / kernel.sum(), boundary)(volume), expected)


@pytest.mark.parametrize("depth", [1, 2, 5])
def test_a_kernel_far_deeper_than_the_stack_sees_its_mirror_images(depth):
    kernel, volume = np.random.default_rng(0).random((13, 3, 3)), torch.rand(depth, 6, 7).double()
    kernel /= kernel.sum()
    mirrored = np.pad(volume, [(6, 6), (1, 1), (1, 1)], "symmetric")
    np.testing.assert_allclose(
        l0.Blur3D(kernel)(volume), scipy.signal.convolve(mirrored, kernel, "valid")
    )


def test_a_narrow_objective_gives_airys_pattern_and_the_axial_sinc():
    aperture, wavelength, voxel = 0.15, 0.5, (4.0, 0.1, 0.1)
    kernel = l0.Blur3D.widefield(aperture, wavelength, 1.0, voxel, (31, 81, 81)).kernel.numpy()
    v = 2 * np.pi * aperture / wavelength * voxel[2] * np.arange(1, 41)
    np.testing.assert_allclose(
        kernel[15, 40, 41:] / kernel.max(), (2 * scipy.special.j1(v) / v) ** 2, atol=0.01
    )
    axial = np.sinc(aperture**2 * voxel[0] * np.arange(-15, 16) / (2 * wavelength)) ** 2
    np.testing.assert_allclose(kernel[:, 40, 40] / kernel.max(), axial, atol=0.01)


def test_a_closed_pinhole_squares_the_spot_and_an_open_one_widens_it():
    settings = 0.8, 0.5, 1.0, (0.3, 0.02, 0.02), (9, 41, 41)
    wide = l0.Blur3D.widefield(*settings).kernel
    closed, opened = (l0.Blur3D.confocal(*settings, pinhole=p).kernel for p in (0, 12))
    torch.testing.assert_close(closed / closed.max(), (wide / wide.max()) ** 2, atol=0.01, rtol=0)
    torch.testing.assert_close(opened / opened.max(), wide / wide.max(), atol=0.02, rtol=0)


@pytest.mark.parametrize("frame", [l0.Framelet("haar", 2), l0.Framelet("linear", 1)], ids=repr)
@pytest.mark.parametrize("rule", ["hard", "soft", "group soft", "group garrote"])
@given(st.tuples(*[st.integers(1, 7)] * 3))
def test_frames_are_tight_and_the_fused_path_equals_conv3d(frame, rule, size):
    frame, volume = frame.for_axes(3), torch.randn(2, 1, *size, dtype=torch.float64)
    torch.testing.assert_close(frame.adjoint(frame(volume)), volume)
    levels = frame.level_of(volume)
    thresholds = (0.1 + torch.rand(2, 1, *levels.shape)) * (levels > 0)
    torch.testing.assert_close(*(shrink(frame, volume, thresholds, rule, f) for f in (True, False)))


@pytest.mark.parametrize("size", [(1, 1, 1), (2, 3, 1), (7, 5, 37)])
def test_fused_haar_on_two_threads_gives_conv3ds_remainder_and_cost(size, two_threads):
    frame, volume = l0.Framelet("haar", 1).for_axes(3), torch.randn(1, 1, *size).double()
    levels = frame.level_of(volume)
    thresholds = (0.1 + torch.rand(1, 1, *levels.shape) / 2) * (levels > 0)
    removed, cost = Shrinkage(frame, thresholds, "hard", True).fused_removed(volume)
    bands = frame(volume)
    torch.testing.assert_close(removed, frame.adjoint(bands * (bands.abs() <= thresholds)))
    torch.testing.assert_close(cost[0], bands.abs().minimum(thresholds).square().sum() / 2)


def recorded(peak=200):
    """Return the counts of a scene that goes on beyond all six faces, and its truth."""
    scene, inside = specimen((24, 44, 44)), (slice(4, -4), slice(6, -6), slice(6, -6))
    light = torch.from_numpy(scipy.signal.fftconvolve(scene, LENS.kernel, "same"))[inside].relu()
    return torch.poisson(peak * light + 2), peak * scene[inside] + 2


def test_counts_are_restored_better_than_by_richardson_lucy(two_threads):
    data, truth = recorded()
    result = l0.EPIHT(LENS).solve(data)
    padded = np.pad(data, [(n // 2,) * 2 for n in LENS.kernel.shape], "reflect")
    rivals = (
        skimage.restoration.richardson_lucy(padded, LENS.kernel.numpy(), steps, clip=False)
        for steps in (5, 10, 20, 40, 80)
    )
    assert psnr(result.image, truth) > max(psnr(u[4:-4, 6:-6, 6:-6], truth) for u in rivals) + 0.5
    assert result.image.min() >= 0
    assert result.noise_model.gain == pytest.approx(1, rel=0.2)


def test_an_object_within_the_stack_keeps_its_flux():
    truth = 300 * torch.nn.functional.pad(specimen((10, 20, 20)), [8, 8, 8, 8, 5, 5])
    result = l0.EPIHT(LENS)(torch.poisson(LENS(truth).relu() + 2))
    assert float((result - 2).sum() / truth.sum()) == pytest.approx(1, abs=0.03)


def test_tiles_batches_and_containers_give_the_same_volume():
    data, truth = recorded()
    whole = l0.EPIHT(LENS)(data)
    np.testing.assert_allclose(l0.EPIHT(LENS)(data.numpy()), whole, rtol=1e-4)
    batch = l0.EPIHT(LENS)(torch.stack([3 * data.flip(1), data])[:, None])
    torch.testing.assert_close(batch[1, 0], whole)
    assert psnr(l0.EPIHT(LENS, tile=16)(data), truth) == pytest.approx(psnr(whole, truth), abs=0.15)


def test_denoising_in_depth_beats_plane_by_plane():
    truth = 20 * LENS(specimen()) + 1
    data = torch.poisson(truth)
    planes = l0.EPIHT(l0.Identity())(data[:, None])[:, 0]
    assert psnr(l0.EPIHT(l0.Identity(voxel=VOXEL))(data), truth) > psnr(planes, truth) + 1


@pytest.mark.parametrize("solver", [l0.EPIHT, l0.FISTA, l0.ADMM, l0.PAIHT])
def test_gradients_reach_data_and_kernel_and_it_runs_on_meta(solver):
    data, kernel = (
        recorded()[0][:5, :10, :10].requires_grad_(),
        LENS.kernel.clone().requires_grad_(),
    )
    solver(l0.Blur3D(kernel), max_iter=2, warm_start=False)(data).square().sum().backward()
    assert all(x.grad.isfinite().all() and x.grad.any() for x in (data, kernel))
    on_meta = solver(l0.Blur3D(kernel.detach()), max_iter=1, warm_start=False).to("meta")
    assert on_meta(data.detach().to("meta")).shape == data.shape


@pytest.mark.gpu
@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
def test_cuda_agrees_with_the_cpu():
    data = recorded()[0]
    assert psnr(l0.EPIHT(LENS)(data.cuda()).cpu() / 200, l0.EPIHT(LENS)(data) / 200) > 45


def test_a_stack_given_to_a_flat_operator_names_the_remedy():
    with pytest.warns(UserWarning, match="Blur3D"), pytest.raises(ValueError, match="Blur3D"):
        l0.EPIHT(l0.Blur(LENS.kernel))(torch.rand(20, 32, 32))
    with pytest.warns(UserWarning, match=r"\(Z, Y, X\) stack, use Blur3D"):
        l0.EPIHT(l0.Blur.gaussian(1.0), max_iter=1)(np.random.default_rng(0).random((12, 20, 20)))


def test_integers_that_overflow_are_not_clipped_in_silence():
    with pytest.warns(UserWarning, match="clipped"):
        l0.EPIHT(LENS)(recorded(250)[0].clamp(max=255).to(torch.uint8))


@pytest.mark.filterwarnings("ignore::l0torch.RestorationWarning")
def test_the_gain_is_found_when_the_background_was_cut_to_zero():
    lens = l0.Blur3D.widefield(1.2, 0.52, 1.33, (0.3, 0.1, 0.1), (5, 9, 9))
    z, y, x = torch.meshgrid(*(torch.arange(float(n)) for n in (8, 64, 64)), indexing="ij")
    ball = 6 * (-((y - 30) ** 2 + (x - 34) ** 2 + 9 * (z - 4) ** 2) / 60).exp()
    found = l0.estimate_degradation(7 * torch.poisson(ball), lens)
    assert found.noise_model.gain == pytest.approx(7, rel=0.25)


def test_a_laser_of_no_wavelength_is_refused():
    with pytest.raises(ValueError, match="wavelength must be positive"):
        l0.Blur3D.confocal(1.2, 0.52, 1.33, (0.3, 0.1, 0.1), excitation=0)
