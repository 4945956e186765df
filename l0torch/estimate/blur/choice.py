"""Ranks the candidate kernels, and decides whether the best is worth undoing."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch.nn.functional as F
from torch import Tensor

from l0torch.estimate.blur.agreement import consensus_of, cross_correlations
from l0torch.estimate.blur.candidates import shake_candidates, smooth_candidates
from l0torch.estimate.blur.evidence import predicted_gains
from l0torch.estimate.blur.score import (
    KINDS,
    Candidate,
    KernelScore,
    Observation,
    kind_log_probs,
    score_kernel,
)
from l0torch.sensor.description import BlurKind
from l0torch.sensor.tone_curve import Gamma

_COARSE, _LEAST_CURVATURE = 6, 2e-3
_UNLIKELY, _LIKELY, _SURE = math.log(0.02), math.log(0.7), math.log(0.98)
_DB_PER_LOG_PROB = 0.3
"""The weight of a kind's log probability against the predicted gain."""
_RELATED, _SAME, _ALIKE, _DUPLICATE = 0.7, 0.85, 0.92, 0.98
"""Thresholds on the normalised correlation between two kernels."""
_WORTHWHILE, _TRUSTED, _CLEAR_LEAD, _WORTHWHILE_IF_LONE, _CONVINCING = 0.2, 0.4, 1.0, 1.5, 2.0
"""Thresholds on the predicted gain, in dB."""
_LEAST_FOR_CONSENSUS, _SHAKES_PEAK = 3, 0.08


@dataclass(frozen=True)
class Choice:
    """Holds the score of a kernel, and the gain in dB that all the evidence predicts for it."""

    score: KernelScore
    gain: float
    is_shaken: bool
    """Whether the picture shows a shake, whichever kind this kernel is."""
    least_gain: float
    """The gain that it needs to be worth using."""

    @property
    def is_uncertain(self) -> bool:
        return self.gain < _TRUSTED


def ranked_kernels(
    observation: Observation, kind: BlurKind, size: int | None, likely_gamma: Gamma
) -> Iterator[Choice]:
    """Yield the best kernel, and then the others that differ from it, the better first.

    Searches that the first does not need run only when the second is asked for.
    """
    if is_featureless(observation):
        return
    smooth = list(smooth_candidates(observation, kind, size))
    if kind == "auto":
        log_probs = kind_log_probs(observation, smooth)
    else:
        log_probs = {name: 0 if name == kind else -math.inf for name in KINDS}
    scores = [score_kernel(observation, each) for each in smooth if not each.is_impulse]
    shakes = scored_shakes(observation, shake_candidates(observation, kind, size, likely_gamma))
    if log_probs["shake"] > _UNLIKELY or log_probs["none"] < _LIKELY:
        for score in shakes:
            scores.append(score)
            if _is_settled(scores, log_probs):
                break
    given = _ranking(scores, log_probs)[:1]
    yield from given
    for choice in _ranking([*scores, *shakes], log_probs):
        if not (_correlations(choice.score, [each.score for each in given]) > _DUPLICATE).any():
            given.append(choice)
            yield choice


def scored_shakes(observation: Observation, found: Iterator[Candidate]) -> Iterator[KernelScore]:
    """Score each shake as it is found, and last the mean of those that agree."""
    kernels = []
    for candidate in found:
        if not candidate.is_impulse:
            kernels += [candidate.kernel] * candidate.is_search
            yield score_kernel(observation, candidate)
    if len(kernels) >= _LEAST_FOR_CONSENSUS and (mean := consensus_of(kernels)) is not None:
        yield score_kernel(observation, Candidate(mean, "shake", is_consensus=True))


def _is_settled(scores: list[KernelScore], log_probs: dict[str, float]) -> bool:
    """Return True if no further search is needed, since each costs as much as a solve."""
    best = _ranking(scores, log_probs)[0]
    if best.score.candidate.kind != "shake":
        return log_probs["shake"] <= _UNLIKELY
    return best.gain > _CONVINCING and _is_confirmed(best.score, scores)


