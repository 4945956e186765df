import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
from PIL import Image

import l0torch as l0
from l0torch.workflows.names import METHODS
from tests.helpers import colour, grey, noisy, psnr

BLUR = l0.Blur.gaussian(1.5)


def folder_of(*names):
    for name in names:
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        l0.write_image(name, noisy(grey(24), 0.05), depth=8)


@pytest.mark.parametrize("method", METHODS)
def test_every_method_deblurs_and_accounts_for_it(run, method):
    record = json.loads(
        run(
            f"deblur in.png -o out.png --kernel gaussian:1.5 --method {method} "
            "--reference truth.png --json"
        )
    )
    assert record["psnr"] == pytest.approx(psnr(l0.read_image("out.png"), grey()), abs=1e-3)
    assert record["psnr"] > psnr(l0.read_image("in.png"), grey()) + 2
    assert (record["blur"], record["noise"]) == ("gaussian:1.5", pytest.approx(0.01, rel=0.15))
    assert 0.8 < record["ssim"] < 1


def test_it_says_what_it_estimated_and_draws_a_report(run):
    Path("in.png").rename(r"$\bad{$.png")
    said = run(r"deblur '$\bad{$.png' -o out.png --report report.png")
    assert "noise 0.0" in said
    assert "blur gaussian:1." in said
    assert l0.read_image("report.png").std() > 0.1


def test_the_command_gives_what_python_gives(run):
    np.savetxt("k.csv", 40 * BLUR.kernel, delimiter=",")
    run("deblur in.png -o out.png --kernel k.csv --noise 3/255 --strength 2")
    expected = l0.EPIHT(BLUR, strength=2, noise=3 / 255)(l0.read_image("in.png"))
    assert psnr(l0.read_image("out.png"), expected.clamp(0, 1)) > 55


def test_inpaint_upscale_and_ct(run):
    known = torch.rand(64, 64) < 0.6
    l0.write_image("holes.png", ~known)
    l0.write_image("torn.png", grey() * known)
    Image.open("truth.png").resize((32, 32), Image.Resampling.BICUBIC).save(
        "small.png", dpi=(100, 100)
    )
    np.save("sinogram.npy", l0.Radon(64, range(0, 180, 4))(grey()[0]))
    for line in (
        "inpaint torn.png --mask holes.png --invert-mask",
        "ct sinogram.npy",
        "upscale small.png --factor 2",
    ):
        run(f"{line} -o out.png --overwrite --report report.png")
        assert psnr(l0.read_image("out.png"), grey()) > 29, line
    assert Image.open("out.png").info["dpi"] == pytest.approx((200, 200), abs=0.1)


def test_depth_alpha_and_pages_survive(run):
    clean = (torch.stack([grey(32), colour(32)[:1]]) * 50_000 + 8000)[:, 0]
    stack = noisy(clean, 2000).numpy().astype(np.uint16)
    tifffile.imwrite("stack.tif", stack, photometric="minisblack")
    run("denoise stack.tif -o out.tif")
    result = tifffile.imread("out.tif")
    assert result.dtype == np.uint16
    assert all(
        psnr(a.astype(float), c) > psnr(b.astype(float), c) + 2
        for a, b, c in zip(result, stack, clean, strict=True)
    )
    l0.write_image("rgba.png", torch.cat([noisy(colour(32), 0.05), torch.rand(1, 32, 32)]), depth=8)
    run("denoise rgba.png -o out.png")
    assert torch.equal(*(l0.read_image(name, alpha=True)[3] for name in ("rgba.png", "out.png")))


