import io
import struct
import zlib

import imagecodecs
import numpy as np
import pytest
import tifffile
import torch
from PIL import Image, ImageCms, ImageOps

import l0torch as l0
from l0torch.files.formats import read_pages, write_pages

RANDOM = np.random.default_rng(0)
SRGB = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


def pixels(*shape, dtype=np.uint8):
    if np.dtype(dtype).kind == "f":
        return RANDOM.normal(0, 100, shape).astype(dtype)
    return RANDOM.integers(0, np.iinfo(dtype).max, shape, dtype, endpoint=True)


def copied(path, suffix=None):
    target = path.with_name(f"copy{suffix or path.suffix}")
    write_pages(target, read_pages(path), overwrite=False)
    return target


@pytest.mark.parametrize("channels", [(), (2,), (3,), (4,)])
@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
def test_png_keeps_every_bit(tmp_path, channels, dtype):
    path, original = tmp_path / "a.png", pixels(7, 9, *channels, dtype=dtype)
    path.write_bytes(imagecodecs.png_encode(original))
    expected = np.atleast_3d(original).transpose(2, 0, 1) / np.iinfo(dtype).max
    np.testing.assert_allclose(l0.read_image(path, alpha=True), expected, atol=1e-7)
    np.testing.assert_array_equal(
        imagecodecs.png_decode(copied(path).read_bytes()), original, strict=True
    )
    l0.write_image(path, l0.read_image(path, alpha=True))
    np.testing.assert_array_equal(imagecodecs.png_decode(path.read_bytes()), original, strict=True)


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16, np.int16, np.float32, np.float64])
@pytest.mark.parametrize(
    ("shape", "options"),
    [((5, 7, 9), {"photometric": "minisblack"}), ((7, 9, 4), {"photometric": "rgb"})],
)
def test_tiff_and_npy_keep_every_bit_and_page(tmp_path, dtype, shape, options):
    original = pixels(*shape, dtype=dtype)
    tifffile.imwrite(tmp_path / "a.tif", original, **options)
    np.testing.assert_array_equal(
        tifffile.imread(copied(tmp_path / "a.tif")), original, strict=True
    )
    np.testing.assert_array_equal(
        np.load(copied(tmp_path / "a.tif", ".npy")), original, strict=True
    )


@pytest.mark.parametrize(
    ("mode", "suffix"),
    [
        ("P", ".png"),
        ("P", ".tif"),
        ("P", ".bmp"),
        ("1", ".png"),
        ("1", ".tif"),
        ("CMYK", ".tif"),
        ("CMYK", ".jpg"),
        ("RGBA", ".webp"),
        ("RGB", ".bmp"),
    ],
)
def test_other_modes_have_pillows_colours(tmp_path, mode, suffix):
    path = tmp_path / f"a{suffix}"
    Image.fromarray(pixels(7, 9, 4 if mode == "RGBA" else 3)).convert(mode).save(path)
    with Image.open(path) as image:
        expected = np.asarray(image.convert("RGB")).transpose(2, 0, 1)
    np.testing.assert_allclose(255 * l0.read_image(path).expand(3, -1, -1), expected, atol=1.01)


def test_palette_transparency_becomes_alpha(tmp_path):
    image = Image.fromarray(np.array([[0, 1]], np.uint8), "P")
    image.putpalette([9, 9, 9, 200, 0, 0])
    image.save(tmp_path / "a.png", transparency=0)
    assert read_pages(tmp_path / "a.png")[0].alpha.tolist() == [[0, 255]]


def test_a_second_sample_is_a_channel_unless_it_is_called_alpha(tmp_path):
    original = pixels(7, 9, 2)
    tifffile.imwrite(tmp_path / "a.tif", original, planarconfig="contig", extrasamples=[0])
    (page,) = read_pages(copied(tmp_path / "a.tif"))
    np.testing.assert_array_equal(page.pixels, original)


def test_unusual_tiffs(tmp_path):
    path, grey, planes = tmp_path / "a.tif", pixels(7, 9), pixels(3, 7, 9)
    tifffile.imwrite(path, grey, photometric="miniswhite")
    np.testing.assert_array_equal(read_pages(path)[0].pixels, 255 - grey)
    tifffile.imwrite(
        path,
        planes[:2].transpose(1, 2, 0),
        photometric="minisblack",
        planarconfig="contig",
        extrasamples=[2],
    )
    np.testing.assert_allclose(255 * l0.read_image(path), planes[:1], atol=1e-4)
    tifffile.imwrite(path, planes, photometric="rgb", planarconfig="separate", compression="lzw")
    np.testing.assert_array_equal(tifffile.imread(copied(path)), planes)
    np.testing.assert_array_equal(read_pages(path)[0].pixels, planes.transpose(1, 2, 0))


@pytest.mark.parametrize("truncate", [False, True])
def test_an_imagej_hyperstack_keeps_its_axes(tmp_path, truncate):
    stack = pixels(3, 2, 7, 9, dtype=np.uint16)
    options = {
        "metadata": {"axes": "ZCYX", "unit": "um"},
        "resolution": (4, 4),
        "truncate": truncate,
    }
    tifffile.imwrite(tmp_path / "a.tif", stack, imagej=True, **options)
    with tifffile.TiffFile(copied(tmp_path / "a.tif")) as tiff:
        assert (tiff.series[0].axes, tiff.imagej_metadata["unit"], tiff.pages[0].resolution) == (
            "ZCYX",
            "um",
            (4, 4),
        )
        np.testing.assert_array_equal(tiff.asarray(), stack)


