"""Reads Leica LIF with liffile."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from l0torch.files import optics, series
from l0torch.files.ome import MICROMETRES
from l0torch.files.optics import Optics, number
from l0torch.files.page import Page, SizeCheck
from l0torch.files.record import Extra, Format
from l0torch.files.refusals import BoundedFile, quiet
from l0torch.reporting import warn

_AXES = {"1": "X", "2": "Y", "3": "Z", "4": "T"}
_UNITS = MICROMETRES | {"s": 1.0}
_WORDS = {"M": "tile", "λ": "emission", "Λ": "excitation", "A": "rotation", "L": "loop"}
_CONFOCAL, _CAMERA = "ATLConfocalSettingDefinition", "ATLCameraSettingDefinition"


def read(path: Path, check: SizeCheck) -> list[Page]:
    import liffile

    with quiet("liffile"), BoundedFile(path) as file, liffile.LifFile(file) as lif:
        # Its own list of images drops namesakes, and opens any other file that this one names.
        elements = lif.xml_element.findall(".//Element/Data/Image/../..")
        images = [liffile.LifImage(lif, each, each.get("Name", "")) for each in elements]
        if lif.xml_element.find(".//Data/SingleMoleculeDetection") is not None:
            warn("The photon arrival times in this LIF are left out.")
        series.check_sizes(check, [_shape(image.sizes) for image in images])
        found = [each for image in images for each in _series(image)]
    return series.pages_of(found, series.SETTINGS)


def _rows(sizes: dict[str, int]) -> str:
    """Return the axis that runs down the picture, which is Z or T if a single line was scanned."""
    return next((axis for axis in "YZT" if axis in sizes), "Y")


def _shape(sizes: dict[str, int]) -> tuple[int, int, int]:
    planes = math.prod(n for axis, n in sizes.items() if axis not in (_rows(sizes), "X", "S"))
    return planes, sizes.get(_rows(sizes), 1), sizes.get("X", 1)


def _series(image: Any) -> list[series.Series]:
    """Return one series for each tile, or for each step along another axis that OME lacks."""
    sizes, rows, steps = image.sizes, _rows(image.sizes), _steps(image.xml_element)
    # The names of axes of length one, which stand in for those that are absent or taken.
    order = [*("-" + a if a == rows else a for a in "TCZ"), rows, "X", "S"]
    others = [axis for axis in sizes if axis not in order]
    values = image.asarray().transpose([list(sizes).index(a) for a in others + order if a in sizes])
    values = values.reshape([sizes.get(axis, 1) for axis in others + order])
    values = values.astype(np.float32) if values.dtype == np.float16 else values
    spacing = None if rows == "Z" else steps.get("Z"), None if rows == "T" else steps.get(rows)
    channels = [
        replace(each, is_section=rows == "Z", emission=None if "λ" in sizes else each.emission)
        for each in _channels(image.xml_element, sizes.get("C", 1))
    ]
    found = []
    for index in np.ndindex(*values.shape[: len(others)]):
        own = values[index] if values.shape[-1] > 1 else values[index][..., 0]
        planes = {(t, c, z): own[t, c, z] for t, c, z in np.ndindex(*own.shape[:3])}
        parts = (f"{_WORDS.get(axis, axis)} {n}" for axis, n in zip(others, index, strict=True))
        name, interval = ", ".join([image.path, *parts]), None if rows == "T" else steps.get("T")
        found.append(series.Series(name, planes, (*spacing, steps.get("X")), channels, interval))
    return found


def _steps(element: Element) -> dict[str, float | None]:
    """Return each axis's step in micrometres or seconds. A length runs from centre to centre."""
    steps = {}
    for each in element.iterfind("Data/Image/ImageDescription/Dimensions/DimensionDescription"):
        gaps, length = int(each.attrib["NumberOfElements"]) - 1, each.attrib["Length"].lstrip("-")
        if gaps > 0 and each.attrib["DimID"] in _AXES:
            unit = _UNITS.get(each.attrib["Unit"], 0)
            steps[_AXES[each.attrib["DimID"]]] = number(length, unit / gaps)
    return steps


def _channels(element: Element, count: int) -> list[Optics]:
    """Return the channels' optics, or only the objective's if the detectors do not match them."""
    hardware = "Data/Image/Attachment[@Name='HardwareSetting']"
    main = next(element.iterfind(f"{hardware}/{_CONFOCAL}"), None)
    main = next(element.iterfind(f"{hardware}/{_CAMERA}"), None) if main is None else main
    if main is None:
        return [Optics()] * count
    lens = Optics(
        mode=optics.CONFOCAL if main.tag == _CONFOCAL else optics.WIDEFIELD,
        aperture=number(main.get("NumericalAperture")),
        index=optics.index_of(main.get("RefractionIndex"), main.get("Immersion")),
        magnification=number(main.get("Magnification")),
    )
    if main.tag == _CAMERA:
        channels = [_of_cube(each, lens) for each in main.iter("WideFieldChannelInfo")]
    else:
        scans = element.findall(f"{hardware}//LDM_Block_Sequential_List/{_CONFOCAL}") or [main]
        channels = [
            _of_detector(detector, scan, main, lens)
            for scan in scans
            if scan.get("IsEnabledForScanning") != "0"
            for detector in scan.iterfind(".//Detector[@IsActive='1']")
        ]
    return channels if len(channels) == count else [lens] * count


def _of_cube(channel: Element, lens: Optics) -> Optics:
    is_fluorescence = channel.get("ContrastingMethodName", "FLUO").startswith("FLUO")
    return replace(
        lens,
        name=channel.get("UserDefName") or channel.get("FluoCubeName", ""),
        mode=lens.mode if is_fluorescence else optics.BRIGHT_FIELD,
        emission=number(channel.get("EmissionWavelength")),
    )


def _of_detector(detector: Element, scan: Element, main: Element, lens: Optics) -> Optics:
    """Return a detector's optics.

    The emission is the middle of its band, and the excitation is the nearest laser line below it.
    """
    name = detector.get("Name", "")
    if detector.get("ScanType") == "TLD" or "Trans" in name:
        return replace(lens, name=name, mode=optics.BRIGHT_FIELD)
    bands = (band for each in (scan, main) for band in each.iter("MultiBand"))
    band = next((each for each in bands if each.get("Channel") == detector.get("Channel")), None)
    stated = main.attrib | scan.attrib | ({} if band is None else band.attrib)
    low, high = number(stated.get("LeftWorld")), number(stated.get("RightWorld"))
    if low is None or high is None:
        return replace(lens, name=name)
    emission = (low + high) / 2
    lit = (each for each in scan.iter("LaserLineSetting") if number(each.get("IntensityDev")))
    lines = [line for each in lit if (line := number(each.get("LaserLine")))]
    # The Airy unit is stated for one wavelength, whatever the channel's.
    basis = number(stated.get("EmissionWavelengthForPinholeAiryCalculation")) or emission
    mode = optics.MULTIPHOTON if lines and min(lines) > high else lens.mode
    return replace(
        lens,
        name=stated.get("DyeName") or name,
        mode=optics.STED if stated.get("IsSTEDActive") == "1" else mode,
        emission=emission,
        excitation=max((line for line in lines if line <= low), default=None),
        pinhole=number(stated.get("PinholeAiry"), basis / emission),
    )


FORMATS = [
    Format(
        "Leica LIF",
        (".lif",),
        rb"p\0\0\0.{4}\*.{4}<\0",
        read,
        extra=Extra("microscopy", "liffile"),
        written_as=series.SUFFIX,
    )
]
