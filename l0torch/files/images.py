"""Reads and writes image files as tensors."""

from dataclasses import replace
from os import PathLike
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from l0torch.arrays import Layout, require_finite
from l0torch.files import bayer
from l0torch.files.formats import format_for, read_pages, write_pages
from l0torch.files.page import Page, Pixels, converted, marked, split_alpha

_DEPTHS = {8: np.uint8, 16: np.uint16, 32: np.float32}
_UNLIKE = "like= must name a file with the same pages, size and channels."


def read_image(
    path: str | PathLike[str],
    *,
    page: int | None = None,
    alpha: bool = False,
    demosaic: bool = True,
) -> Tensor:
    """Read an image file as a float tensor ``(C, H, W)``, with integers scaled to [0, 1].

    The image is turned upright. A file of several pages gives ``(pages, C, H, W)``. The dtype is
    float32 unless that would lose digits. Samples that the file marks as missing are NaN, and
    colours are never multiplied by alpha.

    Args:
        path: A PNG, JPEG, BMP, WebP, AVIF, GIF, TIFF, FITS or ``.npy`` file. HEIC and camera raw
            need the extra ``camera``, CZI, ND2 and LIF ``microscopy``, and DICOM ``dicom``.
        page: The one page to read, counted from 0; by default all of them.
        alpha: Whether to append the alpha channel, if there is one.
        demosaic: Whether to interpolate a FITS file's Bayer mosaic to RGB. Taken as a grey
            picture, its pattern would be removed as noise.

    Example:
        >>> import torch
        >>> import l0torch as l0
        >>> l0.write_image("grey.png", torch.tensor([[0, 51, 255]], dtype=torch.uint8))
        >>> l0.read_image("grey.png")
        tensor([[[0.0000, 0.2000, 1.0000]]])
    """
    pages = read_pages(Path(path))
    if page is not None:
        if not -len(pages) <= page < len(pages):
            raise ValueError(f"{path} has {len(pages)} pages, so there is no page {page}.")
        pages = [pages[page]]
    images = [as_picture(each, alpha, demosaic) for each in pages]
    if len({image.shape for image in images}) > 1:
        raise ValueError(f"The pages of {path} differ in size; read them one by one with page=.")
    return images[0] if len(images) == 1 else torch.stack(images)


def as_picture(page: Page, alpha: bool = False, demosaic: bool = True) -> Tensor:
    """Return the picture that a page stands for, as ``read_image`` gives it."""
    page = page.as_dtype(np.result_type(page.pixels, np.float32)).with_nan().straight()
    page = bayer.demosaiced(page) if demosaic else page
    return as_float(page.with_alpha() if alpha else page.pixels)


def whole_pictures(path: Path) -> list[Pixels]:
    """Return each page's colours in the file's dtype, and refuse a file with no-data pixels."""
    pages = read_pages(path)
    if any(page.no_data is not None and page.missing().any() for page in pages):
        raise ValueError(f"{path} has pixels with its no-data value; crop or inpaint it first.")
    return [bayer.demosaiced(page.straight()).pixels for page in pages]


def as_float(pixels: Pixels) -> Tensor:
    """Return ``(H, W)`` or ``(H, W, C)`` pixels as a float tensor ``(C, H, W)``.

    Integers are scaled so that white is 1.
    """
    values = converted(pixels, np.result_type(pixels, np.float32))
    return torch.from_numpy(np.array(np.atleast_3d(values).transpose(2, 0, 1), order="C"))


