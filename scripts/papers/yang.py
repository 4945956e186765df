"""Yang, Shen and Liu: PAIHT beside BCD and two convex models, and its O(1/√k) bound.

The part of the paper that is open to read has no tables, so there are no published figures.
"""

import torch
from matplotlib.figure import Figure

import l0torch as l0
from scripts.common import blurred, grey_test_images, mean, parser, psnr, save_figure, table

if __name__ == "__main__":
    arguments = parser(__doc__).parse_args()
    images = grey_test_images(arguments.data)
    blurs = {
        "Gaussian 9×9, 1.5": l0.Blur.gaussian(1.5, 9, "periodic"),
        "Motion 15, 30°": l0.Blur.motion(15, 30, "periodic"),
    }
    kinds = l0.PAIHT, l0.BCD, l0.PPALM, l0.MDAL, l0.SplitBregman, l0.APG
    rows = []
    for name, blur in blurs.items():
        cases = [blurred(image, blur, 3 / 255, seed) for seed, image in enumerate(images)]
        rows.append([name, *(mean(psnr(kind(blur)(y), x) for y, x in cases) for kind in kinds)])
    table("Defaults at noise 3/255, dB", ["Blur", *(kind.__name__ for kind in kinds)], rows)

    d, y = 0.02, cases[0][0].double()
    options = {"max_iter": 300, "tol": 0, "warm_start": False}
    paiht, bcd = l0.PAIHT(blur, d=d, **options).solve(y), l0.BCD(blur, **options).solve(y)
    values, steps = paiht.history.objective[:, 0], paiht.history.distance[1:, 0]
    counts = torch.arange(1, len(values))
    least, bound = steps.cummin(0).values, (2 * (values[0] - values[-1]) / (d * counts)).sqrt()
    checks = [[f"{values.diff().max():.1e}", (least / bound).max().item()]]
    table("PAIHT over 300 iterations", ["Largest change of Ψ", "Largest step ÷ bound"], checks)

    figure = Figure(figsize=(15, 4), layout="constrained")
    energy, lengths, before, after = figure.subplots(1, 4)
    for label, result in (("PAIHT", paiht), ("BCD", bcd)):
        l0.plot_convergence(result, energy, label).legend()
    lengths.loglog(counts, least, counts, bound)
    lengths.legend(["least step so far", "√(2(Ψ₁ − Ψ*)/dk)"])
    for axes, image in ((before, y), (after, paiht.image)):
        axes.imshow(image[0], cmap="gray", vmin=0, vmax=1)
    save_figure(figure, arguments.out, "yang.png")
