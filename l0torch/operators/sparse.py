"""Products with a sparse matrix whose transpose is at hand, differentiable to any order."""

import warnings
from typing import Any

import torch
from torch import Tensor


class _Product(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, vectors: Tensor, matrix: Tensor, transpose: Tensor) -> Tensor:
        ctx.matrices = transpose, matrix
        with torch.autocast(vectors.device.type, enabled=False):
            if len(vectors) == 1:
                return torch.mv(matrix, vectors[0].contiguous())[None]
            return (matrix @ vectors.T.contiguous()).T

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return sparse_product(gradient, *ctx.matrices), None, None


def sparse_product(vectors: Tensor, matrix: Tensor, transpose: Tensor) -> Tensor:
    """The matrix applied to each row of ``vectors``."""
    product: Tensor = _Product.apply(vectors, matrix, transpose)
    return product


def compressed_rows(
    rows: Tensor, columns: Tensor, values: Tensor, shape: tuple[int, int]
) -> Tensor:
    """A CSR matrix from entries without repeats, sorted by column within each row."""
    order = rows.sort(stable=True).indices
    ends = torch.bincount(rows, minlength=shape[0]).cumsum(0)
    starts = torch.cat([ends.new_zeros(1), ends])
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
        return torch.sparse_csr_tensor(
            starts.int(), columns[order].int(), values[order], shape, check_invariants=False
        )
