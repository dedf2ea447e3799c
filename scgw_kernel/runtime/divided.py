"""An array over the irreducible momenta, of which each rank holds its own share."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from scgw_kernel.runtime import spill
from scgw_kernel.runtime.team import ALONE, Outcome, Team


@dataclass(frozen=True, eq=False)
class Divided:
    """An array (S, K, ...), as G(τ) and Σ(τ) are. A rank owns consecutive k, in memory or mapped from disk.

    Work on it one k at a time: a temporary of its whole size would be in memory again.
    """

    local: np.ndarray  # (S, this rank's k, ...)
    count: int  # K
    team: Team = ALONE

    @classmethod
    def zeros(cls, shape: tuple[int, ...], dtype: Any, team: Team = ALONE) -> "Divided":
        """`shape` is that of the whole."""
        spins, count, *rest = shape
        return cls(spill.zeros((spins, len(team.share(count)), *rest), dtype), count, team)

    @classmethod
    def of(cls, whole: np.ndarray, team: Team = ALONE) -> "Divided":
        """From an array that every rank has whole. A single rank keeps it, and several copy their shares."""
        if team.size == 1:
            return cls(whole, whole.shape[1], team)
        divided = cls.zeros(whole.shape, whole.dtype, team)
        divided.local[...] = whole[:, team.part(divided.count)]
        return divided

    def zeros_like(self) -> "Divided":
        return replace(self, local=spill.zeros_like(self.local))

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the whole."""
        return len(self.local), self.count, *self.local.shape[2:]

    @property
    def dtype(self) -> np.dtype:
        return self.local.dtype

    @cached_property
    def points(self) -> range:
        """The k that this rank owns."""
        return self.team.share(self.count)

    def at(self, k: int) -> np.ndarray:
        """A view (S, ...) at one of this rank's `points`."""
        return self.local[:, self.points.index(k)]

    def map(self, function: Callable[[np.ndarray], Outcome]) -> list[Outcome]:
        """function(at(k)) for every k, on all ranks, which call this together. The outcomes should be small."""
        return self.team.gather(lambda k: function(self.at(k)), range(self.count))
