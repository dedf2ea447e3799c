"""The orbitals on which the corrections for the basis act."""

from typing import NamedTuple

import numpy as np

from scgw_kernel.analysis.mesh_edges import mean_field_frontiers, mesh_edges, mesh_frontiers
from scgw_kernel.runtime.backend import Backend
from scgw_kernel.solver.dyson import Dyson
from scgw_kernel.solver.solution import StoredSolution

# In Ha. Levels this close to an edge count as its partners.
DEGENERATE = 1e-4


class EdgeOrbitals(NamedTuple):
    """The d degenerate orbitals of one band edge."""

    momentum: np.ndarray  # (3,), fractional
    spin: int
    coefficients: np.ndarray  # (cN, d): in the atomic orbitals, or spinors
    weight: float  # Z

    @classmethod
    def among(
        cls, levels: np.ndarray, orbitals: np.ndarray, band: int, momentum: np.ndarray, spin: int, weight: float
    ) -> "EdgeOrbitals":
        """From all levels (n,) in Ha and orbitals (cN, n) at the edge's momentum."""
        return cls(momentum, spin, orbitals[:, np.abs(levels - levels[band]) < DEGENERATE], weight)


class MeshBands(NamedTuple):
    """The eigenstates of a solution's static Hamiltonian at the irreducible points. In scGW that is H₀ + Σ(iω₀)."""

    levels: np.ndarray  # (S, K, n), in Ha
    vectors: np.ndarray  # (S, K, n, n), in the solver's orbitals
    filled: np.ndarray  # (S,): the number of bands below the gap
    edges: list[EdgeOrbitals]  # of the valence and of the conduction band, over the mesh

    @classmethod
    def of(cls, solution: StoredSolution, backend: Backend) -> "MeshBands":
        """For a solution that has a gap. All ranks call this, and get the same."""
        problem, found = solution.problem, solution.progress.quasiparticles
        dyson = Dyson(problem, solution.grid, solution.settings.solver.mu, backend)
        if found is None:
            potential = dyson.static_potential(solution.progress.sigma)
            frontiers = mesh_frontiers(dyson, solution.progress.sigma, solution.green.mu)
        else:
            potential = found.potential
            frontiers = mean_field_frontiers(problem, potential, solution.grid.beta, solution.result.mu)[0]
        levels, vectors = backend.world.on_root(lambda: problem.diagonalise(problem.hcore + potential))
        filled, on_mesh, edges = np.array([spin[0].filled for spin in frontiers]), mesh_edges(dyson, frontiers), []
        for edge, offset in (on_mesh.valence, -1), (on_mesh.conduction, 0):
            assert edge is not None
            place, point = (edge.spin, edge.point), problem.mesh.irreducible[edge.point]
            band, count = filled[edge.spin] + offset, problem.counts[edge.point]
            weight = edge.particle.weight if found is None else float(found.levels["weight"][place][band])
            orbitals = problem.spin.spread(problem.coefficients[point]) @ vectors[place][:, :count]
            momentum = problem.mesh.points[point]
            edges.append(EdgeOrbitals.among(levels[place][:count], orbitals, band, momentum, edge.spin, weight))
        return cls(levels, vectors, filled, edges)
