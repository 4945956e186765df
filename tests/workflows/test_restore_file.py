import inspect
import json
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch

import l0torch as l0
from l0torch.cli.arguments import build_parser
from l0torch.workflows.options import OPTIONS_OF
from tests.helpers import colour, grey, noisy, psnr, specimen

BLUR = l0.Blur.gaussian(1.5)
KNOWN = np.random.default_rng(0).random((40, 40)) < 0.6
FUNCTIONS = l0.restore_file, l0.read_scan, l0.reconstruct_ct, l0.reconstruct_mri


@pytest.mark.parametrize(
    ("task", "flags", "keywords"),
    [
        ("deblur", "", {}),
        ("deblur", "--kernel gaussian:1.5 --no-mend", {"kernel": "gaussian:1.5", "mend": False}),
        ("deblur", "--kernel k.npy", {"kernel": Path("k.npy")}),
        ("deblur", "--kernel k.npy", {"kernel": 7 * BLUR.kernel.double().numpy()}),
        ("deblur", "--kernel gaussian:1.5 --bounds 0:1", {"kernel": BLUR, "bounds": [0, 1]}),
        ("deblur", "--kernel gaussian:1.5 --method fista", {"method": l0.FISTA(BLUR)}),
        ("denoise", "--noise 0.02 --strength 2", {"method": l0.EPIHT(noise=0.02), "strength": 2}),
        ("inpaint", "--mask mask.npy", {"mask": "mask.npy"}),
        ("inpaint", "--mask mask.npy", {"mask": torch.tensor(~KNOWN)[None], "invert_mask": True}),
        ("upscale", "--factor 3 --clip 1", {"factor": 3, "clip": 1}),
        ("upscale", "--factor 3/2", {"factor": 1.5}),
    ],
)
def test_python_gives_what_the_command_gives(run, task, flags, keywords):
    np.save("k.npy", BLUR.kernel)
    np.save("mask.npy", KNOWN)
    record = json.loads(run(f"{task} in.png -o command.png {flags} --json"))
    result = l0.restore_file("in.png", Path("new/python.png"), task, **keywords)
    assert isinstance(result, l0.Result)
    assert Path("new/python.png").read_bytes() == Path("command.png").read_bytes()
    assert torch.equal(result.image, l0.read_image("command.png"))
    assert float(result.noise) == pytest.approx(record["noise"])
    assert list(result.notes) == record["notes"]


def test_a_ready_solver_has_white_at_one_and_is_left_alone():
    solver = l0.FISTA(BLUR, lam=2e-3, noise=0.01, max_iter=10)
    expected, before = solver(l0.read_image("in.png")), dict(vars(solver))
    result = l0.restore_file("in.png", "out.png", method=solver, progress=True)
    assert (result.image - expected.clamp(0, 1)).abs().max() < 0.6 / 255
    assert vars(solver) == before and solver.operator is BLUR


def test_the_result_holds_every_page_with_white_at_one():
    clean = torch.stack([grey(32), colour(32)[:1]]) * 0.7 + 0.15
    stack = torch.stack([noisy(clean[0], 0.02), noisy(clean[1], 0.04)])
    tifffile.imwrite("in.tif", (65535 * stack[:, 0]).numpy().astype("u2"), photometric="minisblack")
    l0.write_image("clean.tif", clean)
    result = l0.restore_file("in.tif", "out.tif", "denoise", float=True, reference="clean.tif")
    np.testing.assert_allclose(65535 * result.image[:, 0], tifffile.imread("out.tif"), rtol=1e-5)
    assert result.noise.tolist() == pytest.approx([0.02, 0.04], rel=0.25)
    assert len(result.parts) == len(result.gamma) == result.history.objective.shape[1] == 2
    assert result.figures["psnr"] == pytest.approx(np.mean([*map(psnr, result.image, clean)]))


def test_a_kernel_with_depth_restores_a_stack_in_3d():
    lens = l0.Blur3D.confocal(1.2, 0.52, 1.33, (0.3, 0.1, 0.1))
    data = torch.poisson(300 * lens(specimen((6, 16, 16))).relu() + 2)
    tifffile.imwrite("in.tif", data.numpy())
    result = l0.restore_file("in.tif", "out.tif", kernel=lens)
    torch.testing.assert_close(result.image[:, 0], l0.EPIHT(lens)(data))


def test_existing_files_are_replaced_only_when_asked():
    before = Path("truth.png").read_bytes()
    with pytest.raises(FileExistsError, match=r"target.*overwrite=True"):
        l0.restore_file("in.png", "truth.png", "denoise")
    assert Path("truth.png").read_bytes() == before
    l0.restore_file("in.png", "truth.png", kernel=BLUR, save_kernel="kernels", overwrite=True)
    assert Path("truth.png").read_bytes() != before
    np.testing.assert_array_equal(np.load("kernels/truth.png.kernel.npy"), BLUR.kernel)


