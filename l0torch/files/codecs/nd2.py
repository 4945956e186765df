"""Reads Nikon ND2 with the nd2 package."""

import math
from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from l0torch.files import optics, series
from l0torch.files.optics import Optics, number
from l0torch.files.page import Page, SizeCheck
from l0torch.files.record import Extra, Format
from l0torch.files.refusals import BoundedFile, Unsupported
from l0torch.reporting import warn

_AXES = {"TimeLoop": "T", "NETimeLoop": "T", "ZStackLoop": "Z"}
_MODES = {
    **dict.fromkeys(
        ("brightfield", "phaseContrast", "diContrast", "transmitDetector"), optics.BRIGHT_FIELD
    ),
    **dict.fromkeys(("SIM", "iSIM", "RCM", "VCS", "sora", "liveSR", "dsdConfocal"), optics.OTHER),
    **dict.fromkeys(("sweptFieldConfocalSlit", "sweptFieldConfocalPinhole"), "SweptFieldConfocal"),
    "multiphoton": optics.MULTIPHOTON,
    "TIRF": "TIRF",
    "spinningDiskConfocal": optics.SPINNING_DISK,
    "laserScanConfocal": optics.CONFOCAL,
    "fluorescence": optics.WIDEFIELD,
}
"""The acquisition mode for each modality flag. Of a channel's flags, the first listed decides."""


def read(path: Path, check: SizeCheck) -> list[Page]:
    import nd2

    with BoundedFile(path) as file, nd2.ND2File(file) as stored:
        stated, loops = stored.attributes, stored.experiment
        channels = stored.metadata.channels or []
        counts = [loop.count for loop in loops]
        frames, height, width = stated.sequenceCount, stated.heightPx, stated.widthPx or 0
        series.check_sizes(check, [(frames * len(channels), height, width)])
        _require_readable(stored, math.prod(counts), path.stat().st_size)
        if frames < math.prod(counts):
            warn(f"The acquisition stopped after {frames} of its {math.prod(counts)} frames.")
        axes = [_AXES.get(loop.type) for loop in loops]
        if any(axes.count(axis) > 1 for axis in "TZ"):
            raise Unsupported("it has nested loops of one kind; export it as an OME-TIFF.")
        images: dict[tuple[int, ...], series.Planes] = defaultdict(dict)
        for frame in range(frames):
            steps = list(zip(axes, map(int, np.unravel_index(frame, counts or 1)), strict=False))
            time, depth = (dict(steps).get(axis, 0) for axis in "TZ")
            planes = images[tuple(step for axis, step in steps if axis is None)]
            values = stored.read_frame(frame).reshape(len(channels), height, width, -1)
            for channel, plane in enumerate(values):
                # Blue comes first. The copy outlives the file's map in memory.
                shown = plane[..., ::-1] if plane.shape[2] == 3 else plane[..., 0]
                planes[time, channel, depth] = shown.copy()
    volume = channels[0].volume
    lengths = zip(volume.axesCalibration, volume.axesCalibrated, strict=True)
    spacing = tuple(number(length) if is_known else None for length, is_known in lengths)[::-1]
    periods = [loop.parameters.periodMs for loop in loops if loop.type == "TimeLoop"]
    interval, lenses = number(periods[0], 1e-3) if periods else None, list(map(_optics, channels))
    found = [
        series.Series(f"position {n}", planes, spacing, lenses, interval)
        for n, planes in enumerate(images.values())
    ]
    return series.pages_of(found, series.SETTINGS)


def _require_readable(stored: Any, planned: int, length: int) -> None:
    """Refuse frames outside the loops or past the file's end, for which nd2 would give zeros."""
    stated = stored.attributes
    if stated.compressionType == "lossy" or stored.components_per_channel not in (1, 3):
        raise Unsupported("its kind of pixels is not read; export it as an OME-TIFF.")
    if stated.sequenceCount > planned:
        raise Unsupported("its loops do not account for its frames; export it as an OME-TIFF.")
    row = max(stated.widthBytes, stated.widthPx * stated.componentCount * stored.dtype.itemsize)
    if stated.compressionType is None and stated.sequenceCount * stated.heightPx * row > length:
        raise OSError("its pixels are cut short")


def _optics(channel: Any) -> Optics:
    microscope = channel.microscope
    found = Optics(
        name=str(channel.channel.name),
        mode=next((_MODES[flag] for flag in _MODES if flag in microscope.modalityFlags), None),
        aperture=number(microscope.objectiveNumericalAperture),
        index=number(microscope.immersionRefractiveIndex),
        emission=number(channel.channel.emissionLambdaNm),
        excitation=number(channel.channel.excitationLambdaNm),
        magnification=number(microscope.objectiveMagnification),
    )
    return replace(found, pinhole=optics.airy_units(number(microscope.pinholeDiameterUm), found))


FORMATS = [
    Format(
        "Nikon ND2",
        (".nd2",),
        rb"\xda\xce\xbe\x0a",
        read,
        extra=Extra("microscopy", "nd2"),
        written_as=series.SUFFIX,
    ),
    Format(
        "The older ND2, which is based on JPEG 2000,",
        (),
        rb"\0\0\0\x0cjP  ",
        confirms=lambda path: path.suffix.lower() == ".nd2",
        remedy="export it as an OME-TIFF, for example with Fiji's Bio-Formats",
    ),
]
