"""No file of a folder is passed over without being named, and a run resumes or says why not."""

import json
import sys
import warnings
from pathlib import Path

import pytest

import l0torch as l0
from l0torch.cli.main import main
from l0torch.training import PatchDataModule
from l0torch.workflows.workers import in_parallel
from tests.files.samples import FIXTURES, by_pillow, dng, ramps

OTHERS = "notes.txt", "deep/b.jxl", "slice.dcm", ".hidden.png", "phone.HEIC", "linked"


def folder(**files):
    Path("roll/deep").mkdir(parents=True)
    for name, content in files.items():
        Path("roll", name.replace("_", ".")).write_bytes(content)


def names(place):
    return sorted(path.name for path in Path(place).rglob("*") if path.is_file())


@pytest.fixture
def mixed(monkeypatch):
    for module in ("pi_heif", "pydicom"):
        monkeypatch.setitem(sys.modules, module, None)
    folder(a_png=by_pillow("PNG"))
    for name in OTHERS[:-1]:
        Path("roll", name).write_text("other")
    Path("roll/linked").symlink_to("deep")


def test_a_camera_roll_is_restored_into_formats_that_lose_nothing(run):
    pytest.importorskip("pi_heif"), pytest.importorskip("rawpy")
    heic = (FIXTURES / "ramps-turned.heic").read_bytes()
    kinds = {f"a_{kind.lower()}": by_pillow(kind) for kind in ("PNG", "GIF")}
    folder(**kinds, b_avif=by_pillow("AVIF"), c_HEIC=heic, d_dng=dng(ramps()))
    run("denoise roll -o out --noise 0.02 --jobs 1")
    assert names("out") == ["a.gif.png", "a.png", "b.png", "c.png", "d.tif"]


def test_the_command_names_each_file_that_it_passes_over(mixed, capsys):
    for _ in range(2):
        assert main(["denoise", "roll", "-o", "roll/out", "--noise", "0.02", "--overwrite"]) == 0
        said = capsys.readouterr().err
        assert [name for name in OTHERS if f"roll/{name}" not in said] == []
        assert "needs the extra 'camera'" in said and "DICOM needs the extra" in said
        assert "roll/out" not in said


def test_training_names_each_file_that_it_passes_over(mixed):
    with pytest.warns(l0.RestorationWarning) as caught:
        patches = PatchDataModule("roll", 16).training_set
    said = " ".join(str(each.message) for each in caught)
    assert [name for name in OTHERS if f"roll/{name}" not in said] == []
    assert all(patches[number].clean.numel() for number in range(4))


def test_a_run_in_place_says_why_it_cannot_resume(run):
    folder(a_png=by_pillow("PNG"), b_png=by_pillow("PNG"))
    assert "cannot tell whether" in run("denoise roll -o roll --skip-existing", 1)
    assert "--skip-existing" not in run("denoise roll -o roll", 1)


def test_a_run_into_its_own_folder_resumes_in_another_format(run):
    folder(a_jpg=by_pillow("JPEG"), a_tif=b"done", b_jpg=by_pillow("JPEG"))
    printed = run("denoise roll -o roll --format tif --noise 0.02 --skip-existing --json")
    assert [json.loads(line)["status"] for line in printed.splitlines()] == ["skipped", "restored"]
    assert (names("roll"), Path("roll/a.tif").read_bytes()) == (
        ["a.jpg", "a.tif", "b.jpg", "b.tif"],
        b"done",
    )


@pytest.mark.skipif(sys.platform != "linux", reason="Workers are forked only there.")
def test_a_warning_from_a_worker_keeps_its_category():
    def warn(_):
        warnings.warn("Doubtful.", l0.RestorationWarning, stacklevel=1)

    with pytest.warns(l0.RestorationWarning, match="Doubtful"):
        [call() for call in in_parallel(warn, [0, 1], 2)]
