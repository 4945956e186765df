"""Files as microscopes and telescopes write them."""

import gzip
import json
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
from astropy.io import fits
from astropy.wcs import WCS

import l0torch as l0
from tests.helpers import grey, psnr, specimen

VOXEL = 0.3, 0.1, 0.1
GREEN, RED = (l0.Blur3D.confocal(1.2, colour, 1.33, VOXEL) for colour in (0.52, 0.7))
SIZES = {
    "PhysicalSizeZ": 300,
    "PhysicalSizeZUnit": "nm",
    "PhysicalSizeX": 0.1,
    "PhysicalSizeY": 0.1,
}
IMAGEJ = {"imagej": True, "resolution": (10, 10)}


def counts(blur, peak=300):
    return torch.poisson(peak * blur(specimen((10, 24, 24))).relu() + 2).numpy().astype(np.uint16)


def restored(data, blur):
    return l0.EPIHT(blur)(data.astype(np.float32))


def test_a_stack_with_a_stack_for_its_kernel_is_restored_in_depth(run):
    data = counts(GREEN)
    tifffile.imwrite("in.tif", data)
    tifffile.imwrite("psf.tif", 1000 * GREEN.kernel.numpy())
    assert "in 3-D" in run("deblur in.tif -o out.tif --kernel psf.tif --report report.png")
    assert tifffile.imread("out.tif").dtype == np.uint16
    np.testing.assert_allclose(
        tifffile.imread("out.tif"), restored(data, l0.Blur3D(GREEN.kernel)), atol=1
    )
    assert "3-D" not in run("deblur in.tif -o flat.tif --kernel psf.tif --kernel-index 5")
    assert "--kernel-index" in run("deblur in.png -o out.png --kernel psf.tif", 1)


@pytest.mark.parametrize(
    ("name", "axes", "options"),
    [
        ("a.ome.tif", "CZYX", {"metadata": {"axes": "CZYX", **SIZES}}),
        ("a.tif", "ZCYX", {"metadata": {"axes": "ZCYX", "spacing": 0.3, "unit": "um"}, **IMAGEJ}),
    ],
)
def test_axes_and_voxels_decide_and_survive_and_channels_have_their_own_kernel(
    run, name, axes, options
):
    data, order = np.stack([counts(GREEN), counts(RED)]), axes.index("C")
    tifffile.imwrite(name, np.moveaxis(data, 0, order), **options)
    kernels = " ".join(f"--channel-kernel confocal:1.2,{nm},1.33" for nm in (520, 700))
    run(f"deblur {name} -o out-{name} {kernels}")
    with tifffile.TiffFile(f"out-{name}") as file:
        assert file.series[0].axes == axes
        assert file.ome_metadata or file.imagej_metadata["spacing"] == 0.3
        assert file.imagej_metadata or 'PhysicalSizeZ="300"' in file.ome_metadata
        result = np.moveaxis(file.asarray(), order, 0)
    for found, given, blur in zip(result, data, (GREEN, RED), strict=True):
        np.testing.assert_allclose(found, restored(given, blur), atol=1)
    assert "in 3-D" in run(f"denoise {name} -o clean.tif")
    assert "3-D" not in run(f"denoise {name} -o flat.tif --no-volume")


def test_a_stack_that_says_too_little_is_asked_for_more(run):
    tifffile.imwrite("in.tif", np.stack([counts(GREEN)] * 2))
    line = "deblur in.tif -o out.tif --kernel widefield:1.2,520,1.33"
    assert "--axes" in run(line, 1)
    assert "--voxel" in run(f"{line} --axes TZYX", 1)


def test_peaks_too_high_for_the_type_are_written_as_floats(run, capsys):
    data = counts(GREEN, 500).clip(max=250).astype(np.uint8)
    tifffile.imwrite("in.ome.tif", data, metadata={"axes": "ZYX", **SIZES})
    run("deblur in.ome.tif -o out.ome.tif --kernel confocal:1.2,520,1.33")
    result = tifffile.imread("out.ome.tif")
    assert result.max() > 300
    np.testing.assert_allclose(result, restored(data, GREEN), atol=0.5)


def ome_part(number, names):
    links = "".join(
        f'<TiffData FirstZ="{z}" IFD="0" PlaneCount="1">'
        f'<UUID FileName="{name}">urn:uuid:{z}</UUID></TiffData>'
        for z, name in enumerate(names)
    )
    sizes = f'SizeX="12" SizeY="12" SizeZ="{len(names)}" SizeC="1" SizeT="1"'
    return (
        f'<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" '
        f'UUID="urn:uuid:{number}"><Image ID="Image:0"><Pixels ID="Pixels:0" Type="uint8" '
        f'DimensionOrder="XYZCT" {sizes}><Channel ID="Channel:0:0"/>{links}</Pixels></Image></OME>'
    )


