import json
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.ndimage
import skimage.transform
import tifffile

import l0torch as l0
from l0torch.files.exchange import read_scan
from tests.helpers import psnr, scanned_head

RANDOM = np.random.default_rng(0)


def scan(side=64, degrees=None):
    truth = np.roll(np.pad(l0.shepp_logan(side - 6).numpy(), 3), 1, 1)
    truth[18:24, 22:28] = 0.9
    truth, degrees = (
        scipy.ndimage.gaussian_filter(truth, 0.6),
        np.arange(0, 180, 3.0) if degrees is None else degrees,
    )
    sinogram = skimage.transform.radon(truth * (truth > 1e-3), degrees)
    return truth, sinogram + RANDOM.normal(0, 0.03, sinogram.shape), degrees


def by_iradon():
    truth, sinogram, degrees = scan()
    return psnr(skimage.transform.iradon(sinogram, degrees), truth)


def striped(sinogram):
    offsets = np.zeros(len(sinogram))
    offsets[[9, 20, 27, 39, 50]] = 1.5, -1, 1, -1.5, 1
    return sinogram + offsets[:, None]


@pytest.mark.filterwarnings("ignore:Radon transform")
@pytest.mark.parametrize(
    ("side", "degrees", "stored", "flags", "scale", "said"),
    [
        (64, None, lambda y: y, "", 1, "detector 32"),
        (65, None, lambda y: y, "", 1, "from 0° to 177°"),
        (65, None, lambda y: y.T, "", 1, "are the rows"),
        (65, None, lambda y: y, "--angles radians.txt", 1, "radians"),
        (65, None, lambda y: (5e4 * np.exp(-y.T / 10)).astype("u2"), "", 10, "logarithm"),
        (65, None, lambda y: np.pad(y, [(13, 0), (0, 0)]), "--size 65", 1, "detector 4"),
        (65, None, striped, "", 1, "Stripes"),
        (65, np.arange(0, 360, 5.0), lambda y: y, "", 1, "to 355°"),
        (65, np.linspace(0, 180, 61), lambda y: y, "", 1, "to 180°"),
    ],
)
def test_a_sinogram_works_as_it_comes(run, side, degrees, stored, flags, scale, said):
    truth, sinogram, degrees = scan(side, degrees)
    np.save("in.npy", stored(sinogram))
    np.savetxt("radians.txt", np.radians(degrees))
    printed = run(f"ct in.npy -o out.npy {flags}")
    assert said in printed
    assert ("Stripes" in printed) == (stored is striped)
    assert psnr(scale * np.load("out.npy"), truth) > by_iradon() + 1


def test_a_tube_on_the_axis_is_no_stripe(run):
    radius = np.hypot(*np.indices((65, 65)) - 32)
    np.save(
        "in.npy", skimage.transform.radon(1.0 * (abs(radius - 25) < 1.2), np.arange(0, 180, 3.0))
    )
    assert "Stripes" not in run("ct in.npy -o out.npy")


def exchange(name, order=(0, 1, 2), axes="theta:y:x"):
    truth, sinogram, degrees = scan(65)
    rays = np.pad(np.stack([sinogram.T, sinogram.T / 2], 1), [(0, 0), (0, 0), (11, 0)]) / 10
    beam = RANDOM.uniform(2e4, 3e4, rays.shape[1:])
    frames = {
        "data": beam * np.exp(-rays),
        "data_white": beam + 0 * rays[:3],
        "data_dark": 0 * rays[:2],
    }
    frames["data"][:, 0, 30] = frames["data_white"][:, 0, 30] = 0
    with h5py.File(name, "w") as file:
        for key, values in frames.items():
            file[f"exchange/{key}"] = (values + 100).astype("u2").transpose(order)
            file[f"exchange/{key}"].attrs["axes"] = axes
        file["exchange/theta"] = degrees
    return truth


@pytest.mark.filterwarnings("ignore:Radon transform")
@pytest.mark.parametrize("layout", [(), ((1, 0, 2), "y:theta:x")])
def test_a_raw_scan_needs_nothing_else(run, layout):
    Path("scans").mkdir()
    truth = exchange("scans/a.h5", *layout)
    record = json.loads(run("ct scans -o out --json --size 65 --report reports"))
    assert record["centre"] == pytest.approx(43, abs=0.15)
    first, second = tifffile.imread("out/a.tif")
    assert min(psnr(10 * first, truth), psnr(20 * second, truth)) > by_iradon() - 1


@pytest.mark.filterwarnings("ignore:Radon transform")
def test_one_number_of_angles_is_their_count_and_is_checked(run):
    truth, sinogram, _ = scan(65)
    np.save("in.npy", sinogram.T)
    assert "7 angles, but 60 views" in run("ct in.npy -o out.npy --angles 7", 1)
    run("ct in.npy -o out.npy --angles 60")
    assert psnr(np.load("out.npy"), truth) > by_iradon() + 1

    exchange("a.h5")
    with h5py.File("a.h5", "r+") as file:
        file["exchange/theta"][:] += 90
    assert "7 angles, but 60 views" in run("ct a.h5 -o out.tif --angles 7", 1)
    run("ct a.h5 -o out.tif --size 65 --angles 60")
    assert psnr(10 * tifffile.imread("out.tif")[0], np.rot90(truth).copy()) > by_iradon() - 1


