"""The Green's function of a solution at the mesh points and along the band path."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from scgw_kernel.analysis.band_edges import diagonal_in, static_levels
from scgw_kernel.analysis.band_path import BandPath
from scgw_kernel.analysis.interpolation import WignerSeitz
from scgw_kernel.analysis.path_hamiltonian import Interpolator, LocalBasis
from scgw_kernel.analysis.spectral_function import (
    LocalGreen,
    QuasiparticleGreen,
    atomic_diagonal,
    atomic_norms,
    atomic_shares,
)
from scgw_kernel.arrays import adjoint, hermitian_part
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
Greens = list[list[LocalGreen | QuasiparticleGreen]]


def _quasiparticle_matrices(solution: StoredSolution) -> np.ndarray | None:
    """The quasiparticles' H and Z as (S, 2, K, n, n), if the scheme has them."""
    problem, found = solution.problem, solution.progress.quasiparticles
    return (
        None if found is None else np.stack([problem.hcore + found.potential, found.weight_matrices(problem)], axis=1)
    )


def green_on_mesh(solution: StoredSolution, backend: Backend) -> Greens:
    """[spin][irreducible k]."""
    problem, dyson = solution.problem, Dyson(solution.problem, solution.grid, backend=backend)

    static = _quasiparticle_matrices(solution)

    def at(k: int) -> list[LocalGreen] | list[QuasiparticleGreen]:
        point, n = problem.mesh.irreducible[k], problem.counts[k]
        to_atomic = problem.spin.spread(problem.in_lowdin_basis(point))[:, :n].reshape(-1, problem.spin.components, n)
        if static is not None:
            return [QuasiparticleGreen.of(h, z, to_atomic, solution.result.mu) for h, z in static[:, :, k, :n, :n]]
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
        coefficients, components = problem.spin.spread(problem.coefficients[mesh.irreducible]), system.components
        self._model_on_mesh = adjoint(coefficients) @ on_mesh.swapaxes(0, 1) @ coefficients
        threshold = solution.settings.hamiltonian.overlap_threshold

        def own_bases() -> list[LocalBasis]:
            overlaps = one_body.overlap(system, path.points[backend.world.part(len(path.points))])
            return list(backend.map(lambda overlap: LocalBasis.of(overlap, threshold, components), overlaps))

        self._bases = [basis for share in backend.world.collect(own_bases) for basis in share]
        self._model = []  # [point] of (S, n, n)
        for basis, matrices in zip(self._bases, on_path, strict=True):
            self._model.append(matrices[:, : len(basis.eigenvalues), : len(basis.eigenvalues)])
            self._model[-1][...] = adjoint(basis.coefficients) @ matrices @ basis.coefficients
        self._to_atomic = [basis.vectors.reshape(system.cell.nao, components, -1) for basis in self._bases]
        atom_of = system.atom_of.repeat(components)
        self._weights = WignerSeitz(mesh, problem.lattice, problem.positions, atom_of, path.points)
        self._interpolator = Interpolator(problem, self._weights, self._bases, SHIFT, backend)

    def _hamiltonians(self, interpolate: Interpolator, spin: int, on_mesh: np.ndarray) -> Iterator[np.ndarray]:
        """One spin's (n, n) at each point, from H₀ + Σ of shape (S, K, n, n)."""
        for remainder, model in zip(interpolate(on_mesh - self._model_on_mesh, spin), self._model, strict=True):
            yield remainder + model[spin]

    def green(self, shift: float = SHIFT) -> Greens:
        interpolate = (
            self._interpolator
            if shift == SHIFT
            else Interpolator(self._problem, self._weights, self._bases, shift, self._backend)
        )
        spins = range(self._problem.spins)
        if (static := _quasiparticle_matrices(self._solution)) is None:
            lowest, on_mesh = self._by_frequency()
            return [list(self._green_of_spin(interpolate, spin, lowest, on_mesh)) for spin in spins]
        greens: Greens = []
        for spin in spins:
            matrices = self._hamiltonians(interpolate, spin, static[:, 0]), interpolate(static[:, 1], spin)
            parts = zip(*matrices, self._to_atomic, strict=True)
            greens.append(
                [QuasiparticleGreen.of(h, z, to_atomic, self._solution.result.mu) for h, z, to_atomic in parts]
            )
        return greens

    def _by_frequency(self) -> tuple[np.ndarray, np.ndarray]:
        """H₀ + Σ at the lowest frequency, (S, K, n, n), and at this rank's share of them, (K, S, own W, n, n)."""
        problem, grid, sigma, world = (
            self._problem,
            self._solution.grid,
            self._solution.progress.sigma,
            self._backend.world,
        )
        dyson, count = Dyson(problem, grid, backend=self._backend), len(grid.frequencies)
        lowest = np.concatenate(dyson.over_k(lambda k: dyson.hamiltonian(sigma, k, slice(1))), axis=1)
        parts = [slice(share.start, share.stop) for share in world.shares(count)]
        on_mesh = spill.zeros((len(problem.hcore), problem.spins, len(world.share(count)), *lowest.shape[2:]), complex)
        from_owners(
            self._backend,
            on_mesh,
            lambda place, rank: dyson.hamiltonian(sigma, sigma.dynamic.points[place], parts[rank]),
        )
        return lowest, on_mesh

    def _green_of_spin(
        self, interpolate: Interpolator, spin: int, lowest: np.ndarray, on_mesh: np.ndarray
    ) -> list[LocalGreen]:
        problem, grid, backend, world = self._problem, self._solution.grid, self._backend, self._backend.world
        bases, own = self._bases, world.share(len(grid.frequencies))

        def greens(index: int, on_mesh: np.ndarray) -> Iterator[np.ndarray]:
            point = 1j * grid.frequencies[index] + self._solution.green.mu
            for hamiltonian in self._hamiltonians(interpolate, spin, on_mesh):
                yield np.linalg.inv(point * np.eye(len(hamiltonian)) - hamiltonian)

        levels, orbitals = zip(*backend.gather(static_levels, list(greens(0, lowest))), strict=True)
        in_levels = np.zeros((len(bases), len(grid.frequencies), max(map(len, levels))), complex)
        in_atomic = np.zeros((len(bases), len(grid.frequencies), len(self._to_atomic[0])), complex)

        def fill(index: int) -> None:
            for point, green in enumerate(greens(index, on_mesh[:, :, own.index(index)].swapaxes(0, 1))):
                in_levels[point, index, : len(green)] = diagonal_in(orbitals[point], green)
                in_atomic[point, index] = atomic_diagonal(self._to_atomic[point], green)

        lanes = self._backend.within(1.5 * 16 * (len(problem.mesh) + len(bases)) * len(bases[0].vectors) ** 2)
        lanes.run(fill, own, "interpolation")
        norms, shares = map(atomic_norms, self._to_atomic), map(atomic_shares, self._to_atomic, orbitals)
        trimmed = [values[:, : len(static)] for values, static in zip(world.sum(in_levels), levels, strict=True)]
        return [
            LocalGreen(grid.frequencies, *parts)
            for parts in zip(levels, trimmed, world.sum(in_atomic), norms, shares, strict=True)
        ]

    @cached_property
    def mean_field_levels(self) -> list[list[np.ndarray]]:
        """The levels of the start, in Ha."""
        static = self._problem.hcore + self._solution.start.potential
        return [
            [np.linalg.eigvalsh(hermitian_part(h)) for h in self._hamiltonians(self._interpolator, spin, static)]
            for spin in range(len(static))
        ]
