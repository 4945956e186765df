"""Decides an image's kernel, tone curve, noise inflation and blend weight.

``find_blur`` estimates an unknown kernel, and ``check_kernel`` checks one that was given.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from l0torch.estimate.blur.score import (
    Candidate,
    KernelScore,
    Observation,
    diagnose,
    estimate_tone_curve,
    score_kernel,
    tone_curve_log_odds,
)
from l0torch.estimate.blur.windows import richest_window, without_lights
from l0torch.estimate.camera.sensor import CameraEstimate
from l0torch.estimate.findings import Findings, Request, TooFewCandidates, describe_kernel
from l0torch.operators.blur import Blur
from l0torch.operators.kernels import SHARP_KERNEL_PEAK
from l0torch.sensor.description import Given
from l0torch.sensor.noise import Noise, amplified
from l0torch.sensor.tone_curve import Gamma

if TYPE_CHECKING:
    from l0torch.estimate.blur.choice import Choice

_SEARCHED_SIDE, CHECKED_SIDE, QUICKLY_CHECKED_SIDE = 1400, 640, 160
_UNCERTAIN_BLEND = 0.75
_IN_PART = f"so only {_UNCERTAIN_BLEND:.0%} of the change was made"
_UNCERTAIN_NOTE = f"That estimate is uncertain, {_IN_PART}."
_SMALL_NOTE = (
    f"A blur is hard to judge in so small an image, {_IN_PART}. Name the kind of blur to make all "
    "of it."
)
_CLEAR_MISFIT = 0.5
"""The gain in dB that noise inflation must add before it is applied to ideal data."""
_POOR_BLEND, _LEAST_BLEND, _MOST_CLIPPED = 0.915, 0.15, 0.08
_BAD_BLEND = 0.8
"""On ideal data, the noise is inflated only if the predicted blend weight is below this.

Above it, inflation costs true kernels more than it saves wrong ones.
"""
_MOST_INPAINTED = 0.2
_ODDS_IF_COVERED = 1.0
"""The log odds that a tone curve needs in a picture that is largely saturated."""
_RELIABLE_KERNELS, _RELIABLE_SIDE = 4, 128
"""The least image side, in kernel widths or else in pixels, at which a misfit is believed.

In a smaller image the borders make even the true kernel look wrong.
"""
_FITTED_SIDE, _CLEARLY_POOR = 150, 0.7
"""The side below which the blend weight is unreliable, and the weight that is poor even then.

In a smaller camera picture, or among many lights, the blend weight scatters by 0.1.
"""
_MISFIT_PER_REBLUR = 0.7
"""The error of a wholly wrong kernel, as a fraction of what blurring again would change."""
_CAMERA_NOISE_BLEND = 0.35
"""The blend weight for denoising a sharp image with correlated noise.