@pytest.mark.parametrize(
    ("name", "keywords"),
    [
        ("source", {"source": np.zeros((9, 9))}),
        ("source", {"source": "missing.png"}),
        ("source", {"source": "."}),
        ("target", {"target": 3}),
        ("target", {"target": None, "task": "mri"}),
        ("target", {"target": "out.gif"}),
        ("task", {"task": "sharpen"}),
        ("kernel", {"kernal": "disk:2"}),
        ("mend=False", {"no_mend": True}),
        ("factor", {"factor": 2}),
        ("angles", {"angles": 30}),
        ("kernel", {"task": "denoise", "kernel": BLUR}),
        ("save_kernel", {"task": "denoise", "save_kernel": "k.npy"}),
        ("save_kernel", {"save_kernel": "k.jpg"}),
        ("save_kernel", {"save_kernel": "out.png"}),
        ("report", {"report": "in.png", "overwrite": True}),
        ("reference", {"reference": "missing.png"}),
        ("overwrite", {"overwrite": "no"}),
        ("kernel", {"kernel": "gaussian:wide"}),
        ("kernel", {"kernel": "gaussian:-1"}),
        ("kernel", {"kernel": 3}),
        ("kernel", {"kernel": np.ones(5)}),
        ("kernel", {"kernel": np.zeros((5, 5))}),
        ("kernel", {"kernel": np.ones((3, 5, 5))}),
        ("kernel", {"kernel": l0.Identity()}),
        ("kernel", {"kernel": Path("missing.npy")}),
        ("voxel", {"kernel": "widefield:1.4,520,1.518"}),
        ("voxel", {"voxel": (1, 2)}),
        ("channel_kernel", {"channel_kernel": "disk:2"}),
        ("channel_kernel", {"channel_kernel": ["disk:2", "disk:3"]}),
        ("channel_kernel", {"channel_kernel": ["disk"]}),
        ("boundary", {"boundary": "periodic"}),
        ("blur", {"blur": BLUR}),
        ("blur", {"blur": "shake", "kernel": BLUR}),
        ("mask", {"task": "inpaint"}),
        ("mask", {"task": "inpaint", "mask": KNOWN[:9]}),
        ("mask", {"task": "inpaint", "mask": KNOWN * np.nan}),
        ("factor", {"task": "upscale", "factor": 0.5}),
        ("factor", {"task": "upscale", "factor": "1.5"}),
        ("factor", {"task": "upscale", "factor": 100_000}),
        ("method", {"method": "magic"}),
        ("method", {"method": l0.EPIHT}),
        ("method", {"method": l0.EPIHT(l0.Identity())}),
        ("weights", {"weights": "truth.png"}),
        ("weights", {"weights": "truth.png", "method": "fista"}),
        ("noise", {"noise": 25}),
        ("noise", {"noise": "low"}),
        ("gain", {"gain": -1}),
        ("gamma", {"gamma": 22}),
        ("clip", {"clip": 250}),
        ("bounds", {"bounds": (1, 0)}),
        ("bounds", {"bounds": "0:1"}),
        ("strength", {"strength": True}),
        ("float", {"float": True}),
        ("device", {"device": "cuda:99"}),
    ],
)
def test_a_mistake_names_its_argument_and_writes_nothing(name, keywords):
    with pytest.raises((ValueError, TypeError, OSError), match=rf"\b{name}\b") as caught:
        l0.restore_file(**{"source": "in.png", "target": "out.png"} | keywords)
    assert "--" not in str(caught.value)
    assert sorted(path.name for path in Path().iterdir()) == ["in.png", "truth.png"]


@pytest.mark.parametrize("task", OPTIONS_OF)
def test_every_flag_is_a_keyword(task):
    line = f"{task} in -o out {'--mask m' * (task == 'inpaint')}"
    flags = set(vars(build_parser().parse_args(line.split())))
    flags -= {"inputs", "output", "format", "skip_existing", "json", "quiet"}
    keywords = {name for each in FUNCTIONS for name in inspect.signature(each).parameters}
    assert flags - keywords == {"max_pixels", "max_kernel"}


@pytest.mark.parametrize("as_floats", [False, True])
def test_pages_of_different_types_each_keep_their_own_white(as_floats):
    picture = grey(24).squeeze().numpy()
    with tifffile.TiffWriter("mixed.tif") as tiff:
        for white, dtype in ((255, np.uint8), (65535, np.uint16), (1, np.float32)):
            tiff.write((white * picture).astype(dtype), metadata=None)
    result = l0.restore_file(
        "mixed.tif", "out.tif", "denoise", noise=0.01, float=as_floats, reference="mixed.tif"
    )
    assert torch.allclose(result.image, l0.read_image("mixed.tif"), atol=0.05)
    assert result.figures["psnr"] > 40
