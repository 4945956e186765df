"""Estimates the centre of rotation of a CT scan. Sinograms are ``(detectors, views)``."""

import math
from typing import Any

import numpy as np

from l0torch.arrays import Array, as_tensor, require_finite
from l0torch.operators.radon import Angles, angles_of

Sinogram = np.ndarray[Any, Any]

_EDGE_FRACTION = 0.015
_MOST_AT_THE_EDGE, _OBJECT_LEVEL = 0.06, 0.03
"""Thresholds for an object at the detector's edge and for any object, as fractions of the peak."""
_LEAST_OVERLAP, _SMOOTHING = 0.08, 0.004
_MOST_PAIRS, _LEAST_Z = 64, 3.0


def estimate_centre(sinogram: Array, angles: Angles) -> float:
    """Estimate the detector on which the axis of rotation falls, for ``Radon(centre=)``.

    Args:
        sinogram: Line integrals as ``(..., detectors, views)``. Its slices have the same axis.
        angles: As for ``Radon``. They should cover 180° or 360°.

    Returns:
        The position in detectors, counted from 0.
    """
    values, degrees = as_tensor(sinogram).detach().cpu(), angles_of(angles).cpu().numpy()
    if values.ndim < 2 or values.shape[-1] != len(degrees) or values.is_complex():
        raise ValueError(
            f"The sinogram must be real, with its {len(degrees)} views along the last axis, but it "
            f"is {values.dtype} with shape {tuple(values.shape)}; transpose it."
        )
    require_finite(values, "sinogram")
    mean = values.reshape(-1, *values.shape[-2:]).cpu().double().mean(0).numpy()
    centre, error = centre_with_error(mean, degrees)
    if math.isinf(error):
        raise ValueError("This sinogram does not show its axis: it is flat, or has too few views.")
    return centre


def centre_with_error(sinogram: Sinogram, degrees: Sinogram) -> tuple[float, float]:
    """Return the centre and its standard error, which is infinite if the data does not show it."""
    middle = (len(sinogram) - 1) / 2, math.inf
    if min(sinogram.shape) < 4 or not np.ptp(sinogram) > 0:
        return middle
    found = [_by_mirroring(sinogram, degrees), _by_centroids(sinogram, degrees)]
    centres, errors = np.array([middle, *filter(None, found)]).T
    weights = 1 / (errors**2 + 1e-6)
    if not weights.any():
        return middle
    return float(centres @ weights / weights.sum()), float(weights.sum() ** -0.5)


def edges_of(sinogram: Sinogram) -> Sinogram:
    """Return the mean level at either end of the detector, ``(2, views)``."""
    count = max(1, round(_EDGE_FRACTION * len(sinogram)))
    return np.stack([sinogram[:count].mean(0), sinogram[-count:].mean(0)])


def _by_mirroring(sinogram: Sinogram, degrees: Sinogram) -> tuple[float, float] | None:
    """Estimate the centre and its error by registering views with those 180° away.

    Opposite views are mirror images, even if the object is truncated.
    """
    views, opposites, step = opposite_views(sinogram, degrees)
    if not views.size:
        return None
    centre, misfit = mirror_match(views, opposites)
    pairs = min(views.shape[1] / 2, _MOST_PAIRS)
    overlap = 2 * min(centre, len(sinogram) - 1 - centre) + 1
    independent = max(pairs, 1) * overlap / (2.5 * _smoothing(len(sinogram)))
    # Among so many shifts, noise alone gives a fair match. This is Fisher's test of a correlation.
    if math.atanh(min(max(1 - misfit, 0), 0.9999)) * math.sqrt(max(independent - 3, 0)) < _LEAST_Z:
        return None
    # The two ends of half a turn meet only by extrapolation.
    extrapolation_error = len(sinogram) * math.radians(step) ** 2 / 2 if pairs < 3 else 0
    return centre, 0.02 + extrapolation_error + math.sqrt(max(misfit, 0) / pairs)


def _by_centroids(sinogram: Sinogram, degrees: Sinogram) -> tuple[float, float] | None:
    """Estimate the centre and its error by fitting a sinusoid to the views' centroids."""
    turns, air = np.radians(degrees.astype(float)), np.median(edges_of(sinogram), 1)
    terms = np.stack([np.ones_like(turns), np.cos(turns), np.sin(turns)], 1)
    support = _object_support(sinogram, air.min())
    if support is None or np.linalg.cond(terms) > 1e3:
        return None
    inverse, places, fits = np.linalg.pinv(terms), np.arange(len(sinogram)), []
    baselines = air.mean(), np.linspace(air[0], air[1], len(sinogram))[:, None]
    for projections in (
        sinogram,
        *((sinogram - baseline) * support[:, None] for baseline in baselines),
    ):
        if np.abs(projections.sum(0)).min() <= 1e-3 * np.abs(projections).sum(0).max():
            return None
        centroids = places @ projections / projections.sum(0)
        residuals = centroids - terms @ inverse @ centroids
        scatter = np.linalg.norm(residuals) / math.sqrt(len(turns) - 3)
        fits.append((inverse[0] @ centroids, scatter * np.linalg.norm(inverse[0])))
    # A slight offset in the air moves a centroid far, and its true level is not known.
    centres, errors = np.array(fits).T
    error = math.hypot(errors[1], np.ptp(centres), _stray_shift(projections, centres[1]))
    return float(centres[1].clip(0, places[-1])), error


