"""Tests printing and editing a degradation, and using it on other pictures."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import l0torch as l0
from tests.degradation.cases import LENS, case, found_in, restored, with_hot_pixel
from tests.helpers import blurred, grey, noisy, psnr, said, scanned_head, sensing


def test_printing_shows_what_is_not_at_its_default():
    lines = str(l0.Degradation(LENS, 0.0125, gamma="srgb", clip=0.9)).splitlines()
    assert lines[1].startswith("  operator: Blur(")
    assert lines[2:] == ["  noise: 0.0125", "  gamma: srgb", "  clip: 0.9", ")"]


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("blind", "blur: gaussian:"),
        ("bad pixel", "bad_pixels: 1\n"),
        ("bars", "crop: (12, 76, 0, 64)"),
        ("jpeg", "note: It was a JPEG"),
        ("poisson", " gain "),
        ("noise map", "noise: an array of shape (1, 3, 40, 32)"),
        ("ct", "note: The result was kept from going negative."),
    ],
)
def test_printing_shows_the_findings(name, words):
    assert words in str(found_in(name))


def test_an_edit_leaves_the_original_alone_and_reaches_the_solve():
    found, y = found_in("bad pixel"), case("bad pixel").y
    kept = l0.EPIHT().solve(y, found.replace(bad_pixels=None))
    assert kept.image[0, 20, 30] > 3 > 1 > restored("bad pixel").image[0, 20, 30]
    assert kept.notes == ()
    assert len(found.bad_pixels) == 1 and "hot or dead" in found.notes[-1]
    with pytest.raises(AttributeError):
        found.gamma = 2.2


def test_a_blend_mixes_the_result_with_the_data():
    y, lens = blurred(grey(32), LENS), l0.Degradation(LENS, 0.01)
    assert torch.equal(l0.EPIHT(lens.replace(blend=0))(y), y)
    mixed = l0.EPIHT(lens.replace(blend=0.25))(y)
    torch.testing.assert_close(mixed, 0.25 * l0.EPIHT(lens)(y) + 0.75 * y)


def test_a_crop_is_solved_as_a_picture_of_its_own():
    y, lens = blurred(grey(40), LENS), l0.Degradation(LENS, 0.01, contrast=0.2)
    wanted = y.clone()
    wanted[:, 4:36, 8:32] = l0.EPIHT(lens)(y[:, 4:36, 8:32])
    assert torch.equal(l0.EPIHT(lens.replace(crop=(4, 36, 8, 32)))(y), wanted)


def test_a_new_clip_level_moves_the_bound_that_came_with_the_old_one():
    assert found_in("clipped").bounds[1] == 1
    assert found_in("clipped").replace(clip=0.8).bounds[1] == 0.8
    assert l0.EPIHT()(case("clipped").y, found_in("clipped").replace(clip=None)).max() > 1


def test_a_new_operator_replaces_an_estimated_kernel_whole():
    wide, y = l0.Blur.gaussian(2.0, 21), case("blind and small").y
    edited = found_in("blind and small").replace(operator=wide)
    by_hand = l0.Degradation(wide, edited.noise, contrast=edited.contrast)
    assert edited.blur is None
    assert torch.equal(l0.EPIHT()(y, edited), l0.EPIHT()(y, by_hand))


def test_a_number_for_the_noise_keeps_its_spectrum_and_a_noise_model_does_not():
    found, y = found_in("jpeg"), case("jpeg").y
    louder = l0.EPIHT(max_iter=0).solve(y, found.replace(noise=0.05)).noise_model
    assert (louder.std, louder.spectrum) == (pytest.approx(0.05), found.noise_model.spectrum)
    assert l0.EPIHT(max_iter=0).solve(y, found.replace(noise=l0.Noise(0.05))).noise_model == (
        l0.Noise(0.05)
    )


@pytest.mark.parametrize("name", ["bad pixel", "bars", "grey as colour", "clipped"])
def test_another_picture_gets_only_the_instruments_part(name):
    found = found_in(name)
    other = blurred(grey(96)[:, : case(name).y.shape[1], 32:], LENS).flip(1)
    other = noisy(other.expand_as(case(name).y), 0.002)
    names = "gamma", "clip", "bounds", "white", "noise_model"
    by_hand = l0.Degradation(LENS, found.noise, **{n: getattr(found, n) for n in names})
    result, quiet = l0.EPIHT().solve(other, found), l0.EPIHT().solve(other, found.instrument)
    assert said(result, "other data") and quiet.notes == ()
    assert torch.equal(result.image, l0.EPIHT()(other, by_hand))
    assert torch.equal(result.image, quiet.image)


def test_one_pictures_degradation_serves_a_batch_of_another_size():
    batch = blurred(torch.stack([grey(32), grey(32).mT]), LENS)
    together = l0.EPIHT(found_in("bars"))(batch)
    assert psnr(together[1], l0.EPIHT(found_in("bars"))(batch[1])) > 70


def test_a_rounded_copy_is_the_same_picture():
    result = l0.EPIHT().solve(case("bad pixel").y.half().float(), found_in("bad pixel"))
    assert result.notes == found_in("bad pixel").notes


def test_photon_noise_follows_the_brightness_of_another_picture():
    found = found_in("poisson")
    y = 3 * torch.poisson(LENS(600 * grey(32) ** 2)) + 100
    result = l0.EPIHT(max_iter=0).solve(y, found)
    assert result.noise_model == found.noise_model
    assert result.noise.item() == pytest.approx((y - 100).mean().mul(3).sqrt().item(), rel=0.2)


def pictures():
    kernels = torch.stack([l0.Blur.gaussian(s, 7).kernel for s in (0.8, 1.6)])[:, None]
    y = l0.Blur(kernels)(torch.stack([grey(64), grey(64).mT]))
    return torch.stack([noisy(y[0], 0.02), with_hot_pixel(noisy(y[1]))]), l0.Blur(kernels), None


def scans():
    kspace, mask, _, _ = scanned_head(32, 3)
    return torch.tensor(np.stack([kspace, kspace[::-1]])).cfloat(), l0.MRI(mask), None


def scans_with_own_masks():
    masks = (torch.rand(2, 1, 16, 16) < 0.6).float()
    masks[..., 4:12, 4:12] = 0
    masks[..., 5:11, 5:11] = 1  # The phase is taken from the middle that all scans have.
    scanner = l0.MRI(masks, torch.rand(2, 2, 16, 16))
    return scanner(l0.shepp_logan(16).expand(2, 1, 16, 16)), scanner, 0.01


def spectra_with_own_masks():
    scanner = l0.MaskedFourier(torch.rand(2, 1, 16, 16) < 0.6)
    return scanner(l0.shepp_logan(16).expand(2, 1, 16, 16)), scanner, 0.01


def vectors():
    matrix, _, y = sensing(30, 50, 2)
    return torch.stack([y, -2 * y]), l0.Matrix(matrix), 1e-3 + 0.02 * torch.rand(2, 30)


@pytest.mark.parametrize(
    "make", [pictures, scans, scans_with_own_masks, spectra_with_own_masks, vectors]
)
def test_of_image_gives_that_image_what_it_got_in_the_batch(make):
    y, operator, noise = make()
    found = l0.estimate_degradation(y, operator, noise=noise)
    alone = l0.EPIHT().solve(y[1:], found.of_image(1))
    assert not said(alone, "other data")
    torch.testing.assert_close(alone.image, l0.EPIHT()(y, found)[1:], atol=2e-3, rtol=0)


def test_of_image_selects_from_lists_and_keeps_what_is_shared():
    both = l0.Degradation(LENS, [0.01, 0.02], gamma=[1, "srgb"], clip=0.9, bounds=(0, 1))
    one = both.of_image(1)
    assert (one.noise, one.gamma, one.clip, one.bounds) == (0.02, "srgb", 0.9, (0, 1))
    assert both.of_image(np.int64(1)).noise == 0.02


@settings(max_examples=6)
@given(exponent=st.integers(-12, 12), name=st.sampled_from(["clipped", "gamma", "ct"]))
def test_scaling_the_data_and_the_degradation_scales_the_result(exponent, name):
    factor = 2.0**exponent
    result = l0.EPIHT().solve(factor * case(name).y, found_in(name).scaled(factor))
    assert not said(result, "other data")
    assert psnr(result.image / factor, restored(name).image) > 80


def test_scaling_moves_a_given_white_and_leaves_the_default_to_the_datas_type():
    lens, clean = l0.Degradation(LENS, gamma="srgb"), (255 * grey(16)).round()
    wanted = 255 * lens(clean / 255)
    torch.testing.assert_close(lens.replace(white=1).scaled(255)(clean), wanted)
    assert (lens.scaled(255)(clean.byte()) - wanted).abs().max() < 0.51


def test_a_tone_curve_added_to_a_small_pictures_estimate_has_its_types_white():
    y, found = case("small bytes").y, found_in("small bytes").replace(gamma="srgb")
    by_hand = l0.Degradation(LENS, found.noise, gamma="srgb", white=255, contrast=found.contrast)
    assert torch.equal(l0.EPIHT(found)(y), l0.EPIHT(by_hand)(y))


@pytest.mark.parametrize(("dark", "sky"), [(None, True), (None, [False, True]), ([0, None], True)])
def test_a_sky_without_a_dark_level_is_refused(dark, sky):
    with pytest.raises(ValueError, match="sky=True needs dark"):
        l0.Degradation(LENS, dark=dark, sky=sky)


def test_removing_the_dark_level_removes_the_sky():
    stars = l0.Degradation(LENS, dark=[0, None], sky=[True, False])
    assert stars.replace(dark=None).sky is False
    assert stars.replace(dark=[2, None]).sky == (True, False)


def test_sharp_stars_are_given_neither_a_dark_level_nor_a_sky():
    light = torch.full((64, 64), 100.0)
    light[20:22, 20:22] = light[40:42, 45:47] = 5000
    data = torch.poisson(light, torch.Generator().manual_seed(0))
    assert l0.estimate_degradation(data, LENS).sky
    found = l0.estimate_degradation(data, blur="gaussian")
    assert (found.blur, found.dark, found.sky) == ("none", None, False)
