"""The Green's function of a solution at the mesh points and along the band path."""

from collections.abc import Iterator

import numpy as np

from scgw_kernel.analysis.band_edges import diagonal_in, static_levels
from scgw_kernel.analysis.band_path import BandPath
from scgw_kernel.analysis.interpolation import WignerSeitz
from scgw_kernel.analysis.path_hamiltonian import Interpolator, LocalBasis
from scgw_kernel.analysis.spectral_function import LocalGreen, SharpGreen
from scgw_kernel.arrays import adjoint, hermitian_part
from scgw_kernel.cost import Cost, Sizes, Stage
from scgw_kernel.integrals import one_body
from scgw_kernel.mean_field.band_model import band_model
from scgw_kernel.runtime import spill
from scgw_kernel.runtime.backend import Backend
from scgw_kernel.runtime.transpose import from_owners
from scgw_kernel.solver.dyson import Dyson
from scgw_kernel.solver.solution import StoredSolution
from scgw_kernel.system.system import System

# The interpolation's shift of the overlap (see `Interpolator`), and a second one that shows how much the choice
# matters.
SHIFT = 0.0
OTHER_SHIFT = 1e-3

# [spin][point]
Greens = list[list[LocalGreen | SharpGreen]]


def _sharp_matrices(solution: StoredSolution) -> np.ndarray | None:
    """The quasiparticles' H and Z as (S, 2, K, n, n), if the scheme has them."""
    problem, found = solution.problem, solution.progress.quasiparticles
    return (
        None if found is None else np.stack([problem.hcore + found.potential, found.weight_matrices(problem)], axis=1)
    )


def green_on_mesh(solution: StoredSolution, backend: Backend) -> Greens:
    """[spin][irreducible k]."""
    problem, dyson = solution.problem, Dyson(solution.problem, solution.grid, backend=backend)

    sharp = _sharp_matrices(solution)

    def at(k: int) -> list[LocalGreen] | list[SharpGreen]:
        point, n = problem.mesh.irreducible[k], problem.counts[k]
        values, vectors = np.linalg.eigh(problem.overlap[point])
        to_atomic = vectors * np.sqrt(values.clip(0)) @ adjoint(vectors) @ problem.coefficients[point, :, :n]
        if sharp is not None:
            return [SharpGreen.of(h, z, to_atomic, solution.result.mu) for h, z in sharp[:, :, k, :n, :n]]
        spins = dyson.propagator(solution.progress.sigma, k, solution.green.mu)
        return [LocalGreen.of(solution.grid.frequencies, green[:, :n, :n], to_atomic) for green in spins]

    return [list(spin) for spin in zip(*dyson.over_k(at), strict=True)]


