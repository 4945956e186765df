"""Converts other colour spaces to sRGB."""

import io

import numpy as np
from PIL import Image

from l0torch.files.page import Pixels, converted

_SRGB_OF_XYZ_D50 = np.array(
    [[3.13386, -1.61687, -0.49061], [-0.97877, 1.91614, 0.03345], [0.07195, -0.22899, 1.40524]],
    np.float32,
)
"""The matrix from XYZ to linear sRGB, with Bradford adaptation from D50, the usual Lab white."""


def cmyk_to_rgb(inks: Pixels, profile: bytes | None) -> Pixels:
    """Convert CMYK to sRGB, through the profile if there is one and the inks are 8-bit."""
    if profile is not None and profile[16:20] == b"CMYK" and inks.dtype == np.uint8:
        from PIL import ImageCms

        image = Image.frombytes("CMYK", inks.shape[1::-1], inks.tobytes())
        srgb = ImageCms.createProfile("sRGB")
        return np.asarray(
            ImageCms.profileToProfile(image, io.BytesIO(profile), srgb, outputMode="RGB")
        )
    white = np.iinfo(inks.dtype).max if inks.dtype.kind == "u" else 1
    light = (white - inks[..., :3]) * ((white - inks[..., 3:]) / np.float32(white))
    return (light.round() if inks.dtype.kind == "u" else light).astype(inks.dtype)


def lab_to_rgb(samples: Pixels, is_signed: bool) -> Pixels:
    """Convert TIFF's 8- or 16-bit Lab to sRGB of the same type, clipping what lies outside it.

    CIELab stores a and b as signed numbers, and ICCLab with an offset.
    """
    from skimage.color import lab2xyz

    step = 256 ** (samples.itemsize - 1)
    chroma = samples[..., 1:].astype(f"i{samples.itemsize}") if is_signed else samples[..., 1:]
    lightness = samples[..., 0] / (np.iinfo(samples.dtype).max if is_signed else 255 * step)
    lab = np.dstack([100 * lightness, chroma / step - 128 * (not is_signed)]).astype(np.float32)
    # Beyond this yellow Z would be negative, of which scikit-image warns.
    lab[..., 2] = np.minimum(lab[..., 2], 1.724 * lab[..., 0])
    light = (lab2xyz(lab, illuminant="D50") @ _SRGB_OF_XYZ_D50.T).clip(0, 1)
    encoded = np.where(light > 0.0031308, 1.055 * light ** (1 / 2.4) - 0.055, 12.92 * light)
    return converted(encoded, samples.dtype)