def _ranking(scores: list[KernelScore], log_probs: dict[str, float]) -> list[Choice]:
    """Return the preferred choice, followed by all the choices from best to worst."""
    if not scores:
        return []
    is_shaken = log_probs["shake"] > _LIKELY or any(_is_surely_shake(s, scores) for s in scores)
    choices = [
        Choice(
            score, _gain(score, gain, log_probs), is_shaken, _least_gain(score, scores, log_probs)
        )
        for score, gain in zip(scores, predicted_gains(scores, log_probs), strict=True)
    ]
    choices.sort(key=lambda each: -each.gain - _prior(each.score.candidate.kind, log_probs))
    return [_simplest_like(choices[0], choices), *choices]


def _gain(score: KernelScore, by_evidence: float, log_probs: dict[str, float]) -> float:
    """Return the gain by all the evidence, but at least its own for a likely Gaussian.

    The evidence underrates mild ones, which are like a lens's own slight blur.
    """
    is_gaussian = score.candidate.kind == "gaussian" and log_probs["gaussian"] > _LIKELY
    return max(by_evidence, score.predicted_gain) if is_gaussian else by_evidence


def _prior(kind: str, log_probs: dict[str, float]) -> float:
    return _DB_PER_LOG_PROB * max(log_probs[kind], _UNLIKELY)


def _least_gain(
    score: KernelScore, scores: list[KernelScore], log_probs: dict[str, float]
) -> float:
    """Return the gain that a kernel needs, which is more where a mistake is likelier."""
    candidate = score.candidate
    if score.is_contradicted:  # Around lights, even a good kernel's trial misses the data.
        return _TRUSTED if candidate.source == "streak" else math.inf
    if candidate.kind == "shake" and log_probs["shake"] > _SURE and _is_confirmed(score, scores):
        return -_CLEAR_LEAD  # The gain of a long shake is often predicted too low.
    if candidate.is_search and not _is_confirmed(score, scores, _RELATED):
        return _WORTHWHILE_IF_LONE  # It may be a texture's own pattern.
    return _WORTHWHILE + max(_prior("none", log_probs) - _prior(candidate.kind, log_probs), 0)


def _simplest_like(best: Choice, choices: list[Choice]) -> Choice:
    """Return the Gaussian or disk that a shake kernel closely resembles, or else ``best``.

    Such a shake kernel is only a noisy estimate of the parametric one.
    """
    least_gain = max(best.gain - _CLEAR_LEAD, 0)
    smooth = [c for c in choices if c.score.candidate.kind != "shake" and c.gain > least_gain]
    if best.score.candidate.kind != "shake" or not smooth:
        return best
    correlation = _correlations(best.score, [each.score for each in smooth])
    if correlation.max() <= _ALIKE:
        return best
    return replace(smooth[int(correlation.argmax())], gain=best.gain, is_shaken=False)


def _is_confirmed(score: KernelScore, scores: list[KernelScore], least: float = _SAME) -> bool:
    """Return True if another search, or a light streak, gave the same kernel."""
    shakes = [s for s in scores if s.candidate.kind == "shake" and not s.candidate.is_consensus]
    return bool(
        (_correlations(score, [each for each in shakes if each is not score]) > least).any()
    )


def _is_surely_shake(score: KernelScore, scores: list[KernelScore]) -> bool:
    """Return True if a searched kernel is confirmed, and is not sharp, a Gaussian or a disk."""
    kernel, smooth = score.candidate.kernel, [s for s in scores if s.candidate.kind != "shake"]
    if not score.candidate.is_search or kernel.max() > _SHAKES_PEAK:
        return False
    return _is_confirmed(score, scores) and not (_correlations(score, smooth) > _RELATED).any()


def _correlations(score: KernelScore, others: list[KernelScore]) -> Tensor:
    """Return a kernel's normalised correlation with each of the others."""
    return cross_correlations([each.candidate.kernel for each in (score, *others)])[1][0, 1:]


def is_featureless(observation: Observation) -> bool:
    """Return True if the image has too little structure along one axis to identify a kernel."""
    coarse = F.avg_pool2d(observation.grey[None], _COARSE)[0]
    curvature = min(float(coarse.diff(2, axis).std()) for axis in (0, 1))
    return curvature <= _LEAST_CURVATURE * float(coarse.std()) + 1e-5
