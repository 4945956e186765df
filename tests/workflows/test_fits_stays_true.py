"""Only a FITS file's pictures are restored, and after enlarging all of it still holds."""

from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData, InverseVariance, StdDevUncertainty, VarianceUncertainty
from astropy.wcs import WCS, DistortionLookupTable

import l0torch as l0
from l0torch.files.formats import read_pages
from tests.helpers import grey

pytestmark = pytest.mark.filterwarnings("ignore::astropy.utils.exceptions.AstropyWarning")

SKY = 100 * grey(24)[0].numpy() + np.random.default_rng(0).normal(size=(24, 24)).astype("f4")
TANGENT = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 150.0, "CRVAL2": 2.0}
CENTRED = TANGENT | {"CRPIX1": 9.0, "CRPIX2": 4.5}
SCALED = {"CDELT1": -1e-3, "CDELT2": 1e-3}
PLATE = {"PLTRAH": 10, "PLTRAM": 0, "PLTRAS": 0.0, "PLTDECSN": "+", "PLTDECD": 2, "PLTDECM": 0}
PLATE |= {"PLTDECS": 0.0, "CNPIX1": 900, "CNPIX2": 700, "XPIXELSZ": 25.0, "YPIXELSZ": 25.0}
PLATE |= {"PPO3": 17000.0, "PPO6": 18000.0}
PLATE |= {f"AMD{axis}{n}": 67.0 * (n == 1) for axis in "XY" for n in range(1, 14)}
HEADERS = {
    "PC without CDELT": CENTRED | {"PC1_1": -1e-3, "PC1_2": 2e-4, "PC2_1": 2e-4, "PC2_2": 1e-3},
    "CD without CRPIX": TANGENT | {"CD1_1": -1e-3, "CD2_2": 1e-3},
    "CROTA": CENTRED | SCALED | {"CROTA2": 30.0},
    "a plate": PLATE,
}


@pytest.mark.parametrize(
    "cards",
    [
        *({"EXTNAME": name} for name in ("RMS", "INVVAR", "STAT", "QUALITY", "CHIP1.ERR", "G_WGT")),
        {"EXTNAME": "B", "HDUCLAS2": "ERROR"},
        {"EXTTYPE": "VARIANCE"},
    ],
    ids=str,
)
def test_planes_that_describe_a_picture_are_not_restored(cards):
    second = fits.ImageHDU(SKY, name="CHIP2")
    planes = fits.ImageHDU(SKY, fits.Header(cards)), fits.ImageHDU(SKY.astype("i2"), name="OTHER")
    fits.HDUList([fits.PrimaryHDU(SKY), *planes, second]).writeto("in.fits")
    assert [page.place.image for page in read_pages(Path("in.fits"))] == [0, 3]


def assert_same_sky(align="centre"):
    l0.restore_file("in.fits", "out.fits", "upscale", factor=3, align=align)
    points = np.array([[0, 0], [23, 5], [11, 20]])
    with fits.open("in.fits") as small, fits.open("out.fits") as large:
        before = WCS(small[0].header, small).all_pix2world(points, 0)
        after = WCS(large[0].header, large).all_pix2world(3 * points + (align == "centre"), 0)
    np.testing.assert_allclose(after, before, atol=1e-8, rtol=0)


@pytest.mark.parametrize("cards", HEADERS.values(), ids=HEADERS)
@pytest.mark.parametrize("align", ["centre", "corner"])
def test_enlarged_coordinates_point_at_the_same_sky(cards, align):
    fits.writeto("in.fits", SKY, fits.Header(cards))
    assert_same_sky(align)


def test_tables_of_distortion_follow_the_enlarged_grid():
    sky = WCS(fits.Header(CENTRED | SCALED))
    shifts = np.linspace(-1, 2, 25, dtype="f4").reshape(5, 5)
    sky.cpdis1, sky.cpdis2 = (
        DistortionLookupTable(each, (1, 1), (0.5, 0.5), (6, 6)) for each in (shifts, shifts**2)
    )
    units = sky.to_fits(relax=True)
    units[0].data = SKY
    units.writeto("in.fits")
    assert_same_sky()


@pytest.mark.parametrize(
    "errors", [StdDevUncertainty(2.0), VarianceUncertainty(4.0), InverseVariance(0.25)]
)
def test_flux_masks_and_errors_are_enlarged_together(errors):
    errors, mask = type(errors)(np.full(SKY.shape, errors.array)), SKY > 50
    CCDData(SKY, unit="adu", mask=mask, uncertainty=errors, meta={"SATURATE": 800}).write("in.fits")
    l0.restore_file("in.fits", "out.fits", "upscale")
    large = CCDData.read("out.fits")
    assert (large.data.sum(), large.meta["SATURATE"]) == (pytest.approx(SKY.sum(), rel=0.01), 200)
    np.testing.assert_array_equal(large.mask, np.kron(mask, np.ones((2, 2))))
    np.testing.assert_allclose(large.uncertainty.represent_as(StdDevUncertainty).array, 2 / 4)


@pytest.mark.parametrize(
    ("cards", "level"),
    [({"BUNIT": "MJy/sr"}, 1), ({"BUNIT": "JY/BEAM"}, 1), ({}, 1), ({"MAGZP": 20.0}, 1 / 4)],
)
def test_a_brightness_keeps_its_level_and_counts_their_sum(cards, level):
    fits.writeto("in.fits", SKY.round().astype("i2"), fits.Header(cards))
    l0.restore_file("in.fits", "out.fits", "upscale")
    assert fits.getdata("out.fits").mean() == pytest.approx(level * SKY.mean(), rel=0.01)


def test_a_catalogue_that_cannot_follow_is_warned_of():
    stars = fits.BinTableHDU.from_columns([fits.Column("X", "E", array=[3.0])])
    fits.HDUList([fits.PrimaryHDU(SKY), stars]).writeto("in.fits")
    with pytest.warns(l0.RestorationWarning, match="original's pixels"):
        l0.restore_file("in.fits", "out.fits", "upscale")
