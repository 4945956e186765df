"""Measure the image quality of the defaults on real captures and on a simulated camera's files."""

from collections.abc import Iterator
from typing import Any

import scipy.io
import torch
from torch import Tensor

import l0torch as l0
from l0torch.sensor.camera import stored
from l0torch.sensor.tone_curve import to_light
from scripts.common import (
    aligned_psnr,
    as_text,
    blurred,
    inside,
    levin,
    load_folder,
    mean,
    network_from,
    noisy,
    parser,
    photo,
    psnr,
    table,
    tuned,
)
from scripts.simulation.captures import Simulator, resized
from scripts.simulation.handheld import Handheld

MARGIN = 12


def restored(y: Tensor, operator: Any = None, **options: Any) -> Tensor:
    return l0.EPIHT(operator, **options)(y).clamp(0, 1)


def by_both(y: Tensor, operator: Any = None) -> list[Tensor]:
    """Return what the classical solver and the network make of the data."""
    return [restored(y, operator), NETWORK(y, operator).clamp(0, 1)]


def scores_of(y: Tensor, x: Tensor, operator: Any = None, score: Any = psnr) -> list[float]:
    return [score(image, x) for image in (y, *by_both(y, operator))]


def row(name: str, scores: list[list[float]]) -> list[Any]:
    """Give the mean PSNR of the inputs, and of each solver's results with its least gain."""
    before, *results = torch.tensor(scores).T
    cells = (f"{after.mean():.2f} ({as_text(float((after - before).min()))})" for after in results)
    return [name, float(before.mean()), *cells]


def shaken_captures() -> Iterator[list[Any]]:
    files = [scipy.io.loadmat(path) for path in sorted((DATA / "levin-captures").glob("*.mat"))]
    cases = [[torch.from_numpy(file[name]).float()[None] for name in "yxf"] for file in files]
    for name, is_told in (("blind", False), ("kernel given", True)):
        scores = [
            scores_of(y, x, l0.Blur(f[0].flip(0, 1)) if is_told else None, aligned_psnr)
            for y, x, f in cases
        ]
        yield row(f"Levin's captures, {name}", scores)


def captures() -> Iterator[list[Any]]:
    yield from shaken_captures()
    images = load_folder(DATA / "cc15")
    frames = load_folder(DATA / "science/fmd-confocal")
    compressed = [(x, stored(x, 20)) for x in load_folder(DATA / "classic5")]
    for name, pairs in (
        ("CC15, denoising", zip(images[::2], images[1::2], strict=True)),
        ("Classic5 at JPEG quality 20, denoising", compressed),
        ("Three confocal frames, denoising", zip(frames[::2], frames[1::2], strict=True)),
    ):
        yield row(name, [scores_of(y, x, l0.Identity()) for x, y in pairs])
    scenes = load_folder(DATA / "pixel4-defocus")
    pairs = zip(scenes[::2], scenes[1::2], strict=True)
    yield row("Defocus that varies with depth, blind", [scores_of(y, x) for y, x in pairs])
    for path in sorted((DATA / "saturated").glob("*/ground_truth.png")):
        x, y = l0.read_image(path), l0.read_image(path.with_name("blurred.png"))
        blur = l0.Blur(l0.read_kernel(path.with_name("psf.png")))
        yield row(f"Clipped lights {path.parent.name[0]}, kernel given", [scores_of(y, x, blur)])


def camera() -> Iterator[list[Any]]:
    """Score a simulated camera's files, with every third image for each kind of blur."""
    for number, kind in enumerate(("gaussian", "defocus", "shake")):
        sim, scores, gaps = Simulator(DATA, 1000 + number), [], []
        for scene in load_folder(DATA / "cbsd68")[number::3]:
            kernel = sim.kernel(kind)
            y, x = (
                inside(sim.camera()(scene, kernel, sim.generator), MARGIN),
                inside(scene, MARGIN),
            )
            found = l0.estimate_degradation(y)  # Both solvers would find the same.
            images = y, *by_both(y, l0.Blur(kernel)), *by_both(y, found)
            scores.append([aligned_psnr(u, x) for u in images])
            if (len(scores) - 1) % TUNED_EVERY == 0:
                best = max(hand_set(y, x, kernel, gamma) for gamma in (1, "srgb"))
                gaps.append(best - scores[-1][1])
        before, known, network, blind, blind_network = map(mean, zip(*scores, strict=True))
        below = f"{sum(score[3] < score[0] - 0.005 for score in scores)} of {len(scores)}"
        fraction = f"{(blind - before) / (known - before):.0%}"
        classical = known, mean(gaps), blind, fraction, below
        yield [kind.capitalize(), before, *classical, network, blind_network]


def hand_set(y: Tensor, x: Tensor, kernel: Tensor, gamma: Any) -> float:
    """Return the PSNR at the white-noise level that is best for this image."""

    def score(noise: float) -> float:
        return aligned_psnr(restored(y, l0.Blur(kernel), noise=noise, gamma=gamma), x)

    return tuned(score, 2 * float(l0.estimate_noise(y)) + 0.002, 1.5)


