from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import torch

import l0torch as l0
from l0torch import UnrolledEPIHT
from l0torch.defaults.tables import DEFAULTS
from l0torch.sensor.camera import stored
from l0torch.sensor.noise import FREQUENCIES
from tests.helpers import colour, grey, noisy, psnr
from tests.unrolled.test_network import EVERYTHING, PLAIN, shaken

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
    for kind in DEFAULTS:  # As if a later release had other defaults.
        monkeypatch.setitem(DEFAULTS, kind, DEFAULTS["Other"])
    opened = UnrolledEPIHT.load(tmp_path / "model")
    assert torch.equal(opened(y), network(y))
    assert [name for name, _ in opened.named_parameters()] == [
        name for name, _ in network.named_parameters()
    ]


@pytest.mark.parametrize("version", [1, 2, 3, 4, 5])
def test_a_file_of_every_version_gives_what_it_gave(version):
    example = safetensors.torch.load_file(FIXTURES / f"model-v{version}-example.safetensors")
    network = UnrolledEPIHT.load(FIXTURES / f"model-v{version}.safetensors")
    assert psnr(network(example["data"]), example["result"]) > 60


LENS = l0.Degradation(l0.Blur.disk(2), l0.Noise(0.01, 0.002), gamma=2.2, clip=0.7, bounds=(0, 0.7))


def version_of(path):
    with safetensors.safe_open(path, "pt") as file:
        return file.metadata()["format_version"]


@pytest.mark.parametrize(
    ("operator", "options", "version"),
    [
        (LENS, {}, "5"),
        (LENS, {"gamma": 1.5, "gradient": "unrolled"}, "5"),
        (LENS.replace(noise=torch.nn.Parameter(torch.tensor(0.02))), {}, "5"),
        (LENS.operator, {"gradient": 1}, "5"),
        (LENS.operator, {"noise": np.linspace(0.01, 0.1, 256).reshape(16, 16, 1)}, "5"),
        (LENS.operator, {"noise": 0.02}, "4"),
    ],
)
def test_a_degradation_and_a_gradient_are_stored_in_the_oldest_version_that_holds_them(
    operator, options, version, tmp_path
):
    network, y = shaken(UnrolledEPIHT(operator, 2, **options)), noisy(grey(16))
    network.save(tmp_path / "model")
    opened = UnrolledEPIHT.load(tmp_path / "model")
    assert version_of(tmp_path / "model") == version
    assert opened.gradient == options.get("gradient", "auto")
    assert dict(opened.named_parameters()).keys() == dict(network.named_parameters()).keys()
    assert torch.equal(opened(y), network(y))


def test_the_fixture_of_version_5_holds_what_that_version_added():
    network = UnrolledEPIHT.load(FIXTURES / "model-v5.safetensors")
    assert version_of(FIXTURES / "model-v5.safetensors") == "5"
    assert (network.gradient, network.degradation.gamma) == (1, "srgb")


def test_what_is_given_to_load_beats_what_was_stored(tmp_path):
    y, wide = noisy(l0.Blur.gaussian(1.0)(grey(24))), l0.Blur.gaussian(2.0, 21)
    UnrolledEPIHT(wide, 2, noise=0.1, gamma=1.5).save(tmp_path / "model")
    assert torch.equal(UnrolledEPIHT.load(tmp_path / "model", LENS)(y), UnrolledEPIHT(LENS, 2)(y))
    found = l0.estimate_degradation(y)
    UnrolledEPIHT(found, 2).save(tmp_path / "model")
    wanted = UnrolledEPIHT(found.replace(operator=wide), 2)(y)
    assert torch.equal(UnrolledEPIHT.load(tmp_path / "model", wide)(y), wanted)


def test_a_models_damaged_degradation_is_blamed_on_the_file(tmp_path):
    with safetensors.safe_open(FIXTURES / "model-v5.safetensors", "pt") as file:
        metadata = file.metadata()
    tensors = safetensors.torch.load_file(FIXTURES / "model-v5.safetensors")
    metadata["content"] = metadata["content"].replace('"srgb"', '"purple"')
    safetensors.torch.save_file(tensors, tmp_path / "model", metadata)
    with pytest.raises(ValueError, match="model is a damaged model"):
        UnrolledEPIHT.load(tmp_path / "model")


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


def test_told_its_operator_and_noise_a_network_guesses_nothing_about_the_camera():
    y = stored(2 * grey(64), 50).expand(3, -1, -1)
    ideal = {"gamma": 1, "clip": None, "bounds": None, "mend": False}
    told, plain = (
        UnrolledEPIHT.load(FIXTURES / "model-v1.safetensors", l0.Blur.disk(2), **options)
        for options in ({}, ideal)
    )
    assert torch.equal(told(y, noise=0.02), plain(y, noise=0.02))
    assert told.solve(y).clip == pytest.approx(1)


