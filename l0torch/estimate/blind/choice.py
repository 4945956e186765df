"""Choosing among the kernels that were found."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from l0torch.estimate.blind.candidates import shake_candidates, smooth_candidates
from l0torch.estimate.blind.streaks import overlaps
from l0torch.estimate.verdict import KINDS, Candidate, Scene, Verdict, judged, kind_odds
from l0torch.sensor.curve import Gamma
from l0torch.sensor.description import BlurKind

_COARSE, _LEAST_BEND = 6, 2e-3
_UNLIKELY, _AS_LIKELY, _LIKELY = math.log(0.02), math.log(0.5), math.log(0.7)
_DB_PER_ODDS = 0.6
_COMPARED = 5
"""The first features: the forecasts, and the two scores of the edges."""
_FIRST_STYLE_BONUS, _GAUSSIAN_BONUS = 0.4, 0.6
"""In dB. The first style of search is right most often, and a wrong Gaussian rings least."""
_AGREEING, _SAME = 0.8, 0.95
_WORTHWHILE_IF_PLAIN, _WORTHWHILE, _CLEAR_LEAD, _CONVINCING = -0.5, 0.15, 0.5, 2.5
"""In dB of forecast gain."""


@dataclass(frozen=True)
class Choice:
    verdict: Verdict
    is_plain: bool
    """Whether the picture plainly shows this kind of blur, and for shake a second search agrees."""


def chosen(scene: Scene, kind: BlurKind, size: int | None, likely_gamma: Gamma) -> Choice | None:
    """None if the picture is best left as it is."""
    if _is_featureless(scene):
        return None
    verdicts, odds = weighed(scene, kind, size, likely_gamma)
    if not verdicts:
        return None
    shaken = [each for each in verdicts if each.candidate.kind == "shake"]

    def prior(name: str) -> float:
        return _DB_PER_ODDS * max(odds[name], _UNLIKELY)

    def merit(verdict: Verdict) -> float:
        candidate = verdict.candidate
        bonus = _FIRST_STYLE_BONUS if shaken and verdict is shaken[0] else 0
        bonus = _GAUSSIAN_BONUS if candidate.kind == "gaussian" else bonus
        return verdict.gain + prior(candidate.kind) + bonus

    best = max(verdicts, key=merit)
    name = best.candidate.kind
    is_plain = odds[name] > _LIKELY and (name != "shake" or _is_seconded(best, shaken))
    is_worthwhile = best.gain > (_WORTHWHILE_IF_PLAIN if is_plain else _WORTHWHILE)
    beats_none = best.gain + prior(name) > prior("none")
    return Choice(best, is_plain) if kind != "auto" or (is_worthwhile and beats_none) else None


def weighed(
    scene: Scene, kind: BlurKind, size: int | None, likely_gamma: Gamma
) -> tuple[list[Verdict], dict[str, float]]:
    """A verdict on each kernel that was worth looking for, and the log odds of each kind."""
    smooth = list(smooth_candidates(scene, kind, size))
    odds = kind_odds(scene, smooth) if kind == "auto" else dict.fromkeys(KINDS, 0.0)
    verdicts = [judged(scene, each) for each in smooth if not each.is_impulse]
    if odds["shake"] < _UNLIKELY and odds["none"] > _LIKELY:
        return verdicts, odds
    to_beat = max((each.gain for each in verdicts), default=0)
    found = shake_candidates(scene, kind, size, likely_gamma)
    shaken = _judged_shakes(scene, found, -math.inf if odds["shake"] > _UNLIKELY else to_beat)
    return verdicts + shaken, odds


def choice_features(verdicts: list[Verdict], odds: dict[str, float]) -> Tensor:
    """For each kernel: its own verdict, how that stands among the rest, and who agrees with it."""
    own = torch.stack([torch.cat([each.gains, each.features]) for each in verdicts])
    is_shake = torch.tensor([each.candidate.kind == "shake" for each in verdicts])
    likeness = overlaps([each.candidate.kernel for each in verdicts])[1].fill_diagonal_(0)
    agreement = [(likeness * among).amax(1) for among in (is_shake, ~is_shake)]
    kinds = torch.tensor([[odds[name] for name in (v.candidate.kind, *KINDS)] for v in verdicts])
    is_first = is_shake & (is_shake.cumsum(0) == 1)
    standing = own[:, :_COMPARED] - own[:, :_COMPARED].amax(0)
    facts = torch.stack([*(-(1.02 - each).log() for each in agreement), is_first], 1)
    return torch.cat([facts, kinds.clamp(min=_UNLIKELY), standing, own], 1)


def _is_featureless(scene: Scene) -> bool:
    """A plain, a slope or stripes look the same under many blurs."""
    coarse = F.avg_pool2d(scene.grey[None], _COARSE)[0]
    bend = min(float(coarse.diff(2, axis).std()) for axis in (0, 1))
    return bend <= _LEAST_BEND * float(coarse.std()) + 1e-5


def _judged_shakes(scene: Scene, found: Iterator[Candidate], least_gain: float) -> list[Verdict]:
    """Each search costs as much as a solve, so they end if the first is poor or proves right."""
    shaken: list[Verdict] = []
    for candidate in found:
        shaken += [] if candidate.is_impulse else [judged(scene, candidate)]
        gain = shaken[0].gain if shaken else -_CONVINCING
        if gain < least_gain or (gain > _CONVINCING and _is_seconded(shaken[0], shaken, _SAME)):
            break
    return shaken


def _is_seconded(verdict: Verdict, shaken: list[Verdict], least: float = _AGREEING) -> bool:
    """A light's streak is the median of several that agree already."""
    others = [each.candidate.kernel for each in shaken if each is not verdict]
    likeness = overlaps([verdict.candidate.kernel, *others])[1][0, 1:]
    return verdict.candidate.source == "streak" or bool((likeness > least).any())
