"""What a file says of its pixels is honoured: mosaics, missing data and associated alpha."""

import numpy as np
import pytest
import tifffile
import torch
from astropy.io import fits
from PIL import Image
from scipy import ndimage

import l0torch as l0
from l0torch.training import PatchDataModule
from tests.helpers import colour, grey, psnr


def noise(shape, std):
    return np.random.default_rng(0).normal(0, std, shape)


def mosaic_of(scene, pattern="RGGB"):
    mosaic = np.empty(scene.shape[:2], "f4")
    for number, letter in enumerate(pattern):
        own = np.s_[number // 2 :: 2, number % 2 :: 2]
        mosaic[own] = scene[own][..., "RGB".index(letter)]
    return mosaic


def scene(rows=63):
    return colour().permute(1, 2, 0).numpy()[:rows] * [0.5, 1, 0.6] + [0.3, 0, 0]


def write_mosaic(values, **cards):
    fits.writeto("in.fits", values.astype("f4"), fits.Header({"BAYERPAT": "RGGB"} | cards))


@pytest.mark.parametrize(
    ("cards", "pattern"),
    [
        ({}, "RGGB"),
        ({"BAYERPAT": "gbrg "}, "GBRG"),
        ({"XBAYROFF": 1}, "GRBG"),
        ({"YBAYROFF": 1, "XBAYROFF": 1}, "BGGR"),
        ({"ROWORDER": "BOTTOM-UP"}, "GBRG"),
    ],
)
def test_a_mosaic_is_read_in_colour_and_written_back_exactly(cards, pattern):
    mosaic = mosaic_of(scene(64), pattern)
    write_mosaic(mosaic, **cards)
    image = l0.read_image("in.fits")
    assert psnr(image.permute(1, 2, 0), scene(64)) > 33
    l0.write_image("out.fits", image, like="in.fits")
    np.testing.assert_array_equal(fits.getdata("out.fits"), mosaic)
    np.testing.assert_array_equal(l0.read_image("out.fits", demosaic=False)[0], mosaic)


def test_a_mosaic_is_denoised_and_stays_a_mosaic_only_in_fits():
    truth = mosaic_of(scene())
    write_mosaic(truth + noise(truth.shape, 0.03))
    result = l0.restore_file("in.fits", "out.fits", "denoise")
    assert psnr(fits.getdata("out.fits").astype("f4"), truth) > 20 * np.log10(1 / 0.03) + 1.5
    assert torch.equal(result.image, l0.read_image("out.fits"))
    with pytest.warns(l0.RestorationWarning, match="FITS header"):
        l0.restore_file("in.fits", "out.tif", "denoise")
    assert psnr(tifffile.imread("out.tif"), scene()) > 30
    with pytest.raises(ValueError, match="mosaic is enlarged in colour"):
        l0.restore_file("in.fits", "large.fits", "upscale")
    large = l0.restore_file("in.fits", "large.npy", "upscale").image
    assert psnr(torch.nn.functional.avg_pool2d(large, 2).permute(1, 2, 0), scene()) > 28


@pytest.mark.parametrize("shape", [(7, 7), (4, 6)])
def test_a_mosaic_is_deblurred_with_a_kernel_in_its_own_pixels(shape):
    kernel = np.full(shape, 1 / np.prod(shape), "f4")
    blurred = l0.Blur(kernel, "periodic")(torch.tensor(scene(64)).permute(2, 0, 1).float())
    truth, data = mosaic_of(scene(64)), mosaic_of(blurred.permute(1, 2, 0).numpy())
    write_mosaic(data + noise(data.shape, 0.003))
    l0.restore_file("in.fits", "out.fits", kernel=l0.Blur(kernel, "periodic"), noise=0.003)
    assert psnr(fits.getdata("out.fits").astype("f4"), truth) > psnr(data, truth) + 2


def test_a_mosaic_is_inpainted_in_its_own_colours():
    truth, known = mosaic_of(np.ones((31, 32, 3)) * [0.2, 0.8, 0.5]), np.ones((31, 32), bool)
    known[9:14, 8:13] = False
    write_mosaic(truth * known + noise(truth.shape, 0.001))
    l0.restore_file("in.fits", "out.fits", "inpaint", mask=known)
    np.testing.assert_allclose(fits.getdata("out.fits"), truth, atol=0.02)


def write_map(values, text, **options):
    tifffile.imwrite("in.tif", values, extratags=[(42113, "s", 0, text)], **options)


HOLES = np.pad(np.ones((6, 9), bool), ((10, 32), (20, 19)))
MARKERS = [("f4", "-9999"), ("f4", "-3.40282e+38"), ("f4", "nan"), ("i2", "-32768"), ("u2", "0")]


def map_with_holes(dtype, text):
    truth = 800 * ndimage.gaussian_filter(grey(48)[0].numpy(), 1) + 200
    marker = np.finfo("f4").min if "e+38" in text else float(text)
    values = np.where(HOLES, marker, truth + noise(truth.shape, 20)).astype(dtype)
    write_map(values, text)
    return truth, values


@pytest.mark.parametrize(("dtype", "text"), MARKERS)
def test_no_data_is_nan_in_python_and_is_written_back(dtype, text):
    _, values = map_with_holes(dtype, text)
    image = l0.read_image("in.tif")
    np.testing.assert_array_equal(image[0].isnan(), HOLES)
    l0.write_image("out.tif", image, like="in.tif")
    np.testing.assert_array_equal(tifffile.imread("out.tif"), values, strict=True)
    for depth in (16, 32):
        l0.write_image("out.tif", image, like="in.tif", depth=depth)
        np.testing.assert_array_equal(l0.read_image("out.tif")[0].isnan(), HOLES)


@pytest.mark.parametrize(("dtype", "text"), MARKERS)
def test_no_data_is_left_out_of_a_restoration(dtype, text):
    truth, values = map_with_holes(dtype, text)
    result = l0.restore_file("in.tif", "out.tif", "denoise", report="report.png")
    restored = tifffile.imread("out.tif")
    np.testing.assert_array_equal(restored[HOLES], values[HOLES], strict=True)
    assert (restored - truth)[~HOLES].std() < 12 and np.abs(restored - truth)[~HOLES].max() < 80
    torch.testing.assert_close(result.image, l0.read_image("out.tif"), equal_nan=True)


def test_no_data_is_enlarged_filled_on_request_and_nan_in_an_array():
    truth, _ = map_with_holes("i2", "-32768")
    l0.restore_file("in.tif", "large.tif", "upscale")
    np.testing.assert_array_equal(tifffile.imread("large.tif") < 0, np.kron(HOLES, np.ones((2, 2))))
    l0.restore_file("in.tif", "whole.tif", "denoise", nan="fill")
    assert np.abs(tifffile.imread("whole.tif") - truth)[HOLES].mean() < 100
    l0.restore_file("in.tif", "out.npy", "denoise")
    np.testing.assert_array_equal(np.isnan(np.load("out.npy")), HOLES)


def test_a_restored_pixel_never_becomes_no_data():
    write_map(
        np.where(HOLES, 0, np.where(np.indices(HOLES.shape)[1] < 9, 1, 200)).astype("u1"), "0"
    )
    l0.restore_file("in.tif", "out.tif", kernel="gaussian:1.5", noise=0.004)
    np.testing.assert_array_equal(tifffile.imread("out.tif") == 0, HOLES)


def test_training_does_not_take_no_data_for_a_picture():
    map_with_holes("f4", "-9999")
    with pytest.raises(ValueError, match=r"in\.tif has pixels with its no-data value"):
        [PatchDataModule(".", 16).training_set[number] for number in range(9)]


def test_a_palettes_no_data_index_is_transparent():
    write_map(np.where(HOLES, 7, 3).astype("u1"), "7", colormap=np.full((3, 256), 9000, "u2"))
    np.testing.assert_array_equal(l0.read_image("in.tif", alpha=True)[3], ~HOLES)


def test_associated_alpha_does_not_darken_the_colours():
    alpha = np.tile(np.linspace(0, 1, 32), (24, 1))[..., None]
    colours = np.ones((24, 32, 3)) * [0.9, 0.6, 0.3]
    stored = (65535 * np.dstack([colours * alpha, alpha])).round().astype("u2")
    tifffile.imwrite("in.tif", stored, photometric="rgb", extrasamples=["assocalpha"])
    image = l0.read_image("in.tif", alpha=True)
    np.testing.assert_allclose(image[:3, :, 1:].permute(1, 2, 0), colours[:, 1:], atol=1e-3)
    for kept in (image, image[:3]):
        l0.write_image("same.tif", kept, like="in.tif")
        np.testing.assert_array_equal(tifffile.imread("same.tif"), stored)
    result = l0.restore_file("in.tif", "out.png", "denoise", noise=1e-4)
    with Image.open("out.png") as copy:
        expected = 255 * np.dstack([colours, alpha])
        np.testing.assert_allclose(np.asarray(copy)[:, 2:], expected[:, 2:], atol=2)
    np.testing.assert_allclose(result.image, l0.read_image("out.png"), atol=1e-3)
