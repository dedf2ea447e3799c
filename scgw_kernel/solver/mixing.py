"""DIIS: the combination of earlier results whose residuals cancel best."""

from typing import NamedTuple

import numpy as np

from scgw_kernel.arrays import Array, batches
from scgw_kernel.runtime.backend import Backend
from scgw_kernel.runtime.team import ALONE, Team

# For each element of the part of a vector that a lane works on, with its temporaries.
BYTES_PER_ELEMENT = 64


class Trial(NamedTuple):
    """Each array may be on the host or on the device."""

    proposal: tuple[Array, ...]  # contiguous
    residual: Array  # contiguous and real


def flatten(residual: np.ndarray) -> np.ndarray:
    """A residual as a real vector. Single precision halves the history, and is ample for a difference."""
    return _flat(np.ascontiguousarray(residual)).astype(np.float32)


def _flat(array: Array) -> Array:
    return array.reshape(-1).view(float)


class Diis:
    """Only the last proposal is kept whole. The others are steps back from it, which single precision holds."""

    def __init__(self, size: int, team: Team = ALONE, backend: Backend | None = None) -> None:
        """Each rank of the team has its own part of every residual. The back end holds the history."""
        self._size = size
        self._team = team
        self._backend = backend or Backend()
        self.last: Trial | None = None
        self._residuals: list[Array] = []
        self._steps: list[list[Array]] = []  # each proposal less the next
        self._overlaps = np.zeros((0, 0))

    def clear(self) -> None:
        self.last = None
        self._residuals = []
        self._steps = []
        self._overlaps = np.zeros((0, 0))

    def add(self, trial: Trial) -> None:
        dropped = max(0, len(self._residuals) + 1 - self._size)
        del self._residuals[:dropped], self._steps[:dropped]
        if self.last and self._residuals:
            self._steps.append([self._step(*pair) for pair in zip(self.last.proposal, trial.proposal, strict=True)])
        self.last = trial
        self._residuals.append(self._backend.kept(trial.residual).reshape(-1))
        self._overlaps = np.pad(self._overlaps[dropped:, dropped:], (0, 1))
        self._overlaps[:, -1] = self._overlaps[-1] = self._team.sum(self._overlaps_with_last())

    def extrapolate(self) -> tuple[Array, ...]:
        """Σ c_i proposal_i, with the c that minimise |Σ c_i residual_i| under Σ c_i = 1."""
        assert self.last is not None
        norms = np.sqrt(np.diag(self._overlaps))
        if not norms.all():
            return self.last.proposal
        # Scaled by its diagonal, the matrix stays well conditioned while the residuals fall by many orders.
        scaled = self._overlaps / np.outer(norms, norms) + 1e-12 * np.eye(len(norms))
        weights = np.linalg.solve(scaled, 1 / norms) / norms
        shares = (np.cumsum(weights)[:-1] / weights.sum()).tolist()
        return tuple(
            self._combine(last, shares, [step[index] for step in self._steps])
            for index, last in enumerate(self.last.proposal)
        )

    def _parts(self, flat: Array) -> list[slice]:
        return batches(len(flat), self._backend.batch_size(BYTES_PER_ELEMENT))

    def _overlaps_with_last(self) -> np.ndarray:
        """This rank's share of the products of each residual with the last, in double precision."""
        backend = self._backend

        def products(part: slice) -> np.ndarray:
            last = backend.upload(self._residuals[-1][part]).astype(float)
            found = [backend.upload(other[part]).astype(float) @ last for other in self._residuals]
            return backend.download(backend.xp.stack(found))

        return sum(backend.map(products, self._parts(self._residuals[-1])), np.zeros(len(self._residuals)))

    def _step(self, earlier: Array, later: Array) -> Array:
        """earlier − later, as a real vector in single precision."""
        backend = self._backend
        earlier = _flat(earlier)
        later = _flat(later)
        step = backend.lasting(later.shape, np.float32)

        def subtract(part: slice) -> None:
            backend.store(step, part, backend.upload(earlier[part]) - backend.upload(later[part]))

        backend.run(subtract, self._parts(step))
        return step

    def _combine(self, last: Array, shares: list[float], steps: list[Array]) -> Array:
        """last + Σ share·step. The steps are summed in the single precision that they have."""
        if not steps:
            return last
        backend = self._backend
        total = backend.lasting(last.shape, last.dtype)

        def combine(part: slice) -> None:
            back = shares[0] * backend.upload(steps[0][part])
            for share, step in zip(shares[1:], steps[1:], strict=True):
                back += share * backend.upload(step[part])
            backend.store(_flat(total), part, backend.upload(_flat(last)[part]) + back)

        backend.run(combine, self._parts(_flat(total)))
        return total


def damped(old: Array, new: Array, damping: float) -> Array:
    return new + damping * (old - new) if damping else new
