"""Updates a FITS file's coordinates, flux levels and auxiliary planes when it is enlarged."""

import re
from typing import Any

import numpy as np

from l0torch.files.fits_roles import power_of
from l0torch.files.page import FitsOrigin, Pixels, enlarged_side, nearest_resized
from l0torch.reporting import warn

ARCSECONDS_A_PIXEL = "SECPIX", "PIXSCALE", "PIXELSCL", "PIXSCAL1"
LOOKUP_TABLES = "WCSDVARR", "D2IMARR"
"""The extensions that give a distortion in pixels, on a coarse grid."""

_POWERS_OF_FACTOR = {
    rf"(CDELT[12]|CD\d_[12]|PC[3-9]_[12])[A-Z]?|{'|'.join(ARCSECONDS_A_PIXEL)}": -1,
    r"SECPIX[12]|PIXSCAL2|PXSCAL[12]|[XY]PIXSZ|[XY]PIXELSZ|PIXSIZE[12]": -1,
    r"PIXAR_(SR|A2)": -2,
    r"PC[12]_[3-9][A-Z]?|[AB]_DMAX|LTM[12]_[12]|(CP|D2IM)ERR[12]": 1,
}
_LEVELS = re.compile(r"SATURATE|SATLEVEL|SKYVAL|SKYSIG|SKYLEVEL|MDRIZSKY|BACKGRND|PEDESTAL")
_SECTIONS = "DATASEC", "TRIMSEC", "BIASSEC"
_OF_COORDINATES = re.compile(r"(?:(?:CTYPE|CRVAL|CRPIX|CDELT)[12]|(?:PC|CD)[12]_[12])([A-Z]?)")


def refit_header(header: Any, origin: FitsOrigin) -> None:
    """Make a header describe the enlarged grid, and the values on it."""
    factor, gain = origin.factor, origin.gain
    _state_defaults(header)
    for index, (key, value) in enumerate(list(header.items())):
        if key in _SECTIONS and (ends := re.fullmatch(r"\[(\d+):(\d+),(\d+):(\d+)\]", str(value))):
            header[index] = _section(list(map(int, ends.groups())), factor)
        elif isinstance(value, bool) or not isinstance(value, int | float):
            continue
        elif re.fullmatch(r"CRPIX[12][A-Z]?|LTV[12]", key):
            header[index] = _on_fine_grid(value, origin)
        elif key in ("CNPIX1", "CNPIX2"):  # A plate's corner, which counts from a pixel's edge.
            header[index] = value * factor + (factor - 1) / 2 - origin.shift
        elif powers := re.fullmatch(r"[AB]P?_(\d)_(\d)", key):  # SIP's distortion.
            header[index] = value * float(factor) ** (1 - int(powers[1]) - int(powers[2]))
        elif _LEVELS.fullmatch(key) and gain != 1:
            header[index] = value * gain
        else:
            for names, power in _POWERS_OF_FACTOR.items():
                if re.fullmatch(names, key):
                    header[index] = value * factor**power if power > 0 else value / factor**-power


def _state_defaults(header: Any) -> None:
    """Write out the reference pixel and the scale that the standard assumes where none is given."""
    for letter in {found[1] for key in header if (found := _OF_COORDINATES.fullmatch(key))}:
        has_matrix = any(re.fullmatch(rf"CD\d_\d{letter}", key) for key in header)
        for axis in "12":
            header.setdefault(f"CRPIX{axis}{letter}", 0.0)
            if not has_matrix:
                header.setdefault(f"CDELT{axis}{letter}", 1.0)


def _on_fine_grid(pixel: float, origin: FitsOrigin) -> float:
    return (pixel - 1) * origin.factor + 1 + origin.shift


def _section(ends: list[int], factor: float) -> str:
    spans = (sorted(pair) for pair in (ends[:2], ends[2:]))
    edges = ([enlarged_side(n, factor) for n in (first - 1, last)] for first, last in spans)
    return f"[{','.join(f'{before + 1}:{last}' for before, last in edges)}]"


def enlarged_plane(hdu: Any, values: Pixels, origin: FitsOrigin) -> Pixels:
    """Enlarge a mask, error or weight map by nearest neighbours, in the picture's new unit."""
    factor, scale = origin.factor, origin.gain ** (power_of(hdu) or 0)
    values = values if scale == 1 else values.astype(np.result_type(values, np.float32)) * scale
    shape = [enlarged_side(side, factor) for side in values.shape[-2:]]
    return nearest_resized(values, shape, (factor, factor))


def refit_lookup_table(hdu: Any, origin: FitsOrigin) -> None:
    """Convert a distortion table's coordinates and offsets to pixels of the enlarged grid."""
    hdu.data = hdu.data * origin.factor
    for axis in "12":
        header = hdu.header
        header[f"CRVAL{axis}"] = _on_fine_grid(header.get(f"CRVAL{axis}", 0.0), origin)
        header[f"CDELT{axis}"] = header.get(f"CDELT{axis}", 1.0) * origin.factor


def warn_of_unchanged() -> None:
    warn("The FITS file's tables, and images of other sizes, still count the original's pixels.")
