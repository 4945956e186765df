"""The exact line search for ℓ2-ℓ1 problems (Zibetti, Pipa and De Pierro, 2016).

Along a line the derivative is Qα + s + Σ ωᵢ·sign(α − αᵢ): piecewise linear and rising, with a
jump at each breakpoint αᵢ. Every method finds where it crosses zero.
"""

import math
from collections.abc import Callable
from typing import Literal, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from l0torch.batch import dot, known_all, nanmedian, ratio, squared_norm, wide_dtype
from l0torch.tracing import can_read, without_graph

Method = Literal["bracket", "sorted", "median", "false_position"]

_FEW_ENOUGH_TO_SORT = 1024


class _Line(NamedTuple):
    """The derivative along a line, with one row for each item of the batch."""

    curvature: Tensor
    slope: Tensor
    breakpoints: Tensor
    weights: Tensor

    def derivative(self, alpha: Tensor) -> Tensor:
        jumps = (self.weights * (alpha - self.breakpoints).sign()).sum(1, keepdim=True)
        return self.curvature * alpha + self.slope + jumps

    def zeros_of_pieces(self, order: Tensor) -> Tensor:
        """Return where each of the N + 1 linear pieces would cross zero, or ±∞ if it is flat."""
        passed = F.pad(self.weights.gather(1, order).cumsum(1), (1, 0))
        offset = self.slope + 2 * passed - passed[:, -1:]
        flat = torch.where(offset < 0, math.inf, -math.inf)
        return torch.where(self.curvature > 0, -offset / self.curvature, flat)


def exact_line_search(
    residual: Tensor,
    mapped_direction: Tensor,
    coefficients: Tensor,
    direction: Tensor,
    lam: float | Tensor = 1.0,
    method: Method = "bracket",
) -> Tensor:
    """Minimise ½‖residual − α·mapped_direction‖² + ‖λ·(coefficients + α·direction)‖₁ in α.

    For ½‖g − Hf‖² + λ‖Rf‖₁ along d, the arguments are g − Hf, Hd, Rf and Rd. Vectors give one α;
    with more axes the first is the batch.

    This is the search of Zibetti, Pipa and De Pierro, "Fast and exact unidimensional L2-L1
    optimization as an accelerator for iterative reconstruction algorithms", 2016.

    Args:
        residual: g − Hf.
        mapped_direction: Hd, shaped like ``residual``.
        coefficients: Rf.
        direction: Rd, shaped like ``coefficients``.
        lam: λ, a number or a tensor that broadcasts against ``coefficients``.
        method: ``"bracket"`` shrinks a bracket and drops the breakpoints outside it, in linear
            time. ``"sorted"`` is Wen et al.'s walk, ``"median"`` Li and Osher's formula, and
            ``"false_position"`` the classical root finder, which is exact only in the limit.

    Example:
        >>> import torch, l0torch as l0
        >>> one, zero = torch.ones(1), torch.zeros(1)
        >>> l0.exact_line_search(3 * one, one, zero, one, lam=1.0).item()
        2.0
    """
    if residual.shape != mapped_direction.shape or coefficients.shape != direction.shape:
        raise ValueError(
            "mapped_direction must be shaped like residual, and direction like coefficients."
        )
    if residual.ndim == 1:
        batches = residual[None], mapped_direction[None], coefficients[None], direction[None]
        return exact_line_search(*batches, lam, method)[0]
    curvature, slope = squared_norm(mapped_direction), -dot(residual, mapped_direction)
    return minimise_along(curvature, slope, coefficients, direction, lam, method)


@without_graph
def minimise_along(
    curvature: Tensor,
    slope: Tensor,
    coefficients: Tensor,
    direction: Tensor,
    lam: float | Tensor,
    method: Method,
) -> Tensor:
    """Minimise ½·curvature·α² + slope·α + ‖λ·(coefficients + α·direction)‖₁ in α, for a batch."""
    search = _METHODS[checked_method(method)]
    wide = wide_dtype(direction)
    weights = (lam * direction.abs()).flatten(1).to(wide)
    breakpoints = -ratio(coefficients.flatten(1).to(wide), direction.flatten(1).to(wide))
    line = _Line(curvature[:, None].to(wide), slope[:, None].to(wide), breakpoints, weights)
    alpha = (search if can_read(direction) else _sorted)(line)[:, 0]
    return alpha.nan_to_num(0, 0, 0).to(direction.dtype).detach()


