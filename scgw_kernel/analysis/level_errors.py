"""How far the continuation leaves a level uncertain. Energies are in Ha."""

import numpy as np

from scgw_kernel.analysis.band_edges import diagonal_in
from scgw_kernel.axes.shared_poles import SharedPoles
from scgw_kernel.runtime.backend import Backend
from scgw_kernel.solver.quasiparticles import WINDOW
from scgw_kernel.solver.solution import StoredSolution

# A core level is uncertain by this share of the shift that Σ̃ gives it.
CORE_SHARE = 0.5


def sigma_diagonals(solution: StoredSolution, orbitals: np.ndarray, backend: Backend) -> np.ndarray:
    """Σ̃(τ) as (S, K, n, T) in the orbitals (S, K, n, n). All ranks call this."""
    dynamic = solution.progress.sigma.dynamic

    def at(k: int) -> list[np.ndarray]:
        return [diagonal_in(own, in_time).real.T for own, in_time in zip(orbitals[:, k], dynamic.at(k), strict=True)]

    return np.stack(backend.gather(at, range(dynamic.count)), axis=1)


def typical_element(diagonals: np.ndarray, levels: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """(T,): the mean of Σ̃'s `diagonals` (..., T) with these shares. Filled and empty levels count for half each."""
    sides = [shares * is_on_side for is_on_side in (levels < 0, levels >= 0)]
    means = [np.tensordot(side / side.sum(), diagonals, side.ndim) for side in sides if side.any()]
    return np.mean(means, axis=0)


def static_level_errors(solution: StoredSolution, orbitals: np.ndarray, backend: Backend) -> np.ndarray:
    """(S, K, n) for the quasiparticles of G₀W₀ or QSGW, which have these orbitals (S, K, n, n). All ranks call this.

    The solver gives G₀W₀'s near the gap. For the others, Σ̃ is continued anew on shared poles. The error is that of this
    continuation, and its distance from the solver's.
    """
    found, problem = solution.progress.quasiparticles, solution.problem
    assert found is not None
    table, diagonals = found.levels, sigma_diagonals(solution, orbitals, backend)
    levels = table["energy"] - solution.green.mu
    is_near = problem.present & (np.abs(levels) <= np.abs(levels[:, problem.present]).min() + WINDOW)
    errors = np.where(is_near, table["error"], CORE_SHARE * np.abs(table["sigma_c"]))

    def anew(is_unknown: np.ndarray) -> np.ndarray:
        typical = typical_element(diagonals, levels, is_near * problem.mesh.weights[:, None])
        poles = SharedPoles.of(solution.grid, typical, (0.0, 0.0))
        functions = poles.functions(levels[is_unknown])
        sigma = (functions * (diagonals[is_unknown] @ (poles.to_residues @ poles.to_moments).T)).sum(axis=1)
        return np.hypot(poles.error(functions, sigma.imag), sigma.real - table["sigma_c"][is_unknown])

    if (is_unknown := np.isnan(errors)).any():
        errors[is_unknown] = backend.world.on_root(lambda: anew(is_unknown))
    return errors
