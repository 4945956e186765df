"""Denoising: nothing but noise came between the image and the data."""

from torch import Tensor

from l0torch.operators.base import Canvas, LinearOperator
from l0torch.operators.borders import with_margin
from l0torch.operators.mask import Mask


class Identity(LinearOperator):
    """Ax = x."""

    recipe_name, complex_data, gives_pictures = "Identity", False, True
    mixes_pixels = False

    def forward(self, x: Tensor) -> Tensor:
        return x

    def adjoint(self, y: Tensor) -> Tensor:
        return y

    def norm(self, x: Tensor) -> Tensor:
        return x.new_ones(1)

    def precondition(self, residual: Tensor, theta: Tensor) -> Tensor:
        return residual / (1 + theta)

    def solve(self, b: Tensor, theta: Tensor) -> Tensor:
        return b / (1 + theta)

    def first_guess(self, y: Tensor) -> Tensor:
        return y

    def without(self, missing: Tensor) -> LinearOperator:
        return Mask(~missing, check=False)

    def window(self, rows: Tensor, columns: Tensor) -> LinearOperator:
        return self

    def canvas(self, y: Tensor) -> Canvas:
        return Canvas(self, with_margin(y), (y.shape[-2], y.shape[-1]))
