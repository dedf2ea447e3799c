"""The ladder diagrams in the bubble: the electron and the hole of each pair attract each other. See docs/ladders.md.

In the Tamm-Dancoff form, the pairs of one q have the Hamiltonian H = D − K. D has their energies, and K is the
`PairKernel` with its long range. With the densities ρ = √(2/Nk) V[v, c, Q], the bubble gains

    ΔP₀(iΩ) = −ρ† [ (H − iΩ)⁻¹ − (D − iΩ)⁻¹ ] ρ + h.c.

The 2 is the number of electrons in a level. The adjoint is from the same pairs, running backwards in time.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from scgw_kernel.arrays import adjoint, hermitian_part

# Davidson's method has converged once its residual is this share of the eigenvalue: only the sign is wanted.
DAVIDSON_RESIDUAL = 1e-3
# In units of the lowest pair's energy. The first trial spreads over the pairs this far above that one,
TRIAL_WIDTH = 0.1
# and the denominator of each later one stays this far from zero.
LEAST_DENOMINATOR = 0.01


class Unstable(ArithmeticError):
    """H is not positive: an exciton costs no energy, so the state that G describes is not the ground state."""


class Pairs(NamedTuple):
    """The N pairs of one q and one spin, with H = D − `constant` − K."""

    energies: np.ndarray  # (N,): D, in Ha
    densities: np.ndarray  # (N, Q + p): ρ
    constant: float  # χ_W, in Ha: the long range of W, which the mesh misses at k = k'
    attraction: Callable[[np.ndarray], np.ndarray]  # K X, for X (N, x)


def response(poles: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    """(B, N): −1/(E − iΩ) + c.c., what an excitation of energy E gives to the bubble."""
    return -2 * poles / (poles**2 + frequencies[:, None] ** 2)


def exact_gain(pairs: Pairs, frequencies: np.ndarray) -> np.ndarray:
    """ΔP₀ (B, Q + p, Q + p) at the frequencies Ω (B,), from all eigenstates of H."""
    densities = pairs.densities.astype(np.result_type(pairs.densities.dtype, float))
    attraction = hermitian_part(pairs.attraction(np.eye(len(densities), dtype=pairs.densities.dtype)))
    excitons, states = np.linalg.eigh(np.diag(pairs.energies - pairs.constant) - attraction)
    if excitons[0] <= 0:
        raise Unstable
    poles = np.concatenate([excitons, pairs.energies])
    strengths = np.vstack([adjoint(states) @ densities, densities])
    # The excitons' poles come in, and those of the free pairs go out.
    weights = response(poles, frequencies) * np.repeat([1, -1], len(excitons))
    return np.array([adjoint(strengths) * at_one @ strengths for at_one in weights])


def separable_gain(propagated: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    """What a kernel of the form K = U A⁻¹ U† adds to the bubble, as (B, Q + p, Q + p). All its ladders sum to

        −ρ† g U [ A − U† g U ]⁻¹ U† g ρ + h.c.,        g = 1/(D − iΩ).

    `propagated` (B, Q + p + r, Q + p + r) is [ρ U]† g [ρ U], and `denominator` (r, r) is A.
    """
    size = propagated.shape[-1] - len(denominator)
    repeated = np.linalg.solve(denominator - propagated[:, size:, size:], propagated[:, size:, :size])
    return -2 * hermitian_part(propagated[:, :size, size:] @ repeated)


def lowest_exciton(pairs: Pairs, steps: int) -> float:
    """An upper bound to the lowest eigenvalue of H, in Ha, from so many steps of Davidson's method.

    It begins with a mixture of the lowest pairs, whose phases favour no symmetry, and so finds dark excitons too.
    """
    diagonal = pairs.energies - pairs.constant
    distances = diagonal - diagonal.min()
    scale = abs(pairs.energies.min())
    noise = np.random.default_rng(0).normal(size=len(diagonal))
    trial = noise / (distances + TRIAL_WIDTH * scale) ** 2
    basis = images = np.zeros((len(diagonal), 0))
    for _ in range(min(steps, len(diagonal))):
        for _ in range(2):  # once leaves too much rounding
            trial = trial - basis @ (adjoint(basis) @ trial)
            trial /= np.linalg.norm(trial)
        basis = np.column_stack([basis, trial])
        images = np.column_stack([images, diagonal * trial - pairs.attraction(trial[:, None])[:, 0]])
        values, vectors = np.linalg.eigh(hermitian_part(adjoint(basis) @ images))
        residual = (images - values[0] * basis) @ vectors[:, 0]
        if np.linalg.norm(residual) < DAVIDSON_RESIDUAL * abs(values[0]):
            break
        trial = residual / (distances + max(diagonal.min() - values[0], LEAST_DENOMINATOR * scale))
    return float(values[0])
