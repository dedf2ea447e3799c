"""The orthonormal orbitals on the mesh."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from scgw_kernel.arrays import adjoint, conjugate_if, hermitian_part, real_if
from scgw_kernel.axes.kmesh import KMesh
from scgw_kernel.axes.spin import Spin
from scgw_kernel.axes.symmetry import Symmetriser
from scgw_kernel.integrals import one_body
from scgw_kernel.problem import Problem
from scgw_kernel.runtime.backend import Backend
from scgw_kernel.runtime.journal import Block, Journal
from scgw_kernel.system.bloch import OrthonormalBasis, Representation, little_group_average
from scgw_kernel.system.system import System


@dataclass(frozen=True)
class Orbitals:
    """At each k, the image of the orthonormal basis at its parent. Missing orbitals are zero columns at the end."""

    mesh: KMesh
    spin: Spin
    overlap: np.ndarray  # (Nk, N, N)
    coefficients: np.ndarray  # (Nk, N, n)
    counts: np.ndarray  # (K,)
    spin_free_symmetrisers: list[Symmetriser]
    symmetrisers: list[Symmetriser]  # of the solver's matrices
    smallest_eigenvalue: float

    @classmethod
    def build(cls, system: System, backend: Backend, journal: Journal) -> "Orbitals":
        mesh, representation = system.mesh, Representation(system, system.cell)
        threshold = system.settings.hamiltonian.overlap_threshold

        def at_stars(own: list[int]) -> Iterator[Block]:
            points = np.flatnonzero(np.isin(mesh.parent, own))
            overlaps = one_body.overlap(system, mesh.points[points])

            def at_star(k: int) -> Block:
                star = overlaps[mesh.parent[points] == k]  # the irreducible point comes first
                basis = OrthonormalBasis.of(star[0], representation, mesh.irreducible[k], threshold)
                return {"overlaps": star, **basis.as_block()}

            return backend.map(at_star, own)

        blocks = journal.each("orbitals", mesh.star_sizes.tolist(), at_stars)
        bases = [OrthonormalBasis.read(blocks, k, representation) for k in range(len(mesh.irreducible))]
        overlap = np.concatenate([blocks("overlaps", k) for k in range(len(bases))])
        overlap = overlap[np.argsort(np.argsort(mesh.parent, kind="stable"))]
        counts = np.array([len(basis.eigenvalues) for basis in bases])
        size = counts.max()
        coefficients = np.zeros((len(mesh), system.cell.nao, size), overlap.dtype)
        for k, parent in enumerate(mesh.parent):
            image = representation.image(bases[parent].coefficients, k)
            if mesh.conjugation is not None and system.crystal:
                # The image is unchanged by the conjugation only up to a phase.
                conjugate = representation.matrix(mesh.conjugation, k) @ image.conj()
                image = image * np.exp(0.5j * np.angle(np.vdot(image, conjugate)))
            coefficients[k, :, : counts[parent]] = image
        spin, no_spin = system.spin, Spin.of(mesh, None, 1, 1)
        spin_free = symmetrisers = [_padded_symmetriser(no_spin, basis, size) for basis in bases]
        if spin.components > 1 or spin.mixes.any():
            symmetrisers = [_padded_symmetriser(spin, basis, size) for basis in bases]
        for k, basis in zip(mesh.irreducible, bases, strict=True):
            coefficients[k, :, : len(basis.eigenvalues)] = basis.coefficients
        return cls(
            mesh, spin, overlap, coefficients, counts, spin_free, symmetrisers, min(basis.smallest for basis in bases)
        )

    @classmethod
    def of_problem(cls, problem: Problem, symmetrisers: list[Symmetriser]) -> "Orbitals":
        """Those of finished integrals, which keep no spin-free symmetrisers."""
        counts, smallest = problem.counts // problem.spin.components, problem.summary.smallest_overlap_eigenvalue
        return cls(
            problem.mesh, problem.spin, problem.overlap, problem.coefficients, counts, [], symmetrisers, smallest
        )

    def symmetrise_spin_free(self, matrices: np.ndarray) -> np.ndarray:
        """Average matrices (K, ..., n, n) over each little group."""
        pairs = zip(self.spin_free_symmetrisers, real_if(self.mesh.is_real, hermitian_part(matrices)), strict=True)
        return np.array([average(matrix) for average, matrix in pairs])

    def symmetrise(self, matrices: np.ndarray) -> np.ndarray:
        """The same for the solver's (S, K, n, n)."""
        matrices = real_if(self.spin.is_real, hermitian_part(matrices))
        return np.stack([average(matrices[:, k]) for k, average in enumerate(self.symmetrisers)], axis=1)

    def project(self, operator: np.ndarray) -> np.ndarray:
        """C† A C for an operator (S, K, cN, cN) between atomic orbitals at the irreducible points."""
        coefficients = self.spin.spread(self.coefficients[self.mesh.irreducible])
        return self.symmetrise(adjoint(coefficients) @ operator @ coefficients)

    def sum_stars(self, matrices: np.ndarray, part: slice = slice(None)) -> np.ndarray:
        """From matrices (part of the half mesh, ..., n, n) summed over a reduced quadrature, to the irreducible k.

        The whole of this sum, once symmetrised, gives the true matrices.
        """
        mesh = self.mesh
        totals = np.zeros((len(mesh.irreducible), *matrices.shape[1:]), matrices.dtype)
        for k, count, matrix in zip(*(own[part] for own in mesh.half), matrices, strict=True):
            totals[mesh.parent[k]] += conjugate_if(mesh.conjugated[k], matrix) * (
                count / mesh.star_sizes[mesh.parent[k]]
            )
        return totals


def _padded_symmetriser(spin: Spin, basis: OrthonormalBasis, size: int) -> Symmetriser:
    def action(operation: int) -> np.ndarray:
        return np.kron(np.pad(basis.action(operation), (0, size - len(basis.eigenvalues))), spin.turns[operation])

    return little_group_average(spin.mesh, basis.point, action, spin.components * size, spin.is_real, spin.blocks > 1)
