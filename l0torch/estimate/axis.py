"""Where the axis of rotation falls on the detector. Sinograms are ``(detectors, views)``."""

import math
from typing import Any

import numpy as np
import torch

from l0torch.door import Array, as_tensor, require_finite
from l0torch.operators.radon import Angles, angles_of

Sinogram = np.ndarray[Any, Any]

_EDGE_SHARE = 0.015
_MOST_AT_THE_EDGE, _SHADOW = 0.06, 0.03
"""As shares of the peak."""
_LEAST_OVERLAP = 0.08
_MOST_PAIRS = 64


def estimate_centre(sinogram: Array, angles: Angles) -> float:
    """The detector on which the axis of rotation falls, counted from 0, for ``Radon(centre=)``.

    ``sinogram`` holds line integrals as ``(..., detectors, views)``; its slices share one axis.
    ``angles`` is as for ``Radon``, and should cover 180° or 360°.
    """
    values, degrees = as_tensor(sinogram).detach().cpu(), angles_of(angles).cpu().numpy()
    if values.ndim < 2 or values.shape[-1] != len(degrees) or values.is_complex():
        raise ValueError(
            f"The sinogram must be real, with its {len(degrees)} views along the last axis, but it "
            f"is {values.dtype} with shape {tuple(values.shape)}; transpose it."
        )
    require_finite(values, "sinogram")
    mean = values.reshape(-1, *values.shape[-2:]).to(torch.float64).mean(0).numpy()
    centre, error = centre_with_error(mean, degrees)
    if math.isinf(error):
        raise ValueError("This sinogram does not show its axis: it is flat, or has too few views.")
    return centre


def centre_with_error(sinogram: Sinogram, degrees: Sinogram) -> tuple[float, float]:
    """With a standard error, which is infinite where nothing can be told."""
    middle = (len(sinogram) - 1) / 2, math.inf
    if min(sinogram.shape) < 4 or not np.ptp(sinogram) > 0:
        return middle
    views, opposites, gap = opposite_views(sinogram, degrees)
    is_full_turn = views.shape[1] > len(degrees) / 4 and views.shape[1] > 3
    shadow = None if is_full_turn else _shadow(sinogram)
    if shadow is not None:
        return _by_centroids(shadow, degrees) or middle
    if not views.size:
        return middle
    error = 0.05 if is_full_turn else 0.1 + len(sinogram) * math.radians(gap) ** 2 / 2
    return mirror_match(views, opposites)[0], error


def edges_of(sinogram: Sinogram) -> Sinogram:
    """``(2, views)``: the level at either end of the detector."""
    count = max(1, round(_EDGE_SHARE * len(sinogram)))
    return np.stack([sinogram[:count].mean(0), sinogram[-count:].mean(0)])


def _shadow(sinogram: Sinogram) -> Sinogram | None:
    """The object alone, with 0 in the air; None if it leaves the detector."""
    from scipy import ndimage

    ends, smooth = edges_of(sinogram), ndimage.uniform_filter1d(sinogram, 3, axis=0)
    air = np.quantile(ends, 0.5, axis=1)
    noise = np.median(np.abs(np.diff(sinogram, 3, axis=0))) / (0.6745 * math.sqrt(20))
    height = np.abs(smooth - air.min()).max()
    allowed = _MOST_AT_THE_EDGE * height + 3 * noise
    if np.abs(ends - air.min()).max() > 2 * allowed or abs(air.min()) > 4 * allowed:
        return None
    ground = np.linspace(air[0], air[1], len(sinogram))[:, None]
    is_object = (
        np.abs(smooth - ground) > min(_SHADOW * height, 1e-3 * height + 20 * noise) + 2 * noise
    )
    reached = ndimage.binary_dilation(is_object.any(1), iterations=3)
    return (sinogram - ground) * reached[:, None]


def _by_centroids(shadow: Sinogram, degrees: Sinogram) -> tuple[float, float] | None:
    """The centre of mass circles the axis, so its shadow is a sinusoid about it."""
    masses, turns = shadow.sum(0), np.radians(degrees)
    terms = np.stack([np.ones_like(turns), np.cos(turns), np.sin(turns)], 1).astype(float)
    if np.abs(masses).min() <= 1e-3 * np.abs(shadow).sum(0).max() or np.linalg.cond(terms) > 1e3:
        return None
    centroids = np.arange(len(shadow)) @ shadow / masses
    inverse = np.linalg.pinv(terms)
    fit = inverse @ centroids
    scatter = np.linalg.norm(centroids - terms @ fit) / math.sqrt(len(turns) - 3)
    centre = float(np.clip(fit[0], 0, len(shadow) - 1))
    return centre, float(scatter * np.linalg.norm(inverse[0]))


def opposite_views(sinogram: Sinogram, degrees: Sinogram) -> tuple[Sinogram, Sinogram, float]:
    """Views, what their neighbours foretell half a turn later, and the usual step in degrees."""
    angles, firsts = np.unique(degrees.astype(float) % 360, return_index=True)
    step = float(np.median(np.diff(angles))) if len(angles) > 2 else 0.0
    apart = (angles - angles[:, None] % 360) % 360 - 180  # From each view's opposite.
    near, next_ = np.argsort(np.abs(apart), 1)[:, :2].T if step else (firsts[:0],) * 2
    own = np.arange(len(near))
    a, b = apart[own, near], apart[own, next_]
    chosen = np.flatnonzero(np.abs(a) < 1.6 * step)
    share, ordered = (a / (a - b))[chosen], sinogram[:, firsts]
    foretold = ordered[:, near[chosen]] * (1 - share) + ordered[:, next_[chosen]] * share
    return ordered[:, chosen], foretold, step


def mirror_match(views: Sinogram, opposites: Sinogram) -> tuple[float, float]:
    """The centre about which ``opposites`` best mirror ``views``, and the share that misfits."""
    from scipy import ndimage, signal

    some, length = slice(None, None, -(-views.shape[1] // _MOST_PAIRS)), len(views)
    # Slopes, since the beam's brightness drifts. A mirror turns their sign.
    a, b = (
        ndimage.gaussian_filter1d(v[:, some], 1.5, 0, 1, mode="nearest") for v in (views, opposites)
    )
    ones = np.ones(length)
    agreement = -signal.fftconvolve(a, b, axes=0).sum(1)
    energy = np.convolve(np.square(a).sum(1) + np.square(b).sum(1), ones)
    is_telling = (np.convolve(ones, ones) > _LEAST_OVERLAP * length) & (
        energy > 0.02 * energy.max()
    )
    misfit = np.where(is_telling, 1 - 2 * agreement / np.maximum(energy, 1e-300), 2)
    best = int(np.clip(misfit.argmin(), 1, len(misfit) - 2))
    before, at, after = misfit[best - 1 : best + 2]
    shift = (before - after) / (2 * max(before + after - 2 * at, 1e-12))
    return float(best + np.clip(shift, -0.5, 0.5)) / 2, float(at)