def checked_method(method: Method | bool) -> Method:
    """Return the method's name, with the quickest for True."""
    if method is not True and method not in _METHODS:
        raise ValueError(f"A line search is one of {', '.join(_METHODS)}, not {method!r}.")
    return "bracket" if isinstance(method, bool) else method


def _sorted(line: _Line) -> Tensor:
    """Walk up the breakpoints to the first piece whose zero does not lie beyond its end."""
    ends, order = line.breakpoints.sort(1)
    zeros, ends = line.zeros_of_pieces(order), F.pad(ends, (0, 1), value=math.inf)
    piece = (zeros > ends).sum(1, keepdim=True)
    starts = F.pad(ends, (1, 0), value=-math.inf)
    return zeros.gather(1, piece).maximum(starts.gather(1, piece))


def _median(line: _Line) -> Tensor:
    zeros = line.zeros_of_pieces(line.breakpoints.argsort(1))
    return nanmedian(torch.cat([line.breakpoints, zeros], 1))


def _bracket(line: _Line) -> Tensor:
    """Cut at the median, which halves the breakpoints; the curvature bounds the other end."""
    low, high = (torch.full_like(line.slope, end) for end in (-math.inf, math.inf))
    inside = line.weights > 0
    while True:
        line, held = _keep(line, inside)
        if held.shape[1] <= _FEW_ENOUGH_TO_SORT:
            return _sorted(line).clamp(low, high)
        pivot = nanmedian(line.breakpoints.where(held, math.nan))
        pivot = pivot.nan_to_num(0).clamp(low, high)
        derivative = line.derivative(pivot)
        reach = (pivot - derivative / line.curvature).where(derivative != 0, pivot)
        low, high = low.maximum(pivot.minimum(reach)), high.minimum(pivot.maximum(reach))
        below, above = line.breakpoints <= low, line.breakpoints >= high
        passed, ahead = ((line.weights * side).sum(1, keepdim=True) for side in (below, above))
        settled = passed - ahead
        line, inside = line._replace(slope=line.slope + settled), held & ~below & ~above


def _keep(line: _Line, wanted: Tensor) -> tuple[_Line, Tensor]:
    """Pack the wanted breakpoints to the left; return which places of the rows they fill."""
    places = wanted.cumsum(1)
    counts, slots = places[:, -1:], places * wanted
    width = max(1, int(counts.max()))
    breakpoints, weights = (
        x.new_zeros(len(x), width + 1).scatter_(1, slots, x)[:, 1:] for x in line[2:]
    )
    held = torch.arange(width, device=wanted.device) < counts
    return line._replace(breakpoints=breakpoints, weights=weights), held


def _false_position(line: _Line) -> Tensor:
    """Apply false position, and halve the value at an end that stays put (the Illinois rule)."""
    centre = -ratio(line.slope, line.curvature)
    reach = (line.weights.sum(1, keepdim=True) / line.curvature).nan_to_num(0, math.inf)
    a = (line.breakpoints.amin(1, keepdim=True).minimum(centre)).maximum(centre - reach) - 1
    b = (line.breakpoints.amax(1, keepdim=True).maximum(centre)).minimum(centre + reach) + 1
    at_a, at_b = line.derivative(a), line.derivative(b)
    for _ in range(400):
        done = (at_b == 0) | ((b - a).abs() <= 1e-12 * (1 + b.abs()))
        if known_all(done):
            break
        c = torch.where(done, b, b - at_b * ratio(b - a, at_b - at_a))
        at_c = line.derivative(c)
        crossed = at_c.sign() != at_b.sign()
        a, at_a = torch.where(crossed, b, a), torch.where(crossed, at_b, at_a / 2)
        b, at_b = c, at_c
    return b * ((line.curvature > 0) | (line.weights.sum(1, keepdim=True) > 0))


_METHODS: dict[str, Callable[[_Line], Tensor]] = {
    "bracket": _bracket,
    "sorted": _sorted,
    "median": _median,
    "false_position": _false_position,
}
