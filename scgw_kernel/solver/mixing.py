"""DIIS: the combination of earlier results whose residuals cancel best."""

from typing import NamedTuple

import numpy as np


class Trial(NamedTuple):
    proposal: tuple[np.ndarray, ...]
    residual: np.ndarray  # flat and real


def flatten(residual: np.ndarray) -> np.ndarray:
    """A residual as a real vector. Single precision halves the history, and is ample for a difference."""
    return np.ascontiguousarray(residual).view(float).ravel().astype(np.float32)


class Diis:
    def __init__(self, size: int) -> None:
        self._size = size
        self.trials: list[Trial] = []
        self._overlaps = np.zeros((0, 0))

    def add(self, trial: Trial) -> None:
        self.trials.append(trial)
        residual = trial.residual.astype(float)
        self._overlaps = np.pad(self._overlaps, (0, 1))
        self._overlaps[-1] = self._overlaps[:, -1] = [residual @ other.residual for other in self.trials]
        self.trials, self._overlaps = self.trials[-self._size :], self._overlaps[-self._size :, -self._size :]

    def extrapolate(self) -> tuple[np.ndarray, ...]:
        """Σ c_i proposal_i, with the c that minimise |Σ c_i residual_i| under Σ c_i = 1."""
        norms = np.sqrt(np.diag(self._overlaps))
        if not norms.all():
            return self.trials[-1].proposal
        # Scaled by its diagonal, the matrix stays well conditioned while the residuals fall by many orders.
        scaled = self._overlaps / np.outer(norms, norms) + 1e-12 * np.eye(len(norms))
        weights = np.linalg.solve(scaled, 1 / norms) / norms
        weights /= weights.sum()
        parts = zip(*(trial.proposal for trial in self.trials), strict=True)
        return tuple(_combine(weights, arrays) for arrays in parts)


def _combine(weights: np.ndarray, arrays: tuple[np.ndarray, ...]) -> np.ndarray:
    total = weights[0] * arrays[0]
    for weight, array in zip(weights[1:], arrays[1:], strict=True):
        total += weight * array
    return total


def damped(old: np.ndarray, new: np.ndarray, damping: float) -> np.ndarray:
    return new + damping * (old - new) if damping else new