class PathGreen:
    """It works on one frequency at a time, and keeps only diagonals. The ranks share the frequencies."""

    def __init__(self, solution: StoredSolution, system: System, path: BandPath, backend: Backend) -> None:
        problem, mesh = solution.problem, solution.problem.mesh
        assert problem.lattice is not None
        self._solution, self._problem, self._backend = solution, problem, backend
        momenta = np.concatenate([mesh.points[mesh.irreducible], path.points])
        model = band_model(system, problem, solution.green.density, solution.hartree, momenta, backend)
        on_mesh, on_path = np.split(model, [len(mesh.irreducible)])
        coefficients = problem.coefficients[mesh.irreducible]
        self._model_on_mesh = adjoint(coefficients) @ on_mesh.swapaxes(0, 1) @ coefficients
        threshold = solution.settings.hamiltonian.overlap_threshold

        def own_bases() -> list[LocalBasis]:
            overlaps = one_body.overlap(system, path.points[backend.world.part(len(path.points))])
            return list(backend.map(lambda overlap: LocalBasis.of(overlap, threshold), overlaps))

        self._bases = [basis for share in backend.world.collect(own_bases) for basis in share]
        self._model = []  # [point] of (S, n, n)
        for basis, matrices in zip(self._bases, on_path, strict=True):
            self._model.append(matrices[:, : len(basis.eigenvalues), : len(basis.eigenvalues)])
            self._model[-1][...] = adjoint(basis.coefficients) @ matrices @ basis.coefficients
        atom_of = np.array([label[0] for label in system.cell.ao_labels(fmt=False)])
        self._weights = WignerSeitz(mesh, problem.lattice, problem.positions, atom_of, path.points)
        self._interpolator = Interpolator(problem, self._weights, self._bases, SHIFT, backend)

    def _hamiltonians(self, interpolate: Interpolator, spin: int, on_mesh: np.ndarray) -> Iterator[np.ndarray]:
        """(n, n) at each point, from H₀ + Σ of shape (K, n, n)."""
        for remainder, model in zip(interpolate(on_mesh - self._model_on_mesh[spin]), self._model, strict=True):
            yield remainder + model[spin]

    def green(self, shift: float = SHIFT) -> Greens:
        interpolate = (
            self._interpolator
            if shift == SHIFT
            else Interpolator(self._problem, self._weights, self._bases, shift, self._backend)
        )
        if (sharp := _sharp_matrices(self._solution)) is None:
            return [list(self._green_of_spin(interpolate, spin)) for spin in range(self._problem.spins)]
        greens: Greens = []
        for spin, (hamiltonian, weights) in enumerate(sharp):
            parts = zip(
                self._hamiltonians(interpolate, spin, hamiltonian), interpolate(weights), self._bases, strict=True
            )
            greens.append([SharpGreen.of(h, z, basis.vectors, self._solution.result.mu) for h, z, basis in parts])
        return greens

    def _green_of_spin(self, interpolate: Interpolator, spin: int) -> list[LocalGreen]:
        problem, grid, sigma = self._problem, self._solution.grid, self._solution.progress.sigma
        backend, world, bases = self._backend, self._backend.world, self._bases
        dyson, own = Dyson(problem, grid, backend=backend), world.share(len(grid.frequencies))

        def hamiltonians(k: int, frequencies: slice) -> np.ndarray:
            return dyson.hamiltonian(sigma, k, frequencies)[spin]

        def greens(index: int, on_mesh: np.ndarray) -> Iterator[np.ndarray]:
            point = 1j * grid.frequencies[index] + self._solution.green.mu
            for hamiltonian in self._hamiltonians(interpolate, spin, on_mesh):
                yield np.linalg.inv(point * np.eye(len(hamiltonian)) - hamiltonian)

        lowest = list(greens(0, np.concatenate(dyson.over_k(lambda k: hamiltonians(k, slice(1))))))
        levels, orbitals = zip(*backend.gather(static_levels, lowest), strict=True)
        del lowest
        parts = [slice(share.start, share.stop) for share in world.shares(len(grid.frequencies))]
        on_mesh = spill.zeros((len(problem.hcore), len(own), *problem.hcore.shape[1:]), complex)
        from_owners(backend, on_mesh, lambda place, rank: hamiltonians(dyson.own[place], parts[rank]))
        in_levels = np.zeros((len(bases), len(grid.frequencies), max(map(len, levels))), complex)
        in_atomic = np.zeros((len(bases), len(grid.frequencies), len(bases[0].vectors)), complex)

        def fill(index: int) -> None:
            for point, green in enumerate(greens(index, on_mesh[:, own.index(index)])):
                in_levels[point, index, : len(green)] = diagonal_in(orbitals[point], green)
                in_atomic[point, index] = diagonal_in(adjoint(bases[point].vectors), green)

        lanes = self._backend.within(1.5 * 16 * (len(problem.mesh) + len(bases)) * in_atomic.shape[2] ** 2)
        lanes.run(fill, own, "interpolation")
        norms = [(np.abs(basis.vectors) ** 2).sum(axis=1) for basis in bases]
        trimmed = [values[:, : len(static)] for values, static in zip(world.sum(in_levels), levels, strict=True)]
        return [
            LocalGreen(grid.frequencies, *parts)
            for parts in zip(levels, trimmed, world.sum(in_atomic), norms, strict=True)
        ]

    def mean_field_levels(self) -> list[list[np.ndarray]]:
        """The levels of the start, in Ha."""
        return [
            [np.linalg.eigvalsh(hermitian_part(h)) for h in self._hamiltonians(self._interpolator, spin, static)]
            for spin, static in enumerate(self._problem.hcore + self._solution.start.potential)
        ]


def cost(s: Sizes, points: int, energies: int, is_sharp: bool) -> Cost:
    """Of the whole spectra stage: the model on the path, the interpolation, and the continuation at every point."""
    path = points if s.grid else 0
    momenta, images = s.k + path, s.half + path * (0.5 + 0.9 * s.operations**0.5)
    model = s.reduced_grid * s.n * (1e5 + images * (500 + 9 * s.spins * s.n)) + 4e5 * path * s.n**2
    interpolation = s.spins * momenta * (8 if is_sharp else s.times) * s.n**2 * (4000 + 30 * s.n + 15 * s.nk)
    fits, spectra = 0 if is_sharp else s.spins * momenta * s.n, 4 * s.spins * momenta * s.n * energies
    stage = Stage(
        model + interpolation + fits * (9e7 + 1e4 * energies),
        serial_flop=1e8 * fits,
        memory=2 * s.function_bytes + spectra + min(6e8, 1e4 * s.reduced_grid * s.n),
        temporaries=16 * s.n**2 * (1.5 * s.nk + 3.5 * path) + 24 * s.times * fits,
    )
    return Cost(spectra=stage, disk=spectra)
