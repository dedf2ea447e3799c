"""The Green's function of a solution at the mesh points, and along a path for Nevanlinna's continuation."""

from collections.abc import Callable, Collection
from functools import cached_property
from typing import TypeVar

import numpy as np

from scgw_kernel.analysis.active_space import ActiveSpace, ShortCut
from scgw_kernel.analysis.band_edges import diagonal_in
from scgw_kernel.analysis.interpolation import WignerSeitz
from scgw_kernel.analysis.path_hamiltonian import LocalBasis, Unfolding
from scgw_kernel.analysis.spectral_function import LocalGreen, QuasiparticleGreen
from scgw_kernel.analysis.zone.model import ZoneModel
from scgw_kernel.arrays import add_to_diagonal, batches
from scgw_kernel.runtime import spill
from scgw_kernel.runtime.backend import Backend
from scgw_kernel.runtime.transpose import from_owners
from scgw_kernel.solver.dyson import Dyson
from scgw_kernel.solver.solution import StoredSolution

Outcome = TypeVar("Outcome")


def green_on_mesh(
    solution: StoredSolution, backend: Backend, points: Collection[int] | None = None
) -> list[list[LocalGreen | QuasiparticleGreen]]:
    """[spin][k], at all irreducible points or at these. All ranks call this."""
    problem, dyson = solution.problem, Dyson(solution.problem, solution.grid, backend=backend)
    found = solution.progress.quasiparticles
    static = None if found is None else np.stack([problem.hcore + found.potential, found.weight_matrices(problem)], 1)

    def at(k: int) -> list[LocalGreen] | list[QuasiparticleGreen]:
        if points is not None and k not in points:
            return []
        point, n = problem.mesh.irreducible[k], problem.counts[k]
        to_atomic = problem.spin.spread(problem.in_lowdin_basis(point))[:, :n].reshape(-1, problem.spin.components, n)
        if static is not None:
            return [QuasiparticleGreen.of(h, z, to_atomic, solution.result.mu) for h, z in static[:, :, k, :n, :n]]
        spins = dyson.propagator(solution.progress.sigma, k, solution.green.mu)
        return [LocalGreen.of(solution.grid.frequencies, green[:, :n, :n], to_atomic) for green in spins]

    return [list(spin) for spin in zip(*filter(None, dyson.over_k(at)), strict=True)]


