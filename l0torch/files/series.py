"""Converts the images of an instrument's file to the pages of an OME-TIFF."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product
from xml.etree.ElementTree import Element, SubElement, tostring

from l0torch.files import ome, ome_optics
from l0torch.files.optics import Optics
from l0torch.files.page import Page, Pixels, Place, SizeCheck
from l0torch.reporting import warn

SUFFIX = ".ome.tif"
SETTINGS = "acquisition settings, other than its sizes and optics"
_SCHEMA = "http://www.openmicroscopy.org/Schemas/OME/2016-06"

Planes = dict[tuple[int, int, int], Pixels]
"""Grey or RGB planes of one size and type, by their time, channel and depth."""


@dataclass(frozen=True)
class Series:
    """One image of a file, such as a scene, a stage position or a tile."""

    name: str
    planes: Planes
    spacing: ome.Spacing
    channels: Sequence[Optics] = ()
    """The optics of each channel in order, or none if no microscope took the image."""
    interval: float | None = None
    """The seconds from one time to the next."""


def check_sizes(check: SizeCheck, shapes: Sequence[tuple[int, int, int]]) -> None:
    """Run ``check`` on the total size of images with these ``(planes, rows, columns)``."""
    if not shapes or min(map(min, shapes)) < 1:
        raise OSError("it states no size for its pictures")
    largest = max((shape[1:] for shape in shapes), key=math.prod)
    check((-(-sum(map(math.prod, shapes)) // math.prod(largest)), *largest))


def pages_of(images: Sequence[Series], left_out: str) -> list[Page]:
    """Return the planes of all images, the first with the OME-XML that describes them."""
    root = Element("OME", xmlns=_SCHEMA, Creator="l0torch")
    pages: list[Page] = []
    for number, series in enumerate(images):
        own = _pages(series, number)
        _describe(root, series, own[0], len(pages))
        pages += own
    ome_optics.describe(root, [series.channels for series in images])
    text = f'<?xml version="1.0" encoding="UTF-8"?>{tostring(root, encoding="unicode")}'
    return [replace(pages[0], description=text).without(left_out), *pages[1:]]


def _pages(series: Series, number: int) -> list[Page]:
    """Return an image's planes in order, without the times at which some are missing."""
    times, channels, depths = (sorted(set(axis)) for axis in zip(*series.planes, strict=True))
    whole = [t for t in times if all(k in series.planes for k in product([t], channels, depths))]
    if not whole:
        raise OSError("some of its planes are missing")
    if len(whole) < len(times):
        warn(f"The last planes of {series.name} were not acquired, so that time is left out.")
    places = Place.all_of("TCZ", (len(whole), len(channels), len(depths)), number)
    return [
        Page(
            series.planes[key],
            place=place,
            spacing=series.spacing,
            optics=series.channels[place.along("C")] if series.channels else None,
        )
        for key, place in zip(product(whole, channels, depths), places, strict=True)
    ]


def _describe(root: Element, series: Series, first: Page, start: int) -> None:
    """Add the element of an image whose first plane is the file's page number ``start``."""
    assert first.place is not None
    number, (times, channels, depths) = first.place.image, first.place.sizes
    image = SubElement(root, "Image", ID=f"Image:{number}", Name=ome.as_text(series.name))
    sizes = times, channels * first.channels, depths, *first.pixels.shape[:2]
    stated = {f"Size{axis}": str(size) for axis, size in zip("TCZYX", sizes, strict=True)}
    lengths = zip("ZYX", series.spacing, strict=True)
    stated |= {f"PhysicalSize{axis}": f"{length:.15g}" for axis, length in lengths if length}
    stated |= {"TimeIncrement": f"{series.interval:.15g}"} if series.interval else {}
    stated |= {"Interleaved": "true"} if first.channels > 1 else {}
    kind = ome.type_of(first.pixels)
    pixels = SubElement(
        image, "Pixels", stated, ID=f"Pixels:{number}", DimensionOrder="XYZCT", Type=kind
    )
    for n in range(channels):
        SubElement(
            pixels, "Channel", ID=f"Channel:{number}:{n}", SamplesPerPixel=str(first.channels)
        )
    SubElement(pixels, "TiffData", IFD=str(start), PlaneCount=str(times * channels * depths))