It is low because the caller did not ask for denoising, and texture can be mistaken for such noise.
"""
_NOT_UNDONE = "Camera shake was seen, but could not safely be undone"
_KERNEL_ERROR, _KERNEL_ERROR_IF_LINEAR = 0.12, 0.05
LEAST_MISFIT = 0.02
"""The least model error assumed, as a fraction of the contrast, since no real kernel is exact."""


def check_kernel(
    found: Findings, picture: Tensor, camera: CameraEstimate, request: Request
) -> None:
    """Estimate the tone curve for a given kernel, and guard against that kernel being wrong.

    If it fits badly, the noise is inflated and the blend weight lowered.
    """
    kernel, given, knows_noise = found.operator.point_spread(), request.given, request.knows_noise
    has_nothing_to_find = knows_noise and not (given.gamma == "auto" and camera.may_have_tone_curve)
    if kernel is None or has_nothing_to_find or camera.is_drawing or kernel.max() > 0.99:
        return
    kernel = kernel.detach().float().cpu()
    is_ideal = found.sensor.is_ideal and not camera.may_have_tone_curve
    window = QUICKLY_CHECKED_SIDE if is_ideal else CHECKED_SIDE
    side = max(window, 5 * max(kernel.shape))
    observation = observation_of(picture, camera, found.sensor.noise, given, side)
    least_side = min(_RELIABLE_KERNELS * max(kernel.shape), _RELIABLE_SIDE)
    is_reliable = min(observation.grey.shape) >= least_side
    is_covered = is_inpainted = False
    if found.sensor.clip is not None:
        lit = observation.grey
        observation, is_covered = _unlit(observation, kernel, found.sensor.clip / camera.white)
        is_inpainted = (
            float(((observation.grey - lit).abs() > 1e-3).float().mean()) > _MOST_INPAINTED
        )
    if knows_noise or is_covered:
        gamma = observation.gamma or estimate_tone_curve(observation, diagnose(observation, kernel))
        _set_tone_curve(found, gamma, given)
        if not (knows_noise or is_ideal):
            level = found.sensor.level / found.sensor.white
            _raise_noise(found, level, level)
        return
    score = score_kernel(observation, Candidate(kernel, "given"))
    _set_tone_curve(found, score.gamma, given)
    is_rough = is_inpainted or (not is_ideal and min(observation.grey.shape) < _FITTED_SIDE)
    is_misfit = is_reliable and score.blend_weight < (_CLEARLY_POOR if is_rough else _POOR_BLEND)
    may_raise_noise = not is_ideal or score.blend_weight < _BAD_BLEND
    is_doubted = not is_ideal or (
        may_raise_noise and score.predicted_gain > score.predicted_gains[0] + _CLEAR_MISFIT
    )
    if not (is_misfit or is_doubted):
        return
    is_wide = bool(kernel.max() < SHARP_KERNEL_PEAK)
    is_harmful = is_reliable and score.predicted_gain < 0 and is_wide
    blend_weight = score.blend_weight if is_misfit else 1
    is_harmful &= not is_inpainted
    blend_weight = _LEAST_BLEND if is_harmful else blend_weight
    if may_raise_noise or is_harmful:
        _inflate_noise(found, score, _misfit_of(kernel, observation, blend_weight))
    if blend_weight < 1:
        _lower_blend_weight(found, blend_weight)


def _unlit(observation: Observation, kernel: Tensor, clip: float) -> tuple[Observation, bool]:
    """Inpaint the saturated lights, which make even the true kernel ring when it is scored.

    They also reveal the tone curve, so that is settled here. The second result is True if too much
    is still saturated to judge the kernel.
    """
    unlit = replace(observation, grey=without_lights(observation.grey, clip, max(kernel.shape)))
    is_covered = bool((unlit.grey > 0.98 * clip).float().mean() > _MOST_CLIPPED)
    if observation.gamma is None:
        views = [observation] if unlit.grey is observation.grey else [observation, unlit]
        odds = sum(tone_curve_log_odds(each, diagnose(each, kernel)) for each in views)
        unlit = replace(unlit, gamma="srgb" if odds > _ODDS_IF_COVERED * is_covered else 1)
    return unlit, is_covered


def _misfit_of(kernel: Tensor, observation: Observation, blend_weight: float) -> float:
    """Estimate the standard deviation of the kernel's model error from its blend weight."""
    if blend_weight == 1:
        return 0
    reblurred = Blur(kernel, check=False)(observation.grey[None])[0]
    return _MISFIT_PER_REBLUR * (1 - blend_weight) * float((reblurred - observation.grey).std())


def _lower_blend_weight(found: Findings, blend_weight: float) -> None:
    found.blend_weight, found.is_doubtful = max(blend_weight, _LEAST_BLEND), True
    found.notes.append(
        f"The kernel does not quite fit this picture, so only {found.blend_weight:.0%} of the "
        "change was made. Give the noise to use it in full."
    )


def observation_of(
    picture: Tensor, camera: CameraEstimate, noise: Noise, given: Given, side: int
) -> Observation:
    """Return the grey window of at most ``side`` pixels on which kernels are scored."""
    grey = camera.on_host(picture[(slice(None), *richest_window(picture, side))]).mean(0)
    noise = noise.scaled(1 / camera.white).in_mean_of(len(picture))
    evident = None if camera.may_have_tone_curve else 1
    gamma = evident if given.gamma == "auto" else given.gamma
    clip = camera.clip()
    clip = clip and clip / camera.white
    return Observation(grey, noise, gamma, camera.features(), camera.is_intensity, clip)


def likely_gamma(observation: Observation, camera: CameraEstimate) -> Gamma:
    """Return the tone curve to assume while searching for a kernel."""
    if observation.gamma is not None:
        return observation.gamma
    return "srgb" if camera.is_eight_bit or camera.is_colour else 1


