"""Reads masks as editors save them: in black and white, as erased parts, or as brush strokes."""

from pathlib import Path

import numpy as np

from l0torch.files.formats import format_of
from l0torch.files.page import Page, Pixels, converted
from l0torch.files.tables import one_of, tables_in
from l0torch.operators.inputs import as_finite_tensor

_SLACK, _SLACK_OF_JPEG = 0.03, 0.2
"""How far from the background's level a pixel may be, and still count as untouched."""
_MOST_STROKES = 0.4


def read_mask(path: Path, index: int | None, invert: bool) -> tuple[Pixels, list[str]]:
    """Return a mask that is True at known pixels, and notes. A partly marked pixel is a hole."""
    page, notes = one_of(tables_in(path), index, path), []
    values = page.as_premultiplied_grey()
    if page.alpha is not None and not page.is_opaque() and not _is_black_and_white(page):
        values = page.alpha
        invert = invert or _are_strokes(page)
        notes.append(f"The mask's {'opaque' if invert else 'transparent'} parts were filled in.")
    values = as_finite_tensor(values.astype(np.float64), f"mask in {path}").numpy()
    untouched = normalised_mask(values, invert)
    if untouched.max() <= 0.5:
        return np.zeros(values.shape, bool), notes
    slack = _SLACK_OF_JPEG if format_of(path) == "JPEG" else _SLACK
    return untouched >= np.median(untouched[untouched > 0.5]) - slack, notes


def normalised_mask(values: Pixels, invert: bool) -> Pixels:
    """Scale a mask to [0, 1], with 1 where pixels are known: its maximum, unless ``invert``."""
    low = min(values.min(), 0)
    whiteness = (values - low) / ((values.max() - low) or 1)
    return 1 - whiteness if invert else whiteness


def _is_black_and_white(page: Page) -> bool:
    """Return True if the visible pixels are black and white, and so are themselves the mask."""
    shown = converted(page.pixels, np.float32)[converted(page.alpha, np.float32) > 0.5]
    black, white = (shown < 0.1).sum(), (shown > 0.9).sum()
    is_grey = shown.ndim == 1 or bool((shown == shown[:, :1]).all())
    return bool(is_grey and min(black, white) > 0 and black + white > 0.95 * shown.size)


def _are_strokes(page: Page) -> bool:
    """Return True if the opaque pixels look like brush strokes: few, connected, in few colours."""
    painted = converted(page.alpha, np.float32) > 0.5
    if not 0 < painted.mean() < _MOST_STROKES:
        return False
    joined = max((painted[1:] & painted[:-1]).sum(), (painted[:, 1:] & painted[:, :-1]).sum())
    counts = np.unique(page.grey()[painted], return_counts=True)[1]
    return bool(joined > 0.7 * painted.sum() and np.sort(counts)[-4:].sum() > 0.8 * painted.sum())
