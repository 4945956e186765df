"""The learned changes that one stage makes to a solver's settings. They all start as no change."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeVar

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from l0torch.algorithms.base import Algorithm
from l0torch.defaults.hyperparameters import Hyperparameters
from l0torch.frames.rotated import Rotated
from l0torch.models.sparsity import Sparsity
from l0torch.unrolled.schedule import bounded_exp

T = TypeVar("T")

_FIELDS = {
    "rho": ("coupling", "least_rho", "large_rho"),
    "mu": ("coupling",),
    "eta": ("coupling",),
    "momentum": ("omega", "added_momentum"),
    "support": ("on_support",),
    "step": ("lipschitz",),
}
"""The fields of models and algorithms that hold a setting, where they are named otherwise."""
_ADDED = "momentum", "t", "sigma"
"""These may be 0, so they learn a term. The others learn the logarithm of a factor."""
OF_LAM = "thresholds", "lam", "strength", "level_weight"


class Corrections(nn.Module):
    """Holds one stage's parameters, each under the name that ``learn`` has for it.

    Args:
        of_solver: The solver's settings that are learned.
        of_parts: Those of the penalty and of a user's algorithm, as ``penalty.name``.
        bands: The number of thresholds, if there is one for each band, level or filter.
        rotated: The number of bands whose filters are learned.
        parts: Modules of which this stage has its own copy.
    """

    def __init__(
        self,
        of_solver: Sequence[str],
        of_parts: Sequence[str],
        bands: int,
        rotated: int,
        parts: dict[str, nn.Module],
    ) -> None:
        super().__init__()
        self.of_solver, self.of_parts = tuple(of_solver), tuple(of_parts)
        for name in (*of_solver, *of_parts):
            self.register_parameter(name.replace(".", "_"), nn.Parameter(torch.zeros(())))
        self.by_band = nn.Parameter(torch.zeros(bands)) if bands > 1 else None
        self.angles = nn.Parameter(torch.zeros(rotated, rotated)) if rotated else None
        self.parts = nn.ModuleDict({name: copy.deepcopy(each) for name, each in parts.items()})

    def differs_from(self, other: Corrections) -> Tensor | bool:
        """Return whether two stages have different objectives or steps."""
        pairs = zip(self.parameters(), other.parameters(), strict=True)
        changes = [(mine != theirs).any() for mine, theirs in pairs]
        return torch.stack(changes).any() if changes else False

    def hyperparameters(self, chosen: Hyperparameters) -> Hyperparameters:
        """Return them with this stage's θ and penalty, or as they are if those are the solver's."""
        if "theta" in self.of_solver:
            chosen = replace(chosen, theta=self._changed("theta", chosen.theta))
        penalty = self._part("penalty", chosen.penalty)
        return chosen if penalty is chosen.penalty else replace(chosen, penalty=penalty)

    def applied(self, model: Any, algorithm: Algorithm) -> tuple[Any, Algorithm]:
        """Return the model and the algorithm with this stage's settings."""
        algorithm = self._part("algorithm", algorithm)
        for name in (each for each in self.of_solver if each not in (*OF_LAM, "theta")):
            for field in _FIELDS.get(name, (name,)):
                model, algorithm = (self._with(each, field, name) for each in (model, algorithm))
        return replace(model, sparsity=self._sparsity(model.sparsity)), algorithm

    def _sparsity(self, sparsity: Sparsity) -> Sparsity:
        lam, frame, degree = sparsity.lam, sparsity.frame, sparsity.penalty.degree
        logarithm = lam.new_zeros(())
        for name in ("thresholds", "lam", "strength"):
            if name in self.of_solver:
                power = degree if name == "thresholds" else 1
                logarithm = logarithm + getattr(self, name) * power
        if "level_weight" in self.of_solver and frame.redundant:
            levels = frame.level_of(lam)
            logarithm = logarithm + self.get_parameter("level_weight") * (levels - 1).relu()
        # The default frame follows the data, and one of another size has no values by band.
        if self.by_band is not None and lam.ndim == 4:
            logarithm = logarithm + degree * self.by_band[:, None, None]
        elif (
            self.by_band is not None and len(self.by_band) * sparsity.group_size == lam.shape[2] - 1
        ):
            by_band = F.pad(self.by_band.repeat_interleave(sparsity.group_size), (0, 1))
            logarithm = logarithm + degree * by_band[(..., *[None] * frame.axes)]
        sparsity = sparsity.with_lam(lam * bounded_exp(logarithm.to(lam) / degree) ** degree)
        if self.angles is None or len(self.angles) != lam.shape[2] - 1:
            return sparsity
        angles = F.pad(self.angles - self.angles.T, (0, 1, 0, 1)).to(lam)
        return sparsity.with_frame(Rotated(frame, torch.linalg.matrix_exp(angles)))

    def _part(self, kind: str, part: Any) -> Any:
        part = self.parts[kind] if kind in self.parts else part  # noqa: SIM401
        for name in (each for each in self.of_parts if each.startswith(f"{kind}.")):
            part = self._with(part, name.partition(".")[2], name.replace(".", "_"))
        return part

    def _with(self, holder: T, field: str, name: str) -> T:
        """Return a copy of a model, algorithm or penalty with a field changed, if it has it."""
        value = getattr(holder, field, None)
        if value is None or isinstance(value, bool):
            return holder
        if field == "adapt":
            value = tuple(self._changed(name, each) for each in value)
        else:
            value = self._changed(name, value)
        if field in getattr(holder, "__dataclass_fields__", ()):
            return replace(holder, **{field: value})  # type: ignore[type-var]
        changed = copy.copy(holder)
        vars(changed)[field] = value
        return changed

    def _changed(self, name: str, value: Any) -> Any:
        change: Tensor = self.get_parameter(name)
        change = change.to(value.real) if isinstance(value, Tensor) else change
        if name in _ADDED or (not isinstance(value, Tensor) and value == 0):
            return value + change
        return value * bounded_exp(-change if name == "step" else change)
