"""Rodriguez: the two-term penalty in denoising, deconvolution and convolutional sparse coding.

Needs --data for Set12's image 08, and SPORCO for its dictionary. As in the paper, the peak of the
PSNR is the image's range.
"""

import math
from collections.abc import Iterator
from typing import Any

from matplotlib.figure import Figure
from torch import Tensor

import l0torch as l0
from scripts.common import (
    high_pass,
    load_folder,
    noisy,
    parser,
    psnr,
    save_figure,
    sporco_filters,
    table,
)

# The published PSNR for L1, the garrote, Mix and Log.
PUBLISHED = {
    "I": {"ADMM": (30.54, 29.53, 30.40, 28.99), "FISTA": (30.69, 30.72, 30.69, 29.05)},
    "II": {"ADMM": (27.01, 26.30, 26.92, 25.66), "FISTA": (27.03, 26.92, 27.03, 25.63)},
    "III": {"ADMM": (45.92, 35.25, 46.51, 45.33), "FISTA": (42.98, 54.00, 48.09, 42.37)},
}
# The paper does not state its exit condition, and deconvolution by a concave rule depends on it.
EXITS = {"ADMM": 1e-3, "FISTA": 1e-2}


def penalties(decay: float, rule: str = "fixed") -> dict[str, l0.Penalty]:
    exact = {
        "L1": l0.L1(),
        "Garrote": l0.Garrote(),
        "Mix": l0.Mix(1.0, decay=decay),
        "Log": l0.Log(),
    }
    return (
        exact
        if rule == "exact"
        else {name: l0.FixedRule(penalty) for name, penalty in exact.items()}
    )


def score(image: Tensor, truth: Tensor) -> float:
    return psnr(image, truth) + 20 * math.log10(truth.max() - truth.min())


def wavelet_rows(truth: Tensor, curves: Any) -> Iterator[list[Any]]:
    # The paper states a width of 1 for Table II, but the 22.74 dB of its data needs 1.93.
    for axes, number, rule, width, levels, lam, steps in (
        (curves[0], "I", "fixed", 0, 2, 0.075, 60),
        (None, "I", "exact", 0, 2, 0.075, 60),
        (curves[1], "II", "fixed", 1.93, 3, 0.015, 30),
        (None, "II", "exact", 1.93, 3, 0.015, 30),
    ):
        blur = l0.Blur.gaussian(width, 13, "periodic") if width else l0.Blur([[1.0]], "periodic")
        y = noisy(blur(truth), 0.05)
        shared = {"frame": l0.Wavelet("bior6.8", levels), "lam": lam, "max_iter": steps}
        for name, published in PUBLISHED[number].items():
            cells = [number, rule, name, f"{score(y, truth):.2f}"]
            for (label, penalty), theirs in zip(
                penalties(0.998, rule).items(), published, strict=True
            ):
                options = {"backtracking": True} if name == "FISTA" else {}
                options |= {"tol": EXITS[name]} if width else {}
                solver = getattr(l0, name)(blur, penalty=penalty, **shared, **options)
                result = solver.solve(y, init=0 * y)
                cells.append(f"{score(result.image, truth):.2f} ({theirs:.2f})")
                l0.plot_convergence(result, axes, f"{name} {label}").set(title=f"Table {number}")
            yield cells


def coding_rows(truth: Tensor, detail: Tensor, axes: Any) -> Iterator[list[Any]]:
    dictionary = l0.ConvDictionary(sporco_filters())
    runs = {"ADMM": (dictionary, 130), "FISTA": (dictionary.separable(36), 200)}
    for name, (operator, steps) in runs.items():
        cells = [name]
        for (label, penalty), theirs in zip(
            penalties(0.99).items(), PUBLISHED["III"][name], strict=True
        ):
            result = getattr(l0, name)(
                operator, penalty=penalty, lam=0.01, max_iter=steps, tol=0
            ).solve(detail)
            image = truth - detail + operator(result.image)
            density = 100 * result.image.count_nonzero() / truth.numel()
            cells.append(f"{psnr(image, truth) + PEAK:.2f}, {density:.1f}% ({theirs:.2f})")
            l0.plot_convergence(result, axes, f"{name} {label}").set(
                title="Table III", yscale="log"
            )
        yield cells


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--side", type=int, default=512, help="code only the central square")
    arguments = options.parse_args()
    if arguments.data is None:
        options.error("the paper's image is Set12's 08: give --data")
    lena = load_folder(arguments.data / "set12")[7]
    PEAK = 20 * math.log10(lena.max() - lena.min())
    figure = Figure(figsize=(15, 4), layout="constrained")
    panels, names = figure.subplots(1, 3), list(penalties(1))
    table(
        "Tables I and II, dB (published)",
        ["Table", "Rule", "Solver", "Data", *names],
        wavelet_rows(lena, panels),
    )
    if arguments.side:
        square = ..., *[slice(256 - arguments.side // 2, 256 + arguments.side // 2)] * 2
        rows = coding_rows(lena[square], high_pass(lena)[square], panels[2])
        table("Table III, dB and non-zeros per pixel (published dB)", ["Solver", *names], rows)
    panels[0].legend()
    save_figure(figure, arguments.out, "rodriguez.png")
