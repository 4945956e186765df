"""Tells a FITS file's science images from its error, weight and mask planes."""

import re
from typing import Any

from l0torch.files.refusals import Unsupported

_POWERS = {
    r"IVAR|INV ?VAR|INVERSEVAR|IVM|WHT|WEIGHT|WGT|WT\b": -2,
    r"VAR|STAT\b|MSE\b": 2,
    r"ERR|UNC|SIGMA|SIG\b|STD|RMS|NOISE|BKG|BACKGROUND": 1,
    r"DQ|QUAL|MASK|MSK|FLAG|BPM|BAD|CTX|CON\b|CONTEXT|COV|EXP|TIME|SAMP|AREA|SEG|NHIT|HITS|NCOMB"
    r"|SNR|PSF|KERNEL|WAVE|WCSDVARR|D2IMARR": 0,
}
"""The prefixes that name each kind of auxiliary plane, with its power of the picture's unit."""
_PER_AREA = re.compile(r"sr|arcsec|arcmin|deg|beam|mag|^[mu]?K\b|^K_|rayleigh|m/s", re.IGNORECASE)
_CALIBRATION = re.compile(r"CTYPE1|MAGZ.*|PHOTF.*|PHOTZ.*|ZEROPT|ZP|ZPT|FLUXMAG0|E?GAIN")


def is_plane(unit: Any) -> bool:
    """Return True if the HDU is an image of at least two axes."""
    return bool(unit.is_image and len(unit.shape) > 1 and all(unit.shape))


def pictures_among(units: Any) -> list[int]:
    """Return the indices of the HDUs to restore."""
    images = [n for n, unit in enumerate(units) if is_plane(unit)]
    if not images:
        raise Unsupported("it holds no image, only tables or spectra.")
    named = [n for n in images if units[n].name == "SCI"]
    others = [n for n in images if power_of(units[n]) is None]
    return named or [n for n in others if not _holds_flags(units[n], units[others[0]])] or images


def power_of(unit: Any) -> int | None:
    """Return the power of its picture's unit that a plane holds: 2 for variance, 0 for flags.

    None means that nothing marks it as describing a picture.
    """
    # Astropy, ESO and the Rubin Observatory each have a keyword for the role.
    for key in ("UTYPE", "HDUCLAS3", "HDUCLAS2", "EXTTYPE", "EXTNAME"):
        words = str(unit.header.get(key, "")).upper().replace("_", " ")
        for names, power in _POWERS.items():
            if re.search(rf"\b({names})", words):
                return power
    return None


def _holds_flags(unit: Any, first: Any) -> bool:
    """Return True for a likely flag plane: integers with the shape of a picture of floats."""
    is_whole = unit.header["BITPIX"] > 0 and unit.header.get("BSCALE", 1) == 1
    return is_whole and first.header["BITPIX"] < 0 and unit.shape == first.shape


def counts_flux(unit: Any, primary: Any) -> bool:
    """Return True if the values are flux per pixel, as counts are, and not surface brightness.

    Without a unit, that is assumed of a picture with coordinates, a gain or a zero point.
    """
    stated = str(unit.header.get("BUNIT", primary.header.get("BUNIT", ""))).strip()
    if stated:
        return _PER_AREA.search(stated) is None
    return any(_CALIBRATION.fullmatch(key) for key in (*unit.header, *primary.header))


def bayer_pattern(unit: Any, primary: Any) -> str | None:
    """Return the colours of the first 2×2 stored pixels, or None if the picture is no mosaic."""
    header = unit.header if "BAYERPAT" in unit.header else primary.header
    pattern = str(header.get("BAYERPAT", "")).strip().upper()
    # Programs that demosaic to three planes often leave the keyword behind.
    is_rgb = unit.shape[:-2] == (3,)
    if is_rgb or min(unit.shape[-2:]) < 2 or not re.fullmatch(r"[RGBCMYW]{4,}", pattern):
        return None
    if sorted(pattern) != sorted("RGGB"):
        raise Unsupported(f"its colour mosaic, {pattern}, is not Bayer's; demosaic it first.")
    across, down = (int(header.get(f"{axis}BAYROFF") or 0) for axis in "XY")
    if str(header.get("ROWORDER", "")).strip().upper() == "BOTTOM-UP":
        down += unit.shape[-2] - 1  # The pattern starts at the top, which is stored last.
    return "".join(pattern[(r + down) % 2 * 2 + (c + across) % 2] for r in (0, 1) for c in (0, 1))
