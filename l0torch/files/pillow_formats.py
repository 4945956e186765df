"""PNG, JPEG, BMP and WebP, through Pillow; 16-bit PNG, which it truncates, through imagecodecs."""

import io
import struct
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from PIL import BmpImagePlugin, ExifTags, Image, JpegImagePlugin, PngImagePlugin

from l0torch.files.page import Page, Pixels, SizeCheck, split_alpha, upright

_PNG_HEADER_END = 33
_PNG_BIT_DEPTH_AT = 24


def read(path: Path, kind: str, check: SizeCheck) -> list[Page]:
    with _open(path, kind) as image:
        frames = getattr(image, "n_frames", 1)
        check((frames, image.height, image.width))
        pages = []
        for frame in range(frames):
            image.seek(frame)
            pages.append(_page(image, path))
        return pages


def _open(path: Path, kind: str) -> Any:
    """Without ``Image.open``, whose own limit on pixels is global and lower than ours."""
    if kind == "WEBP":
        from PIL import WebPImagePlugin

        return WebPImagePlugin.WebPImageFile(path)
    openers: dict[str, Any] = {
        "PNG": PngImagePlugin.PngImageFile,
        "JPEG": JpegImagePlugin.JpegImageFile,
        "BMP": BmpImagePlugin.BmpImageFile,
    }
    return openers[kind](path)


def _page(image: Image.Image, path: Path) -> Page:
    image.load()
    profile = image.info.get("icc_profile") or None
    if image.format == "PNG" and _bit_depth(path) == 16:
        import imagecodecs

        if getattr(image, "n_frames", 1) > 1:
            raise ValueError("16-bit animated PNG is not supported; save the frames as a TIFF.")
        pixels = imagecodecs.png_decode(path.read_bytes())
    elif image.mode == "CMYK":
        pixels, profile = cmyk_to_rgb(np.asarray(image), profile), None
    else:
        mode = "L" if image.mode in ("1", "L", "LA") else "RGB"
        mode += "A" if image.has_transparency_data else ""
        pixels = np.asarray(image if image.mode == mode else image.convert(mode))
    exif = image.getexif()
    orientation = exif.pop(ExifTags.Base.Orientation, 1)
    pixels, alpha = split_alpha(pixels)
    dpi = image.info.get("dpi")
    dpi = (float(dpi[0]), float(dpi[1])) if dpi and min(dpi) > 0 else None
    page = Page(pixels, alpha, profile=profile, dpi=dpi, exif=exif.tobytes() if exif else None)
    return upright(replace(page, duration=image.info.get("duration")), orientation)


def _bit_depth(path: Path) -> int:
    with path.open("rb") as file:
        return file.read(_PNG_HEADER_END)[_PNG_BIT_DEPTH_AT]


def cmyk_to_rgb(inks: Pixels, profile: bytes | None) -> Pixels:
    """Into sRGB, through the profile if there is one and the inks are 8-bit."""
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


def encode(pages: list[Page], kind: str) -> bytes:
    """Pages must be 8-bit, or 16-bit for a single PNG."""
    first = pages[0]
    options: dict[str, Any] = {"icc_profile": first.profile, "dpi": first.dpi, "exif": first.exif}
    options = {name: value for name, value in options.items() if value is not None}
    if first.pixels.dtype == np.uint16:
        return _encode_deep_png(first.with_alpha(), options)
    options |= {
        "JPEG": {"quality": 95, "subsampling": 0},
        "WEBP": {"lossless": True, "exact": True, "method": 2},
        "PNG": {"compress_level": 3},
    }.get(kind, {})
    head, *rest = (Image.fromarray(np.ascontiguousarray(page.with_alpha())) for page in pages)
    if kind == "WEBP" and head.mode in ("L", "LA"):
        options.pop("icc_profile", None)  # WebP has only colour, which a grey profile does not fit.
    if rest:
        options |= {
            "save_all": True,
            "append_images": rest,
            "duration": [p.duration for p in pages],
        }
    return _saved(head, kind, **options)


def _saved(image: Image.Image, kind: str, **options: Any) -> bytes:
    buffer = io.BytesIO()
    image.save(buffer, kind, **options)
    return buffer.getvalue()


def _encode_deep_png(pixels: Pixels, options: dict[str, Any]) -> bytes:
    """imagecodecs' pixels, with the metadata chunks that Pillow writes for a one-pixel image."""
    import imagecodecs

    png = bytes(imagecodecs.png_encode(np.ascontiguousarray(pixels), level=3))
    chunks = _chunks(_saved(Image.new("L", (1, 1)), "PNG", **options))
    metadata = b"".join(chunk for chunk in chunks if chunk[4:8] in (b"iCCP", b"pHYs", b"eXIf"))
    return png[:_PNG_HEADER_END] + metadata + png[_PNG_HEADER_END:]


def _chunks(png: bytes) -> Iterator[bytes]:
    start = _PNG_HEADER_END
    while start < len(png):
        end = start + 12 + struct.unpack_from(">I", png, start)[0]
        yield png[start:end]
        start = end
