"""DIIS: the combination of earlier results whose residuals cancel best."""

from typing import NamedTuple

import numpy as np

from scgw_kernel.arrays import batches
from scgw_kernel.runtime import spill
from scgw_kernel.runtime.team import ALONE, Team

ELEMENTS_AT_ONCE = 1 << 18


class Trial(NamedTuple):
    proposal: tuple[np.ndarray, ...]  # contiguous
    residual: np.ndarray  # contiguous and real


def flatten(residual: np.ndarray) -> np.ndarray:
    """A residual as a real vector. Single precision halves the history, and is ample for a difference."""
    return _flat(np.ascontiguousarray(residual)).astype(np.float32)


def _flat(array: np.ndarray) -> np.ndarray:
    return array.reshape(-1).view(float)


def _parts(flat: np.ndarray) -> list[slice]:
    return batches(len(flat), ELEMENTS_AT_ONCE)


class Diis:
    """Only the last proposal is kept whole. The others are steps back from it, which single precision holds."""

    def __init__(self, size: int, team: Team = ALONE) -> None:
        """Each rank of the team has its own part of every residual."""
        self._size, self._team = size, team
        self.last: Trial | None = None
        self._residuals: list[np.ndarray] = []
        self._steps: list[list[np.ndarray]] = []  # each proposal less the next
        self._overlaps = np.zeros((0, 0))

    def add(self, trial: Trial) -> None:
        dropped = max(0, len(self._residuals) + 1 - self._size)
        del self._residuals[:dropped], self._steps[:dropped]
        if self.last and self._residuals:
            self._steps.append([_step(*pair) for pair in zip(self.last.proposal, trial.proposal, strict=True)])
        self.last = trial
        self._residuals.append(residual := trial.residual.reshape(-1))
        self._overlaps = np.pad(self._overlaps[dropped:, dropped:], (0, 1))
        for part in _parts(residual):
            own = residual[part].astype(float)
            self._overlaps[-1] += [own @ other[part] for other in self._residuals]
        self._overlaps[:, -1] = self._overlaps[-1] = self._team.sum(self._overlaps[-1])

    def extrapolate(self) -> tuple[np.ndarray, ...]:
        """Σ c_i proposal_i, with the c that minimise |Σ c_i residual_i| under Σ c_i = 1."""
        assert self.last is not None
        norms = np.sqrt(np.diag(self._overlaps))
        if not norms.all():
            return self.last.proposal
        # Scaled by its diagonal, the matrix stays well conditioned while the residuals fall by many orders.
        scaled = self._overlaps / np.outer(norms, norms) + 1e-12 * np.eye(len(norms))
        weights = np.linalg.solve(scaled, 1 / norms) / norms
        shares = np.cumsum(weights)[:-1] / weights.sum()
        return tuple(
            _combine(last, shares, [step[index] for step in self._steps])
            for index, last in enumerate(self.last.proposal)
        )


def _step(earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
    step = spill.zeros(_flat(later).shape, np.float32)
    return np.subtract(_flat(earlier), _flat(later), out=step, casting="same_kind")


def _combine(last: np.ndarray, shares: np.ndarray, steps: list[np.ndarray]) -> np.ndarray:
    total = spill.zeros_like(last)
    for part in _parts(flat := _flat(total)):
        flat[part] = _flat(last)[part]
        for share, step in zip(shares, steps, strict=True):
            flat[part] += share * step[part].astype(float)
    return total


def damped(old: np.ndarray, new: np.ndarray, damping: float) -> np.ndarray:
    return new + damping * (old - new) if damping else new
