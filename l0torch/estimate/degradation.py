"""Estimates a ``Degradation`` from the data, so that a solver has nothing left to guess."""

from contextlib import suppress
from dataclasses import replace
from typing import Any, Literal

import torch
from torch import Tensor

from l0torch.arrays import Array, as_planes, convert_input, normalised
from l0torch.batch import constant
from l0torch.defaults.sparse_start import with_lasso_noise
from l0torch.defaults.statistics import Statistics, measure, sampled, split_noise
from l0torch.defaults.tables import DEFAULTS
from l0torch.devices import without_autocast
from l0torch.estimate.analysis import analyse_batch, blur_of
from l0torch.estimate.blur.gaussian import gaussian_blur_of
from l0torch.estimate.camera.normalisation import normalisations
from l0torch.estimate.findings import Findings, Request, TooFewCandidates
from l0torch.estimate.outliers.measurements import stray_hits
from l0torch.estimate.screening import Screen, screened
from l0torch.operators.base import LinearOperator
from l0torch.operators.blur import Blur
from l0torch.operators.identity import Identity
from l0torch.sensor.content import Content, roughly_filled
from l0torch.sensor.degradation import Degradation
from l0torch.sensor.description import BlurKind, Bounds, Given, NanPolicy
from l0torch.sensor.normalisation import Channels, Normalisation, mean_black, moved
from l0torch.sensor.per_image_fields import noise_models_of
from l0torch.sensor.tone_curve import Gamma
from l0torch.setting_values import PerImage, one_per_image, zero_per_image
from l0torch.tracing import can_read

_CHANGE_PER_NOISE, _CHANGE_PER_CONTRAST = 0.5, 0.02
"""Data that has changed by more than both is taken for another picture."""


def estimate_degradation(
    y: Array,
    operator: Any = None,
    *,
    noise: Any = None,
    contrast: PerImage | None = None,
    blur: BlurKind = "auto",
    gamma: Gamma | Literal["auto"] = "auto",
    clip: float | Literal["auto"] | None = "auto",
    bounds: Bounds | Literal["auto"] | None = "auto",
    mend: bool = True,
    nan: NanPolicy = "refuse",
    colour: bool = True,
    pick: int | None = None,
) -> Degradation:
    """Find what degraded each image: ``EPIHT()(y)`` is ``EPIHT()(y, estimate_degradation(y))``.

    Args:
        y: The data, as for a solver.
        operator: The operator, if it is known. With None, the blur is found from the picture.
        noise: The noise's standard deviation in the data's units, which may vary from pixel to
            pixel, or a ``Noise``; or one of either per image. None estimates it.
        contrast: The image's standard deviation. None measures it.
        blur: What to look for if there is no operator: ``"auto"``, ``"gaussian"``, ``"defocus"``
            or ``"shake"``.
        gamma: ``"srgb"`` or an exponent if the blur happened in linear light behind that tone
            curve, 1 if the data is linear, or ``"auto"``.
        clip: The level at which the sensor saturated, None, or ``"auto"``.
        bounds: ``(low, high)`` for the result, either of them None. ``"auto"`` keeps a camera's
            picture between black and the clip level.
        mend: Whether to look for flat borders, grey stored as colour, and outliers.
        nan: What NaN and Inf in the data mean: ``"refuse"`` raises an error, ``"fill"`` takes them
            for missing pixels, and ``"keep"`` does that and leaves NaN there in the result.
        colour: Whether three channels are red, green and blue.
        pick: Which of ``estimate_candidates`` to take, from 1, if there is no operator. None takes
            the first, unless it would do harm.

    Example:
        >>> import torch, l0torch as l0
        >>> lens = l0.Blur.gaussian(1.5)
        >>> y = l0.Degradation(lens, noise=0.02)(l0.shepp_logan(64))
        >>> found = l0.estimate_degradation(y, lens)
        >>> torch.equal(l0.EPIHT()(y, found), l0.EPIHT(lens)(y))
        True
    """
    if isinstance(operator, Degradation):
        raise TypeError("operator is a Degradation already; pass its .operator, or use replace().")
    request = Request(Given(blur, gamma, clip, bounds, mend, nan, pick), colour=colour)
    return _estimated(y, operator, noise, contrast, request)