def _stray_shift(projections: Sinogram, centre: float) -> float:
    """Estimate the centroid's error from mass that varies between views, as by beam hardening."""
    masses, profile = projections.sum(0), np.abs(projections).mean(1)
    stray = max(masses.var() - np.diff(masses).var() / 2, 0)
    width = math.sqrt(profile @ (np.arange(len(profile)) - centre) ** 2 / profile.sum())
    return float(2 * width * math.sqrt(stray) / np.abs(masses).mean())


def _object_support(sinogram: Sinogram, air: float) -> Sinogram | None:
    """Return a mask of the detectors that the object ever covers, or None if it is truncated."""
    from scipy import ndimage

    heights, noise = np.abs(ndimage.uniform_filter1d(sinogram, 3, axis=0) - air), noise_of(sinogram)
    allowed = _MOST_AT_THE_EDGE * heights.max() + 3 * noise
    if np.abs(edges_of(sinogram) - air).max() > 2 * allowed or abs(air) > 4 * allowed:
        return None
    is_object = (
        heights > min(_OBJECT_LEVEL * heights.max(), 1e-3 * heights.max() + 20 * noise) + 2 * noise
    )
    support: Sinogram = ndimage.binary_dilation(is_object.any(1), iterations=3)
    return support


def noise_of(sinogram: Sinogram) -> float:
    """Estimate the noise level as a third of the median absolute third difference."""
    return float(np.median(np.abs(np.diff(sinogram, 3, axis=0)))) / 3 if len(sinogram) > 3 else 0


def opposite_views(sinogram: Sinogram, degrees: Sinogram) -> tuple[Sinogram, Sinogram, float]:
    """Return views, the views interpolated 180° from them, and the median step in degrees."""
    angles, firsts = np.unique(degrees.astype(float) % 360, return_index=True)
    step = float(np.median(np.diff(angles))) if len(angles) > 2 else 0.0
    apart = (angles - angles[:, None] % 360) % 360 - 180  # From each view's opposite.
    near, next_ = np.argsort(np.abs(apart), 1)[:, :2].T if step else (firsts[:0],) * 2
    own = np.arange(len(near))
    a, b = apart[own, near], apart[own, next_]
    chosen = np.flatnonzero(np.abs(a) < 1.6 * step)
    weight, ordered = (a / (a - b))[chosen], sinogram[:, firsts]
    interpolated = ordered[:, near[chosen]] * (1 - weight) + ordered[:, next_[chosen]] * weight
    return ordered[:, chosen], interpolated, step


def _smoothing(detectors: int) -> float:
    """Return the width at which edges are compared. On a fine detector, noise would hide them."""
    return max(1.5, detectors * _SMOOTHING)


def mirror_match(views: Sinogram, opposites: Sinogram) -> tuple[float, float]:
    """Return the centre about which ``opposites`` best mirror ``views``, and the misfit."""
    from scipy import ndimage, signal

    some, length = slice(None, None, -(-views.shape[1] // _MOST_PAIRS)), len(views)
    # Compare derivatives, since the beam's intensity drifts. Mirroring flips their sign.
    a, b = (
        ndimage.gaussian_filter1d(v[:, some], _smoothing(length), 0, 1, mode="nearest")
        for v in (views, opposites)
    )
    ones = np.ones(length)
    agreement = -signal.fftconvolve(a, b, axes=0).sum(1)
    energy = np.convolve(np.square(a).sum(1) + np.square(b).sum(1), ones)
    is_reliable = (np.convolve(ones, ones) > _LEAST_OVERLAP * length) & (
        energy > 0.02 * energy.max()
    )
    misfit = np.where(is_reliable, 1 - 2 * agreement / np.maximum(energy, 1e-300), 2)
    best = int(np.clip(misfit.argmin(), 1, len(misfit) - 2))
    before, at, after = misfit[best - 1 : best + 2]
    shift = (before - after) / (2 * max(before + after - 2 * at, 1e-12))
    return float(best + np.clip(shift, -0.5, 0.5)) / 2, float(at)
