"""A microscope's file is deblurred with the kernel of its own optics, or says what it lacks."""

import re
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch

import l0torch as l0
from l0torch.cli.main import main
from l0torch.files.formats import read_pages
from tests.files import instruments

pytestmark = pytest.mark.filterwarnings("ignore::l0torch.RestorationWarning")

VOXEL = 0.3, 0.1, 0.1
CONFOCAL = 'AcquisitionMode="LaserScanningConfocalMicroscopy" ExcitationWavelength="488"'
# The pinhole is one Airy unit, behind an objective that magnifies 60 times.
GREEN = f'{CONFOCAL} EmissionWavelength="520" PinholeSize="31.72"'
RED = f'{CONFOCAL} EmissionWavelength="0.61" EmissionWavelengthUnit="µm" PinholeSize="37.21"'
SIZES = 'PhysicalSizeZ="0.3" PhysicalSizeY="0.1" PhysicalSizeX="0.1"'
QUICK = {"noise": 0.001}


def lens(emission, pinhole=1.0, voxel=VOXEL):
    return l0.Blur3D.confocal(1.2, emission, 1.33, voxel, excitation=0.488, pinhole=pinhole)


def beads(depth=8, side=24):
    truth = torch.zeros(depth, side, side)
    for n, place in enumerate([(6, 7), (16, 9), (11, 17)]):
        truth[(depth // 2 + n - 1) % depth, *place] = 20_000
    return truth


def imaged(truth, blur):
    return torch.poisson(blur(truth).relu() + 3).numpy().astype("u2")


def write_ome(*channels, depth=2, stored=None, aperture=1.2, index=1.33, sizes=SIZES, side=24):
    plane = imaged(beads(1, side), lens(0.52))[0]
    count = stored or depth * len(channels)
    xml = (
        '<?xml version="1.0" encoding="UTF-8"?>'
        '<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06"><Instrument ID="I">'
        f'<Objective ID="A" LensNA="0.3"/><Objective ID="B" LensNA="{aperture}" '
        'NominalMagnification="60"/></Instrument><Image ID="Image:0">'
        f'<ObjectiveSettings ID="B" RefractiveIndex="{index}"/><Pixels ID="P" Type="uint16" '
        f'DimensionOrder="XYZCT" SizeX="{side}" SizeY="{side}" SizeZ="{depth}" SizeT="1" '
        f'SizeC="{len(channels)}" {sizes}>{"".join(f"<Channel {each}/>" for each in channels)}'
        f'<TiffData IFD="0" PlaneCount="{count}"/></Pixels></Image></OME>'
    )
    options = {"description": xml.encode(), "metadata": None, "photometric": "minisblack"}
    tifffile.imwrite("a.ome.tif", np.stack([plane] * count), **options)


def restored(**options):
    result = l0.restore_file("a.ome.tif", overwrite=True, **QUICK | options)
    return result, " ".join(result.notes)


def kernels_of(result):
    return [part.operator.kernel.squeeze() for part in result.parts]


def test_a_czi_stack_needs_no_flag_in_python_or_in_the_command(capsys):
    pytest.importorskip("czifile")
    truth, voxel = beads(), (0.3, 0.1, 0.11)
    stack = np.stack([imaged(truth, lens(each, 1.5, voxel)) for each in (0.52, 0.61)])
    Path("a.czi").write_bytes(instruments.czi(instruments.czi_blocks(stack, "CZ")))
    assert main(["deblur", "a.czi"]) == 0
    assert "aperture 1.2, emission 610 nm, index 1.33" in "".join(capsys.readouterr())
    sharp = tifffile.imread("a-deblurred.ome.tif")
    for before, after in zip(stack, sharp, strict=True):
        errors = [np.linalg.norm(each - truth.numpy()) for each in (before, after)]
        assert errors[1] < 0.5 * errors[0]
    l0.restore_file("a.czi", "b.ome.tif")
    np.testing.assert_array_equal(tifffile.imread("b.ome.tif"), sharp)


def test_each_channel_of_an_ome_tiff_has_its_own_kernel():
    write_ome(GREEN, RED, 'AcquisitionMode="WideField" EmissionWavelength="450"')
    result, notes = restored()
    expected = lens(0.52), lens(0.61), l0.Blur3D.widefield(1.2, 0.45, 1.33, VOXEL)
    for kernel, blur in zip(kernels_of(result), expected, strict=True):
        torch.testing.assert_close(kernel, blur.kernel)
    assert "Channel 2: The widefield kernel, for voxels of 0.3×0.1×0.1 µm" in notes
    assert not result.figures["blur_estimated"]


def test_a_single_plane_has_the_kernel_in_focus():
    write_ome(GREEN, depth=1)
    focus = l0.Blur3D.confocal(1.2, 0.52, 1.33, VOXEL, (1, 23, 23), excitation=0.488)
    torch.testing.assert_close(kernels_of(restored()[0])[0], focus.kernel[0])


@pytest.mark.parametrize("options", [{}, {"kernel": "confocal:1.2,520,1.33,1.5,488"}])
def test_an_xz_scan_has_the_kernel_along_the_axis(options):
    pytest.importorskip("liffile")
    section = imaged(beads(40, 40), lens(0.52))[:, 11]
    content = instruments.lif(("xz", "ZX", section), hardware=instruments.lif_scan(1))
    Path("a.lif").write_bytes(content)
    whole = lens(0.52, 1.5).kernel
    middle = whole[:, whole.shape[1] // 2]
    result = l0.restore_file("a.lif", **QUICK | options)
    torch.testing.assert_close(kernels_of(result)[0], middle / middle.sum())
    assert read_pages(result.target)[0].is_section


@pytest.mark.parametrize(
    ("channel", "stated", "words"),
    [
        (GREEN, {"aperture": ""}, "no numerical aperture.*confocal:APERTURE,520,1.33 as kernel="),
        (GREEN, {"aperture": 63}, "unlikely numerical aperture of 63"),
        (GREEN, {"index": 0}, "no refractive index.*confocal:1.2,520,INDEX"),
        (GREEN, {"index": 1}, "index of 1, too low for its aperture of 1.2"),
        (CONFOCAL, {}, "no emission wavelength.*confocal:1.2,WAVELENGTH,1.33"),
        ('EmissionWavelength="0.52"', {}, "unlikely emission wavelength of 0.52 nm"),
        (GREEN, {"sizes": ""}, r"no pixel size.*Give voxel=\(Z, Y, X\)"),
        (GREEN, {"sizes": SIZES.replace("0.1", "1")}, "no pixel size"),
        (GREEN, {"sizes": SIZES.replace("0.1", "353")}, "unlikely pixel size of 353 µm"),
        ('AcquisitionMode="STED" EmissionWavelength="520"', {}, "acquisition mode, STED"),
    ],
)
def test_a_missing_or_absurd_value_is_named_and_the_blur_is_estimated(channel, stated, words):
    write_ome(channel, depth=1, **stated)
    result, notes = restored()
    assert re.search(words, notes) and result.figures["blur_estimated"]


def test_a_stack_without_optics_is_deblurred_as_a_plain_tiff_is():
    stack = imaged(beads(2), lens(0.52))
    tifffile.imwrite("a.ome.tif", stack, metadata={"axes": "ZYX"})
    tifffile.imwrite("plain.tif", stack)
    (result, notes), plain = restored(), l0.restore_file("plain.tif", **QUICK)
    assert torch.equal(result.image, plain.image)
    assert (
        "no numerical aperture, no emission wavelength, no refractive index and no pixel" in notes
    )
    assert "aperture" not in " ".join(plain.notes)


@pytest.mark.parametrize(
    ("channel", "stated", "words", "axes"),
    [
        (GREEN, {"sizes": SIZES.split(" ", 1)[1]}, "no step in depth.*voxel=", 2),
        (GREEN, {"depth": 4, "stored": 2}, "only a part of the stack", 2),
        ('EmissionWavelength="520"', {}, "widefield kernel.*no acquisition mode", 3),
        (f'{CONFOCAL} EmissionWavelength="520"', {}, "no pinhole, so 1 Airy unit", 3),
        (GREEN.replace("488", "920"), {}, "unlikely excitation of 920 nm", 3),
    ],
)
def test_a_value_that_can_be_done_without_is_named(channel, stated, words, axes):
    write_ome(channel, **stated)
    result, notes = restored()
    assert re.search(words, notes) and not result.figures["blur_estimated"]
    assert {kernel.ndim for kernel in kernels_of(result)} == {axes}


def test_a_transmitted_channel_does_not_keep_the_others_from_their_kernels():
    write_ome(f'{GREEN} IlluminationType="Transmitted"', GREEN)
    result, notes = restored(report="report.html")
    assert [part.operator.axes for part in result.parts] == [2, 2, 3]
    assert re.search("Channel 0: No kernel.*BrightField.*Channel 1: The confocal", notes)
    alone = restored(kernel="confocal:1.2,520,1.33,1,488")[0]
    assert torch.equal(result.image[2:], alone.image[2:])


@pytest.mark.parametrize("options", [{"blur": "gaussian"}, {"pick": 1}, {"kernel": "gaussian:1"}])
def test_options_that_describe_the_blur_overrule_the_optics(options):
    write_ome(GREEN, side=64)
    result, notes = restored(**options)
    assert "confocal" not in notes and "volumes" not in result.figures
    assert result.figures["blur_estimated"] == ("kernel" not in options)


def test_a_given_voxel_is_used_and_written():
    write_ome(GREEN)
    result, _ = restored(voxel=(0.5, 0.08, 0.08))
    torch.testing.assert_close(kernels_of(result)[0], lens(0.52, 1, (0.5, 0.08, 0.08)).kernel)
    pixels = tifffile.xml2dict(tifffile.tiffcomment(result.target))["OME"]["Image"]["Pixels"]
    assert (pixels["PhysicalSizeZ"], pixels["PhysicalSizeX"]) == (0.5, 0.08)


def test_the_kernels_of_all_channels_can_be_saved_and_used_again():
    write_ome(GREEN, RED)
    result, _ = restored(save_degradation="found.safetensors")
    again, _ = restored(degradation="found.safetensors")
    torch.testing.assert_close(again.image, result.image, atol=2e-5, rtol=0)