def estimate_candidates(
    y: Array,
    *,
    noise: Any = None,
    contrast: PerImage | None = None,
    colour: bool = True,
    **known: Any,
) -> tuple[Degradation, ...]:
    """Return a ``Degradation`` for each kernel that may have blurred one picture, the best first.

    Candidate N, counted from 1, is what ``pick=N`` takes. A blank picture has none.

    Args:
        y: One picture, as for a solver.
        noise: As for ``estimate_degradation``.
        contrast: As for ``estimate_degradation``.
        colour: As for ``estimate_degradation``.
        **known: Its ``blur``, ``gamma``, ``clip``, ``bounds``, ``mend`` and ``nan``.

    Example:
        >>> import l0torch as l0
        >>> y = l0.Blur.gaussian(2.0)(l0.shepp_logan(64))
        >>> [each.blur.split(":")[0] for each in l0.estimate_candidates(y)]
        ['gaussian', 'disk']
    """
    if unknown := known.keys() - (vars(Given()).keys() - {"pick"}):
        raise TypeError(f"estimate_candidates() has no argument {min(unknown)!r}.")
    if (count := len(convert_input(y, None, Given(**known).nan)[1])) > 1:
        raise ValueError(f"Candidates are for one picture, but this is a batch of {count}.")
    found: list[Degradation] = []
    kept: list[Any] = []
    with suppress(TooFewCandidates):
        while not found or len(found) < len(kept):
            request = Request(Given(**known, pick=len(found) + 1), colour=colour, kept=kept)
            found.append(_estimated(y, None, noise, contrast, request))
    return tuple(found)


def _estimated(
    y: Array, operator: Any, noise: Any, contrast: PerImage | None, request: Request
) -> Degradation:
    layout, batch, operator = convert_input(y, operator, request.given.nan)
    if noise is None and operator is not None:
        noise = operator.stated_noise()
    with without_autocast(batch):
        return estimate(batch.detach(), layout.hidden, operator, noise, contrast, request)


def estimate_noise(y: Array, operator: Any = None) -> Tensor:
    """Estimate the noise's standard deviation in the data's units: a scalar, or one per image.

    Args:
        y: The data, as for a solver.
        operator: The operator, for data that is not a whole image: masked pixels, k-space or a
            sinogram.

    Example:
        >>> import torch, l0torch as l0
        >>> y = 0.5 + 0.1 * torch.randn(96, 96, generator=torch.Generator().manual_seed(0))
        >>> round(float(l0.estimate_noise(y)), 2)
        0.1
    """
    operator = operator.operator if isinstance(operator, Degradation) else operator
    layout, batch, operator = convert_input(y, Identity() if operator is None else operator)
    given = Given(gamma=1, clip=None, bounds=None)
    request = Request(given, checks_kernel=False, fits_sparse_noise=False)
    with without_autocast(batch):
        noise: Tensor = estimate(batch, layout.hidden, operator, None, None, request).noise
    noise = noise.to(batch.device)
    is_single = layout.missing_axes or (layout.presented and y.ndim < batch.ndim)
    return noise[0] if is_single else noise


def estimate_blur(
    y: Array,
    kind: Any = "auto",
    size: int | None = None,
    *,
    noise: PerImage | None = None,
) -> Blur:
    """Estimate the blur that best explains each image; it is an impulse where there is none.

    Args:
        y: The image or batch.
        kind: ``"auto"``, ``"gaussian"``, ``"defocus"`` or ``"shake"``. Anything but text in this
            place is taken for ``noise``.
        size: The most pixels that the kernel may span.
        noise: As for a solver.

    Example:
        >>> import l0torch as l0
        >>> y = l0.Blur.gaussian(2.0)(l0.shepp_logan(96))
        >>> round(float(l0.estimate_blur(y, "gaussian").kernel.sum()), 3)
        1.0
    """
    if not isinstance(kind, str):
        kind, noise = "auto", noise if kind is None else kind
    if size is not None and (size != int(size) or size < 3):
        raise ValueError(f"size must be a whole number of pixels, at least 3, not {size}.")
    layout, batch, _ = convert_input(y, None)
    request = Request(Given(kind), size=size and int(size))
    with without_autocast(batch):
        blur: Blur = estimate(batch, layout.hidden, None, noise, None, request).operator
    return blur