@pytest.mark.parametrize("way", ["link", "storage", "virtual"])
def test_hdf5_that_points_outside_its_folder_is_refused(run, way):
    Path("scans").mkdir()
    with h5py.File("other.h5", "w") as file:
        file["data"] = np.ones((4, 1, 8))
    with h5py.File("scans/a.h5", "w") as file:
        if way == "link":
            file["exchange/data"] = h5py.ExternalLink("../other.h5", "data")
        elif way == "storage":
            file.create_dataset("exchange/data", (4, 1, 8), "u1", external=[("../other.h5", 0, 32)])
        else:
            layout = h5py.VirtualLayout((4, 1, 8), "f8")
            layout[:] = h5py.VirtualSource("../other.h5", "data", (4, 1, 8))
            file.create_virtual_dataset("exchange/data", layout)
    for task in ("ct", "mri"):
        assert "../other.h5, outside" in run(f"{task} scans/a.h5 -o out.tif", 1)


def test_hdf5_storage_is_read_from_beside_the_file_and_not_from_here(tmp_path):
    Path("scans").mkdir()
    Path("scans/rays.bin").write_bytes(bytes(range(32)))
    Path("rays.bin").write_bytes(bytes(32))
    with h5py.File("scans/a.h5", "w") as file:
        file.create_dataset("exchange/data", (4, 1, 8), "u1", external=[("rays.bin", 0, 32)])
    assert read_scan(Path("scans/a.h5")).data.ravel().tolist() == list(range(32))
    assert Path.cwd() == tmp_path


def test_oversize_scans_are_refused_from_their_headers(run):
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("exchange/data", (10**5,) * 3, "u2", chunks=(1, 8, 8))
        file.create_dataset("kspace", (10**5,) * 3, "c8", chunks=(1, 8, 8))
    Path("a.hdr").write_text("# Dimensions\n100000 100000 1 8\n")
    Path("a.cfl").write_bytes(b"")
    for line in ("ct a.h5", "mri a.h5", "mri a.cfl"):
        assert "over the limit" in run(f"{line} -o out.tif", 1)


def test_what_is_ambiguous_is_refused_and_flags_settle_it(run):
    across = np.sin(np.linspace(0, np.pi, 40))
    np.save("in.npy", across[:, None] + 1.3 * across)
    assert "--views" in run("ct in.npy -o out.npy", 1)
    np.save("in.npy", np.tile(2 + np.sin(np.linspace(0, 2 * np.pi, 40))[:, None], 30))
    assert "--data" in run("ct in.npy -o out.npy", 1)
    record = json.loads(run("ct in.npy -o out.npy --data integrals --centre 17 --size 9 --json"))
    assert (record["centre"], np.load("out.npy").shape) == (17, (9, 9))


def as_bart(data):
    Path("in.hdr").write_text(f"# Dimensions \r\n64 64 1 {len(data)} 1\n# Command\n", "utf-8-sig")
    data.transpose(1, 2, 0).astype("c8").ravel("F").tofile("in.cfl")


def as_fastmri(data):
    with h5py.File("in.h5", "w") as file:
        file["kspace"] = data[None]


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("in.npy", lambda y: np.save("in.npy", y)),
        ("in.npy", lambda y: np.save("in.npy", np.fft.ifftshift(y, (1, 2)).transpose(1, 2, 0))),
        ("in.npy", lambda y: np.save("in.npy", np.stack([y.real, y.imag], -1))),
        ("in.mat", lambda y: scipy.io.savemat("in.mat", {"k": y.transpose(1, 2, 0), "te": [1, 2]})),
        ("in.cfl", as_bart),
        ("in.h5", as_fastmri),
    ],
)
def test_k_space_in_every_format_gives_what_python_gives(run, name, write):
    data, mask, _, image = scanned_head()
    write(data)
    assert "4 coils" in run(f"mri {name} -o out.tif")
    expected = abs(l0.EPIHT(l0.MRI(mask))(data))
    assert psnr(tifffile.imread("out.tif"), expected) > 50 > psnr(expected, abs(image)) > 27


def test_npy_gets_the_complex_image_and_png_a_window(run):
    data, _, maps, image = scanned_head()
    np.save("in.npy", data)
    np.save("maps.npy", maps)
    run("mri in.npy -o out.npy --coils maps.npy --report report.png")
    assert np.linalg.norm(np.load("out.npy") - image) < 0.15 * np.linalg.norm(image)
    run("mri in.npy -o out.png")
    assert psnr(l0.read_image("out.png")[0], abs(image)) > 24
    np.save("in.npy", abs(data))
    assert "complex" in run("mri in.npy -o other.npy", 1)
