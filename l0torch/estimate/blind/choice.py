"""Choosing among the kernels that were found."""

import math
from dataclasses import dataclass

from l0torch.estimate.blind.candidates import shake_candidates, smooth_candidates
from l0torch.estimate.blind.streaks import overlaps
from l0torch.estimate.verdict import KINDS, Candidate, Scene, Verdict, judged, kind_odds
from l0torch.sensor.curve import Gamma
from l0torch.sensor.description import BlurKind

_FEATURELESS = 1e-4
_UNLIKELY, _LIKELY = math.log(0.02), math.log(0.7)
_DB_PER_ODDS = 0.6
_FIRST_STYLE_BONUS, _GAUSSIAN_BONUS = 0.4, 0.6
"""In dB. The first style of search is right most often, and a wrong Gaussian rings least."""
_AGREEING = 0.8
_WORTHWHILE_IF_PLAIN, _WORTHWHILE = -0.5, 0.15
"""In dB of forecast gain."""


@dataclass(frozen=True)
class Choice:
    verdict: Verdict
    is_plain: bool
    """Whether the picture plainly shows this kind of blur, and for shake a second search agrees."""


def chosen(scene: Scene, kind: BlurKind, size: int | None, likely_gamma: Gamma) -> Choice | None:
    """None if the picture is best left as it is."""
    if scene.grey.std() < _FEATURELESS:
        return None
    candidates = list(smooth_candidates(scene, kind, size))
    odds = kind_odds(scene, candidates) if kind == "auto" else dict.fromkeys(KINDS, 0.0)
    is_sought = odds["shake"] > _UNLIKELY
    shaken = list(shake_candidates(scene, kind, size, likely_gamma)) if is_sought else []
    verdicts = [judged(scene, each) for each in candidates + shaken if not each.is_impulse]
    if not verdicts:
        return None

    def prior(name: str) -> float:
        return _DB_PER_ODDS * max(odds[name], _UNLIKELY)

    def merit(verdict: Verdict) -> float:
        candidate = verdict.candidate
        bonus = _FIRST_STYLE_BONUS if shaken and candidate is shaken[0] else 0
        bonus = _GAUSSIAN_BONUS if candidate.kind == "gaussian" else bonus
        return verdict.gain + prior(candidate.kind) + bonus

    best = max(verdicts, key=merit)
    name = best.candidate.kind
    is_plain = odds[name] > _LIKELY and (name != "shake" or _is_seconded(best.candidate, shaken))
    is_worthwhile = best.gain > (_WORTHWHILE_IF_PLAIN if is_plain else _WORTHWHILE)
    beats_none = best.gain + prior(name) > prior("none")
    return Choice(best, is_plain) if kind != "auto" or (is_worthwhile and beats_none) else None


def _is_seconded(candidate: Candidate, shaken: list[Candidate]) -> bool:
    """A light's streak is the median of several that agree already."""
    others = [each.kernel for each in shaken if each is not candidate]
    likeness = overlaps([candidate.kernel, *others])[1][0, 1:]
    return candidate.source == "streak" or bool((likeness > _AGREEING).any())
