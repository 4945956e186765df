import pytest
import torch

import l0torch as l0


@pytest.mark.parametrize("size", [(224, 231), (245, 230)])
def test_updating_the_margins_alone_equals_a_pair_of_transforms(size):
    domain = l0.Blur.motion(9, 20).padded_domain(torch.rand(2, 3, *size, dtype=torch.float64))
    target, residual = torch.randn(2, *domain.data.shape, dtype=torch.float64)
    found = domain.margins.taken_from(torch.fft.rfft2(target), torch.fft.rfft2(residual))
    torch.testing.assert_close(found, torch.fft.rfft2(target - domain.boundary_step * residual))
