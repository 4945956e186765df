"""Solves batches of small Hermitian positive definite systems, in a way that ONNX can express."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from l0torch.tracing import is_differentiated, is_exporting_to_onnx, needs_plain_operations

_STEPS = 22
"""Each step doubles the condition number that is inverted; these are enough for 10⁵."""


def solver_for(systems: Tensor) -> Callable[[Tensor], Tensor]:
    """Factorise complex systems ``(..., n, n)``, and return a function that solves for columns."""
    if is_exporting_to_onnx():
        return solver_by_products(systems)
    # Factorising again costs less than the factors' gradient. But PyTorch's solve has a wrong
    # second derivative in forward mode.
    if is_differentiated(systems) and not needs_plain_operations():
        return lambda columns: torch.linalg.solve_ex(systems, columns)[0]
    factors, pivots, _ = torch.linalg.lu_factor_ex(systems)
    return partial(torch.linalg.lu_solve, factors, pivots)


def solver_by_products(systems: Tensor) -> Callable[[Tensor], Tensor]:
    """Invert the real form [[A, −B], [B, A]] of A + iB by Newton–Schulz steps, X ← X(2I − MX).

    ONNX has no factorisation, and an elimination would add nodes for every row.
    """
    real, imaginary = systems.real, systems.imag
    form = torch.cat([torch.cat([real, -imaginary], -1), torch.cat([imaginary, real], -1)], -2)
    identity = torch.eye(form.shape[-1], dtype=form.dtype, device=form.device)
    inverse, twice = identity / form.abs().sum(-1, keepdim=True).amax(-2, True), 2 * identity
    for _ in range(_STEPS):
        inverse = inverse @ (twice - form @ inverse)

    def solve(columns: Tensor) -> Tensor:
        wanted = torch.cat([columns.real, columns.imag], -2)
        found = inverse @ wanted
        found = found + inverse @ (wanted - form @ found)  # This regains a factorisation's digits.
        return torch.complex(*found.chunk(2, -2))

    return solve
