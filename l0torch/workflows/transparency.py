"""Handles alpha. The colour under a clear pixel is often arbitrary, and must not bleed out."""

from dataclasses import replace

import numpy as np
import torch

from l0torch.files.page import Page, Pixels, converted
from l0torch.operators.downsample import Downsample
from l0torch.operators.mask import fill_holes
from l0torch.workflows.solving import Solving


def with_colour_under(page: Page) -> Pixels:
    """Return the pixels, with the colour under erased ones filled in from their surroundings."""
    erased = _erased(page)
    if erased is None or page.missing()[erased].any():  # The solver leaves those out itself.
        return page.pixels
    return _filled(page.pixels, ~erased)


def put_under(pixels: Pixels, page: Page) -> Pixels:
    """Make restored ``(H, W, C)`` pixels consistent with the page's alpha again.

    Premultiplied colours are limited by alpha, and erased pixels get their stored colour back.
    """
    if page.alpha is not None and page.premultiplied:
        alpha = page.alpha[..., None]
        # Floats may be brighter than white, but a clear pixel gives no light.
        kept = np.minimum(pixels, alpha) if alpha.dtype.kind == "u" else np.where(alpha, pixels, 0)
        return kept if page.no_data is None else np.where(pixels == page.no_data, pixels, kept)
    erased = _erased(page)
    return (
        pixels
        if erased is None
        else np.where(erased[..., None], np.atleast_3d(page.pixels), pixels)
    )


def enlarged_alpha(page: Page, operator: Downsample, solving: Solving) -> Pixels | None:
    """Enlarge the page's alpha with the solver, if it has one."""
    if page.alpha is None:
        return None
    if page.alpha.min() == page.alpha.max():
        return page.alpha.repeat(operator.factor, 0).repeat(operator.factor, 1)
    kernel = operator.kernel.reshape(-1, *operator.kernel.shape[-2:]).mean(0)
    operator = Downsample(operator.factor, kernel, operator.boundary)
    alpha = solving.solve_exactly(converted(page.alpha, np.float32), operator)
    return converted(alpha.clip(0, 1), page.alpha.dtype)


def with_holes_showing(page: Page, known: Pixels) -> Page:
    """Return the page with alpha inpainted too, so that the filled holes are visible."""
    return page if page.alpha is None else replace(page, alpha=_filled(page.alpha, known))


def _erased(page: Page) -> Pixels | None:
    """Return a mask of the transparent pixels if they all have one colour, or else None."""
    if page.alpha is None or page.premultiplied:
        return None
    clear = page.alpha == 0
    under = page.pixels[clear]
    return clear if 0 < len(under) < clear.size and (under == under[0]).all() else None


def _filled(pixels: Pixels, known: Pixels) -> Pixels:
    values = torch.from_numpy(np.atleast_3d(converted(pixels, np.float32)).copy()).movedim(2, 0)
    weights = torch.from_numpy(known).expand_as(values).float()
    filled = fill_holes((values * weights)[None], weights[None])[0].movedim(0, 2).numpy()
    filled = converted(filled, pixels.dtype).reshape(pixels.shape)
    return np.where(known.reshape(known.shape + (1,) * (pixels.ndim - 2)), pixels, filled)
