"""What ``torch.onnx.export`` writes gives eager's picture under onnxruntime."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import l0torch as l0
from l0torch.export import operations
from l0torch.export.fourier import MatrixFourier
from l0torch.models import completion
from l0torch.operators.hermitian import solver_by_products
from tests.helpers import blurred, colour, grey, psnr

onnxruntime = pytest.importorskip("onnxruntime")
pytest.importorskip("onnxscript")

STREAK = l0.Blur.motion(4, 30)


def exported(network, y, path, **options):
    torch.onnx.export(network.eval(), (y,), path, verbose=False, **options)
    session = onnxruntime.InferenceSession(path, providers=["CPUExecutionProvider"])
    return lambda data: session.run(None, {session.get_inputs()[0].name: data.numpy()})[0]


def test_a_periodic_network_takes_other_pictures_and_batches(tmp_path):
    blur = l0.Blur(STREAK.kernel, "periodic")
    network = l0.UnrolledEPIHT(blur, 1, noise=0.02, warm_start=False)
    y = blurred(colour(17)[:, None, :14], blur)
    sizes = ({0: torch.export.Dim("batch", max=64)},)
    with torch.no_grad():
        run = exported(network, y[:2].flip(-1), tmp_path / "network.onnx", dynamic_shapes=sizes)
    assert psnr(run(y), network(y)) > 60


def test_a_colour_network_with_open_borders_and_a_warm_start(tmp_path):
    """It has the pretrained network's parts, with fewer steps, since each takes seconds."""
    parts = l0.UnrolledEPIHT.pretrained().architecture.learn
    network = l0.UnrolledEPIHT(STREAK, 1, learn=parts, width=2, stride=2, noise=0.02)
    with torch.no_grad():
        for parameter in network.parameters():
            parameter += 0.02 * torch.randn_like(parameter)
    tables = network.default_tables["Blur"]
    phases = (replace(tables.warm_start[0], steps=1),)
    network.default_tables["Blur"] = replace(tables, warm_start=phases)
    y = blurred(colour(16), STREAK)[None]
    run = exported(network, 0.5 * y.flip(-1), tmp_path / "network.onnx")
    assert tables.completes and psnr(run(y), network(y)) > 60


@pytest.mark.parametrize("boundary", ["open", "periodic"])
@pytest.mark.parametrize("picture", [grey, colour])
def test_the_replacements_keep_the_pretrained_networks_picture(picture, boundary, monkeypatch):
    blur = l0.Blur(STREAK.kernel, boundary)
    network = l0.UnrolledEPIHT.pretrained(blur, noise=0.02, backend="torch").double()
    y = blurred(picture(21), blur).double()
    expected = network(y)
    monkeypatch.setattr(completion, "solver_for", solver_by_products)
    with operations._OnnxOperations():
        assert psnr(network(y), expected) > 120


def test_an_unknown_noise_is_refused(tmp_path):
    network = l0.UnrolledEPIHT(STREAK, 1, warm_start=False).eval()
    with pytest.raises(torch.onnx.OnnxExporterError, match="Give the solver its noise="):
        torch.onnx.export(network, (grey(16)[None],), tmp_path / "network.onnx", verbose=False)


@pytest.mark.parametrize("norm", [None, "ortho", "forward"])
@pytest.mark.parametrize("sides", [None, (4, 9), (7, 4)])
@pytest.mark.parametrize("name", ["fftn", "ifftn", "rfftn", "irfftn"])
def test_matrices_give_numpys_transforms(name, sides, norm):
    x = torch.randn(5, 2, 6, dtype=torch.float64 if name == "rfftn" else torch.complex128)
    found = getattr(MatrixFourier(), name)(x, sides, (0, -1), norm)
    expected = getattr(np.fft, name)(x.numpy(), sides, (0, -1), norm)
    np.testing.assert_allclose(found, expected, atol=1e-12)
