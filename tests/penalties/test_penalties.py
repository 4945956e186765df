import pytest
import torch

import l0torch as l0
from l0torch.penalties.l0 import hard_remainder

SCALAR = [
    l0.L0(),
    l0.L1(),
    l0.Garrote(),
    l0.Mix(0.3, 0.7),
    l0.Mix(1.0, 0.0),
    l0.Log(),
    l0.Log(3.0),
    l0.Atan(),
    l0.Atan(2.5),
    l0.Firm(),
    l0.SCAD(),
]


@pytest.mark.parametrize("penalty", SCALAR, ids=repr)
@pytest.mark.parametrize("step", [0.1, 1.0, 1.5, 2.0, 2.7, 6.0])
def test_prox_is_no_worse_than_a_dense_grid(penalty, step):
    x = torch.linspace(-6, 6, 241, dtype=torch.float64)
    grid = torch.arange(-6500, 6501, dtype=torch.float64)[:, None] / 1000

    def value(v):
        return step * penalty.cost(v, 0.7) + (v - x).square() / 2

    assert (value(penalty.prox(x, 0.7, step)) <= value(grid).amin(0) + 1e-9).all()


@pytest.mark.parametrize("penalty", [*SCALAR, l0.GroupL1(2), l0.GroupL0(2)], ids=repr)
def test_zero_weight_and_zero_input_are_harmless(penalty):
    x = torch.tensor([0.0, 0.0, -1e-3, 2.0], requires_grad=True)
    lam = torch.tensor([0.5, 0.5, 0.0, 0.0], requires_grad=True)
    result = penalty.prox(x, lam)
    torch.testing.assert_close(result, x)
    assert all(g.isfinite().all() for g in torch.autograd.grad(result.sum(), (x, lam)))
    assert penalty(x, lam).item() == pytest.approx(0, abs=1e-8)


@pytest.mark.parametrize("penalty", SCALAR, ids=repr)
def test_degree_says_how_the_weight_scales(penalty):
    x = 2 * torch.randn(50, dtype=torch.float64)
    torch.testing.assert_close(
        penalty.prox(9 * x, 0.6 * 9**penalty.degree), 9 * penalty.prox(x, 0.6)
    )


def test_l0_counts_and_thresholds():
    assert l0.L0()(torch.tensor([0, 0.1, 2]), 1.0) == 2
    assert l0.L0().prox(torch.tensor([1.9, 2.0, -2.1]), 2.0).tolist() == pytest.approx([0, 0, -2.1])


def test_the_classical_rules_at_a_unit_step():
    x = torch.tensor([0.5, 1.5, -3.0, 5.0])
    assert l0.Garrote().prox(x, 1.0).tolist() == pytest.approx([0, 1.5 - 1 / 1.5, -3 + 1 / 3, 4.8])
    assert l0.Firm(2).prox(x, 1.0).tolist() == pytest.approx([0, 1, -3, 5])
    assert l0.SCAD(3.7).prox(x, 1.0).tolist() == pytest.approx([0, 0.5, -4.4 / 1.7, 5])


@pytest.mark.parametrize("penalty", [l0.GroupL1(), l0.GroupL0()], ids=repr)
@pytest.mark.parametrize("step", [0.4, 1.0, 3.0])
def test_grouped_prox_is_no_worse_than_a_dense_grid(penalty, step):
    axis = torch.arange(-150, 151, dtype=torch.float64) / 50
    grid = torch.cartesian_prod(axis, axis)
    for x in torch.randn(6, 1, 2, dtype=torch.float64):
        candidates = torch.cat([penalty.prox(x, 0.5, step), grid])
        values = step * penalty.cost(candidates, 0.5)[:, 0] + (candidates - x).square().sum(1) / 2
        assert values[0] <= values.min() + 1e-12


@pytest.mark.parametrize("step", [0.3, 4.0])
def test_a_fixed_rule_scales_its_threshold_with_the_step(step):
    x, threshold = torch.randn(50, dtype=torch.float64), 0.2 * step
    garrote = torch.where(x.abs() > threshold, x - threshold**2 / x, 0)
    torch.testing.assert_close(l0.FixedRule(l0.Garrote()).prox(x, 0.2, step), garrote)
    drifted = l0.FixedRule(l0.Mix(1.0, decay=0.5)).at_iteration(60)
    torch.testing.assert_close(drifted.prox(x, 0.2, step), garrote)
    assert not torch.allclose(l0.Garrote().prox(x, 0.2, step), garrote)


def test_mix_drifts_from_soft_thresholding_to_the_garrote():
    x, mix = torch.randn(30), l0.Mix(1.0, decay=0.5)
    torch.testing.assert_close(
        mix.at_iteration(0).prox(x, 0.4), torch.nn.functional.softshrink(x, 0.4)
    )
    torch.testing.assert_close(mix.at_iteration(40).prox(x, 0.4), l0.Garrote().prox(x, 0.4))


def test_hard_threshold_is_exact_with_a_sigmoids_gradient():
    x = torch.linspace(-2, 2, 41, dtype=torch.float64, requires_grad=True)
    threshold = torch.tensor(0.75, dtype=torch.float64, requires_grad=True)
    weights, mask = torch.randn(41, dtype=torch.float64), (x.abs() > 0.75).double()
    gate = torch.sigmoid(4 * (x.abs() / threshold - 1))
    result, reference = l0.hard_threshold(x, threshold), x * (mask + gate - gate.detach())
    assert torch.equal(result, x * mask)
    gradients = (torch.autograd.grad(y @ weights, (x, threshold)) for y in (result, reference))
    torch.testing.assert_close(*gradients)


def test_the_remainder_complements_hard_thresholding():
    x = torch.randn(2, 1, 3, 5, 6, dtype=torch.float64, requires_grad=True)
    threshold = torch.tensor([0.3, 1.0, 0.0]).double().view(3, 1, 1).requires_grad_()
    (lost, envelope), reference = hard_remainder(x, threshold), x - l0.hard_threshold(x, threshold)
    torch.testing.assert_close(envelope, x.abs().minimum(threshold).square().sum((1, 2, 3, 4)) / 2)
    weights = torch.randn_like(x)
    ours, theirs = (torch.autograd.grad(y, (x, threshold), weights) for y in (lost, reference))
    torch.testing.assert_close((lost, ours[0], ours[1][:2]), (reference, theirs[0], theirs[1][:2]))


@pytest.mark.parametrize(
    ("penalty", "setting"),
    [(l0.Firm(2.5), "gamma=2.5"), (l0.SCAD(4.5), "a=4.5"), (l0.GroupL1(3), "size=3")],
)
def test_a_penalty_prints_its_setting(penalty, setting):
    assert setting in repr(penalty)
