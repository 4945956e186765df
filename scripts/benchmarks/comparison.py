"""Compare l0torch with its peers in PSNR, SSIM, time and peak memory, on the same inputs.

l0torch runs with defaults and estimates the noise. Each peer is told the noise, and its settings
are tuned against the truth of the first image; they are kept in OUT/settings.json for reuse.
"""

import json
import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch
from matplotlib.figure import Figure
from skimage.metrics import structural_similarity
from sporco.admm.cbpdn import ConvBPDN
from torch import Tensor

import l0torch as l0
from l0torch.operators.kernels import centred, tremor
from scripts.benchmarks import peers
from scripts.benchmarks.memory import peak_growth
from scripts.common import (
    blurred,
    climb,
    grey_test_images,
    high_pass,
    load_folder,
    mean,
    noisy,
    parser,
    photo,
    psnr,
    save_figure,
    sporco_filters,
    table,
    timed,
)


class Task(NamedTuple):
    operator: l0.LinearOperator
    sigma: float
    cases: list[tuple[Tensor, Tensor]]
    """Pairs of degraded data and ground truth."""
    peers: dict[str, peers.Peer]


def task(operator: Any, sigma: float, images: list[Tensor], rivals: dict[str, peers.Peer]) -> Task:
    if isinstance(operator, l0.Blur):
        cases = [blurred(x, operator, sigma, seed) for seed, x in enumerate(images)]
    else:
        cases = [(noisy(operator(x), sigma, seed), x) for seed, x in enumerate(images)]
    return Task(operator, sigma, cases, rivals)


def tasks(images: list[Tensor], colour: list[Tensor]) -> Iterator[tuple[str, Task]]:
    for name, blur in (
        ("Gaussian", l0.Blur.gaussian(1.5, 9)),
        ("Disk", l0.Blur.disk(3)),
        ("Motion", l0.Blur.motion(15, 30)),
    ):
        yield name, task(blur, 3 / 255, images, peers.DEBLURRING)
    shake = l0.Blur(centred(tremor(21, torch.Generator().manual_seed(0))))
    textured = [x.mean(0, keepdim=True) for x in colour]
    yield "Shake", task(shake, 6 / 255, textured, peers.DEBLURRING)
    yield "Denoising", task(l0.Identity(), 25 / 255, images, peers.DENOISING)
    yield "Colour denoising", task(l0.Identity(), 25 / 255, colour, peers.DENOISING)
    side = min(min(x.shape[1:]) for x in images)
    known = torch.rand(side, side, generator=torch.Generator().manual_seed(0)) < 0.5
    squares = [x[:, :side, :side] for x in images]
    yield "Inpainting", task(l0.Mask(known), 0, squares, peers.INPAINTING)


def colour_images(data: Path | None, every: int, count: int | None) -> list[Tensor]:
    """Load square crops of some of CBSD68, or of scikit-image's astronaut."""
    has_set = data is not None and (data / "cbsd68").is_dir()
    photos = load_folder(data / "cbsd68")[::every] if has_set else [photo("astronaut")]
    return [x[:, 40:296, 40:296] for x in photos[:count]]


def ours() -> dict[str, peers.Peer]:
    solvers = {"l0torch EPIHT": l0.EPIHT(), "l0torch unrolled": l0.UnrolledEPIHT.pretrained()}
    return {
        name: peers.Peer(lambda y, A, *_, solver=s: solver(y, A), None)
        for name, s in solvers.items()
    }


def tuned(peer: peers.Peer, problem: Task, step: float) -> list[float]:
    """Tune the weight, and then the smoothness of the margins, on the first image."""
    y, truth = problem.cases[0]

    def score(*settings: float) -> float:
        return psnr(peer.restore(y, problem.operator, problem.sigma, *settings), truth)

    if peer.weight is None:
        return [0]
    if peer.smoothness is None:
        return [climb(score, peer.weight, step)[0]]
    weight = climb(lambda each: score(each, peer.smoothness), peer.weight, step)[0]
    return [weight, climb(partial(score, weight), peer.smoothness, 3)[0]]


