from pathlib import Path

import pytest
import safetensors.torch
import torch

import l0torch as l0
from l0torch import UnrolledEPIHT
from l0torch.estimate.recipes import RECIPES
from tests.helpers import grey, noisy, psnr
from tests.unrolled.test_network import EVERYTHING, shaken

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.mark.parametrize(
    "operator",
    [
        None,
        l0.Blur.disk(2, "periodic"),
        l0.Downsample(2, centred=True),
        l0.Mask(torch.eye(16) == 0),
        l0.Radon(16, 6),
    ],
    ids=repr,
)
def test_a_saved_network_opens_whole(operator, tmp_path, monkeypatch):
    options = {
        "learn": EVERYTHING,
        "frame": l0.Framelet("haar", 2),
        "width": 4,
        "strength": 1.5,
        "noise": 0.02,
    }
    network = shaken(
        UnrolledEPIHT(operator, 2, lam=torch.nn.Parameter(torch.tensor(0.1)), **options)
    )
    y = noisy(grey(16) if operator is None else operator(grey(16)))
    network.save(tmp_path / "model")
    for kind in RECIPES:  # As if a later release had other defaults.
        monkeypatch.setitem(RECIPES, kind, RECIPES["Other"])
    opened = UnrolledEPIHT.load(tmp_path / "model")
    assert torch.equal(opened(y), network(y))
    assert [name for name, _ in opened.named_parameters()] == [
        name for name, _ in network.named_parameters()
    ]


def test_a_file_of_version_1_gives_what_it_gave():
    stored = safetensors.torch.load_file(FIXTURES / "model-v1-example.safetensors")
    network = UnrolledEPIHT.load(FIXTURES / "model-v1.safetensors")
    assert psnr(network(stored["data"]), stored["result"]) > 60


def test_a_users_operator_is_asked_for(tmp_path):
    class Mine(l0.Identity):
        pass

    with pytest.warns(UserWarning, match="cannot be stored"):
        UnrolledEPIHT(Mine(), 1).save(tmp_path / "model")
    with pytest.raises(ValueError, match="pass one"):
        UnrolledEPIHT.load(tmp_path / "model")
    assert isinstance(UnrolledEPIHT.load(tmp_path / "model", Mine()).operator, Mine)


def test_other_files_are_refused_by_name(tmp_path):
    path = tmp_path / "model"
    torch.save(UnrolledEPIHT(), path)
    with pytest.raises(ValueError, match="not a whole safetensors file"):
        UnrolledEPIHT.load(path)
    for metadata, cause in (
        ({}, "not an l0torch model"),
        ({"format": "l0torch model", "format_version": "9"}, "upgrade"),
    ):
        safetensors.torch.save_file({"x": torch.ones(1)}, path, metadata or None)
        with pytest.raises(ValueError, match=cause):
            UnrolledEPIHT.load(path)