def test_what_was_said_of_the_sensor_is_stored(tmp_path):
    noise = l0.Noise(0.01, 0.002, [4, 4, 3, 2, 1, 1, 1])
    solver = l0.EPIHT(l0.Blur.disk(2), noise=noise, gamma=2.2, clip=0.7, bounds=(0.1, None))
    network = solver.unroll(2)
    network.save(tmp_path / "model")
    opened = UnrolledEPIHT.load(tmp_path / "model")
    result = opened.solve(grey(24))
    assert (result.noise_model, result.gamma, result.clip) == (noise, 2.2, 0.7)
    assert torch.equal(result.image, network(grey(24)))


def test_refitted_defaults_do_not_reach_a_stored_model_that_hands_over(tmp_path, monkeypatch):
    scanner, network = l0.Radon(16, 6), l0.UnrolledEPIHT(stages=1, noise=0.01)
    network.trained_for = ("Blur",)
    network.save(tmp_path / "model")
    y = scanner(l0.shepp_logan(16))
    before = l0.UnrolledEPIHT.load(tmp_path / "model")(y, scanner)
    monkeypatch.setitem(DEFAULTS, "Radon", DEFAULTS["Other"])
    assert torch.equal(l0.UnrolledEPIHT.load(tmp_path / "model")(y, scanner), before)


COLOURED = l0.Noise(0.02, spectrum=[[2.0 / (1 + place) for place in range(len(FREQUENCIES))]])


@pytest.mark.parametrize("operator", [l0.Blur.disk(2), l0.Identity()], ids=repr)
@pytest.mark.parametrize("has_camera_tables", [True, False])
def test_a_refit_for_cameras_does_not_reach_a_stored_model(
    has_camera_tables, operator, tmp_path, monkeypatch
):
    network = l0.UnrolledEPIHT(operator, stages=1, noise=COLOURED)
    kind = f"{operator.recipe_name}, camera"
    network.trained_for = ("Mask",)
    if not has_camera_tables:
        del network.default_tables[kind]
    network.save(tmp_path / "model")
    before = l0.UnrolledEPIHT.load(tmp_path / "model")(grey(32))
    monkeypatch.setitem(DEFAULTS, kind, DEFAULTS["Other"])
    assert torch.equal(l0.UnrolledEPIHT.load(tmp_path / "model")(grey(32)), before)


def test_the_shipped_network_keeps_the_camera_tables_that_it_was_trained_on(monkeypatch):
    before = UnrolledEPIHT.pretrained(l0.Blur.disk(2), noise=COLOURED)(grey(32))
    monkeypatch.setitem(DEFAULTS, "Blur, camera", DEFAULTS["Other"])
    assert torch.equal(UnrolledEPIHT.pretrained(l0.Blur.disk(2), noise=COLOURED)(grey(32)), before)


def test_parts_added_to_a_stored_network_change_nothing_until_trained():
    example = safetensors.torch.load_file(FIXTURES / "model-v1-example.safetensors")
    old = UnrolledEPIHT.load(FIXTURES / "model-v1.safetensors")
    grown = UnrolledEPIHT.load(
        FIXTURES / "model-v1.safetensors",
        learn=(*old.architecture.learn, "signs", "context", "sensor", "colour"),
    )
    assert psnr(grown(example["data"]), example["result"]) > 60
    assert psnr(shaken(grown, 0.2)(example["data"]), example["result"]) < 50
    grown.load_state_dict(old.state_dict())
    assert psnr(grown(example["data"]), example["result"]) > 60


@pytest.mark.parametrize("photo", [grey, colour])
@pytest.mark.parametrize("width", [5, 9])
def test_a_wider_network_gives_what_the_narrow_one_gave(photo, width, tmp_path):
    options = {"stages": 2, "learn": EVERYTHING, "stride": 2, "frame": l0.DCTFrame(4)}
    narrow, y = shaken(UnrolledEPIHT(l0.Identity(), width=4, **options), 0.2), noisy(photo(32), 0.1)
    narrow.save(tmp_path / "model")
    opened = UnrolledEPIHT.load(tmp_path / "model", width=width)
    filled = shaken(UnrolledEPIHT(l0.Identity(), width=width, **options), 0.2)
    filled.load_state_dict(narrow.state_dict())
    for wide in (opened, filled):
        assert wide.neighbourhood.read.shape[1] == width
        assert psnr(wide(y), narrow(y)) > 70


def test_new_channels_can_learn():
    wide = UnrolledEPIHT.load(FIXTURES / "model-v3.safetensors", width=12)
    wide(noisy(colour(32), 0.1)).square().sum().backward()
    assert wide.neighbourhood.write.grad[..., 4:].abs().sum() > 0


def test_a_stored_network_is_never_cut_down():
    whole = UnrolledEPIHT.load(FIXTURES / "model-v3.safetensors")
    asked = UnrolledEPIHT.load(FIXTURES / "model-v3.safetensors", width=2, learn=PLAIN)
    assert torch.equal(asked(y := noisy(colour(32), 0.1)), whole(y))


def test_a_state_dict_that_lacks_part_of_an_extra_is_refused():
    network = UnrolledEPIHT(stages=1, learn=EVERYTHING, width=2)
    state = network.state_dict()
    del state["neighbourhood.context.up"]
    with pytest.raises(RuntimeError, match=r"context\.up"):
        network.load_state_dict(state)