def measure(
    name: str, problem: Task, settings: dict[str, list[float]], only: str, tune_only: bool
) -> Iterator[list[Any]]:
    for method, peer in (ours() | problem.peers).items():
        if not re.search(only, method):
            continue
        key = f"{name}: {method}"
        if key not in settings:
            settings[key] = tuned(peer, problem, 1.15 if method == "BM3D" else 1.5)
        if tune_only:
            continue
        arguments = problem.operator, problem.sigma, *settings[key]
        if method.startswith("l0torch"):
            peer.restore(problem.cases[0][0], *arguments)  # Load the compiled kernels.
        rows = []
        for y, truth in problem.cases:
            with peak_growth() as megabytes:
                image, seconds = timed(partial(peer.restore, y, *arguments))
            similarity = structural_similarity(
                image.numpy(), truth.numpy(), data_range=1, channel_axis=0
            )
            rows.append((psnr(image, truth), similarity, seconds, megabytes[0]))
        yield [method, *map(mean, zip(*rows, strict=True))]


def coding_rows(image: Tensor) -> Iterator[list[Any]]:
    """SPORCO runs to its own stopping rule; we run until our objective is no higher."""
    filters, detail, lam = sporco_filters(), high_pass(image), 0.01
    dictionary = l0.ConvDictionary(filters)

    def objective(maps: Tensor) -> float:
        return ((dictionary(maps) - detail).square().sum() / 2 + lam * maps.abs().sum()).item()

    def sporco() -> Tensor:
        options = ConvBPDN.Options({"MaxMainIter": 200, "RelStopTol": 5e-3, "FastSolve": True})
        maps = ConvBPDN(
            filters.permute(1, 2, 0).numpy(), detail[0].numpy(), lam, options, dimK=0
        ).solve()
        return torch.from_numpy(maps.squeeze()).permute(2, 0, 1).roll((6, 6), (1, 2))

    def admm() -> Tensor:
        result = l0.ADMM(
            dictionary, lam=lam, tol=0, max_iter=500, callback=lambda it: bool(it.objective <= goal)
        )
        return result(detail)

    for name, method in (("SPORCO ConvBPDN", sporco), ("l0torch ADMM", admm)):
        with peak_growth() as megabytes:
            maps, seconds = timed(method)
        goal = objective(maps)
        yield [name, f"{goal:.4f}", seconds, round(megabytes[0])]


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--images", type=int, help="use only the first few")
    options.add_argument("--every", type=int, default=10, help="which pictures of CBSD68 to use")
    options.add_argument("--methods", default="", help="a regular expression for their names")
    options.add_argument("--only", default="", help="tasks whose name starts so; 'Coding' is one")
    options.add_argument(
        "--tune-only", action="store_true", help="find the peers' settings and stop"
    )
    arguments = options.parse_args()
    pictures = grey_test_images(arguments.data)[: arguments.images]
    arguments.out.mkdir(parents=True, exist_ok=True)
    stored = arguments.out / "settings.json"
    kept = json.loads(stored.read_text()) if stored.exists() else {}
    figure = Figure(figsize=(14, 7), layout="constrained")
    panels, marks = (figure.add_subplot(2, 4, place) for place in range(1, 9)), {}
    squares = colour_images(arguments.data, arguments.every, arguments.images)
    for title, each in tasks(pictures, squares):
        if not title.startswith(arguments.only):
            continue
        results = list(measure(title, each, kept, arguments.methods, arguments.tune_only))
        axes = next(panels)
        stored.write_text(json.dumps(kept, indent=1))
        cells = ([m, p, f"{s:.3f}", f"{t:.3f}", round(mb)] for m, p, s, t, mb in results)
        table(title, [title, "dB", "SSIM", "Seconds", "MB"], cells)
        for label, decibels, _, duration, _ in results:
            number = list(marks).index(label) if label in marks else len(marks)
            marker = "*" if label.startswith("l0torch") else "os^D"[number % 4]
            (marks[label],) = axes.semilogx(
                duration, decibels, marker, color=f"C{number % 10}", ms=14 if marker == "*" else 8
            )
        axes.set(title=title, xlabel="Seconds", ylabel="PSNR, dB", xmargin=0.25, ymargin=0.12)
    if not arguments.tune_only:
        legend = next(panels)
        legend.legend(marks.values(), marks, loc="center", frameon=False, fontsize=12)
        legend.set_axis_off()
        save_figure(figure, arguments.out, "quality-against-time.png")
        if "Coding".startswith(arguments.only):
            header = ["Method", "Objective", "Seconds", "MB"]
            table(
                "Convolutional sparse coding, 144 filters, 128²",
                header,
                coding_rows(pictures[0][:, 64:192, 64:192]),
            )
