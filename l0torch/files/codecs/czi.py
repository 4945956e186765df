"""Reads Zeiss CZI with czifile, through its current API or the older one that Python 3.11 gets."""

from collections import defaultdict
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, fromstring

import numpy as np

from l0torch.files import optics, series
from l0torch.files.optics import Optics, number
from l0torch.files.page import Page, Pixels, SizeCheck
from l0torch.files.record import Extra, Format
from l0torch.files.refusals import BoundedFile, Unsupported, quiet
from l0torch.reporting import warn

_IMAGES = {"S": "scene", "B": "block", "V": "view", "R": "rotation", "I": "illumination"}
_IMAGES |= {"H": "phase"}
"""The dimensions that OME has no axis for, along which each step is an image of its own."""
_RAW, _JPEG_XR, _ZSTD, _ZSTD_WITH_HEADER = 0, 4, 5, 6
_AIRYSCAN_WIDTH = 1.25
"""How many Airy units the detector's elements span together."""


@dataclass(frozen=True)
class _Block:
    """A subblock, which is one plane or one tile of it."""

    entry: Any
    start: defaultdict[str, int]
    shape: tuple[int, int, int]
    """The rows, columns and samples."""
    dtype: np.dtype[Any]


def read(path: Path, check: SizeCheck) -> list[Page]:
    import czifile

    with quiet("czifile"), BoundedFile(path) as file, czifile.CziFile(file) as czi:
        if not 0 < czi.header.directory_position < path.stat().st_size:
            raise OSError("its list of planes is missing")
        root = fromstring(czi.metadata()) if czi.header.metadata_position else Element("Nothing")
        channels = root.findall("Metadata/Information/Image/Dimensions/Channels/Channel")
        stated = defaultdict(lambda: Element("Channel"), enumerate(channels))
        blocks = _blocks(czi.subblock_directory)
        summed = {b.start["C"] for b in blocks if b.start["H"] and _is_airy(stated[b.start["C"]])}
        if summed:
            blocks = _without_previews(blocks, stated, summed)
        images = _images(blocks, summed)
        # Tiles may overlap, or lie far apart, so neither size bounds the other.
        series.check_sizes(check, [(1, *block.shape[:2]) for block in blocks])
        series.check_sizes(
            check, [(len(set(map(_key, own))), *_frame(own)[2:]) for _, own in images]
        )
        scale = (root.findtext(f"Metadata/Scaling/Items/Distance[@Id='{a}']/Value") for a in "ZYX")
        spacing = tuple(number(metres, 1e6) for metres in scale)
        interval = root.findtext("Metadata/Information/Image/Dimensions/T//Interval/Increment")
        found = []
        for name, own in images:
            numbers = sorted({block.start["C"] for block in own})
            lenses = [_optics(root, stated[n], n in summed) for n in numbers]
            planes = _planes(czi, own, summed, path.stat().st_size)
            found.append(series.Series(name, planes, spacing, lenses, number(interval)))
    return series.pages_of(found, series.SETTINGS)


def _blocks(entries: Any) -> list[_Block]:
    """Return the subblocks at full size, with the tiles in the order in which they overlap."""
    blocks = []
    for entry in entries:
        axes = (entry.axes if hasattr(entry, "axes") else entry.dims)[:-1]
        start = defaultdict(int, zip(axes, entry.start, strict=False))
        start["S"] = max(entry.scene_index if hasattr(entry, "scene_index") else start["S"], 0)
        sizes = dict(zip(axes, entry.shape, strict=False))
        stored = dict(zip(axes, entry.stored_shape, strict=False))
        if entry.file_part:
            raise Unsupported("it is spread over several files; save it as one in ZEN.")
        if any(stored[axis] < sizes[axis] for axis in "YX"):
            continue
        shape, dtype = (sizes["Y"], sizes["X"], entry.shape[-1]), np.dtype(entry.dtype).base
        is_plane = stored == sizes and all(n == 1 for a, n in sizes.items() if a not in "YX")
        if not is_plane or dtype.kind == "c":
            raise Unsupported("its blocks are not plain pictures; export it as an OME-TIFF.")
        blocks.append(_Block(entry, start, shape, dtype))
    if 0 < len(blocks) < len(entries):
        warn("The reduced copies in this CZI are left out.")
    return sorted(blocks, key=lambda block: block.entry.mosaic_index or 0)


def _is_airy(channel: Element) -> bool:
    is_named = "airyscan" in channel.findtext("ChannelType", "").lower()
    return is_named or channel.find("AiryscanSettings") is not None


def _without_previews(
    blocks: list[_Block], stated: dict[int, Element], summed: set[int]
) -> list[_Block]:
    """Leave out the channels in which ZEN keeps its own sums of raw Airyscan data."""

    def is_preview(n: int) -> bool:
        is_sum = stated[n].findtext("ChannelType", "").lower() == "airyscansum"
        return n not in summed and (is_sum or not stated[n].get("Name"))

    kept = [block for block in blocks if not is_preview(block.start["C"])]
    previews = ", and the channels that preview that sum are left out" * (len(kept) < len(blocks))
    warn(f"The Airyscan detector's elements are summed to a confocal picture{previews}.")
    return kept


