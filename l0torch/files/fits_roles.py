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


def is_plane(hdu: Any) -> bool:
    """Return True if the HDU is an image of at least two axes."""
    return bool(hdu.is_image and len(hdu.shape) > 1 and all(hdu.shape))


def pictures_among(hdus: Any) -> list[int]:
    """Return the indices of the HDUs to restore."""
    images = [n for n, hdu in enumerate(hdus) if is_plane(hdu)]
    if not images:
        raise Unsupported("it holds no image, only tables or spectra.")
    named = [n for n in images if hdus[n].name == "SCI"]
    others = [n for n in images if power_of(hdus[n]) is None]
    return named or [n for n in others if not _holds_flags(hdus[n], hdus[others[0]])] or images


def power_of(hdu: Any) -> int | None:
    """Return the power of its picture's unit that a plane holds: 2 for variance, 0 for flags.

    None means that nothing marks it as describing a picture.
    """
    # Astropy, ESO and the Rubin Observatory each have a keyword for the role.
    for key in ("UTYPE", "HDUCLAS3", "HDUCLAS2", "EXTTYPE", "EXTNAME"):
        words = str(hdu.header.get(key, "")).upper().replace("_", " ")
        for names, power in _POWERS.items():
            if re.search(rf"\b({names})", words):
                return power
    return None


def _holds_flags(hdu: Any, first: Any) -> bool:
    """Return True for a likely flag plane: integers with the shape of a picture of floats."""
    is_whole = hdu.header["BITPIX"] > 0 and hdu.header.get("BSCALE", 1) == 1
    return is_whole and first.header["BITPIX"] < 0 and hdu.shape == first.shape


def counts_flux(hdu: Any, primary: Any) -> bool:
    """Return True if the values are flux per pixel, as counts are, and not surface brightness.

    Without a unit, that is assumed of a picture with coordinates, a gain or a zero point.
    """
    stated = str(hdu.header.get("BUNIT", primary.header.get("BUNIT", ""))).strip()
    if stated:
        return _PER_AREA.search(stated) is None
    return any(_CALIBRATION.fullmatch(key) for key in (*hdu.header, *primary.header))


def bayer_pattern(hdu: Any, primary: Any) -> str | None:
    """Return the colours of the first 2×2 stored pixels, or None if the picture is no mosaic."""
    header = hdu.header if "BAYERPAT" in hdu.header else primary.header
    pattern = str(header.get("BAYERPAT", "")).strip().upper()
    # Programs that demosaic to three planes often leave the keyword behind.
    is_rgb = hdu.shape[:-2] == (3,)
    if is_rgb or min(hdu.shape[-2:]) < 2 or not re.fullmatch(r"[RGBCMYW]{4,}", pattern):
        return None
    if sorted(pattern) != sorted("RGGB"):
        raise Unsupported(f"its colour mosaic, {pattern}, is not Bayer's; demosaic it first.")
    across, down = (int(header.get(f"{axis}BAYROFF") or 0) for axis in "XY")
    if str(header.get("ROWORDER", "")).strip().upper() == "BOTTOM-UP":
        down += hdu.shape[-2] - 1  # The pattern starts at the top, which is stored last.
    return "".join(pattern[(r + down) % 2 * 2 + (c + across) % 2] for r in (0, 1) for c in (0, 1))
