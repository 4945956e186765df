"""Reads and writes the formats that go through Pillow.

Files are opened by their plugin's class, since ``Image.open`` has a global limit on pixels that
is lower than ours.
"""

import io
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from PIL import ExifTags, Image

from l0torch.files.colour_spaces import cmyk_to_rgb
from l0torch.files.page import Page, Pixels, SizeCheck, split_alpha, upright, white_of
from l0torch.files.xmp import with_xmp


def pixels_of(image: Any) -> Pixels:
    """Return the current frame as 8-bit grey or RGB, with alpha last if it has any."""
    if image.mode == "CMYK":
        return cmyk_to_rgb(np.asarray(image), image.info.get("icc_profile") or None)
    mode = "L" if image.mode in ("1", "L", "LA") else "RGB"
    mode += "A" if image.has_transparency_data else ""
    return np.asarray(image if image.mode == mode else image.convert(mode))


def pages_of(
    image: Any, check: SizeCheck, decode: Callable[[Any], Pixels] = pixels_of
) -> list[Page]:
    """Return every frame of an open file, with the pixels that ``decode`` gives for it."""
    frames, pages = getattr(image, "n_frames", 1), []
    check((frames, image.height, image.width))
    for frame in range(frames):
        image.seek(frame)
        check((frames, image.height, image.width))  # A GIF's frame can enlarge the picture.
        image.load()
        pages.append(_page(image, decode(image)))
    return _alike(pages)


def _page(image: Any, pixels: Pixels) -> Page:
    info = image.info
    dpi = info.get("dpi")
    page = Page(
        *split_alpha(pixels),
        profile=None if image.mode == "CMYK" else info.get("icc_profile") or None,
        dpi=(float(dpi[0]), float(dpi[1])) if dpi and min(dpi) > 0 else None,
        duration=info.get("duration"),
        loops=info.get("loop"),
    )
    page, orientation = with_exif(with_xmp(page, info.get("xmp")), image.getexif)
    return upright(page, orientation)


def with_exif(page: Page, load: Callable[[], Image.Exif]) -> tuple[Page, int]:
    """Return the page with its EXIF, less the orientation tag, and that tag's value."""
    orientation = 1
    try:
        exif = load()
        orientation = exif.pop(ExifTags.Base.Orientation, 1)
        return replace(page, exif=exif.tobytes() if exif else None), orientation
    except Warning:
        raise
    except Exception:  # Cameras write fields of wrong types, and the picture is still sound.
        return page.without("malformed EXIF"), orientation


def _alike(pages: list[Page]) -> list[Page]:
    """Give every frame colour if any has it, and alpha if any has that."""
    if any(page.channels == 3 for page in pages):
        pages = [
            p if p.channels == 3 else replace(p, pixels=np.dstack([p.pixels] * 3)) for p in pages
        ]
    if any(page.alpha is not None for page in pages):
        pages = [p if p.alpha is not None else replace(p, alpha=_opaque(p.pixels)) for p in pages]
    return pages


def _opaque(pixels: Pixels) -> Pixels:
    return np.full(pixels.shape[:2], white_of(pixels.dtype), pixels.dtype)


def encode(pages: list[Page], kind: str, **options: Any) -> bytes:
    """Return the bytes of a file of 8-bit pages. ``options`` go to Pillow's writer."""
    head, *rest = (Image.fromarray(np.ascontiguousarray(page.with_alpha())) for page in pages)
    if rest:
        durations = [page.duration for page in pages if page.duration is not None]
        options |= {"save_all": True, "append_images": rest, "duration": durations}
        options |= {"default_image": pages[0].duration is None}
    return saved(head, pages[0], kind, **options)


def saved(image: Image.Image, page: Page, kind: str, **options: Any) -> bytes:
    """Return the bytes of a file of this image, with the metadata of the page."""
    stated = {"icc_profile": page.profile, "dpi": page.dpi, "xmp": page.xmp, "loop": page.loops}
    options = stated | {"exif": _refitted_exif(page)} | options
    buffer = io.BytesIO()
    image.save(buffer, kind, **{key: value for key, value in options.items() if value is not None})
    return buffer.getvalue()


def _refitted_exif(page: Page) -> bytes | None:
    """Return the EXIF data with the size and the resolution that the picture now has."""
    if page.exif is None:
        return None
    exif, tags = Image.Exif(), ExifTags.Base
    exif.load(page.exif)
    height, width = page.pixels.shape[:2]
    sizes = {tags.ExifImageWidth: width, tags.ExifImageHeight: height}
    sizes |= {tags.ImageWidth: width, tags.ImageLength: height}
    for fields in (exif, exif.get_ifd(ExifTags.IFD.Exif) if ExifTags.IFD.Exif in exif else {}):
        fields.update({tag: size for tag, size in sizes.items() if tag in fields})
    if page.dpi is not None and tags.XResolution in exif:
        exif[tags.XResolution], exif[tags.YResolution] = page.dpi
        exif[tags.ResolutionUnit] = 2  # Inches.
    return exif.tobytes()
