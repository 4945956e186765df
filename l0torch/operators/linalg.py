"""Iterative linear algebra on batches, one image independent of the next."""

import torch
from torch import Tensor

from l0torch.batch import dot, eigenvalues, known_all, per_image, ratio, real_dtype, squared_norm
from l0torch.operators.implicit import LinearMap, with_implicit_derivative
from l0torch.tracing import can_read, records_derivatives

_HIGHEST_DEGREE, _WIDEST_RATIO, _POLYNOMIAL_ERROR = 17, 90, 0.05
"""At this degree the error is just reached for eigenvalues that differ by this ratio."""


def conjugate_gradients(
    apply: LinearMap, b: Tensor, tol: float | None = None, max_iter: int = 100
) -> Tensor:
    """Solve apply(x) = b for a positive definite map, to a relative residual of ``tol``.

    The derivative is that of the exact solution, found by another solve. Differentiating the
    iterations themselves would store them all, and magnifies rounding without bound.
    """
    if tol is None:
        tol = 1e-8 if real_dtype(b.dtype) == torch.float64 else 1e-4
    if not can_read(b):
        return _iterated(apply, b, tol, max_iter)

    def solve(v: Tensor) -> Tensor:
        return _iterated(lambda u: apply(u).detach(), v, tol, max_iter)

    with torch.no_grad():
        x = solve(b.detach())
    if not records_derivatives():
        return x
    maps = (apply, apply), (solve, solve)
    return with_implicit_derivative(x, b - apply(x), lambda v: b - apply(v), *maps)


def _iterated(apply: LinearMap, b: Tensor, tol: float, max_iter: int) -> Tensor:
    x, residual, direction = torch.zeros_like(b), b, b
    size = squared_norm(b)
    enough = tol**2 * size
    for iteration in range(max_iter):
        done = size <= enough
        if known_all(done) or (iteration % 10 == 9 and can_read(done) and done.all()):
            break
        mapped = apply(direction)
        step = per_image(ratio(size, dot(direction, mapped)) * ~done, b)
        x, residual = x + step * direction, residual - step * mapped
        size, before = squared_norm(residual), size
        direction = residual + per_image(ratio(size, before) * ~done, b) * direction
    return x


def chebyshev_inverse(apply: LinearMap, b: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """Approximate M⁻¹b by a polynomial in M, for a map whose eigenvalues lie from low to high.

    Unlike a few steps of conjugate gradients, the result is linear in ``b``. The polynomial is
    positive and no greater than 1/λ from 0 to ``high``, and within 10% of 1/λ from ``low`` on,
    or from ``high`` / 90 if that is greater (Saad, 2003, algorithm 12.1).
    """
    low = low.maximum(high / _WIDEST_RATIO)
    middle = (high + low) / 2
    width = (high - low) / (high + low)
    x = move = b / middle
    residual, rho, error = b, width, width
    for _ in range(_HIGHEST_DEGREE):
        done = error <= _POLYNOMIAL_ERROR
        if known_all(done):
            break
        residual = residual - apply(move)
        gain = 1 / (2 - rho * width)
        move = torch.addcmul(rho * width * gain * move, 2 * gain / middle, residual)
        x, rho = torch.addcmul(x, move, (~done).to(gain)), width * gain
        error = torch.where(done, error, error * rho)
    return x / (1 + error)


def power_iteration(apply: LinearMap, like: Tensor, steps: int = 40) -> Tensor:
    """Return the largest eigenvalue of a positive semi-definite map, for each image of a batch.

    The iterates are kept as Lanczos vectors, which resolves a clustered spectrum far sooner.
    """
    with torch.no_grad():
        vector = _unit(scrambled(like[0]).expand_as(like))
        before, coupling = torch.zeros_like(vector), torch.zeros_like(squared_norm(vector))
        diagonal, couplings = [], []
        for _ in range(min(steps, like[0].numel())):
            mapped = apply(vector)
            diagonal.append(dot(vector, mapped))
            rest = mapped - per_image(diagonal[-1], like) * vector
            rest = rest - per_image(coupling, like) * before
            coupling = squared_norm(rest).sqrt()
            coupling = coupling * (coupling > 1e-5 * diagonal[-1])
            couplings.append(coupling)
            before, vector = vector, rest * per_image(ratio(coupling**0, coupling), like)
        below = torch.diag_embed(torch.stack(couplings, 1)[:, :-1], -1)
        return eigenvalues(torch.diag_embed(torch.stack(diagonal, 1)) + below)[:, -1].detach()


def scrambled(like: Tensor) -> Tensor:
    """Return fixed noise-like values in (−0.5, 1), without touching any random generator."""
    index = torch.arange(like.numel(), device=like.device)
    for multiplier in (48271, 69621):
        index = ((index + 12345) * (index % 65521 + multiplier)) % 2147483647
    return (index / 2147483647 * 1.5 - 0.5).view(like.shape).to(like.dtype)


def random_signs(like: Tensor) -> Tensor:
    """Return fixed white noise of ±1, the same for each image, in both parts if complex."""
    if like.is_complex():
        return torch.view_as_complex(random_signs(torch.view_as_real(like.resolve_conj())))
    signs = (scrambled(like[0]) > 0.25).to(like.dtype) * 2 - 1
    return signs.expand(like.shape).contiguous()


def _unit(x: Tensor) -> Tensor:
    return x / per_image(squared_norm(x).sqrt(), x)
