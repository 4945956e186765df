"""Reads from OME-XML which plane each page of a TIFF is, and updates the XML for an output."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.dom import minidom
from xml.parsers.expat import ExpatError

import numpy as np

from l0torch.files.page import Page, Pixels, Place
from l0torch.files.refusals import must_be_beside

MICROMETRES = {"m": 1e6, "cm": 1e4, "mm": 1e3, "nm": 1e-3, "pm": 1e-6, "Å": 1e-4, "in": 25400.0}
MICROMETRES |= dict.fromkeys(("µm", "μm", "um", "micron", "microns", "\\u00B5m"), 1.0)
_TYPES = {"float32": "float", "float64": "double"}

Spacing = tuple[float | None, ...]


def parsed(description: str | None) -> Any:
    """Return the XML document, or None if the text is no OME-XML."""
    if description is None or "OME" not in description or not description.startswith("<"):
        return None
    try:
        document = minidom.parseString(description)
    except ExpatError:
        return None
    root = document.documentElement
    return document if root is not None and root.localName == "OME" else None


def planes_of(document: Any, path: Path, pages: int) -> dict[int, tuple[Place, Spacing]]:
    """Return each plane's place and spacing by page number, without planes in other files."""
    for tag, attribute in (("UUID", "FileName"), ("BinaryOnly", "MetadataFile")):
        for element in _all(document, tag):
            must_be_beside(path, element.getAttribute(attribute))
    planes = {}
    for image, pixels in enumerate(_all(document, "Pixels")):
        axes = _axes(pixels)
        sizes = {axis: _number(pixels, f"Size{axis}", 1) for axis in axes}
        sizes["C"] //= max(_number(each, "SamplesPerPixel", 1) for each in _channels(pixels))
        shape, spacing = tuple(sizes.values()), tuple(_length(pixels, axis) for axis in "ZYX")
        for block in _own_blocks(pixels, path.name):
            first = np.ravel_multi_index(_first_plane(block, axes), shape)
            page, rest = _number(block, "IFD", 0), math.prod(shape) - int(first)
            count = _number(block, "PlaneCount", 1 if block.hasAttribute("IFD") else rest)
            if page + count > pages:
                raise OSError(f"it describes {page + count} pages and holds {pages}")
            for step in range(min(count, rest)):
                index = tuple(map(int, np.unravel_index(first + step, shape)))
                planes[page + step] = Place(axes, shape, index, image), spacing
    return planes


def refitted(document: Any, pages: list[Page], name: str) -> str:
    """Return the XML updated for these pages' size and type, in a file of this name."""
    by_image = {page.place.image: page for page in pages if page.place is not None}
    for image, pixels in enumerate(_all(document, "Pixels")):
        values = by_image.get(image, pages[0]).pixels
        if image in by_image:
            _restate_spacing(pixels, by_image[image].spacing)
        for axis, size in zip("YX", values.shape, strict=False) if image in by_image else ():
            if pixels.hasAttribute(key := f"PhysicalSize{axis}"):
                length = float(pixels.getAttribute(key)) * (
                    _number(pixels, f"Size{axis}", 1) / size
                )
                pixels.setAttribute(key, f"{length:.15g}")
            pixels.setAttribute(f"Size{axis}", str(size))
        pixels.setAttribute("Type", type_of(values))
        if pixels.hasAttribute("SignificantBits"):  # Sharper peaks may need them all.
            pixels.setAttribute("SignificantBits", str(8 * values.itemsize))
    _rename_links(document, pages, name)
    return document.toxml(encoding="UTF-8").decode()


def _rename_links(document: Any, pages: list[Page], name: str) -> None:
    """Point the links to this file's own planes at its new name."""
    held = {(page.place.image, page.place.index) for page in pages if page.place is not None}
    for image, pixels in enumerate(_all(document, "Pixels")):
        for block in _all(pixels, "TiffData"):
            # Without a UUID on the root, only the planes tell which links are to this file.
            is_held = (image, _first_plane(block, _axes(pixels))) in held
            for link in _all(block, "UUID"):
                if link.hasAttribute("FileName") and (is_held or _is_own(link, name)):
                    link.setAttribute("FileName", name)


def type_of(values: Pixels) -> str:
    """Return OME's name for the type of these pixels."""
    return _TYPES.get(values.dtype.name, values.dtype.name)


def as_text(name: str) -> str:
    """Return a name without the characters that XML cannot hold."""
    return "".join(filter(str.isprintable, name))


def _restate_spacing(pixels: Any, spacing: Spacing) -> None:
    """Replace the XML's physical sizes with ``spacing``, where they differ."""
    for axis, length in zip("ZYX", spacing, strict=True):
        if length and not math.isclose(length, _length(pixels, axis) or 0):
            pixels.setAttribute(f"PhysicalSize{axis}", f"{length:.15g}")
            pixels.setAttribute(f"PhysicalSize{axis}Unit", "µm")


def _own_blocks(pixels: Any, name: str) -> Iterator[Any]:
    for block in _all(pixels, "TiffData"):
        if all(_is_own(link, name) for link in _all(block, "UUID")):
            yield block


def _is_own(link: Any, name: str) -> bool:
    own = link.ownerDocument.documentElement.getAttribute("UUID")
    text = "".join(node.data for node in link.childNodes if node.nodeType == node.TEXT_NODE)
    return bool(text.strip() == own if own else link.getAttribute("FileName") == name)


def _axes(pixels: Any) -> str:
    """Return the axes other than Y and X, the slowest first."""
    return pixels.getAttribute("DimensionOrder")[:1:-1]


def _first_plane(block: Any, axes: str) -> tuple[int, ...]:
    return tuple(_number(block, f"First{axis}", 0) for axis in axes)


def _channels(pixels: Any) -> list[Any]:
    return _all(pixels, "Channel") or [pixels]


def _all(node: Any, tag: str) -> list[Any]:
    return list(node.getElementsByTagNameNS("*", tag))


def _number(element: Any, name: str, default: int) -> int:
    return int(element.getAttribute(name) or default)


def _length(pixels: Any, axis: str) -> float | None:
    unit = MICROMETRES.get(pixels.getAttribute(f"PhysicalSize{axis}Unit") or "µm", 0)
    return unit * float(pixels.getAttribute(f"PhysicalSize{axis}") or 0) or None
