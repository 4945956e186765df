"""Zibetti, Pipa and De Pierro: what an exact line search costs, and what it saves three solvers.

The part of the paper that is open to read has no tables, so there are no published figures.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor

import l0torch as l0
from scripts.common import noisy, parser, save_figure, sensing_problem, table, timed

METHODS = "false_position", "median", "sorted", "bracket"
WITHIN = 1e-3


def search_rows() -> Iterator[list[Any]]:
    torch.manual_seed(0)
    for size in (1000, 30_000, 1_000_000):
        line = torch.randn(4, size, dtype=torch.float64)
        runs = [timed(partial(l0.exact_line_search, *line, 0.5, method), 3) for method in METHODS]
        steps = torch.stack([step for step, _ in runs])
        yield [size, *(1e3 * seconds for _, seconds in runs), f"{steps.max() - steps.min():.0e}"]


def spike_deblurring() -> tuple[l0.LinearOperator, Tensor]:
    generator = torch.Generator().manual_seed(0)
    spikes = torch.rand(1, 64, 64, generator=generator) < 0.02
    operator = l0.ConvDictionary(l0.Blur.gaussian(1.2).kernel[None])
    return operator, noisy(
        operator(spikes * (1 + torch.rand(1, 64, 64, generator=generator))), 1e-3
    ).double()


def solver_rows(panels: Any) -> Iterator[list[Any]]:
    matrix, _, measured = sensing_problem(256, 1024, 30, 1e-3, seed=0)
    problems = {
        "Compressed sensing": (matrix, measured, 0.01),
        "Sparse deblurring": (*spike_deblurring(), 5e-4),
    }
    for axes, (name, (operator, y, lam)) in zip(panels, problems.items(), strict=True):
        least = l0.FISTA(operator, lam=lam, max_iter=5000, tol=0).solve(y).history.objective.min()
        for kind in (l0.ISTA, l0.IRLS, l0.NonlinearCG):
            cells = [name, kind.__name__]
            for method in (False, *METHODS):

                def is_close(iterate: Any, least: Tensor = least) -> bool:
                    return bool(iterate.objective < least * (1 + WITHIN))

                solver = kind(
                    operator, lam=lam, line_search=method, max_iter=5000, tol=0, callback=is_close
                )
                result, seconds = timed(partial(solver.solve, y))
                cells.append(f"{result.iterations}, {seconds:.2f} s")
                if method in (False, "bracket"):
                    label = f"{kind.__name__}{', exact' if method else ''}"
                    axes.loglog(result.history.objective / least - 1, label=label)
            yield cells
        axes.set(title=name, xlabel="Iteration", ylabel="Excess over the minimum")
        axes.legend()


if __name__ == "__main__":
    arguments = parser(__doc__).parse_args()
    figure = Figure(figsize=(11, 4), layout="constrained")
    table("One search, milliseconds", ["Breakpoints", *METHODS, "Disagreement"], search_rows())
    title = f"Iterations and time to come within {WITHIN:.1%} of the minimum"
    table(title, ["Problem", "Solver", "No search", *METHODS], solver_rows(figure.subplots(1, 2)))
    save_figure(figure, arguments.out, "zibetti.png")
