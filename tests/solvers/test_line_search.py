import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import l0torch as l0
from tests.helpers import never_rises, sensing

METHODS = ["bracket", "sorted", "median", "false_position"]
every_method = pytest.mark.parametrize("method", METHODS)


@every_method
@given(st.integers(1, 30), st.sampled_from([0, 0.05, 1, 20]), st.booleans(), st.booleans())
def test_is_no_worse_than_brute_force(method, size, lam, is_flat, has_ties):
    residual, mapped = torch.randn(2, 3, 5, dtype=torch.float64)
    x, d = torch.randn(2, 3, size, dtype=torch.float64)
    x, d = (x.round(), d.round()) if has_ties else (x, d)
    mapped = mapped * (not is_flat)

    def value(alphas):
        alphas = alphas[..., None]
        return (residual - alphas * mapped).square().sum(-1) / 2 + lam * (x + alphas * d).abs().sum(
            -1
        )

    grid = torch.linspace(-8, 8, 4001, dtype=torch.float64)[:, None].expand(-1, 3)
    candidates = torch.cat([grid, (-x / d).nan_to_num(0, 0, 0).T])
    found = l0.exact_line_search(residual, mapped, x, d, lam, method)
    assert (value(found) <= value(candidates).amin(0) + 1e-8).all()


@pytest.mark.parametrize("steepness", [0, 0.1, 100])
def test_methods_agree_on_long_lines(steepness):
    residual, mapped = torch.randn(2, 4, 50, dtype=torch.float64)
    x, d = torch.randn(2, 4, 9001, dtype=torch.float64)
    x[1], d[2, 100:] = x[1] * (x[1] > 0), 0
    first, *others = (
        l0.exact_line_search(residual, steepness * mapped, x + 0.3 * d, d, 0.5, m) for m in METHODS
    )
    for other in others:
        torch.testing.assert_close(other, first, rtol=0, atol=1e-8)


def test_a_vector_gives_one_step():
    one = torch.ones(1)
    assert l0.exact_line_search(3 * one, one, 0 * one, one, 1.0).tolist() == 2


@every_method
def test_it_saves_ista_iterations(method):
    matrix, _, y = sensing()
    plain, searched = (
        l0.ISTA(l0.Matrix(matrix), lam=0.02, line_search=m).solve(y) for m in (False, method)
    )
    assert never_rises(searched.history.objective)
    assert searched.iterations < 0.7 * plain.iterations