def test_a_bad_file_is_named_the_rest_are_done_and_a_run_resumes(run):
    folder_of("scans/a.png", "scans/deep/c.tif")
    Path("scans/b.png").write_bytes(Path("in.png").read_bytes()[:200])
    assert "b.png is truncated" in run("denoise scans -o scans/out", 1)
    assert sorted(p.name for p in Path("scans/out").rglob("*.*")) == ["a.png", "c.tif"]
    Path("scans/out/a.png").write_text("mine")
    folder_of("scans/b.png")
    records = map(json.loads, run("denoise scans -o scans/out --skip-existing --json").splitlines())
    assert [record["status"] for record in records] == ["skipped", "restored", "skipped"]
    assert "--overwrite" in run("denoise scans -o scans/out", 1)
    assert Path("scans/out/a.png").read_text() == "mine"
    run("denoise scans -o scans/out --overwrite")
    assert l0.read_image("scans/out/a.png").shape == (1, 24, 24)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("denoise one/a.png two/a.png -o out", "both be written"),
        ("denoise one -o out --format png", "both be written"),
        ("denoise in.png -o out.png --report out.png", "both be written"),
        ("denoise in.png -o out.png --report in.png --overwrite", "one of the inputs"),
        ("denoise in.png -o truth.png --reference truth.png --overwrite", "one of the inputs"),
        ("denoise in.png -o in.png", "--overwrite"),
        ("denoise one -o out.png", "need a folder"),
        ("denoise missing.png -o out.png", "no file missing.png"),
        ("denoise in.png -o out.gif", "suffix"),
        ("denoise in.png -o out.png --noise 25", "25/255"),
        ("denoise in.png -o out.png --device cuda:99", "--device cpu"),
        ("denoise in.png -o out.png --max-pixels 100", "over the limit"),
        ("denoise in.png -o out.png --reference one/a.png", "reference has shape"),
        ("denoise in.png -o out.png --weights in.png", "safetensors"),
        ("deblur in.png -o out.png --kernel gaussian:wide", "neither a file"),
        ("deblur in.png -o out.png --kernel gaussian:-1", "positive"),
        ("deblur in.png -o out.png --kernel disk:40", "larger than"),
        ("deblur in.png -o out.png --kernel disk:1e9", "over the limit"),
        ("inpaint in.png -o out.png --mask one/a.png", "mask has shape"),
        ("upscale in.png -o out.png --factor 100000", "over the limit"),
        ("ct in.png -o out.png --angles 0,90", "2 angles"),
        ("train nowhere", "no folder"),
        ("train one --operator blur", "--operator must be like"),
        ("train one --operator ct:32,", "--operator must be like"),
    ],
)
def test_a_mistake_is_one_clear_line_and_changes_nothing(run, line, cause):
    folder_of("one/a.png", "one/a.tif", "two/a.png")
    before = {path: path.read_bytes() for path in Path().rglob("*.*")}
    (message,) = run(line, 1).splitlines()
    assert cause in message
    assert {path: path.read_bytes() for path in Path().rglob("*.*")} == before


def test_a_wrong_flag_is_one_line(run):
    (message,) = run("deblur in.png -o out.png --method magic", 2).splitlines()
    assert "epiht" in message


def test_help_and_version_need_no_pytorch(run):
    assert l0.__version__ in run("--version")
    code = "import sys, atexit; atexit.register(lambda: print('torch' in sys.modules))"
    code += "; import l0torch.__main__"
    printed = subprocess.check_output([sys.executable, "-c", code, "deblur", "--help"], text=True)
    assert "examples:" in printed
    assert printed.split()[-1] == "False"


def test_the_demo_gains_blind_and_draws_both_pictures(run):
    before, after = (float(line.split()[2]) for line in run("demo").splitlines()[:2])
    assert after > before + 4
    assert l0.read_image("l0torch-demo.png").shape == (3, 494, 996)


def test_a_kill_while_writing_leaves_no_output():
    code = (
        "import os, signal; os.fsync = lambda _: os.kill(os.getpid(), signal.SIGKILL);"
        "import l0torch.__main__"
    )
    assert (
        subprocess.run(
            [sys.executable, "-c", code, "denoise", "in.png", "-o", "out.png"]
        ).returncode
        == -9
    )
    assert sorted(path.name for path in Path().glob("*.png")) == ["in.png", "truth.png"]


def test_two_processes_do_each_file_once_despite_a_bad_one():
    folder_of(*(f"scans/{n}.png" for n in range(1, 6)))
    Path("scans/0.png").write_text("damaged")
    launcher = "-m torch.distributed.run --nproc-per-node 2 --rdzv-backend c10d"
    launcher += " --rdzv-endpoint 127.0.0.1:0 --local-addr 127.0.0.1"
    command = [sys.executable, *f"{launcher} -m l0torch denoise scans -o out --json".split()]
    done = subprocess.run(command, capture_output=True, text=True, timeout=600)
    records = sorted((r["input"], r["status"]) for r in map(json.loads, done.stdout.splitlines()))
    assert records == [(f"scans/{n}.png", "restored" if n else "failed") for n in range(6)]
    assert done.returncode != 0
