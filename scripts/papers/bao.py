"""Bao et al.: compressed sensing (Tables 1 and 2), CT (Figures 2 and 3), deblurring (Table 4)."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure

import l0torch as l0
from scripts.common import (
    blurred,
    load_folder,
    noisy,
    parser,
    psnr,
    save_figure,
    sensing_problem,
    table,
    timed,
    tuned,
)

# (n, spikes): the published mean iterations of FISTA, PIHT, EPIHT and EPIHT-LS.
TABLE_1 = {
    (1000, 10): (241.0, 69.5, 31.5, 19.7),
    (1500, 15): (356.0, 90.9, 39.4, 24.5),
    (2000, 20): (468.8, 112.9, 49.1, 29.3),
    (2500, 25): (574.6, 137.4, 58.1, 34.6),
    (3000, 30): (683.6, 165.7, 69.3, 40.3),
    (1000, 20): (294.7, 78.6, 37.0, 23.4),
    (1500, 30): (441.6, 109.0, 49.5, 30.8),
    (2000, 40): (591.4, 143.8, 62.5, 39.2),
    (2500, 50): (738.3, 181.2, 78.7, 48.5),
    (3000, 60): (908.6, 227.4, 94.6, 60.0),
}
# Relative errors × 10³ of FISTA and of EPIHT-LS, in the same order.
TABLE_2 = (
    (1.034, 0.100), (1.033, 0.094), (1.064, 0.101), (1.080, 0.100), (1.104, 0.099),
    (1.071, 0.098), (1.099, 0.103), (1.150, 0.101), (1.212, 0.103), (1.281, 0.109),
)  # fmt: skip
FIGURE_2 = {20: (22.98, 27.77, 28.96, 29.52), 50: (26.17, 32.34, 35.15, 35.88)}
# Set12's file number: split Bregman, APG and EPIHT-LS.
TABLE_4 = {
    "cameraman": (1, 26.97, 26.94, 26.96),
    "house": (2, 32.47, 32.42, 32.63),
    "boat": (10, 29.67, 29.70, 29.87),
    "pirate": (11, 30.36, 30.40, 30.44),
    "couple": (12, 29.24, 29.27, 29.58),
}


def mean_iterations(result: l0.Result, tol: float) -> float:
    return 1 + (result.history.change >= tol).sum(0).double().mean().item()


def sensing(matrices: int, out: Path) -> Iterator[list[Any]]:
    shared = {"t": 1e-7, "tol": 1e-6}
    solvers = [
        l0.FISTA(lam=1e-3, **shared),
        l0.PIHT(lam=0.1, sigma=1e-4, **shared),
        l0.EPIHT(lam=0.1, sigma=1e-4, momentum=0.8, adapt=(1, 1), **shared),
        l0.EPIHTLS(lam=0.1, sigma=1e-4, momentum=0.6, adapt=(0.5, 1.1), **shared),
    ]
    warm_start = l0.FISTA(lam=0.1, tol=1e-2, t=1e-7)
    for ((n, spikes), counts), errors in zip(TABLE_1.items(), TABLE_2, strict=True):
        figures = torch.zeros(4, 2)
        for seed in range(matrices):
            operator, x, y = sensing_problem(500, n, spikes, 1e-4, seed, count=10)
            warm = warm_start.solve(y, operator, init=operator.adjoint(y))
            for row, solver in zip(figures, solvers, strict=True):
                is_l0 = solver is not solvers[0]
                result = solver.solve(
                    y, operator, init=warm.image if is_l0 else operator.adjoint(y)
                )
                count = mean_iterations(result, 1e-6) + is_l0 * mean_iterations(warm, 1e-2)
                error = ((result.image - x).norm(dim=1) / x.norm(dim=1)).mean()
                row += torch.tensor([count, 1e3 * error]) / matrices
        iterations = [
            f"{ours:.1f} ({theirs})" for ours, theirs in zip(figures[:, 0], counts, strict=True)
        ]
        least, most = figures[1:, 1].aminmax()
        yield [
            n,
            spikes,
            *iterations,
            f"{figures[0, 1]:.3f} ({errors[0]:.3f})",
            f"{least:.3f} to {most:.3f} ({errors[1]:.3f})",
        ]
    figure = Figure(figsize=(6, 3.5))
    axes = figure.subplots()
    axes.plot(1 / result.history.step_size[:, 0], ".-", label="τ of EPIHT-LS")
    axes.axhline(operator.norm(x).item() ** 2, color="gray", label="L")
    axes.set(xlabel="Iteration")
    axes.legend()
    save_figure(figure, out, "bao-step-sizes.png")


def tomography(out: Path) -> Iterator[list[Any]]:
    truth, figure = l0.shepp_logan(128), Figure(figsize=(16, 6.5), layout="constrained")
    for row, (views, published) in zip(figure.subplots(2, 5), FIGURE_2.items(), strict=True):
        scanner = l0.Radon(128, views)
        y = noisy(scanner(truth), 0.01 * scanner(truth).max().item())
        cells: list[Any] = [views]
        for axes, kind, theirs in zip(
            row, (l0.SplitBregman, l0.APG, l0.PIHT, l0.EPIHTLS), published, strict=False
        ):
            kind(scanner, max_iter=1)(y)  # Compile before timing.
            image, seconds = timed(partial(kind(scanner), y))
            cells.append(f"{psnr(image, truth):.2f} ({theirs})")
            axes.imshow(image, cmap="gray", vmin=0, vmax=1)
            axes.set(title=f"{kind.__name__}, {views} views", xticks=[], yticks=[])
        for kind in (l0.PIHT, l0.EPIHTLS):
            result = kind(scanner, variant="paper", max_iter=100, tol=0).solve(y)
            l0.plot_convergence(result, row[-1], kind.__name__).legend()
        best = tuned(lambda s, A=scanner, y=y: psnr(l0.EPIHTLS(A, strength=s)(y), truth), 1.0)
        yield [*cells, best, seconds]
    save_figure(figure, out, "bao-ct.png")


def deblurring(data: Path, out: Path) -> Iterator[list[Any]]:
    blur, images = l0.Blur.gaussian(1.5, 9, "periodic"), load_folder(data / "set12")
    shared = {"frame": l0.Framelet("linear", 4), "tol": 1e-4}
    figure = Figure(figsize=(16, 16), layout="constrained")
    for row, (name, (number, *published)) in zip(
        figure.subplots(5, 5), TABLE_4.items(), strict=True
    ):
        y, truth = blurred(images[number - 1], blur, 3 / 255)
        best = {"data": y}

        def score(
            label: str, make: Callable[..., Any], lam: float, y=y, truth=truth, best=best
        ) -> float:
            image = (
                make(blur, lam=lam, **shared)
                .solve(y, init=best.get("APG") if label != "APG" else None)
                .image
            )
            if label not in best or psnr(image, truth) > psnr(best[label], truth):
                best[label] = image
            return psnr(image, truth)

        methods = {
            "APG": (partial(l0.APG, theta=0.35, level_weight=0.5, max_iter=150), 0.6 / 255),
            "split Bregman": (
                partial(l0.SplitBregman, mu=0.02, level_weight=0.5, max_iter=20),
                0.1 / 255,
            ),
            "EPIHT-LS": (
                partial(l0.EPIHTLS, theta=0.35, level_weight=0.25, t=1e-5, sigma=0.1, max_iter=30),
                1.6 / 255**2,
            ),
            "3MG": (
                partial(l0.MemoryGradient, delta=3 / 255, level_weight=0.25, max_iter=15),
                0.3 / 255**2,
            ),
        }
        ours = {
            label: tuned(partial(score, label, make), lam) for label, (make, lam) in methods.items()
        }
        pairs = zip(("split Bregman", "APG", "EPIHT-LS"), published, strict=True)
        yield [name, *(f"{ours[label]:.2f} ({theirs:.2f})" for label, theirs in pairs), ours["3MG"]]
        for axes, (label, image) in zip(row, best.items(), strict=True):
            axes.imshow(image[0], cmap="gray", vmin=0, vmax=1)
            axes.set(title=label, xticks=[], yticks=[])
    save_figure(figure, out, "bao-deblurring.png")


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--matrices", type=int, default=5, help="each has ten trials")
    options.add_argument("--only", choices=["sensing", "ct", "deblurring"])
    arguments = options.parse_args()
    names = ["FISTA", "PIHT", "EPIHT", "EPIHT-LS"]
    if arguments.only in (None, "sensing"):
        header = ["n", "Spikes", *names, "FISTA error ×10³", "ℓ0 errors ×10³"]
        table(
            "Iterations and errors (published)", header, sensing(arguments.matrices, arguments.out)
        )
    if arguments.only in (None, "ct"):
        header = [
            "Views",
            "Split Bregman",
            "APG",
            "PIHT",
            "EPIHT-LS",
            "EPIHT-LS, tuned",
            "EPIHT-LS, seconds",
        ]
        table("CT with defaults, dB (published)", header, tomography(arguments.out))
    if arguments.only in (None, "deblurring") and arguments.data:
        header = ["Image", "Split Bregman", "APG", "EPIHT-LS", "3MG"]
        table("Table 4, dB (published)", header, deblurring(arguments.data, arguments.out))
    elif arguments.only in (None, "deblurring"):
        print("Table 4 needs Set12: give --data.")
