"""What a mesh without q = 0 misses of the integral of ln(κ² + q·ε·q), and its derivatives.

With V the supercell's volume, the missed part of f is m[f] = V ∫ f d³q/(2π)³ − Σ_{q≠0} f(q). For a Gaussian,

    θ(t) = m[exp(−t q·ε·q)] = u − Σ_{q≠0} exp(−t q·ε·q) = 1 − u Σ_{R≠0} exp(−R·ε⁻¹·R/4t),   u = V/√((4πt)³ det ε),

by Poisson's formula. As in Ewald's method, the first form serves large t and the second small t. The logarithm is
−∫ (exp(−t D) − exp(−t)) dt/t, and the trapezoid rule in ln t converges exponentially.
"""

import functools
from typing import NamedTuple

import numpy as np
from ase.geometry import minkowski_reduce

from scgw_kernel.axes.lattice import lattice_points

# Terms below exp(−DECAY) are dropped.
DECAY = 38.0
# The step of the trapezoid rule in ln t.
STEP = 0.25
# t in units of the value at which u = 1. The integrand of the slope in κ² falls only as 1/√t.
SCALED_TIMES = np.exp(np.arange(-DECAY, 2 * DECAY, STEP))


class Missed(NamedTuple):
    value: float
    by_kappa: float  # ∂/∂κ²; V/4π times the Madelung constant of the Yukawa potential
    by_tensor: np.ndarray  # (3, 3): ∂/∂ε


def missed_logarithm(supercell: np.ndarray, kappa_squared: float, tensor: np.ndarray) -> Missed:
    """m[ln(κ² + q·ε·q)], for lattice vectors as rows in bohr, κ² ≥ 0 in 1/bohr², and a positive ε (3, 3)."""
    values, axes = np.linalg.eigh(tensor)
    inverse_root = axes / np.sqrt(values) @ axes.T
    # In coordinates that make ε the identity, and the cell's volume one.
    length = abs(np.linalg.det(supercell @ inverse_root)) ** (1 / 3)
    cell = _reduced(tuple(supercell.flat)) @ inverse_root / length
    early, late = np.split(SCALED_TIMES, [np.searchsorted(SCALED_TIMES, 1)])
    count, moments = _gaussian_sums(cell, np.pi / early)
    theta_early = 1 - early**-1.5 * count
    slope_early = early[:, None, None] ** -1.5 * (count[:, None, None] * np.eye(3) / 2 - moments)
    count, moments = _gaussian_sums(np.linalg.inv(cell).T, np.pi * late)
    theta = np.concatenate([theta_early, late**-1.5 - count])
    slope = np.concatenate([slope_early, moments - late[:, None, None] ** -1.5 * np.eye(3) / 2])

    times = SCALED_TIMES * length**2 / (4 * np.pi)
    damping = np.exp(-kappa_squared * times)
    return Missed(
        value=-STEP * float((damping * theta - np.exp(-times)).sum()),
        by_kappa=STEP * float((times * damping) @ theta),
        by_tensor=-STEP * inverse_root @ np.tensordot(damping, slope, 1) @ inverse_root,
    )


@functools.lru_cache
def _reduced(supercell: tuple[float, ...]) -> np.ndarray:
    """Any basis gives the same sums, and a short one gives them sooner. Finding it takes longer than they do."""
    return minkowski_reduce(np.reshape(supercell, (3, 3)))[0]


def _gaussian_sums(cell: np.ndarray, exponents: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Σ exp(−a x²) and Σ a x xᵀ exp(−a x²) over the lattice points x ≠ 0, for each a ≥ π."""
    combinations = lattice_points(cell, np.sqrt(DECAY / np.pi))
    points = combinations[combinations.any(axis=1)] @ cell
    squares = (points**2).sum(axis=1)
    sums = np.zeros((len(exponents), 10))
    counts = exponents * squares.min(initial=np.inf) < 2 * DECAY
    terms = np.exp(-np.minimum(exponents[counts, None] * squares, 700))
    sums[counts] = terms @ np.column_stack(
        [np.ones(len(points)), (points[:, :, None] * points[:, None]).reshape(-1, 9)]
    )
    return sums[:, 0], (exponents[:, None] * sums[:, 1:]).reshape(-1, 3, 3)
