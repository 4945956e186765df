import itertools

import numpy as np
import pytest
import torch
from hypothesis import example, given
from hypothesis import strategies as st

import l0torch as l0
from l0torch.models.non_local_means import weighted_means
from tests.helpers import colour, grey, noisy, psnr


def by_definition(values, guide, scale, falloff, reach):
    def at(x, down, along):
        return np.roll(x.numpy(), (-down, -along), (2, 3))

    sums = totals = 0
    for q in itertools.product(range(-reach, reach + 1), repeat=2):
        distance = sum(
            (2 - abs(i)) * (2 - abs(j)) * (at(guide, i, j) - at(guide, q[0] + i, q[1] + j)) ** 2
            for i, j in itertools.product((-1, 0, 1), repeat=2)
        ).sum(1, keepdims=True)
        far = falloff.numpy()[:, None, None, None] * (q[0] ** 2 + q[1] ** 2)
        weight = (1 - distance * scale.numpy() * at(scale, *q) - far).clip(0) ** 4
        sums, totals = sums + weight * at(values, *q), totals + weight
    return torch.from_numpy(sums / totals)


@pytest.mark.parametrize("fused", [False, True])
@given(st.integers(1, 20), st.integers(1, 20), st.integers(1, 3), st.integers(1, 3))
@example(35, 2, 3, 3)
def test_means_follow_their_definition(fused, height, width, channels, reach):
    values, guide = torch.rand(2, 2, channels, height, width, dtype=torch.float64)
    scale = 0.6 * torch.rand(2, 1, height, width, dtype=torch.float64)
    arguments = values, guide, scale, torch.tensor([0.01, 0.15], dtype=torch.float64), reach
    torch.testing.assert_close(weighted_means(*arguments, fused), by_definition(*arguments))


def test_threads_share_the_blocks(two_threads):
    values, guide, scale = torch.rand(3, 2, 1, 40, 9, dtype=torch.float64)
    arguments = values, guide, scale / 2, torch.tensor([0.01, 0.1], dtype=torch.float64), 2
    torch.testing.assert_close(weighted_means(*arguments, True), by_definition(*arguments))


@pytest.mark.parametrize(("count", "channels"), [(1, 3), (2, 1)])
def test_the_fused_gradients_match_finite_differences(count, channels, two_threads):
    values, guide = torch.rand(2, count, channels, 4, 11, dtype=torch.float64)
    scale = 0.3 * torch.rand(count, 1, 4, 11, dtype=torch.float64)
    inputs = values, guide, scale, torch.full((count,), 0.15, dtype=torch.float64)
    inputs = [each.clone().requires_grad_() for each in inputs]
    assert torch.autograd.gradcheck(lambda *x: weighted_means(*x, 2, True), inputs, fast_mode=True)


def test_slanted_edges_come_out_cleaner_than_a_frame_can_leave_them():
    truth = l0.shepp_logan(128)
    y = noisy(truth, 0.05)
    plain = (l0.EPIHT(l0.Identity(), warm_start=False, strength=s) for s in (1, 2, 4, 8))
    assert psnr(l0.EPIHT(l0.Identity())(y), truth) > max(psnr(s(y), truth) for s in plain) + 2


@pytest.mark.parametrize("photo", [grey, colour])
@pytest.mark.parametrize("sigma", [1e-5, 1e-3])
def test_detail_far_above_the_noise_is_not_averaged_away(photo, sigma):
    y = noisy(photo(64), sigma)
    assert (l0.EPIHT(l0.Identity(), noise=sigma)(y) - photo(64)).std() < 1.1 * sigma