def find_blur(found: Findings, picture: Tensor, camera: CameraEstimate, request: Request) -> None:
    """Estimate the blur kernel blindly, and record it in ``found`` with its tone curve."""
    # Imported here because it needs SciPy, which is slow to import.
    from l0torch.estimate.blur.choice import ranked_kernels

    given, knows_noise, size = request.given, request.knows_noise, request.size
    observation = observation_of(picture, camera, found.sensor.noise, given, _SEARCHED_SIDE)
    observation = replace(observation, device=request.device)
    ranked = ranked_kernels(observation, given.blur, size, likely_gamma(observation, camera))
    choice = next(ranked, None) if given.pick is None else _picked(ranked, request)
    is_checked = given.blur == "auto" and given.pick is None
    if choice is None or (is_checked and choice.gain <= choice.least_gain):
        _leave_unblurred(found, camera, knows_noise, choice is not None and choice.is_shaken)
        return
    score = choice.score
    kernel, source = score.kernel, score.candidate.source
    found.operator, found.blur = Blur(kernel, check=False), describe_kernel(kernel, source)
    names = {"gaussian": "Gaussian", "defocus": "defocus"}
    if is_checked and choice.is_shaken and source in names:
        found.notes.append(f"{_NOT_UNDONE}, so the picture was only sharpened ({found.blur}).")
    else:
        size_in_words = found.blur.removeprefix("shake ")
        found.notes.append(f"The blur is {names.get(source, 'camera shake')} ({size_in_words}).")
    _set_tone_curve(found, score.gamma, given)
    is_exact = source == "gaussian" and found.sensor.is_ideal
    inflation_helps = score.predicted_gain > score.predicted_gains[0] + _CLEAR_MISFIT
    if not knows_noise and (not is_exact or inflation_helps):
        _inflate_noise(found, score)
    if not is_exact:
        error = kernel_error_for(found.sensor.gamma, found.sensor.clip)
        found.sensor = replace(found.sensor, kernel_error=error)
    is_uncertain = source != "gaussian" and choice.is_uncertain and given.pick is None
    # Little detail can pass for a wide blur. On small crops, blending gains 0.3 dB on average.
    is_small = is_checked and observation.grey.numel() < _FITTED_SIDE**2
    if is_uncertain or is_small:
        found.blend_weight, found.is_doubtful = _UNCERTAIN_BLEND, is_uncertain
        found.notes.append(_UNCERTAIN_NOTE if is_uncertain else _SMALL_NOTE)


def kernel_error_for(gamma: Gamma, clip: float | None) -> float:
    """Return an estimated kernel's error, which includes that of the tone curve and the clip."""
    return _KERNEL_ERROR_IF_LINEAR if gamma == 1 and clip is None else _KERNEL_ERROR


def _picked(ranked: Iterator[Choice], request: Request) -> Choice:
    """Return the candidate that the caller asked for."""
    pick, kept = request.given.pick or 1, [] if request.kept is None else request.kept
    if not kept:
        kept += islice(ranked, pick if request.kept is None else None)
    if len(kept) < pick:
        raise TooFewCandidates(
            f"pick is {pick}, but this picture has {len(kept) or 'no'} candidate "
            f"kernel{'' if len(kept) == 1 else 's'}."
        )
    choice: Choice = kept[pick - 1]
    return choice


def _leave_unblurred(
    found: Findings, camera: CameraEstimate, knows_noise: bool, is_shaken: bool
) -> None:
    """Record that there is no blur, so that the image is only denoised, or left unchanged."""
    found.operator, found.blur = Blur(torch.ones(1, 1), check=False), "none"
    found.is_sharp = True
    found.sensor = replace(found.sensor, gamma=1, clip=None, dark=None, has_sky=False)
    is_noisy = knows_noise or bool(found.sensor.noise.gain) or camera.is_clearly_noisy(found.noise)
    is_sure = knows_noise or found.sensor.noise.spectrum is None
    found.blend_weight = is_noisy * (1.0 if is_sure else _CAMERA_NOISE_BLEND)
    found.bad_pixels = found.bad_pixels if is_noisy else None
    removed = "only noise was removed" if is_sure else "only some noise was removed"
    outcome = removed if is_noisy else "the picture is unchanged"
    cause = _NOT_UNDONE if is_shaken else "No blur was found that can safely be undone"
    found.notes.append(f"{cause}, so {outcome}.")


def _set_tone_curve(found: Findings, gamma: Gamma, given: Given) -> None:
    found.sensor = replace(found.sensor, gamma=gamma)
    if given.gamma == "auto" and gamma != 1:
        found.notes.append("The blur was undone in linear light, by inverting the sRGB tone curve.")


def _inflate_noise(found: Findings, score: KernelScore, misfit: float = 0) -> None:
    """Inflate the noise level so that it covers the kernel's model error too."""
    _raise_noise(
        found, score.stated_noise, max(score.noise_inflation * score.assumed_noise, misfit)
    )


def _raise_noise(found: Findings, stated: float, wanted: float) -> None:
    """Raise the noise from the level ``stated`` to ``wanted``, both with white at 1."""
    wanted = max(wanted, LEAST_MISFIT * found.contrast / found.sensor.white)
    noise = found.sensor.noise
    if wanted < 1.1 * stated:
        return
    if noise.spectrum is not None:
        noise = noise.plus_brightness_noise((wanted**2 - stated**2) * found.sensor.white**2)
    elif stated:
        noise = amplified(noise, wanted / stated)
    else:
        noise = Noise(wanted * found.sensor.white)
    found.sensor = replace(found.sensor, noise=noise)
    found.notes.append("The noise was raised to cover what the kernel does not explain.")
