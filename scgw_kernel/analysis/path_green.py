"""The Green's function of a solution at the mesh points and along the band path."""

from collections.abc import Callable
from functools import cached_property
from typing import TypeVar

import numpy as np

from scgw_kernel.analysis.band_edges import Frontier, diagonal_in
from scgw_kernel.analysis.band_path import BandPath
from scgw_kernel.analysis.interpolation import WignerSeitz
from scgw_kernel.analysis.path_hamiltonian import Interpolator, LocalBasis
from scgw_kernel.analysis.spectral_function import LocalGreen, QuasiparticleGreen, atomic_norms
from scgw_kernel.arrays import add_to_diagonal, adjoint, hermitian_part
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
Outcome = TypeVar("Outcome")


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
        self.takes_short_cuts = system.takes_short_cuts
        momenta = np.concatenate([mesh.points[mesh.irreducible], path.points])
        model = band_model(system, problem, solution.green.density, solution.hartree, momenta, backend)
        on_mesh, on_path = np.split(model, [len(mesh.irreducible)])
        coefficients, components = problem.spin.spread(problem.coefficients[mesh.irreducible]), system.components
        self._model_on_mesh = adjoint(coefficients) @ on_mesh.swapaxes(0, 1) @ coefficients
        threshold = solution.settings.hamiltonian.overlap_threshold

        def local_bases() -> list[LocalBasis]:
            overlaps = one_body.overlap(system, path.points[backend.world.part(len(path.points))])
            return list(backend.map(lambda overlap: LocalBasis.of(overlap, threshold, components), overlaps))

        self._bases = [basis for share in backend.world.collect(local_bases) for basis in share]
        self._model = on_path  # (P, S, N, N), between the symmetrised atomic orbitals

        def symmetrise(point: int) -> None:
            inverse_root = self._bases[point].coefficients @ adjoint(self._bases[point].vectors)
            self._model[point] = inverse_root @ self._model[point] @ inverse_root

        backend.run(symmetrise, range(len(self._bases)))
        self._to_atomic = [basis.vectors.reshape(system.cell.nao, components, -1) for basis in self._bases]
        atom_of = system.atom_of.repeat(components)
        self._weights = WignerSeitz(mesh, problem.lattice, problem.positions, atom_of, path.points)
        self._interpolator = Interpolator(problem, self._weights, self._bases, SHIFT, backend)

    def _interpolator_for(self, shift: float) -> Interpolator:
        if shift == SHIFT:
            return self._interpolator
        return Interpolator(self._problem, self._weights, self._bases, shift, self._backend)

    def _hamiltonians(self, interpolate: Interpolator, spin: int, on_mesh: np.ndarray) -> np.ndarray:
        """One spin's (P, N, N) between the symmetrised atomic orbitals, from H₀ + Σ of shape (S, K, n, n)."""
        hamiltonians = interpolate.in_symmetrised_orbitals(on_mesh - self._model_on_mesh, spin)
        hamiltonians += self._model[:, spin]
        return hamiltonians

    def _at_each_point(self, function: Callable[[int, np.ndarray], Outcome], matrices: np.ndarray) -> list[Outcome]:
        """function(point, matrix), with each of the matrices (P, N, N) taken to the orthonormal basis of its point."""
        points = range(len(self._bases))
        return list(
            self._backend.map(lambda point: function(point, self._bases[point].within(matrices[point])), points)
        )

    def green(self, shift: float = SHIFT) -> Greens:
        interpolate, spins = self._interpolator_for(shift), range(self._problem.spins)
        if (static := _quasiparticle_matrices(self._solution)) is not None:
            return [list(self._quasiparticles_of_spin(interpolate, spin, static)) for spin in spins]
        on_mesh = self._by_frequency()
        return [list(self._green_of_spin(interpolate, spin, on_mesh)) for spin in spins]

    def linearised_frontiers(self, shift: float) -> list[list[Frontier]]:
        """[spin][point], from Σ at the lowest frequency alone."""
        frequency, mu = self._solution.grid.frequencies[0], self._solution.green.mu
        interpolate = self._interpolator_for(shift)
        return [
            self._at_each_point(
                lambda _, hamiltonian: Frontier.linearised(hamiltonian, frequency, mu),
                self._hamiltonians(interpolate, spin, self._lowest),
            )
            for spin in range(self._problem.spins)
        ]

    def _quasiparticles_of_spin(
        self, interpolate: Interpolator, spin: int, static: np.ndarray
    ) -> list[QuasiparticleGreen]:
        """From H and Z as (S, 2, K, n, n)."""
        weights = interpolate.in_symmetrised_orbitals(static[:, 1], spin)

        def at(point: int, hamiltonian: np.ndarray) -> QuasiparticleGreen:
            weight = self._bases[point].within(weights[point])
            return QuasiparticleGreen.of(hamiltonian, weight, self._to_atomic[point], self._solution.result.mu)

        return self._at_each_point(at, self._hamiltonians(interpolate, spin, static[:, 0]))

    @cached_property
    def _dyson(self) -> Dyson:
        return Dyson(self._problem, self._solution.grid, backend=self._backend)

    @cached_property
    def _lowest(self) -> np.ndarray:
        """H₀ + Σ at the lowest frequency, (S, K, n, n)."""
        dyson, sigma = self._dyson, self._solution.progress.sigma
        return np.concatenate(dyson.over_k(lambda k: dyson.hamiltonian(sigma, k, slice(1))), axis=1)

    def _by_frequency(self) -> np.ndarray:
        """H₀ + Σ at this rank's share W of the frequencies, (K, S, W, n, n)."""
        problem, sigma, world = self._problem, self._solution.progress.sigma, self._backend.world
        count = len(self._solution.grid.frequencies)
        parts = [slice(share.start, share.stop) for share in world.shares(count)]
        shape = (len(problem.hcore), problem.spins, len(world.share(count)), *problem.hcore.shape[1:])
        on_mesh = spill.zeros(shape, complex)
        from_owners(
            self._backend,
            on_mesh,
            lambda place, rank: self._dyson.hamiltonian(sigma, sigma.dynamic.points[place], parts[rank]),
        )
        return on_mesh

    def _green_of_spin(self, interpolate: Interpolator, spin: int, on_mesh: np.ndarray) -> list[LocalGreen]:
        """G = (iω + μ − H₀ − Σ)⁻¹ is formed between the symmetrised atomic orbitals, in which Σ is interpolated."""
        frequencies, mu, world = self._solution.grid.frequencies, self._solution.green.mu, self._backend.world
        bases, share, components = self._bases, world.share(len(frequencies)), self._problem.spin.components
        levels, orbitals = zip(*self._static_levels(interpolate, spin), strict=True)
        in_levels = np.zeros((len(bases), len(frequencies), max(map(len, levels))), complex)
        in_atomic = np.zeros((len(bases), len(frequencies), len(self._to_atomic[0])), complex)

        def fill(index: int) -> None:
            inverses = self._hamiltonians(interpolate, spin, on_mesh[:, :, share.index(index)].swapaxes(0, 1))
            add_to_diagonal(np.negative(inverses, out=inverses), np.array(1j * frequencies[index] + mu))
            diagonals = np.empty(inverses.shape[:2], complex)
            for point, green in enumerate(map(LocalBasis.inverse, bases, inverses)):
                in_levels[point, index, : len(levels[point])] = diagonal_in(orbitals[point], green)
                diagonals[point] = green.diagonal()
            in_atomic[:, index] = diagonals.reshape(len(bases), -1, components).mean(axis=2)

        lanes = self._backend.within(1.5 * 16 * (len(self._problem.mesh) + len(bases)) * len(bases[0].vectors) ** 2)
        lanes.run(fill, share, "interpolation")
        norms = map(atomic_norms, self._to_atomic)
        shares = [(np.abs(vectors) ** 2).reshape(-1, components, vectors.shape[1]).mean(axis=1) for vectors in orbitals]
        trimmed = [values[:, : len(static)] for values, static in zip(world.sum(in_levels), levels, strict=True)]
        return [
            LocalGreen(frequencies, *parts)
            for parts in zip(levels, trimmed, world.sum(in_atomic), norms, shares, strict=True)
        ]

    def _static_levels(self, interpolate: Interpolator, spin: int) -> list[tuple[np.ndarray, np.ndarray]]:
        """At each point: the levels (n,) from μ, and their orbitals (N, n) in the symmetrised atomic ones."""
        hamiltonians = self._hamiltonians(interpolate, spin, self._lowest)

        def at(point: int) -> tuple[np.ndarray, np.ndarray]:
            levels, orbitals = np.linalg.eigh(hermitian_part(self._bases[point].within(hamiltonians[point])))
            return levels - self._solution.green.mu, self._bases[point].vectors @ orbitals

        return self._backend.gather(at, range(len(self._bases)))

    @cached_property
    def mean_field_levels(self) -> list[list[np.ndarray]]:
        """The levels of the start, in Ha."""
        static = self._problem.hcore + self._solution.start.potential
        return [
            self._at_each_point(
                lambda _, hamiltonian: np.linalg.eigvalsh(hermitian_part(hamiltonian)),
                self._hamiltonians(self._interpolator, spin, static),
            )
            for spin in range(len(static))
        ]