def estimate(
    batch: Tensor,
    hidden: Tensor | None,
    operator: LinearOperator | None,
    noise: Any,
    contrast: PerImage | None,
    request: Request,
) -> Degradation:
    """Estimate for a converted batch. The contrast, and numbers that are given, keep their graphs.

    Data that is no picture, or that is being traced, gets only its noise and contrast measured.
    """
    given, models = request.given, noise_models_of(noise)
    if given.pick is not None and (operator is not None or not can_read(batch)):
        raise ValueError(
            "pick chooses among the kernels of a blind deblur, with no operator given."
        )
    levels, noise_map = split_noise(noise, batch)
    seen_by, data = Identity() if operator is None else operator, batch
    request = replace(
        request, models=tuple(models), is_blind=operator is None, knows_noise=noise is not None
    )
    is_analysed = seen_by.works_on_pictures and can_read(batch)
    screens = [Screen()] * len(batch) if is_analysed else []
    if is_analysed and seen_by.gives_pictures and hidden is None:
        is_uniform = levels is not None and noise_map is None
        stated = one_per_image(levels, zero_per_image(batch), "noise") if is_uniform else None
        screens = screened(batch, stated)
    blacks, balances = normalisations(batch, hidden, seen_by, request, screens)
    if (normalisation := Normalisation.of(blacks, balances, batch)) is not None:
        batch = normalisation.removed(batch)
    hits = None
    if given.mend and not seen_by.works_on_pictures and can_read(batch):
        hits = stray_hits(batch.detach(), seen_by, hidden)
    if not seen_by.works_on_pictures and (hits is not None or hidden is not None):
        masks = [each for each in (hits, hidden) if each is not None]
        batch = seen_by.measured(roughly_filled(batch, masks[0] | masks[-1]))
    probes = request.may_probe and DEFAULTS[seen_by.recipe_name].probes(seen_by)
    first = measure(batch, seen_by, levels, contrast, probes)
    if operator is None:
        sample, scale = normalised(sampled(batch, first.operator)[0])
        first = replace(first, operator=gaussian_blur_of(sample, first.noise / scale))
    elif noise is None and request.fits_sparse_noise:
        first = with_lasso_noise(batch, first)
    findings = []
    if is_analysed:
        findings = analyse_batch(batch.detach(), hidden, first, request, blacks, screens)
        first = _informed(first, findings, request, batch, contrast is not None)
    fields = _found(findings, blacks) if findings else _stated(given)
    if normalisation is not None:
        fields |= {"black": blacks, "balance": balances}
    if hits is not None:
        fields["bad_pixels"] = as_planes(hits).nonzero()
    if given.bounds == "auto":
        fields["floor"] = first.operator.floor_for(batch.detach(), first.noise.detach())
    tolerance = _CHANGE_PER_NOISE * constant(first.noise, first.contrast)
    tolerance = tolerance.maximum(_CHANGE_PER_CONTRAST * first.contrast)
    content = Content.of(data, tuple(each.picture() for each in findings), tolerance)
    if noise_map is not None:
        noise = noise_map * constant(first.noise, noise_map).view(-1, *[1] * (batch.ndim - 1))
    elif findings or not models:
        noise = first.noise
    return Degradation(
        first.operator, noise, contrast=first.contrast, nan=given.nan, content=content, **fields
    )


def _informed(
    first: Statistics, findings: list[Findings], request: Request, batch: Tensor, has_contrast: bool
) -> Statistics:
    """Update the first statistics with the analysis of each image."""
    noise, contrast = first.noise, first.contrast
    if request.models or not request.knows_noise:
        # On the host, a solver can read the levels without waiting for a device.
        noise = torch.tensor([each.noise for each in findings], dtype=noise.dtype, device="cpu")
    if not has_contrast:
        found = constant([each.contrast for each in findings], contrast)
        contrast = contrast + (found - contrast.detach())
    operator = blur_of(findings, batch) if request.is_blind else first.operator
    return Statistics(operator, noise, contrast)


def _stated(given: Given) -> dict[str, Any]:
    """Return the fields that the caller's options give, with an ideal sensor for each "auto"."""
    ideal = given.without_guesses()
    bounds = (None, ideal.clip) if given.bounds == "auto" else given.bounds
    return {"gamma": ideal.gamma, "clip": ideal.clip, "bounds": bounds}


def _found(findings: list[Findings], blacks: list[Channels | None]) -> dict[str, Any]:
    """Gather the findings about each image into the fields of a ``Degradation``."""
    sensors = [each.sensor for each in findings]
    fields: dict[str, Any] = {
        name: [moved(getattr(s, name), mean_black(b)) for s, b in zip(sensors, blacks, strict=True)]
        for name in ("clip", "bounds", "dark", "noise")
    }
    fields["noise_model"] = fields.pop("noise")
    places = [
        each.bad_pixel_places(index)
        for index, each in enumerate(findings)
        if each.bad_pixels is not None
    ]
    return fields | {
        "gamma": [each.gamma for each in sensors],
        "white": [each.sensor.white if each.has_white else None for each in findings],
        "sky": [bool(each.has_sky) for each in sensors],
        "blend": [float(each.blend_weight) for each in findings],
        "kernel_error": [each.kernel_error for each in sensors],
        "strength": [each.strength for each in sensors],
        "crop": [each.crop for each in findings],
        "bad_pixels": torch.cat(places) if places else None,
    }
