"""The Green's function of a solution at the mesh points and along the band path."""

import dataclasses

import numpy as np

from scgw_kernel.analysis.band_path import BandPath
from scgw_kernel.analysis.interpolation import WignerSeitz
from scgw_kernel.analysis.path_hamiltonian import Interpolator, LocalBasis
from scgw_kernel.analysis.spectral_function import LocalGreen
from scgw_kernel.arrays import adjoint, hermitian_part
from scgw_kernel.cost import Cost, Sizes
from scgw_kernel.integrals import one_body
from scgw_kernel.mean_field.band_model import band_model
from scgw_kernel.runtime.backend import Backend
from scgw_kernel.solver.dyson import Dyson
from scgw_kernel.solver.solution import StoredSolution
from scgw_kernel.system.system import System

# The interpolation's shift of the overlap (see `Interpolator`), and a second one that shows how much the choice
# matters.
SHIFT = 0.0
OTHER_SHIFT = 1e-3

# [spin][point]
Greens = list[list[LocalGreen]]


def green_on_mesh(solution: StoredSolution) -> Greens:
    """[spin][irreducible k]."""
    problem, dyson = solution.problem, Dyson(solution.problem, solution.grid)
    values, vectors = np.linalg.eigh(problem.overlap[problem.mesh.irreducible])
    to_atomic = (
        vectors * np.sqrt(values.clip(0))[:, None] @ adjoint(vectors) @ problem.coefficients[problem.mesh.irreducible]
    )
    return [
        [
            LocalGreen(solution.grid.frequencies, g[:, :n, :n], u[:, :n])
            for g, u, n in zip(spin, to_atomic, problem.counts, strict=True)
        ]
        for spin in dyson.propagator(dyson.hamiltonian(solution.progress.sigma), solution.green.mu)
    ]


class PathGreen:
    def __init__(self, solution: StoredSolution, system: System, path: BandPath, backend: Backend) -> None:
        problem, mesh = solution.problem, solution.problem.mesh
        assert problem.lattice is not None
        self._solution, self._problem = solution, problem
        momenta = np.concatenate([mesh.points[mesh.irreducible], path.points])
        model = band_model(system, problem, solution.green.density, solution.hartree, momenta, backend)
        on_mesh, on_path = np.split(model, [len(mesh.irreducible)], axis=1)
        coefficients = problem.coefficients[mesh.irreducible]
        self._model_on_mesh = adjoint(coefficients) @ on_mesh @ coefficients
        threshold = solution.settings.hamiltonian.overlap_threshold
        self._bases = [LocalBasis.of(overlap, threshold) for overlap in one_body.overlap(system, path.points)]
        self._model = [
            [adjoint(b.coefficients) @ h @ b.coefficients for b, h in zip(self._bases, spin, strict=True)]
            for spin in on_path
        ]
        atom_of = np.array([label[0] for label in system.cell.ao_labels(fmt=False)])
        self._weights = WignerSeitz(mesh, problem.lattice, problem.positions, atom_of, path.points)

    def _hamiltonians(self, on_mesh: np.ndarray, shift: float) -> list[list[np.ndarray]]:
        """[spin][point] of (W, n, n), from H₀ + Σ of shape (S, K, W, n, n)."""
        interpolate = Interpolator(self._problem, self._weights, self._bases, shift)
        remainders = [interpolate(spin) for spin in on_mesh - self._model_on_mesh[:, :, None]]
        for spin, models in zip(remainders, self._model, strict=True):
            for remainder, model in zip(spin, models, strict=True):
                remainder += model
        return remainders

    def green(self, shift: float = SHIFT) -> Greens:
        solution, frequencies = self._solution, self._solution.grid.frequencies
        points = (1j * frequencies + solution.green.mu)[:, None, None]
        hamiltonians = self._hamiltonians(
            Dyson(self._problem, solution.grid).hamiltonian(solution.progress.sigma), shift
        )
        for spin in hamiltonians:
            for matrix in spin:
                matrix[:] = np.linalg.inv(points * np.eye(matrix.shape[1]) - matrix)
        return [
            [LocalGreen(frequencies, g, b.vectors) for g, b in zip(spin, self._bases, strict=True)]
            for spin in hamiltonians
        ]

    def mean_field_levels(self) -> list[list[np.ndarray]]:
        """The levels of the start, in Ha."""
        static = (self._problem.hcore + self._solution.start.potential)[:, :, None]
        return [[np.linalg.eigvalsh(hermitian_part(h[0])) for h in spin] for spin in self._hamiltonians(static, SHIFT)]


def cost(s: Sizes, points: int) -> Cost:
    """Of the whole spectra stage: the model on the path, and the continuation at every point."""
    momenta = s.k + (points if s.grid else 0)
    model = one_body.cost(dataclasses.replace(s, k=momenta)).integrals_flop
    return Cost(spectra_flop=model + s.spins * momenta * s.n * (2e8 + 100 * s.times * s.n * (s.n + s.nk / 8)))
