"""Magnetic moments, in Bohr magnetons."""

import numpy as np

from scgw_kernel.problem import Problem
from scgw_kernel.runtime.team import Team


def magnetisation(problem: Problem, density: np.ndarray) -> float | None:
    """N↑ − N↓ per cell, from γ (S, K, n, n)."""
    if problem.spins == 1:
        return None
    # Where an operation exchanges the spins, each star holds both.
    traces = np.trace(density[:1] - density[1:], axis1=-1, axis2=-2)
    return 0.0 if problem.mesh.group.exchanges.any() else problem.total(traces)


def atomic_moments(problem: Problem, density: np.ndarray, team: Team) -> list[float] | None:
    """The same in each atom's symmetrised orbitals: Löwdin's populations."""
    if problem.spins == 1 or problem.atom_of is None:
        return None
    mesh, populations = problem.mesh, np.zeros(len(problem.atom_of))
    for point, count in zip(*(own[team.part(len(own))] for own in mesh.half), strict=True):
        orbitals, (up, down) = problem.in_lowdin_basis(point), mesh.unfold(density, point)
        populations += count / len(mesh) * (orbitals @ (up - down) * orbitals.conj()).real.sum(axis=1)
    return np.bincount(problem.atom_of, team.sum(populations)).tolist()
