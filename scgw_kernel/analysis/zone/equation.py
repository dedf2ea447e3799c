"""The quasiparticle equation of scGW, for all bands at a k together:

    [ξ + ΔΣ(E)] u = E u,      ΔΣ(E) = Re Σ̃(E) − Re Σ̃(iω₀) = Σ_l f_l(E) M_l.

It is written in the orbitals of the static levels ξ, and the M_l are the moments of `SharedPoles`. Each band has its
own E, so the u are not orthogonal. They are parts of the eigenvectors of a larger, linear problem, in which Σ̃'s poles
are levels too. Rayleigh and Ritz's method in the span of those vectors needs ΔΣ at the present energies alone:

    B_ij = u_i† [1 − (ΔΣ(E_i) − ΔΣ(E_j))/(E_i − E_j)] u_j          their overlap, with 1/Z on its diagonal
    A_ij = u_i† [ξ + ΔΣ(E_j) − E_j] u_j + E_j B_ij                  their Hamiltonian

The solutions of A c = E B c are the next bands. This converges as Newton's method does, and needs no care where bands
cross. The number of steps is fixed, so the outcome is a smooth function of k.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from scgw_kernel.arrays import adjoint, hermitian_part

# For energies (...) in Ha from μ: the f_l (..., L), and their derivatives.
Curves = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

# Each band is first solved for alone, and then all together.
STEPS_ALONE, STEPS_TOGETHER = 4, 2
# In Ha. Between closer energies, the quotient of differences is the derivative.
CLOSE = 1e-5
# Within a continuum, Re Σ̃ can rise with E. No step is taken as if 1/Z were below this.
LEAST_SLOPE = 0.7


class Solutions(NamedTuple):
    energies: np.ndarray  # (P, m), in rising order
    weights: np.ndarray  # (P, m): Z
    orbitals: np.ndarray  # (P, m, m): the orthonormal set that is closest to the u


def solve_bands(levels: np.ndarray, moments: np.ndarray, curves: Curves) -> Solutions:
    """At P points, from the static levels (P, m) and the Hermitian moments (P, L, m, m) in their orbitals."""
    diagonals, energies = moments.diagonal(axis1=2, axis2=3).real.swapaxes(1, 2), 0.8 * levels
    for _ in range(STEPS_ALONE):
        values, slopes = ((own * diagonals).sum(axis=2) for own in curves(energies))
        energies = energies + (levels + values - energies) / np.maximum(1 - slopes, 1)

    points, _, size, _ = moments.shape
    side_by_side = moments.swapaxes(1, 2).reshape(points, size, -1)
    vectors = np.broadcast_to(np.eye(size, dtype=complex), (points, size, size))
    for _ in range(STEPS_TOGETHER):
        # u_i† ΔΣ(E_j) u_j, and the same for the derivative.
        sigma, slope = (
            adjoint(vectors) @ (side_by_side @ _weighted(vectors, own).reshape(points, -1, size))
            for own in curves(energies)
        )
        steps = energies[:, None, :] - energies[:, :, None]
        is_close = np.abs(steps) < CLOSE
        quotients = np.where(is_close, hermitian_part(slope), (sigma - adjoint(sigma)) / np.where(is_close, 1, steps))
        overlap = adjoint(vectors) @ vectors
        residual = adjoint(vectors) @ (levels[:, :, None] * vectors) + sigma - overlap * energies[:, None]

        values, axes = np.linalg.eigh(overlap - quotients)
        values = np.maximum(values, LEAST_SLOPE)
        metric, whitening = axes * values[:, None] @ adjoint(axes), axes / np.sqrt(values)[:, None]
        hamiltonian = hermitian_part(residual + metric * energies[:, None])
        energies, turn = np.linalg.eigh(adjoint(whitening) @ hamiltonian @ whitening)
        vectors = vectors @ whitening @ turn
        weights = (np.abs(vectors) ** 2).sum(axis=1)
        vectors /= np.sqrt(weights)[:, None]

    values, axes = np.linalg.eigh(adjoint(vectors) @ vectors)
    return Solutions(energies, np.minimum(weights, 1), vectors @ (axes / np.sqrt(values)[:, None] @ adjoint(axes)))


def _weighted(vectors: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """(P, L, m, m): each column j of the vectors (P, m, m), times factors[p, j, l]."""
    return vectors[:, None] * factors.swapaxes(1, 2)[:, :, None]