@pytest.mark.parametrize("orientation", range(1, 9))
def test_orientation_is_applied_once(tmp_path, orientation):
    exif = Image.Exif()
    exif.update({0x0112: orientation, 0x010F: "Maker"})
    Image.fromarray(pixels(7, 9, 3)).save(tmp_path / "a.jpg", exif=exif)
    with (
        Image.open(tmp_path / "a.jpg") as original,
        Image.open(copied(tmp_path / "a.jpg", ".png")) as copy,
    ):
        np.testing.assert_array_equal(
            ImageOps.exif_transpose(copy), ImageOps.exif_transpose(original)
        )
        assert dict(copy.getexif()) == {0x010F: "Maker"}


@pytest.mark.parametrize(
    ("suffix", "depth"), [(".png", 8), (".png", 16), (".jpg", 8), (".tif", 16), (".webp", 8)]
)
def test_profile_and_resolution_survive(tmp_path, suffix, depth):
    source, target = tmp_path / "a.jpg", tmp_path / f"b{suffix}"
    Image.fromarray(pixels(7, 9, 3)).save(source, icc_profile=SRGB, dpi=(300, 150))
    l0.write_image(target, l0.read_image(source), like=source, depth=depth)
    with Image.open(target) as image:
        assert image.info["icc_profile"] == SRGB
        assert suffix == ".webp" or tuple(map(float, image.info["dpi"])) == pytest.approx(
            (300, 150), abs=0.1
        )


@pytest.mark.parametrize(
    ("name", "image", "cause"),
    [
        ("a.jpg", torch.rand(4, 5, 5), "alpha"),
        ("a.png", torch.rand(2, 1, 5, 5), "2 pages"),
        ("a.png", 900 * torch.rand(5, 5), "values from"),
        ("a.png", torch.rand(5, 5, 5), "5 channels"),
        ("a.gif", torch.rand(5, 5), "suffix"),
        ("a.tif", torch.tensor([[torch.nan]]), "NaN"),
    ],
)
def test_a_format_that_would_lose_something_is_refused(tmp_path, name, image, cause):
    with pytest.raises(ValueError, match=cause):
        l0.write_image(tmp_path / name, image)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("suffix", [".png", ".jpg", ".tif", ".bmp", ".webp", ".npy"])
@pytest.mark.parametrize("share", [0.02, 0.6])
def test_a_truncated_file_is_named(tmp_path, suffix, share):
    path = tmp_path / f"a{suffix}"
    l0.write_image(path, pixels(40, 40, 3))
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(ValueError, match=rf"a\{suffix} is truncated or damaged"):
        l0.read_image(path)


def test_a_stack_cut_between_pages_is_not_taken_for_a_shorter_one(tmp_path):
    l0.write_image(tmp_path / "a.tif", torch.rand(3, 1, 9, 9))
    with tifffile.TiffFile(tmp_path / "a.tif") as tiff:
        end = tiff.pages[2].offset
    (tmp_path / "a.tif").write_bytes((tmp_path / "a.tif").read_bytes()[:end])
    with pytest.raises(ValueError, match="truncated"):
        l0.read_image(tmp_path / "a.tif")


def test_an_oversized_file_is_refused_from_its_header(tmp_path, monkeypatch):
    png = bytearray(imagecodecs.png_encode(pixels(2, 2)))
    png[16:24] = struct.pack(">II", 90_000, 90_000)
    png[29:33] = struct.pack(">I", zlib.crc32(png[12:29]))
    npy = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        npy, {"shape": (90_000, 90_000), "descr": "<f4", "fortran_order": False}
    )
    for name, content in (("a.png", png), ("a.npy", npy.getvalue())):
        (tmp_path / name).write_bytes(content)
        with pytest.raises(ValueError, match=r"8,100,000,000 pixels.*--max-pixels"):
            l0.read_image(tmp_path / name)
    l0.write_image(tmp_path / "a.tif", torch.rand(3, 1, 9, 9))
    monkeypatch.setattr(l0.limits, "max_pixels", 200)
    with pytest.raises(ValueError, match="243 pixels"):
        l0.read_image(tmp_path / "a.tif")


def test_a_pickled_array_is_never_opened(tmp_path):
    np.save(tmp_path / "a.npy", np.array([[{}]]), allow_pickle=True)
    with pytest.raises(ValueError, match="object arrays"):
        l0.read_image(tmp_path / "a.npy")


@pytest.mark.parametrize("unnamed_files", [True, False])
def test_a_failed_write_keeps_the_old_file_and_leaves_no_scrap(
    tmp_path, monkeypatch, unnamed_files
):
    def fail(_):
        raise OSError("disk full")

    if not unnamed_files:
        monkeypatch.delattr("os.O_TMPFILE", raising=False)
    path = tmp_path / "a.png"
    l0.write_image(path, torch.zeros(4, 4))
    with pytest.raises(FileExistsError):
        l0.write_image(path, torch.ones(4, 4), overwrite=False)
    monkeypatch.setattr("os.fsync", fail)
    with pytest.raises(OSError, match="disk full"):
        l0.write_image(path, torch.ones(4, 4))
    assert (list(tmp_path.iterdir()), l0.read_image(path).max()) == ([path], 0)
