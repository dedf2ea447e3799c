"""Matrices of the mesh between the symmetrised atomic orbitals, in which they are interpolated."""

from dataclasses import dataclass

import numpy as np

from scgw_kernel.arrays import adjoint, conjugate_if, hermitian_part
from scgw_kernel.axes.spin import spread
from scgw_kernel.problem import Problem
from scgw_kernel.runtime import spill
from scgw_kernel.runtime.backend import Backend


@dataclass(frozen=True)
class LocalBasis:
    """Orthonormal orbitals at one k."""

    vectors: np.ndarray  # (N, n): the kept eigenvectors of S, which lead to the symmetrised atomic orbitals
    eigenvalues: np.ndarray  # (n,)
    dropped: np.ndarray  # (N, N − n): the other eigenvectors

    @classmethod
    def of(cls, overlap: np.ndarray, threshold: float, components: int = 1) -> "LocalBasis":
        values, vectors = np.linalg.eigh(overlap)
        kept = values > threshold
        return cls(
            spread(vectors[:, kept], components), values[kept].repeat(components), spread(vectors[:, ~kept], components)
        )

    def within(self, matrix: np.ndarray) -> np.ndarray:
        """(n, n) between the kept eigenvectors, from (N, N) between the symmetrised atomic orbitals."""
        return adjoint(self.vectors) @ matrix @ self.vectors

    def diagonalise(self, matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The eigenvalues (n,) and vectors (N, n) of the Hermitian part of (N, N), in the space that is kept."""
        if not self.dropped.size:
            return np.linalg.eigh(hermitian_part(matrix))
        values, vectors = np.linalg.eigh(hermitian_part(self.within(matrix)))
        return values, self.vectors @ vectors

    def inverse(self, matrix: np.ndarray) -> np.ndarray:
        """V (V† M V)⁻¹ V† for the kept `vectors` V, with M and the result (N, N) in the symmetrised atomic orbitals.

        With the few `dropped` vectors Q, that is M⁻¹ − M⁻¹ Q (Q† M⁻¹ Q)⁻¹ Q† M⁻¹, which needs no change of basis.
        """
        inverse = np.linalg.inv(matrix)
        if self.dropped.size:
            rows = adjoint(self.dropped) @ inverse
            inverse -= inverse @ self.dropped @ np.linalg.solve(rows @ self.dropped, rows)
        return inverse


class Unfolding:
    """Takes Δ from the irreducible points to the whole mesh, as (S + s)^−½ Δ (S + s)^−½ between atomic orbitals.

    That is the form in which Δ is interpolated. A large shift s is the plain atomic-orbital basis, in which Δ is
    shortest in range, but whose errors are divided by the small eigenvalues of S. A shift of zero is Löwdin's basis,
    which magnifies nothing but has long tails.
    """

    def __init__(self, problem: Problem, shift: float, backend: Backend) -> None:
        mesh, (self._points, _) = problem.mesh, problem.mesh.half
        self._mesh, self._components = mesh, problem.spin.components
        # (S + s)^−½ S C, at one of each k and −k.
        size = self._components * problem.overlap.shape[-1]
        self._from_mesh = spill.zeros((len(self._points), size, problem.hcore.shape[-1]), complex)

        def fill(parent: int) -> None:
            # C spans eigenvectors of S, so its singular values are λ^−½. They are the same all over a star.
            count = problem.counts[parent] // self._components
            _, singular, axes = np.linalg.svd(problem.coefficients[mesh.irreducible[parent], :, :count], False)
            scaling = np.zeros((problem.coefficients.shape[2],) * 2, axes.dtype)
            scaling[:count, :count] = adjoint(axes) / (singular * np.sqrt(1 + shift * singular**2)) @ axes
            for place in np.flatnonzero(mesh.parent[self._points] == parent):
                k = self._points[place]
                orbitals = problem.coefficients[k] @ conjugate_if(mesh.conjugated[k], scaling)
                self._from_mesh[place] = problem.spin.spinors(orbitals, k)

        backend.run(fill, backend.world.share(len(mesh.irreducible)))
        backend.world.sum(self._from_mesh)

    def __call__(self, remainder: np.ndarray, spin: int) -> np.ndarray:
        """One spin's (Nk, N, N), from (S, K, n, n) in the mesh's orthonormal basis. Single precision is kept."""
        mesh, size, dtype = self._mesh, self._from_mesh.shape[1], np.result_type(remainder, np.complex64)
        whole = np.empty((len(mesh), size, size), dtype)
        for k, side in zip(self._points, (side.astype(dtype, copy=False) for side in self._from_mesh), strict=True):
            # At a complex frequency, time reversal is the transpose.
            at_parent = remainder[spin ^ int(mesh.exchanged[k]), mesh.parent[k]]
            np.matmul(side @ (at_parent.T if mesh.conjugated[k] else at_parent), adjoint(side), out=whole[k])
            if mesh.opposite[k] != k:
                whole[mesh.opposite[k]] = _reversed_in_time(whole[k], self._components)
        return whole

    def at_irreducible(self, matrices: np.ndarray) -> np.ndarray:
        """The reverse for a shift of zero: (S, K, n, n), from (S, K, N, N) between the symmetrised atomic orbitals."""
        sides = self._from_mesh[np.searchsorted(self._points, self._mesh.irreducible)]
        return adjoint(sides) @ matrices @ sides


def _reversed_in_time(matrix: np.ndarray, components: int) -> np.ndarray:
    """M(−k) from M(k), (N, N) between atomic orbitals: Mᵀ, or σ_y Mᵀ σ_y for spinors."""
    if components == 1:
        return matrix.T
    partners, signs = np.arange(len(matrix)) ^ 1, (-1) ** np.arange(len(matrix))
    return matrix.T[np.ix_(partners, partners)] * np.outer(signs, signs)