def write_image(
    path: str | PathLike[str],
    image: Tensor | Pixels,
    *,
    depth: int | None = None,
    like: str | PathLike[str] | None = None,
    overwrite: bool = True,
) -> None:
    """Write an image, or a batch as pages, so that the file is either whole or absent.

    Args:
        path: The file to write. Its suffix picks the format.
        image: A tensor ``(H, W)``, ``(C, H, W)`` or ``(B, C, H, W)``, or a NumPy array with its
            channels last. Floats have white at 1. The last of two or four channels is alpha.
        depth: 8 or 16 bits, or 32 for floats. By default nothing is lost that the format can hold:
            a PNG gets 16 bits unless 8 are exact, and TIFF and ``.npy`` keep the dtype.
        like: A file whose depth, alpha, colour profile, resolution and EXIF carry over. So
            do its Bayer pattern, and its no-data value, which NaN becomes.
        overwrite: Whether to replace an existing file; if False, one raises ``FileExistsError``.

    Example:
        >>> import torch
        >>> import l0torch as l0
        >>> phantom = l0.shepp_logan(16)
        >>> l0.write_image("phantom.tif", phantom)
        >>> torch.equal(l0.read_image("phantom.tif")[0], phantom)
        True
    """
    if depth is not None and depth not in _DEPTHS:
        raise ValueError(f"depth must be 8, 16 or 32, not {depth}.")
    kind, batch = format_for(Path(path)), Layout.of(image)[1].detach().cpu()
    templates = None if like is None else read_pages(Path(like))
    marks_gaps = any(template.no_data is not None for template in templates or ())
    if kind != "FITS":  # There NaN means missing.
        require_finite(batch.masked_fill(batch.isnan(), 0) if marks_gaps else batch, "image")
    if batch.is_complex():
        raise TypeError("A complex image cannot be written; write its magnitude or real part.")
    batch = batch.float() if batch.dtype == torch.bfloat16 else batch
    arrays = list(batch.movedim(1, -1).numpy())
    if templates is not None:
        pages = _with_metadata_of(arrays, templates, keeps_mosaic=kind == "FITS")
    else:
        pages = [(Page(a) if kind == "FITS" else Page(*split_alpha(a))).squeezed() for a in arrays]
    if depth is not None:
        pages = [page.as_dtype(_DEPTHS[depth]) for page in pages]
    elif kind == "PNG" and like is None and all(map(_is_eight_bit, pages)):
        pages = [page.as_dtype(np.uint8) for page in pages]
    write_pages(Path(path), pages, overwrite)


def _is_eight_bit(page: Page) -> bool:
    values = page.with_alpha()
    if values.dtype.kind != "f":
        return False
    return bool(np.abs(converted(converted(values, np.uint8), np.float32) - values).max() < 1e-6)


def _with_metadata_of(
    arrays: list[Pixels], templates: list[Page], keeps_mosaic: bool
) -> list[Page]:
    """Return the arrays as pages with the dtype and metadata of their templates."""
    if len(arrays) != len(templates):
        raise ValueError(_UNLIKE)
    return [_like(*pair, keeps_mosaic) for pair in zip(arrays, templates, strict=True)]


def _like(pixels: Pixels, template: Page, keeps_mosaic: bool) -> Page:
    """Undo ``as_picture``. The template says whether a last channel is alpha."""
    if template.bayer is not None and pixels.shape[2] == 3:
        if keeps_mosaic:
            pixels = bayer.sampled(pixels, template.bayer)[..., None]
        else:
            template = bayer.demosaiced(template)
    page = (
        Page(pixels)
        if pixels.shape[2] == template.channels
        else Page(pixels[..., :-1], pixels[..., -1])
    )
    if page.squeezed().pixels.shape != template.squeezed().pixels.shape:
        raise ValueError(_UNLIKE)
    dtype, pixels = template.pixels.dtype, page.pixels.reshape(template.pixels.shape)
    page = replace(
        template, alpha=template.alpha if page.alpha is None else converted(page.alpha, dtype)
    )
    if template.premultiplied:
        pixels = converted(pixels, np.result_type(pixels, np.float32)) * page.opacity()
    if template.no_data is None:
        return replace(page, pixels=converted(pixels, dtype))
    missing = np.isnan(pixels)
    pixels = converted(np.where(missing, pixels.dtype.type(0), pixels), dtype)
    return replace(page, pixels=marked(pixels, missing, template.no_data))
