"""Choosing the THC points: a pivoted Cholesky decomposition of the orbital products, a whole orbit at a time."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg

from scgw_kernel.arrays import batches
from scgw_kernel.axes.space_group import Crystal
from scgw_kernel.integrals.quadrature import candidate_points
from scgw_kernel.runtime.backend import Backend

MOST_CANDIDATES = 4000
CANDIDATES_AT_ONCE = 400
# What an orbit adds is left out below this share of its products, in units of the accuracy squared. Less would magnify
# rounding, which differs with the number of ranks.
JITTER, LEAST_JITTER = 1e-4, 1e-12
# Near a nucleus, the scores of some points differ by rounding alone. The first within this of the best is taken.
TIE = 1e-2


class _Orbit(NamedTuple):
    """One that has been tried, with the overlaps of its products."""

    points: np.ndarray
    values: np.ndarray
    with_itself: np.ndarray
    with_candidates: np.ndarray
    with_chosen: np.ndarray  # with those that had been chosen when it was last tried


class _Trial(NamedTuple):
    points: np.ndarray
    values: np.ndarray
    rows: np.ndarray  # the orbit's rows of the Cholesky factor
    columns: np.ndarray  # the candidates' entries in its new columns
    gain: float  # of the weighted residual, for each point


class _Cholesky:
    """The factor L of the overlaps between the chosen points' products. It grows an orbit at a time, in spare room."""

    def __init__(self, like: np.ndarray, candidates: int) -> None:
        """`like` (k, any, n) has the shape of the points' values."""
        self._count = 0
        self._values = np.zeros_like(like[:, :0])
        self._inverse = np.zeros((0, 0))
        self._columns = np.zeros((0, candidates))

    @property
    def values(self) -> np.ndarray:
        """(k, M, n): the orbitals at the chosen points."""
        return self._values[:, : self._count]

    @property
    def inverse(self) -> np.ndarray:
        """(M, M): L⁻¹."""
        return self._inverse[: self._count, : self._count]

    @property
    def columns(self) -> np.ndarray:
        """(M, candidates): the entries that the candidates have in the columns of L."""
        return self._columns[: self._count]

    def add(self, trial: _Trial) -> None:
        old, new = self._count, self._count + len(trial.points)
        if new > len(self._inverse):
            more = (0, new - len(self._inverse) + new // 4)
            self._values = np.pad(self._values, ((0, 0), more, (0, 0)))
            self._inverse = np.pad(self._inverse, more)
            self._columns = np.pad(self._columns, (more, (0, 0)))
        explained, corner = np.hsplit(trial.rows, [old])
        rows = np.hstack([-explained @ self.inverse, np.eye(new - old)])
        self._inverse[old:new, :new] = scipy.linalg.solve_triangular(corner, rows, lower=True)
        self._values[:, old:new] = trial.values
        self._columns[old:new] = trial.columns.T
        self._count = new


def _orbit(crystal: Crystal, point: np.ndarray) -> np.ndarray:
    images = crystal.group.move(point[None])[crystal.group.spatial, 0]
    separations = images[:, None] - images
    repeated = np.tril(np.abs(separations - np.rint(separations)).max(axis=2) < 1e-8, -1).any(axis=1)
    return images[~repeated] - np.floor(images[~repeated] + 1e-9)


def _kernel(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Σ_k |Σ_i φ_i^k(r) φ_i^k(r')*|², the overlap of the products at two sets of points, from values (k, point, n)."""
    total = np.zeros((first.shape[1], second.shape[1]))
    for a, b in zip(first, second, strict=True):
        projector = a @ b.conj().T
        total += projector.real**2 + projector.imag**2
    return total


def _first_of_the_best(scores: np.ndarray) -> int:
    return int(np.argmax(scores >= (1 - TIE) * scores.max()))


def choose_orbits(
    crystal: Crystal,
    steepest: np.ndarray,
    values_at: Callable[[np.ndarray], np.ndarray],
    accuracy: float,
    backend: Backend,
) -> tuple[list[np.ndarray], np.ndarray]:
    """Orbits of fractional points, the most useful first, until the products φ_i^k* φ_j^k are interpolated to
    `accuracy`; and the accuracy that is reached with each.

    An error over a region of size ℓ costs a Coulomb energy that goes as ℓ², so the residual is weighted by it, with ℓ³
    the volume for each orbital at that place. Otherwise nearly all points would go to the cores.

    `values_at` gives (k, point, n) for this rank's share of the k.
    """
    candidates, volumes = candidate_points(crystal, steepest)
    if len(candidates) > MOST_CANDIDATES:
        kept = np.sort(np.random.default_rng(0).choice(len(candidates), MOST_CANDIDATES, replace=False))
        candidates, volumes = candidates[kept], volumes[kept]
    values = values_at(candidates)
    world = backend.world
    shares = world.collect(lambda: [(np.abs(own) ** 2).sum(axis=1) for own in values])
    densities = np.array([own for share in shares for own in share])
    lengths = densities.mean(axis=0).clip(min=0.1 * values.shape[2] / crystal.volume) ** (-1 / 3)
    measure, residual = volumes * lengths**2, (densities**2).sum(axis=0)
    whole, jitter = measure @ residual, max(JITTER * accuracy**2, LEAST_JITTER)
    moved = crystal.group.move(candidates)[crystal.group.spatial] - candidates
    stabilisers = (np.abs(moved - np.rint(moved)).max(axis=2) < 1e-8).sum(axis=0)

    orbits: list[np.ndarray] = []
    cholesky = _Cholesky(values, len(candidates))
    known: dict[int, _Orbit] = {}

    def try_out(index: int) -> _Trial:
        if index not in known:
            points = _orbit(crystal, candidates[index])
            own = values[:, [index]] if len(points) == 1 else values_at(points)
            parts = backend.map(
                lambda part: _kernel(values[:, part], own),
                batches(len(candidates), CANDIDATES_AT_ONCE),
            )
            block, with_candidates = world.sum(_kernel(own, own)), world.sum(np.vstack(list(parts)))
            known[index] = _Orbit(points, own, block, with_candidates, block[:0])
        points, own, block, with_candidates, with_chosen = known[index]
        later = cholesky.values[:, len(with_chosen) :]
        with_chosen = np.vstack([with_chosen, world.sum(_kernel(later, own))])
        known[index] = known[index]._replace(with_chosen=with_chosen)
        explained = (cholesky.inverse @ with_chosen).T
        schur, vectors = np.linalg.eigh(block - explained @ explained.T)
        corner = np.linalg.cholesky(vectors * (schur.clip(0) + jitter * block[0, 0]) @ vectors.T)
        new = scipy.linalg.solve_triangular(corner, with_candidates.T - explained @ cholesky.columns, lower=True).T
        return _Trial(
            points, own, np.hstack([explained, corner]), new, float(measure @ (new**2).sum(axis=1)) / len(points)
        )

    reached = [1.0]
    while reached[-1] > accuracy:
        scores = world.broadcast(residual * lengths**5)
        # Small orbits, on symmetry axes and planes, often do more for each point than the worst point's own.
        leaders = {_first_of_the_best(np.where(stabilisers == size, scores, -1)) for size in np.unique(stabilisers)}
        trials = {index: try_out(index) for index in sorted(leaders) if scores[index] > 1e-3 * scores.max()}
        index = world.broadcast(max(trials, key=lambda index: trials[index].gain))
        best = trials[index]
        orbits.append(best.points)
        cholesky.add(best)
        residual = (residual - (best.columns**2).sum(axis=1)).clip(0)
        residual[index] = 0
        reached.append(world.broadcast(float(np.sqrt(measure @ residual / whole))))
        for old in known.keys() - trials.keys() | {index}:
            del known[old]
    return orbits, np.array(reached[1:])
