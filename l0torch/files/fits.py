"""Reads and writes FITS with astropy. Rows keep their stored order, with the bottom one first."""

import gzip
import io
import math
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.utils.exceptions import AstropyWarning

from l0torch.files import fits_enlarging
from l0torch.files.fits_roles import bayer_pattern, counts_flux, is_plane, pictures_among
from l0torch.files.fits_structure import check_sizes, unpacked
from l0torch.files.page import FitsOrigin, Page, Pixels, Place, SizeCheck

_OF_STORED_VALUES = "BZERO", "BSCALE", "BLANK", "DATAMIN", "DATAMAX", "CHECKSUM", "DATASUM"
_ARCSECONDS = {"deg": 3600.0, "arcmin": 60.0, "arcsec": 1.0, "mas": 1e-3}


@contextmanager
def _opened(source: Any) -> Iterator[Any]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AstropyWarning)  # Real headers often break the standard.
        warnings.filterwarnings("error", "(?s).*(truncated|Error validating header)")
        try:
            with fits.open(source, memmap=False, do_not_scale_image_data=True) as hdus:
                yield hdus
        except AstropyWarning as error:
            raise OSError(error) from error


def read(path: Path, check: SizeCheck) -> list[Page]:
    with unpacked(path) as file:
        check_sizes(file)
        with _opened(file) as hdus:
            pictures = pictures_among(hdus)
            for number in pictures:
                check(hdus[number].shape)
            file.seek(0)
            content = file.read()
            return [page for number in pictures for page in _pages(hdus, number, content)]


def _pages(hdus: Any, number: int, content: bytes) -> list[Page]:
    hdu, primary = hdus[number], hdus[0]
    values, side = _physical(hdu), _pixel_scale(hdu.header)
    stated: dict[str, Any] = {
        "spacing": (None, side, side),
        "bayer": bayer_pattern(hdu, primary),
        "fits": FitsOrigin(content, counts_flux=counts_flux(hdu, primary)),
    }
    places = Place.all_of("Q" * (values.ndim - 2), values.shape[:-2], number)
    return [Page(values[place.index], place=place, **stated) for place in places]


def _physical(hdu: Any) -> Pixels:
    """Return BZERO + BSCALE·stored, with NaN for BLANK. Integers stay integers where they can."""
    zero, scale = hdu.header.get("BZERO", 0), hdu.header.get("BSCALE", 1)
    stored = np.asarray(hdu.data)
    stored = stored.astype(stored.dtype.newbyteorder("="))
    is_blank = np.zeros((), bool)
    if stored.dtype.kind != "f" and "BLANK" in hdu.header:
        is_blank = stored == hdu.header["BLANK"]
    if scale == 1 and not is_blank.any():
        if zero == 0:
            return stored
        half = 2 ** (8 * stored.itemsize - 1)
        if (stored.dtype.kind, zero) in (("i", half), ("u", -half)):  # The signedness is flipped.
            flipped = stored.view(f"u{stored.itemsize}") ^ np.array(half, f"u{stored.itemsize}")
            return flipped if zero > 0 else flipped.view(np.int8)
    values = np.where(is_blank, np.nan, stored.astype(np.float64) * scale + zero)
    return values.astype(np.result_type(stored, np.float32))


def _pixel_scale(header: Any) -> float | None:
    """Return a pixel's side in arcseconds, or None if the header does not give it."""
    is_on_sky = re.match(r"RA--|DEC-|.LON|.LAT|..LN|..LT", str(header.get("CTYPE1", "")))
    per_unit = _ARCSECONDS.get(str(header.get("CUNIT1", "deg")).lower(), 0) if is_on_sky else 0
    side = math.hypot(header.get("CD1_1", 0), header.get("CD2_1", 0))
    if not side:
        turned = math.hypot(header.get("PC1_1", 1), header.get("PC2_1", 0))
        side = abs(header.get("CDELT1", "PC1_1" in header)) * turned
    stated = (
        abs(header[k])
        for k in fits_enlarging.ARCSECONDS_A_PIXEL
        if isinstance(header.get(k), float)
    )
    return per_unit * side or next(stated, None)


def encode(pages: list[Page], name: str) -> bytes:
    buffer, origin = io.BytesIO(), pages[0].fits
    if origin is None:
        planes = [np.moveaxis(p.pixels, 2, 0) if p.pixels.ndim == 3 else p.pixels for p in pages]
        fits.PrimaryHDU(_storable(np.stack(planes) if planes[1:] else planes[0])).writeto(buffer)
    else:
        with _opened(io.BytesIO(origin.content)) as hdus:
            rebuilt = fits.HDUList(_rebuilt(hdus, pages))
            rebuilt.writeto(buffer, output_verify="silentfix+ignore")
    return (
        gzip.compress(buffer.getvalue(), 1) if name.lower().endswith(".gz") else buffer.getvalue()
    )


def _storable(values: Pixels) -> Pixels:
    return values.astype(
        {"bool": np.uint8, "float16": np.float32}.get(values.dtype.name, values.dtype)
    )


def _rebuilt(hdus: Any, pages: list[Page]) -> list[Any]:
    """Return the file's HDUs with these pages as its pictures, and the other HDUs adjusted."""
    kept, origins = list(hdus), dict[int, FitsOrigin]()
    for number, group in groupby(pages, lambda page: page.place.image if page.place else 0):
        own = list(group)
        values = np.stack([page.pixels for page in own])
        assert own[0].fits is not None
        origins[number] = own[0].fits
        shape = *hdus[number].shape[:-2], *values.shape[1:]
        kept[number] = _replaced(hdus[number], values.reshape(shape), origins[number])
    if next(iter(origins.values())).factor > 1:
        for number in set(range(len(kept))) - set(origins):
            kept[number] = _beside_enlarged(hdus, number, origins)
    return kept


def _beside_enlarged(hdus: Any, number: int, origins: dict[int, FitsOrigin]) -> Any:
    """Return an HDU that was not restored, adjusted to match the enlarged pictures."""
    hdu, first = hdus[number], next(iter(origins.values()))
    alike = [n for n in origins if is_plane(hdu) and hdus[n].shape[-2:] == hdu.shape[-2:]]
    if hdu.name in fits_enlarging.LOOKUP_TABLES:
        fits_enlarging.refit_lookup_table(hdu, first)
    elif alike:  # A plane follows the picture that it describes.
        origin = origins[max((n for n in alike if n < number), default=alike[0])]
        values = fits_enlarging.enlarged_plane(hdu, _physical(hdu), origin)
        return _replaced(hdu, values, origin)
    elif hdu.is_image and not hdu.shape:  # Extensions inherit from such a header.
        fits_enlarging.refit_header(hdu.header, first)
    else:
        fits_enlarging.warn_of_unchanged()
        return hdu
    for key in ("CHECKSUM", "DATASUM"):
        hdu.header.remove(key, ignore_missing=True)
    return hdu


def _replaced(hdu: Any, values: Pixels, origin: FitsOrigin) -> Any:
    values, header = _storable(values), hdu.header.copy()
    for key in _OF_STORED_VALUES:
        header.remove(key, ignore_missing=True, remove_all=True)
    if origin.factor > 1:
        fits_enlarging.refit_header(header, origin)
    if isinstance(hdu, fits.CompImageHDU):
        return fits.CompImageHDU(values, header, compression_type="GZIP_2", quantize_level=0)
    return type(hdu)(values, header)
