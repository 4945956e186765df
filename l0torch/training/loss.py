"""What training and the fitting of defaults minimise."""

from torch import Tensor

LEAST_ERROR = 2e-6


def patch_loss(errors: Tensor) -> Tensor:
    """Of the mean squared errors of patches with much the same noise; it raises pictures' PSNR.

    That is set by a picture's busy parts, so a flat patch's own logarithm would count too much.
    """
    errors = errors + LEAST_ERROR
    return 2 * (errors + errors.detach().mean()).log().mean()
