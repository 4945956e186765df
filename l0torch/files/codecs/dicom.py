"""Reads DICOM with pydicom. Only the pixels and their spacing are kept."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from l0torch.files import series
from l0torch.files.codecs import tiff
from l0torch.files.ome import Spacing
from l0torch.files.optics import number
from l0torch.files.page import Page, Pixels, SizeCheck
from l0torch.files.record import Extra, Format
from l0torch.files.refusals import BoundedFile, Unsupported, quiet

_HEADER = "DICOM header, which may identify the patient"
_PIXELS = "PixelData", "FloatPixelData", "DoubleFloatPixelData"
_JPEG = "1.2.840.10008.1.2.4."
_DECODERS = {f"{_JPEG}{n}": "jpeg8_decode" for n in (51, 57, 70)}
_DECODERS |= {f"{_JPEG}{n}": "jpegls_decode" for n in (80, 81)}
"""The 12-bit and lossless kinds of JPEG, for which pydicom would need further packages."""
_MICROMETRES = 1000


def _is_only_dicom(path: Path) -> bool:
    """Return False if the file is also a whole TIFF. Many DICOM files only start like one."""
    return not tiff.has_pages(path)


def read(path: Path, check: SizeCheck) -> list[Page]:
    import pydicom

    # pydicom's warnings quote the header's values, which may be a patient's.
    with quiet("pydicom"), warnings.catch_warnings(action="ignore"), BoundedFile(path) as file:
        stored = pydicom.dcmread(file)
        if not any(key in stored for key in _PIXELS):
            if "Rows" in stored or "Image" in getattr(stored.get("SOPClassUID"), "name", "Image"):
                raise OSError("its pixels are missing")
            raise Unsupported("this DICOM file holds no picture, and may be a report or a plan.")
        if "PhotometricInterpretation" not in stored and stored.get("SamplesPerPixel") == 1:
            stored.PhotometricInterpretation = "MONOCHROME2"  # Some writers leave it out.
        count = int(stored.get("NumberOfFrames") or 1)
        series.check_sizes(check, [(count, stored.Rows, stored.Columns)])
        frames = _frames(stored, count)
        shown = _shown(stored, frames)
        spacing, no_data = _spacing(stored, count), _padding(stored, frames, shown)
        interval = number(stored.get("FrameTime"), 1e-3)
        is_film = interval is not None or "FrameTimeVector" in stored
    planes = {(n, 0, 0) if is_film else (0, 0, n): plane for n, plane in enumerate(shown)}
    spacing = (None, *spacing[1:]) if is_film else spacing
    pages = series.pages_of([series.Series("image 0", planes, spacing, (), interval)], _HEADER)
    return [replace(page, no_data=no_data) for page in pages]


def _frames(stored: Any, count: int) -> Pixels:
    """Return the stored values of all frames, in RGB if they have three samples."""
    import imagecodecs
    from pydicom.encaps import generate_frames
    from pydicom.pixels.decoders.base import get_decoder

    syntax, samples = stored.file_meta.TransferSyntaxUID, stored.SamplesPerPixel
    if samples not in (1, 3) or stored.BitsAllocated not in (1, 8, 16, 32, 64):
        raise OSError(f"it states {samples} samples of {stored.BitsAllocated} bits")
    shape = count, stored.Rows, stored.Columns, *[3] * (samples == 3)
    if syntax in _DECODERS and samples == 1 and stored.BitsAllocated in (8, 16):
        decode, size = getattr(imagecodecs, _DECODERS[syntax]), stored.BitsAllocated // 8
        values = np.empty(shape, f"u{size}")
        streams = generate_frames(stored.PixelData, number_of_frames=count)
        for plane, stream in zip(values, streams, strict=True):
            decode(stream, out=plane)
        # Shifting up and back gives a signed value its sign.
        spare = stored.BitsAllocated - stored.BitsStored
        return (values << spare).view(f"{'ui'[stored.PixelRepresentation]}{size}") >> spare
    try:
        can_decode = get_decoder(syntax).is_available
    except NotImplementedError:
        can_decode = False
    if not can_decode:
        raise Unsupported(
            f"its encoding, {syntax.name:.100}, is not read; convert it to uncompressed DICOM."
        )
    values = stored.pixel_array
    return values.astype(values.dtype.newbyteorder("="), copy=False).reshape(shape)


def _shown(stored: Any, frames: Pixels) -> Pixels:
    """Return the frames in the modality's unit, such as Hounsfield's, with black lowest."""
    from pydicom.pixels.processing import apply_color_lut, apply_modality_lut

    if stored.PhotometricInterpretation == "PALETTE COLOR":
        return apply_color_lut(frames, stored)[..., :3]
    if frames.ndim == 4:
        return frames
    is_inverted = stored.PhotometricInterpretation == "MONOCHROME1"
    if stored.get("ModalityLUTSequence"):
        values = apply_modality_lut(frames, stored)
        white = 2 ** stored.ModalityLUTSequence[0].LUTDescriptor[2] - 1
        return white - values if is_inverted else values
    if stored.BitsAllocated == 1:
        frames = frames * np.uint8(255)
    if is_inverted and frames.dtype.kind == "u":
        frames = (255 if stored.BitsAllocated == 1 else 2**stored.BitsStored - 1) - frames
    elif is_inverted:
        frames = -frames if frames.dtype.kind == "f" else ~frames
    groups = [_group(stored, n, "PixelValueTransformationSequence") for n in range(len(frames))]
    slopes = np.array([float(each.get("RescaleSlope") or 1) for each in groups])
    intercepts = np.array([float(each.get("RescaleIntercept") or 0) for each in groups])
    if (slopes == 1).all() and not intercepts.any():
        return frames
    dtype = np.result_type(frames, np.float32)
    values = frames * slopes.astype(dtype)[:, None, None] + intercepts.astype(dtype)[:, None, None]
    if frames.dtype.kind != "f" and not np.isfinite(values).all():
        raise OSError("its rescale slope or intercept is out of range")
    return values


def _padding(stored: Any, frames: Pixels, shown: Pixels) -> float | None:
    """Give all pixels outside the field of view one value, and return it if there are any."""
    value = stored.get("PixelPaddingValue")
    if not isinstance(value, int) or shown.ndim == 4:
        return None
    low, high = sorted((value, stored.get("PixelPaddingRangeLimit", value)))
    outside = (frames >= low) & (frames <= high)
    if not outside.any() or outside.all():
        return None
    shown[outside] = marker = shown[outside][0]
    return marker.item()


def _group(stored: Any, frame: int, name: str) -> Any:
    """Return an enhanced file's group of attributes for one frame, or else the file's own."""
    own = stored.get("PerFrameFunctionalGroupsSequence") or []
    for groups in (*own[frame : frame + 1], *stored.get("SharedFunctionalGroupsSequence", ())):
        if groups.get(name):
            return groups.get(name)[0]
    return stored


def _spacing(stored: Any, count: int) -> Spacing:
    measures = _group(stored, 0, "PixelMeasuresSequence")
    pixel = np.ravel(measures.get("PixelSpacing") or stored.get("ImagerPixelSpacing") or 0)
    depth = str(measures.get("SpacingBetweenSlices") or measures.get("SliceThickness")).lstrip("-")
    groups = (_group(stored, n, "PlanePositionSequence") for n in range(count))
    places = [each.get("ImagePositionPatient") for each in groups if each is not stored]
    step = number(depth, _MICROMETRES)
    if len(places) > 1 and all(places):
        # Frames that are out of order, or repeat a place at another time, make no volume.
        steps = np.diff(np.array(places, float), axis=0)
        length = np.linalg.norm(steps[0])
        is_even = np.abs(steps - steps[0]).max() <= 0.05 * length
        step = number(length, _MICROMETRES) if is_even else None
    return step, number(pixel[0], _MICROMETRES), number(pixel[-1], _MICROMETRES)


FORMATS = [
    Format(
        "DICOM",
        (".dcm", ".dicom"),
        rb".{128}DICM",
        read,
        confirms=_is_only_dicom,
        precedence=2,
        extra=Extra("dicom", "pydicom"),
        written_as=series.SUFFIX,
    )
]
