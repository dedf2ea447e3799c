"""A uniform grid that thins out, by halves, away from the atoms.

With windows W₀ ≤ W₁ ≤ … ≤ 1 that are one around the atoms, level l sums (W_l − W_{l−1}) f on every 2^l-th point. A
window is the region within R of an atom, smeared by exp(−r²/σ²). If the next level resolves momenta up to p, then
σ = 2√D/p and R = 2D/p leave it an error of exp(−D) for a Gaussian of any exponent. The window ends at 2R.
"""

import itertools
import math

import numpy as np
import scipy.fft
from ase.geometry import minkowski_reduce
from scipy.spatial import KDTree

from scgw_kernel.axes.space_group import Crystal

MOST_LEVELS = 4
# A further level must leave at most this share of the points.
WORTHWHILE = 0.75
SAMPLES = 4000
# The peak while the windows are made, for each point of the finest grid.
WINDOW_BYTES = 40


def uniform_grid(crystal: Crystal, momentum: float) -> np.ndarray:
    """Fractional points that integrate every plane wave below `momentum` exactly, and that the group maps to each other
    where the lattice allows it."""
    counts, to_reduced = _symmetric_counts(crystal, momentum, 1), minkowski_reduce(crystal.lattice)[1]
    return crystal.origin + (np.indices(counts.tolist()).reshape(3, -1).T / counts) @ to_reduced


def graded_grid(crystal: Crystal, momentum: float, decay: float) -> tuple[np.ndarray, np.ndarray]:
    """Fractional points and weights in bohr³, for a function that has `momentum` only near the atoms."""
    lattice, to_reduced = minkowski_reduce(crystal.lattice)
    atoms = _nearby_atoms(lattice, (crystal.sites - crystal.origin) @ crystal.lattice)
    levels = _worthwhile_levels(lattice, atoms, momentum, decay)[0]
    counts = _symmetric_counts(crystal, momentum, 2**levels)
    weights, inner = np.zeros(counts), np.zeros((1, 1, 1))
    for level in range(levels + 1):
        own = weights[(slice(None, None, 2**level),) * 3]
        window = (
            _window(lattice, atoms, own.shape, momentum / 2 ** (level + 1), decay) if level < levels else np.ones(1)
        )
        own += (window - inner) * (crystal.volume / own.size)
        inner = np.broadcast_to(window, own.shape)[::2, ::2, ::2]
    return crystal.origin + (np.argwhere(weights) / counts) @ to_reduced, weights[weights != 0]


def count_graded(lattice: np.ndarray, positions: np.ndarray, momentum: float, decay: float) -> tuple[int, int]:
    """About how many points the finest grid has, and how many are kept, without building either."""
    lattice = minkowski_reduce(lattice)[0]
    levels, share = _worthwhile_levels(lattice, _nearby_atoms(lattice, positions), momentum, decay)
    finest = math.prod(_grid_counts(lattice, momentum, np.full(3, 2**levels)).tolist())
    return finest, int(share * finest)


def distances_from_atoms(crystal: Crystal, points: np.ndarray) -> np.ndarray:
    """In bohr, from fractional points (P, 3) to the nearest atom."""
    lattice = minkowski_reduce(crystal.lattice)[0]
    wrapped = (points @ crystal.lattice @ np.linalg.inv(lattice) % 1) @ lattice
    return _nearby_atoms(lattice, crystal.sites @ crystal.lattice).query(wrapped)[0]


def _nearby_atoms(lattice: np.ndarray, positions: np.ndarray) -> KDTree:
    """Those in and around the cell of a reduced lattice."""
    cells = np.array(list(itertools.product((-1, 0, 1), repeat=3)))
    return KDTree(((positions @ np.linalg.inv(lattice) % 1)[:, None] + cells).reshape(-1, 3) @ lattice)


def _worthwhile_levels(lattice: np.ndarray, atoms: KDTree, momentum: float, decay: float) -> tuple[int, float]:
    """The number of levels beyond the first, and the share of the finest grid's points that they leave."""
    distances = atoms.query(np.random.default_rng(0).random((SAMPLES, 3)) @ lattice)[0]
    own_levels = np.ceil(np.log2(distances * momentum / (8 * decay))).clip(0)
    shares = [float(np.mean(8.0 ** -own_levels.clip(max=levels))) for levels in range(MOST_LEVELS + 1)]
    levels = next(levels for levels, share in enumerate(shares) if WORTHWHILE * share <= shares[-1])
    return levels, shares[levels]


def _window(lattice: np.ndarray, atoms: KDTree, shape: tuple[int, ...], momentum: float, decay: float) -> np.ndarray:
    radius, inside = 2 * decay / momentum, np.empty(shape, bool)
    plane = np.moveaxis(np.indices(shape[1:]), 0, -1) / shape[1:] @ lattice[1:]
    for index in range(shape[0]):
        inside[index] = atoms.query(plane + index / shape[0] * lattice[0], distance_upper_bound=radius)[0] < radius
    spectrum, reciprocal = scipy.fft.rfftn(inside), 2 * np.pi * np.linalg.inv(lattice).T
    orders = [np.fft.fftfreq(count, 1 / count) for count in shape]
    waves = np.stack(np.meshgrid(orders[1], np.arange(spectrum.shape[2]), indexing="ij"), axis=-1) @ reciprocal[1:]
    for own, order in zip(spectrum, orders[0], strict=True):
        own *= np.exp(-decay / momentum**2 * ((waves + order * reciprocal[0]) ** 2).sum(axis=-1))
    window = scipy.fft.irfftn(spectrum, shape, overwrite_x=True)
    window[window < 0.1 * np.exp(-decay)] = 0
    return window


def _symmetric_counts(crystal: Crystal, momentum: float, multiple: int) -> np.ndarray:
    """Along the reduced lattice, such that every `multiple`-th point still follows the group's translations."""
    lattice, to_reduced = minkowski_reduce(crystal.lattice)
    shifts = (crystal.group.move(crystal.origin[None])[:, 0] - crystal.origin) @ np.linalg.inv(to_reduced)
    steps = [next((n for n in (1, 2, 3, 4, 6) if np.abs(np.sin(np.pi * n * own)).max() < 1e-2), 1) for own in shifts.T]
    return _grid_counts(lattice, momentum, multiple * np.array(steps))


def _grid_counts(lattice: np.ndarray, momentum: float, steps: np.ndarray) -> np.ndarray:
    """The points along each vector of a reduced lattice, in multiples of `steps`."""
    reciprocal = 2 * np.pi * np.linalg.inv(lattice).T
    neighbours = np.array([m for m in itertools.product(range(-2, 3), repeat=3) if any(m)])
    for scale in itertools.count(1.0, 0.02):
        counts = steps * np.ceil(np.round(scale * momentum / np.linalg.norm(reciprocal, axis=1) / steps, 6)).astype(int)
        if np.linalg.norm((neighbours * counts) @ reciprocal, axis=1).min() >= momentum * (1 - 1e-5):
            break
    return counts
