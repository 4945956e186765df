"""What is written reads back exactly, with what was said about it."""

import io
import logging
import struct

import h5py
import numpy as np
import pytest
import scipy.io
import tifffile
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from PIL import Image, PngImagePlugin

import l0torch as l0
from l0torch.files.formats import read_pages, write_pages
from l0torch.files.page import Page, split_alpha

NUMBERS = ["u1", "i1", "u2", "i2", "u4", "i4", "u8", "i8", "f4", "f8"]
CLAIMS = {
    ".png": (["u1", "u2"], [1, 2, 3, 4], 1),
    ".webp": (["u1"], [3], 1),
    ".bmp": (["u1"], [1, 3], 1),
    ".tif": ([*NUMBERS, "f2"], [1, 2, 3, 4, 5], 3),
    ".npy": ([*NUMBERS, "f2"], [1, 2, 3, 4], 3),
    ".fits": (NUMBERS, [1], 3),
}


@pytest.mark.parametrize("suffix", CLAIMS)
@settings(max_examples=60)
@given(st.data())
def test_every_type_channel_count_and_format(tmp_path, suffix, data):
    types, counts, most_pages = CLAIMS[suffix]
    dtype, channels = data.draw(st.sampled_from(types)), data.draw(st.sampled_from(counts))
    shape = data.draw(st.tuples(st.integers(1, most_pages), st.integers(1, 7), st.integers(5, 9)))
    stack = data.draw(arrays(dtype, (*shape, channels) if channels > 1 else shape))
    pages = [Page(*split_alpha(pixels)) for pixels in stack]
    write_pages(tmp_path / f"a{suffix}", pages, overwrite=True)
    found = np.stack([page.with_alpha() for page in read_pages(tmp_path / f"a{suffix}")])
    np.testing.assert_array_equal(found, stack, strict=True)


@pytest.mark.parametrize("dtype", NUMBERS[:6])
def test_writing_like_a_file_gives_its_integers_back(tmp_path, dtype):
    held = np.iinfo(dtype)
    original = np.array([[held.min, held.min + 1, 0, 1, held.max - 1, held.max]] * 2, dtype)
    tifffile.imwrite(tmp_path / "a.tif", original)
    l0.write_image(tmp_path / "b.tif", l0.read_image(tmp_path / "a.tif"), like=tmp_path / "a.tif")
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "b.tif"), original, strict=True)


def test_twelve_bits_have_their_white_at_4095(tmp_path):
    buffer = io.BytesIO()
    tifffile.imwrite(buffer, np.array([[0xFF, 0xF8, 0x00]], "u1"), metadata=None)
    buffer.seek(0)
    with tifffile.TiffFile(buffer) as file:
        file.pages[0].tags["BitsPerSample"].overwrite(12)
        file.pages[0].tags["ImageWidth"].overwrite(2)
    (tmp_path / "a.tif").write_bytes(buffer.getvalue())
    np.testing.assert_allclose(l0.read_image(tmp_path / "a.tif")[0, 0], [1, 2048 / 4095], atol=1e-4)