def _images(blocks: list[_Block], summed: set[int]) -> list[tuple[str, list[_Block]]]:
    """Return each image's name and blocks. Channels that differ in depth or type are split."""
    channels: dict[tuple[int, ...], list[_Block]] = defaultdict(list)
    for block in blocks:
        start = block.start | ({"H": 0} if block.start["C"] in summed else {})
        channels[*(start[axis] for axis in _IMAGES), start["C"]].append(block)
    varied = [n for n in range(len(_IMAGES)) if len({key[n] for key in channels}) > 1]
    words = list(_IMAGES.values())
    images: dict[tuple[Any, ...], list[_Block]] = defaultdict(list)
    for key, own in sorted(channels.items()):
        name = ", ".join(f"{words[n]} {key[n]}" for n in varied) or "image 0"
        if len({(block.dtype, block.shape[2]) for block in own}) > 1:
            raise OSError("the planes of a channel differ in type")
        depths = frozenset(block.start["Z"] for block in own)
        images[name, depths, own[0].dtype, own[0].shape[2]] += own
    return [(key[0], own) for key, own in images.items()]


def _key(block: _Block) -> tuple[int, int, int]:
    return block.start["T"], block.start["C"], block.start["Z"]


def _frame(blocks: list[_Block]) -> tuple[int, int, int, int]:
    """Return the top, left, height and width of the rectangle around the blocks."""
    top, left = (min(block.start[axis] for block in blocks) for axis in "YX")
    bottom = max(block.start["Y"] + block.shape[0] for block in blocks)
    right = max(block.start["X"] + block.shape[1] for block in blocks)
    return top, left, bottom - top, right - left


def _planes(czi: Any, blocks: list[_Block], summed: set[int], length: int) -> series.Planes:
    """Put the tiles in their places, and add up the elements of an Airyscan detector."""
    top, left, height, width = _frame(blocks)
    dtype, samples = blocks[0].dtype, min(blocks[0].shape[2], 3)
    has_sums = any(block.start["C"] in summed for block in blocks)
    held = np.result_type(dtype, np.float32) if has_sums else dtype
    planes: series.Planes = defaultdict(lambda: np.zeros((height, width, samples), held))
    tiles: dict[tuple[Any, ...], list[_Block]] = defaultdict(list)
    for block in blocks:
        tiles[_key(block), block.start["Y"] - top, block.start["X"] - left].append(block)
    for (key, y, x), own in tiles.items():
        parts = own if key[1] in summed else own[-1:]
        tile = sum(_decoded(czi, block, length).astype(held, copy=False) for block in parts)
        planes[key][y : y + own[-1].shape[0], x : x + own[-1].shape[1]] = tile
    if has_sums and dtype.kind == "u" and max(each.max() for each in planes.values()) < 2**16:
        planes = {key: plane.astype(np.uint16) for key, plane in planes.items()}
    return {key: plane if samples > 1 else plane[..., 0] for key, plane in planes.items()}


def _decoded(czi: Any, block: _Block, length: int) -> Pixels:
    """Decode a block into no more than its stated size. The older czifile knows no Zstandard."""
    import imagecodecs

    entry, shape, dtype = block.entry, block.shape, block.dtype
    segment = entry.data_segment() if hasattr(entry, "axes") else entry.read_segment_data(czi)
    if not 0 < segment.data_size <= length - segment.data_offset:
        raise OSError("its pixels are cut short")
    data, size = segment.data(raw=True), int(np.prod(shape)) * dtype.itemsize
    if entry.compression == _JPEG_XR:
        out = np.empty(shape if shape[2] > 1 else shape[:2], dtype)
        return imagecodecs.jpegxr_decode(data, out=out).reshape(shape)[..., :3]
    if entry.compression in (_ZSTD, _ZSTD_WITH_HEADER):
        header = data[: data[0]] if entry.compression == _ZSTD_WITH_HEADER else b""
        data = imagecodecs.zstd_decode(data[len(header) :], out=size)
        if header[1:] == b"\1\1" and dtype.itemsize == 2:  # All low bytes come first.
            data = np.frombuffer(data, np.uint8).reshape(2, -1).T.tobytes()
    elif entry.compression != _RAW:
        raise Unsupported(
            f"its compression, number {int(entry.compression)}, is not read; save it uncompressed."
        )
    blue_first = np.frombuffer(data[:size], dtype).reshape(shape)[..., :3]
    return blue_first[..., ::-1]


def _optics(root: Element, channel: Element, is_summed: bool) -> Optics:
    settings = "Metadata/Information/Image/ObjectiveSettings"
    objectives = root.findall("Metadata/Information/Instrument/Objectives/Objective")
    used = [link.get("Id") for link in root.iterfind(f"{settings}/ObjectiveRef")]
    objectives = [each for each in objectives if each.get("Id") in used] or objectives
    objective = objectives[0] if len(objectives) == 1 else Element("Objective")
    index = root.findtext(f"{settings}/RefractiveIndex")
    mode = optics.mode_of(channel.findtext("AcquisitionMode"), channel.findtext("IlluminationType"))
    found = Optics(
        name=channel.get("Name", ""),
        mode=mode,
        aperture=number(objective.findtext("LensNA")),
        index=optics.index_of(
            index or objective.findtext("ImmersionRefractiveIndex"), objective.findtext("Immersion")
        ),
        emission=number(channel.findtext("EmissionWavelength")),
        excitation=number(channel.findtext("ExcitationWavelength")),
        pinhole=number(channel.findtext("PinholeSizeAiry")),
        magnification=number(objective.findtext("NominalMagnification")),
    )
    if is_summed:  # The pinhole itself is left wide open, and the detector takes its place.
        return replace(found, pinhole=_AIRYSCAN_WIDTH)
    # ZEN has already deconvolved an Airyscan picture that has no elements.
    return replace(found, mode=optics.OTHER, pinhole=None) if _is_airy(channel) else found


FORMATS = [
    Format(
        "Zeiss CZI",
        (".czi",),
        rb"ZISRAWFILE",
        read,
        extra=Extra("microscopy", "czifile"),
        written_as=series.SUFFIX,
    )
]
