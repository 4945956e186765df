"""Files and pages in forked workers give what one process gives, and fail as gently."""

import errno
import json
import multiprocessing
import os
import signal
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pytest
import tifffile

import l0torch as l0
from l0torch.workflows import pictures
from tests.helpers import grey, noisy

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="workers are forked only on Linux")


@pytest.fixture(autouse=True)
def folder(workplace):
    Path("in").mkdir()
    for number, name in enumerate("abcde"):
        l0.write_image(f"in/{name}.png", noisy(grey(20 + number), 0.05).clamp(0, 1), depth=8)
    yield
    assert multiprocessing.active_children() == []


def before_reading(monkeypatch, act):
    read = pictures.read_pages
    monkeypatch.setattr(pictures, "read_pages", lambda path: act(path.stem) or read(path))


def names(folder):
    return "".join(sorted(path.stem for path in Path(folder).iterdir()))


def test_a_folder_is_shared_out_by_default_and_reported_in_order(run, monkeypatch, two_threads):
    before_reading(
        monkeypatch, lambda name: warnings.warn(f"{name} in {os.getpid()}", stacklevel=1)
    )
    said = []
    monkeypatch.setattr("l0torch.cli.restore.complain", lambda text, _: said.append(text.split()))
    with warnings.catch_warnings():
        warnings.simplefilter("always")
        records = map(json.loads, run("denoise in -o out --json").splitlines())
    assert [record["input"] for record in records] == [f"in/{name}.png" for name in "abcde"]
    assert [words[:2] for words in said] == [[f"in/{name}.png:", name] for name in "abcde"]
    assert len({words[-1] for words in said} - {str(os.getpid())}) == 2


def test_pages_keep_their_order_and_their_pixels(run):
    stack = np.stack([noisy(grey(24) * level, 0.05)[0].numpy() for level in (0.2, 1, 0.6)])
    tifffile.imwrite("stack.tif", stack, photometric="minisblack")
    for jobs in (1, 2):
        run(f"deblur stack.tif -o {jobs}.tif --kernel gaussian:1 --jobs {jobs}")
    np.testing.assert_allclose(tifffile.imread("2.tif"), tifffile.imread("1.tif"), atol=1e-3)


class Stubborn(Exception):
    def __init__(self, first, second):
        super().__init__(f"{first} and {second}")


def test_a_worker_that_dies_or_raises_costs_only_its_own_file(run, monkeypatch):
    def act(name):
        if name == "b":
            os.kill(os.getpid(), signal.SIGKILL)
        if name == "d":
            raise Stubborn("odd", "rare")

    before_reading(monkeypatch, act)
    died, raised = run("denoise in -o out --jobs 2", 1).splitlines()
    assert "b.png" in died and "died" in died and "d.png" in raised and "odd and rare" in raised
    assert names("out") == "ace"


@pytest.mark.parametrize("is_full", [False, True], ids=["ctrl-c", "full disk"])
def test_stopping_prints_one_line_and_leaves_no_scrap(run, monkeypatch, is_full):
    def sync(_):
        if current == ["a"] and is_full:
            raise OSError(errno.ENOSPC, "No space left on device")
        if current == ["a"]:
            os.kill(os.getppid(), signal.SIGINT)
        time.sleep(60)

    signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job ignores it.
    current = []
    before_reading(monkeypatch, current.append)
    monkeypatch.setattr(os, "fsync", sync)
    monkeypatch.delattr(os, "O_TMPFILE")
    (message,) = run("denoise in -o out --jobs 2", 1 if is_full else 130).splitlines()
    assert "finished files are whole" in message and names("out") == ""


def test_a_small_job_does_not_load_the_compiler():
    code = "import sys; from l0torch.cli.main import main; main(sys.argv[1:])"
    code += "; print('numba' in sys.modules)"
    command = sys.executable, "-c", code, "denoise", "in.png", "-o", "out.png", "-q"
    assert subprocess.check_output(command, text=True).split() == ["False"]