def test_reduced_copies_are_no_pages(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.tif") as file:
        file.write(np.ones((4, 4), "u1"), subfiletype=1, metadata=None)
        file.write(np.ones((16, 16), "u1"), metadata=None)
    with pytest.warns(UserWarning, match="reduced copies"):
        assert l0.read_image(tmp_path / "a.tif").shape == (1, 16, 16)


def test_scanimages_frames_are_pages_and_a_cut_shows_with_logging_off(tmp_path, caplog):
    path, frames = tmp_path / "a.tif", np.arange(9 * 64, dtype="i2").reshape(9, 8, 8)
    with tifffile.TiffWriter(path) as file:
        for frame in frames:
            file.write(frame, software="SI.VERSION = 1", description="state.", metadata=None)
    np.testing.assert_array_equal([page.pixels for page in read_pages(path)], frames)
    with tifffile.TiffFile(path, is_scanimage=False) as file:
        end = file.pages[6].offset
    path.write_bytes(path.read_bytes()[:end])
    with (
        caplog.at_level(logging.CRITICAL, "tifffile"),
        pytest.raises(ValueError, match="truncated"),
    ):
        read_pages(path)


def test_a_pngs_gamma_text_and_loops_are_kept(tmp_path):
    first, second = (Image.fromarray(np.full((5, 5), level, "u1")) for level in (9, 99))
    info = PngImagePlugin.PngInfo()
    info.add(b"gAMA", struct.pack(">I", 55555))
    info.add_text("Title", "=1+1")
    first.save(
        tmp_path / "a.png", pnginfo=info, save_all=True, append_images=[second], duration=40, loop=3
    )
    write_pages(tmp_path / "b.png", read_pages(tmp_path / "a.png"), overwrite=False)
    with Image.open(tmp_path / "b.png") as copy:
        assert [copy.info[key] for key in ("gamma", "loop", "duration", "Title")] == [
            0.55555,
            3,
            40,
            "=1+1",
        ]


@pytest.mark.parametrize(("suffix", "per_centimetre"), [(".jpg", 1e5), (".png", 1e8)])
def test_a_resolution_that_does_not_fit_is_dropped_with_a_warning(tmp_path, suffix, per_centimetre):
    fine = {"resolution": (per_centimetre,) * 2, "resolutionunit": "centimeter"}
    tifffile.imwrite(tmp_path / "a.tif", np.ones((8, 8), "u1"), **fine)
    with pytest.warns(UserWarning, match="resolution"):
        write_pages(tmp_path / f"b{suffix}", read_pages(tmp_path / "a.tif"), overwrite=False)
    assert read_pages(tmp_path / f"b{suffix}")[0].dpi is None


def test_matlab_objects_are_passed_over_and_sparse_kernels_read(tmp_path):
    kernel, buffer = np.array([[1.0, 0, 2], [0, 5, 0]]), io.BytesIO()

    def element(kind, content):
        return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)

    scipy.io.savemat(buffer, {"k": kernel, "note": "text"})
    numbers = element(6, struct.pack("<II", 13, 0)) + element(5, struct.pack("<ii", 2, 1))
    numbers += element(1, b"") + element(6, struct.pack("<II", 1, 2))
    names = b"".join(element(1, name) for name in (b"when", b"MCOS", b"datetime"))
    opaque = element(14, element(6, struct.pack("<II", 17, 0)) + names + element(14, numbers))
    (tmp_path / "old.mat").write_bytes(buffer.getvalue() + opaque)
    with h5py.File(tmp_path / "new.mat", "w", userblock_size=512) as file:
        file.create_group("k").attrs.update(MATLAB_class=np.bytes_("double"), MATLAB_sparse=2)
        file["k"].update(data=[1.0, 5, 2], ir=[0, 1, 0], jc=[0, 1, 2, 3])
    for name in ("old.mat", "new.mat"):
        np.testing.assert_allclose(l0.read_kernel(tmp_path / name), kernel / 8)


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (np.fft.ifftshift, "FFT"),
        (lambda kernel: np.roll(kernel, (8, -7), (0, 1)), "middle"),
        (lambda kernel: kernel + 0.002, "background"),
    ],
)
def test_a_flawed_kernel_is_mended_from_a_file_and_blur_warns_of_it(tmp_path, spoil, words):
    kernel = np.pad(l0.Blur.gaussian(1.2, 9).kernel.numpy(), 11)
    np.save(tmp_path / "k.npy", spoil(kernel))
    with pytest.warns(UserWarning, match=words):
        np.testing.assert_allclose(l0.read_kernel(tmp_path / "k.npy"), kernel, atol=1e-4)
    with pytest.warns(UserWarning, match=words):
        l0.Blur(l0.read_kernel(tmp_path / "k.npy", mend=False))


@pytest.mark.filterwarnings("error")
def test_a_kernel_a_few_pixels_off_stays_where_it_is(tmp_path):
    kernel = torch.nn.functional.pad(l0.Blur.gaussian(1.2, 9).kernel, [8, 2, 3, 7])
    np.save(tmp_path / "k.npy", kernel)
    torch.testing.assert_close(l0.Blur(l0.read_kernel(tmp_path / "k.npy")).kernel, kernel)


@pytest.mark.filterwarnings("error")
def test_a_shake_that_lingers_at_one_end_is_not_off_centre(tmp_path):
    kernel = np.zeros((31, 31))
    kernel[15, 8:] = 1
    kernel[15, 5] = 9
    np.save(tmp_path / "k.npy", kernel)
    np.testing.assert_allclose(l0.read_kernel(tmp_path / "k.npy"), kernel / kernel.sum())
