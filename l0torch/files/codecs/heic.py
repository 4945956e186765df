"""Reads HEIC with pi-heif, which bundles libheif's decoder without its GPL encoder."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from l0torch.files.codecs.png import code_points_chunk
from l0torch.files.page import Page, SizeCheck, split_alpha
from l0torch.files.pillow_formats import with_exif
from l0torch.files.record import Extra, Format
from l0torch.files.xmp import ATTACHMENTS, with_xmp

_ITEM = re.compile(rb"infe(\x02.{7}|.{10})", re.DOTALL)
"""Matches an item's entry up to its type: version, flags, a 2- or 4-byte ID and protection."""


def read(path: Path, check: SizeCheck) -> list[Page]:
    import pi_heif

    content = path.read_bytes()
    _check_items(content)
    images = list(pi_heif.open_heif(content, convert_hdr_to_8bit=False))
    for image in images:
        check((len(images), *image.size[::-1]))
    return [_page(image) for image in images]


def _check_items(content: bytes) -> None:
    """Refuse an item whose type is not text, on which pi-heif crashes the process."""
    start = max(content.find(b"iinf") - 4, 0)
    items = content[start : start + int.from_bytes(content[start : start + 4])]
    for item in _ITEM.finditer(items):
        box = item.start() - 4
        items[item.end() : box + int.from_bytes(items[box : box + 4])].decode()


def _page(image: Any) -> Page:
    def exif() -> Image.Exif:
        fields = Image.Exif()
        fields.load(info.get("exif") or b"")
        return fields

    info, stated = image.info, image.info.get("nclx_profile")
    codes = stated and (stated["color_primaries"], stated["transfer_characteristics"])
    page = Page(
        *split_alpha(np.array(image)[:, : image.size[0]]),
        premultiplied=image.premultiplied_alpha,
        profile=info.get("icc_profile") or None,
    )
    page = replace(page, colour_chunks=code_points_chunk(*codes) if codes else None)
    # libheif has turned the picture upright, so the EXIF's orientation is only dropped.
    page, _ = with_exif(with_xmp(page, info.get("xmp")), exif)
    return page.without(ATTACHMENTS) if info.get("aux") or info.get("depth_images") else page


FORMATS = [
    Format(
        "HEIC",
        (".heic", ".heif", ".hif"),
        rb".{4}ftyp(hei[cxms]|hev[cxms]|m[is]f1)",
        read,
        extra=Extra("camera", "pi_heif"),
        written_as=".png",
    )
]