class PathGreen:
    """Only diagonals of G are kept. Without a short cut, it works on one frequency at a time, and the ranks share the
    frequencies. With one, it works on one pair of Σ's matrices at a time, and the ranks share the points.
    """

    def __init__(
        self,
        solution: StoredSolution,
        model: ZoneModel,
        momenta: np.ndarray,
        backend: Backend,
        short_cut: ShortCut | None = None,
    ) -> None:
        """For scGW, at fractional momenta (P, 3)."""
        problem = solution.problem
        assert problem.lattice is not None
        self._solution, self._problem, self._backend, self._model_on_mesh = solution, problem, backend, model.on_mesh
        self.short_cut, components = short_cut, problem.spin.components
        self._bases = backend.gather(
            lambda k: LocalBasis.of(model.overlap(k[None])[0], model.threshold, components), list(momenta)
        )
        # (P, S, N, N), between the symmetrised atomic orbitals.
        self._model = np.concatenate(backend.gather(lambda k: model.in_symmetrised_orbitals(k[None]), list(momenta)))
        self._to_path = WignerSeitz(problem.mesh, problem.lattice, problem.positions, model.atom_of, momenta)
        self._unfold = Unfolding(problem, 0.0, backend)

    def _hamiltonians(self, spin: int, on_mesh: np.ndarray) -> np.ndarray:
        """One spin's (P, N, N) between the symmetrised atomic orbitals, from H₀ + Σ of shape (S, K, n, n)."""
        hamiltonians = self._to_path(self._unfold(on_mesh - self._model_on_mesh, spin))
        hamiltonians += self._model[:, spin]
        return hamiltonians

    def _at_each_point(
        self, function: Callable[[LocalBasis, np.ndarray], Outcome], matrices: np.ndarray
    ) -> list[Outcome]:
        """function(basis, matrix) for matrices (P, ...). The ranks share the points, and all get every outcome."""
        return self._backend.gather(lambda point: function(self._bases[point], matrices[point]), range(len(matrices)))

    def green(self) -> list[list[LocalGreen]]:
        """[spin][point]"""
        spins = range(self._problem.spins)
        if self.short_cut:
            return [self._short_green_of_spin(spin, self.short_cut) for spin in spins]
        on_mesh = self._by_frequency()
        return [self._green_of_spin(spin, on_mesh) for spin in spins]

    def _by_component(self, orbitals: np.ndarray) -> np.ndarray:
        """(N, c, n), from (cN, n)."""
        return orbitals.reshape(-1, self._problem.spin.components, orbitals.shape[1])

    def _shares(self, orbitals: np.ndarray) -> np.ndarray:
        """(N, n): of each symmetrised atomic orbital in these, averaged over any components."""
        return (np.abs(self._by_component(orbitals)) ** 2).mean(axis=1)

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

    def _green_of_spin(self, spin: int, on_mesh: np.ndarray) -> list[LocalGreen]:
        """G = (iω + μ − H₀ − Σ)⁻¹ is formed between the symmetrised atomic orbitals, in which Σ is interpolated."""
        frequencies, mu, world = self._solution.grid.frequencies, self._solution.green.mu, self._backend.world
        bases, share, components = self._bases, world.share(len(frequencies)), self._problem.spin.components
        lowest = self._hamiltonians(spin, self._lowest)
        levels, orbitals = zip(*self._at_each_point(LocalBasis.diagonalise, lowest), strict=True)
        del lowest
        in_levels = np.zeros((len(bases), len(frequencies), max(map(len, levels))), complex)
        in_atomic = np.zeros((len(bases), len(frequencies), len(orbitals[0]) // components), complex)

        def fill(index: int) -> None:
            inverses = self._hamiltonians(spin, on_mesh[:, :, share.index(index)].swapaxes(0, 1))
            add_to_diagonal(np.negative(inverses, out=inverses), np.array(1j * frequencies[index] + mu))
            diagonals = np.empty(inverses.shape[:2], complex)
            for point, green in enumerate(map(LocalBasis.inverse, bases, inverses)):
                in_levels[point, index, : len(levels[point])] = diagonal_in(orbitals[point], green)
                diagonals[point] = green.diagonal()
            in_atomic[:, index] = diagonals.reshape(len(bases), -1, components).mean(axis=2)

        self._lanes_for(len(bases), complex).run(fill, share, "interpolation")
        parts = zip(levels, world.sum(in_levels), world.sum(in_atomic), map(self._shares, orbitals), strict=True)
        return [
            LocalGreen(frequencies, static - mu, diagonal[:, : len(static)], atomic, shares.sum(axis=1), shares)
            for static, diagonal, atomic, shares in parts
        ]

    def _lanes_for(self, points: int, dtype: type) -> Backend:
        """As many lanes as have room to interpolate one matrix each to so many points."""
        matrix_bytes = np.dtype(dtype).itemsize * len(self._bases[0].vectors) ** 2
        return self._backend.within(1.5 * (len(self._problem.mesh) + points) * matrix_bytes)

    def _short_green_of_spin(self, spin: int, short_cut: ShortCut) -> list[LocalGreen]:
        """Each of the compressed Σ's matrices is interpolated, and each point keeps its active part."""
        backend, pairs, mu = self._backend, short_cut.sigma.pairs, self._solution.green.mu
        lowest, share = self._hamiltonians(spin, self._lowest), backend.world.share(len(self._bases))

        def active_space(point: int) -> ActiveSpace:
            levels, orbitals = self._bases[point].diagonalise(lowest[point])
            return ActiveSpace(short_cut, levels - mu, orbitals)

        def greens(points: range, spaces: list[ActiveSpace]) -> list[LocalGreen]:
            projected = [np.empty((len(pairs), space.projected_size), pairs.dtype) for space in spaces]

            def fill(pair: int) -> None:
                matrices = self._to_path(self._unfold(pairs[pair], spin), slice(points.start, points.stop))
                for space, matrix, rows in zip(spaces, matrices, projected, strict=True):
                    rows[pair] = space.projected(matrix)

            def green(place: int) -> LocalGreen:
                return spaces[place].green(projected[place], self._by_component(spaces[place].orbitals))

            self._lanes_for(len(points), np.complex64).run(fill, range(len(pairs)), "interpolation")
            return list(backend.map(green, range(len(spaces))))

        def of_this_rank() -> list[LocalGreen]:
            spaces = list(backend.map(active_space, share))
            point_bytes = len(pairs) * pairs.itemsize * max((space.projected_size for space in spaces), default=1)
            parts = batches(len(share), int(backend.memory / 2 / point_bytes))
            return [green for part in parts for green in greens(share[part], spaces[part])]

        return [green for of_rank in backend.world.collect(of_this_rank) for green in of_rank]