def test_ome_spread_over_files_keeps_each_plane(run):
    Path("in").mkdir()
    names = ["a.ome.tif", "b.ome.tif"]
    for z, name in enumerate(names):
        plane = np.full((12, 12), 40 + 70 * z, np.uint8)
        tifffile.imwrite(f"in/{name}", plane, description=ome_part(z, names), metadata=None)
    run("denoise in -o out")
    assert tifffile.imread("out/a.ome.tif")[:, 5, 5].tolist() == [40, 110]
    text = ome_part(0, ["c.ome.tif", "../a.ome.tif"])
    tifffile.imwrite("in/c.ome.tif", plane, description=text, metadata=None)
    assert "../a.ome.tif, outside" in run("denoise in/c.ome.tif -o c.tif", 1)


def test_upscaling_keeps_ome_axes_and_shrinks_its_pixels(run):
    tifffile.imwrite(
        "in.ome.tif", counts(GREEN)[:4].reshape(2, 2, 24, 24), metadata={"axes": "TZYX", **SIZES}
    )
    run("upscale in.ome.tif -o out.ome.tif")
    with tifffile.TiffFile("out.ome.tif") as file:
        assert (file.series[0].axes, file.series[0].shape) == ("TZYX", (2, 2, 48, 48))
        assert 'PhysicalSizeX="0.05"' in file.ome_metadata


def sky_header():
    sky = WCS(naxis=2)
    sky.wcs.ctype, sky.wcs.crval, sky.wcs.crpix = ["RA---TAN", "DEC--TAN"], [150, 2], [20, 30]
    sky.wcs.cdelt = [-1.2 / 3600, 1.2 / 3600]
    return sky.to_header() + fits.Header({"OBJECT": "M 0"})


def test_fits_keeps_its_header_holes_and_extensions_and_takes_a_finer_kernel(run):
    blur, truth = l0.Blur.gaussian(1.5), 1000 * grey()[0]
    data = (blur(truth) + 3 * torch.randn(64, 64)).numpy()
    data[5, 7] = np.nan
    errors = fits.ImageHDU(np.ones((64, 64), "f4"), name="ERR")
    fits.HDUList([fits.PrimaryHDU(data, sky_header()), errors]).writeto("in.fits")
    fits.writeto(
        "psf.fits", l0.Blur.gaussian(6.0, 49).kernel.numpy(), fits.Header({"PIXSCALE": 0.3})
    )
    assert "resampled" in run("deblur in.fits -o out.fits --kernel psf.fits --report report.png")
    with fits.open("out.fits") as units:
        header, result, known = units[0].header, units[0].data.astype(float), ~np.isnan(data)
        assert all(header[key] == value for key, value in sky_header().items())
        np.testing.assert_array_equal(units["ERR"].data, errors.data)
    np.testing.assert_array_equal(np.isnan(result), ~known)
    assert psnr(result[known], truth[known]) > psnr(data[known], truth[known]) + 3


@pytest.mark.parametrize(("zero", "scale", "dtype"), [(32768, 1, "u2"), (1000.5, 0.25, "f4")])
def test_fits_scaling_is_honoured(run, zero, scale, dtype):
    unit = fits.PrimaryHDU(np.full((2, 12, 12), 400, np.int16))
    unit.header.update(BZERO=zero, BSCALE=scale)
    unit.writeto("plain.fits")
    Path("in.fits.gz").write_bytes(gzip.compress(Path("plain.fits").read_bytes()))
    assert json.loads(run("denoise in.fits.gz -o out.fits --json"))["pages"] == 2
    result = fits.getdata("out.fits")
    assert result.dtype.newbyteorder("=") == dtype
    np.testing.assert_allclose(result, np.full((2, 12, 12), zero + 400 * scale), rtol=1e-5)


def test_upscaled_fits_points_at_the_same_sky(run):
    fits.writeto("in.fits", grey(24)[0].numpy(), sky_header())
    run("upscale in.fits -o out.fits --factor 3")
    found = WCS(fits.getheader("out.fits")).pixel_to_world_values(3 * 5 + 1, 3 * 9 + 1)
    np.testing.assert_allclose(found, WCS(sky_header()).pixel_to_world_values(5, 9), atol=1e-9)


def test_fits_that_is_oversize_or_cut_is_refused(run):
    header = fits.PrimaryHDU(np.zeros((50, 50), "f4")).header
    Path("cut.fits").write_bytes(header.tostring().encode() + bytes(2880))
    assert "truncated" in run("denoise cut.fits -o out.fits", 1)
    fits.writeto("whole.fits", np.zeros((50, 50), "f4"))
    assert "over the limit" in run("denoise whole.fits -o out.fits --max-pixels 2000", 1)
