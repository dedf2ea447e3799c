"""An array over the irreducible momenta, of which each rank holds its own share."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from scgw_kernel.arrays import Array
from scgw_kernel.runtime.backend import Backend
from scgw_kernel.runtime.team import ALONE, Team

# The arrays of the size of one k's that a lane has alive, at the most, while it works on that k.
ARRAYS_AT_ONE_K = 10


@dataclass(frozen=True, eq=False)
class Divided:
    """An array (S, K, ...), as G(τ) and Σ(τ) are. A rank owns consecutive k: on its GPU, in memory or on disk.

    Work on it one k at a time, through `read` and `write`: a temporary of its whole size would be in memory again.
    """

    local: Array  # (S, this rank's k, ...)
    count: int  # K
    team: Team = ALONE
    backend: Backend = field(default_factory=Backend)  # computes with it; a GPU may have had to leave it on the host

    @classmethod
    def zeros(cls, shape: tuple[int, ...], dtype: Any, team: Team = ALONE, backend: Backend | None = None) -> "Divided":
        """`shape` is that of the whole."""
        spins, count, *rest = shape
        backend = backend or Backend()
        return cls(backend.lasting((spins, len(team.share(count)), *rest), dtype), count, team, backend)

    @classmethod
    def of(cls, whole: np.ndarray, team: Team = ALONE) -> "Divided":
        """From an array that every rank has whole. A single rank keeps it, and several copy their shares."""
        if team.size == 1:
            return cls(whole, whole.shape[1], team)
        divided = cls.zeros(whole.shape, whole.dtype, team)
        divided.local[...] = whole[:, team.part(divided.count)]
        return divided

    def zeros_like(self) -> "Divided":
        return replace(self, local=self.backend.lasting(self.local.shape, self.dtype))

    def moved_to(self, backend: Backend) -> "Divided":
        """For this back end to compute with. It is copied only if it passes between host and device."""
        return replace(self, local=backend.kept(self.local), backend=backend)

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

    def at(self, k: int) -> Array:
        """A view (S, ...) at one of this rank's `points`, wherever the array is."""
        return self.local[:, self.points.index(k)]

    def read(self, k: int) -> Array:
        """`at(k)` where the back end computes. It may be a copy."""
        return self.backend.upload(self.at(k))

    def write(self, k: int, values: Array) -> None:
        self.backend.store(self.at(k), ..., values)

    def update(self, function: Callable[[int, Array], Array]) -> None:
        """Replace the values at each of this rank's k by function(k, values), on the lanes of the back end."""
        self._lanes().run(lambda k: self.write(k, function(k, self.read(k))), self.points)

    def add(self, other: "Divided", factor: float | np.ndarray = 1.0) -> None:
        """self += factor·other, in place, wherever the two are. For (S, K, T, n, n), the factor may be (T, 1, 1)."""
        upload = self.backend.upload
        weights = upload(np.asarray(factor, float))
        self.update(lambda k, values: values + weights * upload(other.at(k)))

    def map(self, function: Callable[[Array], Array]) -> list[np.ndarray]:
        """function(read(k)) for every k, on the host of all ranks, which call this together. They should be small."""
        lanes = self._lanes()

        def at(k: int) -> np.ndarray:
            return lanes.download(function(self.read(k)))

        shares = self.team.collect(lambda: list(lanes.map(at, self.points)))
        return [outcome for share in shares for outcome in share]

    def _lanes(self) -> Backend:
        at_one_k = len(self.local) * math.prod(self.local.shape[2:]) * self.dtype.itemsize
        return self.backend.within(ARRAYS_AT_ONE_K * at_one_k)
