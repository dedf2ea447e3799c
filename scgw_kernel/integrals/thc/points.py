"""Choosing the THC points: a pivoted Cholesky decomposition of the orbital products, a whole orbit at a time."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from scgw_kernel.arrays import batches
from scgw_kernel.axes.space_group import Crystal
from scgw_kernel.integrals.quadrature import candidate_points
from scgw_kernel.runtime.backend import Backend

MOST_CANDIDATES = 4000
CANDIDATES_AT_ONCE = 400
JITTER = 1e-12


class _Trial(NamedTuple):
    points: np.ndarray
    values: np.ndarray
    rows: np.ndarray  # the orbit's rows of the Cholesky factor
    columns: np.ndarray  # the candidates' entries in its new columns
    gain: float  # of the weighted residual, for each point


def _orbit(crystal: Crystal, point: np.ndarray) -> np.ndarray:
    images = crystal.group.move(point[None])[crystal.group.spatial, 0]
    separations = images[:, None] - images
    repeated = np.tril(np.abs(separations - np.rint(separations)).max(axis=2) < 1e-8, -1).any(axis=1)
    return images[~repeated] - np.floor(images[~repeated] + 1e-9)


def _kernel(first: Sequence[np.ndarray] | np.ndarray, second: np.ndarray) -> np.ndarray:
    """Σ_k |Σ_i φ_i^k(r) φ_i^k(r')*|², the overlap of the products at two sets of points, from values (k, point, n)."""
    total = np.zeros((len(first[0]), second.shape[1]))
    for a, b in zip(first, second, strict=True):
        projector = a @ b.conj().T
        total += projector.real**2 + projector.imag**2
    return total


def choose_orbits(
    crystal: Crystal,
    steepest: np.ndarray,
    values_at: Callable[[np.ndarray], np.ndarray],
    accuracy: float,
    backend: Backend,
) -> list[np.ndarray]:
    """Orbits of fractional points, the most useful first, until the products φ_i^k* φ_j^k are interpolated to
    `accuracy`.

    An error over a region of size ℓ costs a Coulomb energy that goes as ℓ², so the residual is weighted by it, with ℓ³
    the volume for each orbital at that place. Otherwise nearly all points would go to the cores.
    """
    candidates, volumes = candidate_points(crystal, steepest)
    if len(candidates) > MOST_CANDIDATES:
        kept = np.sort(np.random.default_rng(0).choice(len(candidates), MOST_CANDIDATES, replace=False))
        candidates, volumes = candidates[kept], volumes[kept]
    values = values_at(candidates)
    densities = np.array([(np.abs(own) ** 2).sum(axis=1) for own in values])
    lengths = densities.mean(axis=0).clip(min=0.1 * values.shape[2] / crystal.volume) ** (-1 / 3)
    measure, residual = volumes * lengths**2, (densities**2).sum(axis=0)
    target = accuracy**2 * measure @ residual
    moved = crystal.group.move(candidates)[crystal.group.spatial] - candidates
    stabilisers = (np.abs(moved - np.rint(moved)).max(axis=2) < 1e-8).sum(axis=0)

    orbits: list[np.ndarray] = []
    chosen, factor, columns = list(values[:, :0]), np.zeros((0, 0)), np.zeros((len(candidates), 0))
    known: dict[int, tuple[np.ndarray, np.ndarray, np.ndarray]] = {}

    def try_out(index: int) -> _Trial:
        if index not in known:
            points = _orbit(crystal, candidates[index])
            own = values[:, [index]] if len(points) == 1 else values_at(points)
            parts = batches(len(candidates), CANDIDATES_AT_ONCE)
            known[index] = points, own, np.vstack(list(backend.map(lambda part: _kernel(values[:, part], own), parts)))
        points, own, with_candidates = known[index]
        block = _kernel(own, own)
        explained = scipy.linalg.solve_triangular(factor, _kernel(chosen, own), lower=True, check_finite=False).T
        schur, vectors = np.linalg.eigh(block - explained @ explained.T)
        corner = np.linalg.cholesky(vectors * (schur.clip(0) + JITTER * block[0, 0]) @ vectors.T)
        new = scipy.linalg.solve_triangular(corner, (with_candidates - columns @ explained.T).T, lower=True).T
        return _Trial(
            points, own, np.hstack([explained, corner]), new, float(measure @ (new**2).sum(axis=1)) / len(points)
        )

    while measure @ residual > target:
        scores = residual * lengths**5
        # Small orbits, on symmetry axes and planes, often do more for each point than the worst point's own.
        leaders = {int(np.argmax(np.where(stabilisers == size, scores, -1))) for size in np.unique(stabilisers)}
        trials = {index: try_out(index) for index in sorted(leaders) if scores[index] > 1e-3 * scores.max()}
        index = max(trials, key=lambda index: trials[index].gain)
        best = trials[index]
        orbits.append(best.points)
        for k, own in enumerate(best.values):
            chosen[k] = np.vstack([chosen[k], own])
        columns = np.hstack([columns, best.columns])
        factor = np.vstack([np.pad(factor, ((0, 0), (0, len(best.points)))), best.rows])
        residual = (residual - (best.columns**2).sum(axis=1)).clip(0)
        residual[index] = 0
        for old in known.keys() - trials.keys() | {index}:
            del known[old]
    return orbits
