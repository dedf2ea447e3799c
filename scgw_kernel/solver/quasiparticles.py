"""What G₀W₀ and QSGW share: from Σ[G] of a static potential to another static potential, by a scheme's `Rule`."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from scgw_kernel.arrays import adjoint, real_if
from scgw_kernel.axes.imaginary import TimeGrid
from scgw_kernel.axes.real_part import SMOOTHING, RealPart
from scgw_kernel.gw.pairs import band_edges
from scgw_kernel.problem import Problem, SelfEnergy
from scgw_kernel.solver.dyson import Dyson

# In Ha, and not shifted by μ. energy = mean_field − v_xc + sigma_x + sigma_c. What is unknown or absent is NaN.
ENERGIES = ("energy", "mean_field", "v_xc", "sigma_x", "sigma_c", "error", "rival")
LEVEL = np.dtype([("band", int), ("weight", float), *((name, float) for name in ENERGIES)])
# Levels within this of a band edge, in Ha, are solved for with care, and reported.
WINDOW = 1.0


class Frame(NamedTuple):
    """One spin and k, in the n orbitals of G, with energies in Ha from its μ."""

    levels: np.ndarray  # (n,)
    is_near: np.ndarray  # (n,): whether within the window
    static: np.ndarray  # (n, n): H₀ + J + Σ_x
    dynamic: np.ndarray  # (T, n, n): Σ̃(τ)
    grid: TimeGrid
    real_part: RealPart


class Outcome(NamedTuple):
    hamiltonian: np.ndarray  # (n, n)
    weights: np.ndarray  # (n,): Z
    errors: np.ndarray | float = np.nan  # of the continuation
    rivals: np.ndarray | float = np.nan  # the energies of competing solutions


Rule = Callable[[Frame], Outcome]


class Quasiparticles(NamedTuple):
    source: np.ndarray  # (S, K, n, n): the potential whose G went into Σ
    potential: np.ndarray  # (S, K, n, n): with H₀, it has the quasiparticles' energies
    levels: np.ndarray  # (S, K, n) of LEVEL, by rising energy, and then padding

    def weight_matrices(self, problem: Problem) -> np.ndarray:
        """Z as an operator (S, K, n, n)."""
        vectors = problem.diagonalise(problem.hcore + self.potential)[1]
        return vectors * self.levels["weight"][..., None, :] @ adjoint(vectors)


def within_window(levels: np.ndarray, present: np.ndarray) -> np.ndarray:
    """Which of the levels (S, K, n) from μ are `present` (K, n), and within `WINDOW` of a band edge."""
    top, bottom = band_edges(present, levels)
    return present & (levels > top - WINDOW) & (levels < bottom + WINDOW)


def apply_rule(
    rule: Rule,
    dyson: Dyson,
    source: np.ndarray,
    mu: float,
    sigma: SelfEnergy,
    hartree: np.ndarray,
    smoothing: float = SMOOTHING,
) -> Quasiparticles:
    """`sigma` and J (K, n, n) are those of the G that the potential `source` has at this μ."""
    problem, backend = dyson.problem, dyson.backend
    levels, vectors = problem.diagonalise(problem.hcore + source)
    levels -= mu
    real_part = RealPart.of(dyson.grid, 2 * float(np.abs(levels[:, problem.present]).min()), smoothing)
    is_near = within_window(levels, problem.present)

    def at(k: int) -> tuple[np.ndarray, np.ndarray]:
        n = problem.counts[k]
        potential = np.zeros_like(source[:, k])
        table = np.zeros(levels[:, k].shape, LEVEL)
        in_orbitals = backend.upload(vectors[:, k, None, :, :n])
        for spin, dynamic in enumerate(
            backend.download(adjoint(in_orbitals) @ dyson.read(sigma.dynamic, k) @ in_orbitals)
        ):
            orbitals = vectors[spin, k, :, :n]
            rows = table[spin, :n]
            shift = mu * np.eye(n)
            static, local = (
                adjoint(orbitals) @ (problem.hcore[k] + term) @ orbitals - shift
                for term in (sigma.static[spin, k], hartree[k])
            )
            found = rule(Frame(levels[spin, k, :n], is_near[spin, k, :n], static, dynamic, dyson.grid, real_part))
            hamiltonian = orbitals @ (found.hamiltonian + shift) @ adjoint(orbitals)
            potential[spin] = real_if(problem.spin.is_real, hamiltonian) - problem.hcore[k]
            energy, static, local = (matrix.diagonal().real for matrix in (found.hamiltonian, static, local))
            rows["band"], rows["weight"], rows["error"] = np.arange(n), found.weights, found.errors
            rows["energy"] = energy + mu
            rows["mean_field"] = levels[spin, k, :n] + mu
            rows["rival"] = found.rivals + mu
            rows["v_xc"] = levels[spin, k, :n] - local
            rows["sigma_x"] = static - local
            rows["sigma_c"] = energy - static
            rows.sort(order=("energy", "band"))
        return potential, table

    return Quasiparticles(source, *(np.stack(part, axis=1) for part in zip(*dyson.over_k(at), strict=True)))