def lights() -> Iterator[list[Any]]:
    scene, generator = photo("astronaut") * 0.4, torch.Generator().manual_seed(0)
    for top, left in torch.randint(30, 480, (12, 2), generator=generator).tolist():
        scene[:, top : top + 3, left : left + 3] = 30
    for name, blur in (
        ("Gaussian", l0.Blur.gaussian(2.0)),
        ("levin2", l0.Blur(levin(DATA, 2))),
        ("disk", l0.Blur.disk(4)),
    ):
        y, x = (image.clamp(0, 1) for image in blurred(scene, blur, 0.005))
        yield row(f"Twelve lights at 30× white, {name}", [scores_of(y, x, blur)])


def wrong_kernels() -> Iterator[list[Any]]:
    images, sim = load_folder(DATA / "cbsd68")[::12], Simulator(DATA, 1003)
    for name, true, given in (
        ("motion(15, 30) as motion(17.25, 38)", l0.Blur.motion(15, 30), l0.Blur.motion(17.25, 38)),
        ("Gaussian 2 as 2.4", l0.Blur.gaussian(2.0), l0.Blur.gaussian(2.4)),
        ("Disk 4 as 4.8", l0.Blur.disk(4), l0.Blur.disk(4.8)),
    ):
        pairs = [blurred(x, true, 2 / 255) for x in [*images, *load_folder(DATA / "set12")[:7]]]
        pairs += [(sim.camera()(x, true.kernel, sim.generator), x) for x in images]
        yield row(name, [scores_of(y, x, given) for y, x in pairs])
    disk = l0.Blur.disk(4)
    pairs = [(sim.camera()(x, disk.kernel, sim.generator), x) for x in images]
    found = [(y, x, l0.estimate_degradation(y, disk)) for y, x in pairs]
    for error in (0, 0.12):
        scores = [scores_of(y, x, each.replace(kernel_error=error)) for y, x, each in found]
        yield row(f"Disk 4, exact, with `kernel_error={error}`", scores)


def night() -> Iterator[list[Any]]:
    """Score shaken night scenes, made from every sixth image, through cameras that process them."""
    sim, scores = Handheld(DATA, 1005), []
    for scene in load_folder(DATA / "cbsd68")[::6]:
        kernel, light = sim.kernel("shake"), sim.with_lamps(to_light(scene[:, :321, :321], "srgb"))
        taken = sim.taken(light, sim.shaken(light, kernel), kernel, MARGIN, 60)
        scores.append(scores_of(taken.data, taken.truth, score=aligned_psnr))
    yield row("Shaken at night, blind", scores)


def low_light() -> Iterator[list[Any]]:
    """Score heavy phone noise on enlarged crops, and how much the best strength would add."""
    sim, scores, gaps = Handheld(DATA, 1006), [], []
    for scene in load_folder(DATA / "cbsd68")[::3]:
        y, x = sim.in_low_light(resized(scene[:, 100:228, 100:228], 2).clamp(0, 1))
        found = l0.estimate_degradation(y, l0.Identity())
        default, *others = (
            psnr(restored(y, found, strength=s), x) for s in (1, 0.5, 0.7, 1.4, 2, 4)
        )
        scores.append((psnr(y, x), default))
        gaps.append(max(max(others) - default, 0))
    means = map(mean, zip(*scores, strict=True))
    yield ["Heavy phone noise", *means, mean(gaps), max(gaps), sum(gap > 0.5 for gap in gaps)]


def sharp() -> Iterator[list[Any]]:
    images, sim = load_folder(DATA / "cbsd68"), Simulator(DATA, 1004)
    for number, (name, made) in enumerate(
        (
            ("Sharp, noise 1/255, PNG", lambda x: stored(noisy(x, 1 / 255), None)),
            ("Sharp, JPEG quality 90", lambda x: stored(x, 90)),
            ("Sharp, simulated camera", lambda x: sim.camera()(x, None, sim.generator)),
        )
    ):
        pairs = [(made(x), x) for x in images[number::3]]
        yield row(name, [scores_of(y, x) for y, x in pairs])


GAINS = ["Case", "Input", "EPIHT", "Unrolled"]
CAMERA = ["Blur", "Input", "Known", "Tuning adds", "Blind", "Of the known gain", "Below the input"]
TABLES = {
    "captures": (captures, GAINS),
    "camera": (camera, [*CAMERA, "Unrolled, known", "Unrolled, blind"]),
    "night": (night, GAINS),
    "low-light": (low_light, [*GAINS[:3], "Best strength adds", "At most", "Over 0.5 dB"]),
    "lights": (lights, GAINS),
    "wrong": (wrong_kernels, GAINS),
    "sharp": (sharp, GAINS),
}

if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--only", nargs="+", choices=list(TABLES), default=list(TABLES))
    options.add_argument("--weights", help="a model to score in place of the shipped one")
    options.add_argument("--tune-every", type=int, default=100, help="tune on every n-th picture")
    arguments = options.parse_args()
    if arguments.data is None:
        options.error("these figures are on published test sets: give --data")
    DATA, TUNED_EVERY = arguments.data, arguments.tune_every
    NETWORK = network_from(arguments.weights)
    for key in arguments.only:
        table(f"PSNR in dB: {key}", TABLES[key][1], TABLES[key][0]())
