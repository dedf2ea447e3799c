"""H₀ + Σ at k-points off the mesh: a model that is exact at any k, plus the interpolated remainder."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from scgw_kernel.analysis.interpolation import WignerSeitz
from scgw_kernel.arrays import adjoint
from scgw_kernel.axes.spin import spread
from scgw_kernel.problem import Problem
from scgw_kernel.runtime import spill
from scgw_kernel.runtime.backend import Backend


@dataclass(frozen=True)
class LocalBasis:
    """Orthonormal orbitals at one k."""

    vectors: np.ndarray  # (N, n): the kept eigenvectors of S, which lead to the symmetrised atomic orbitals
    eigenvalues: np.ndarray  # (n,)

    @classmethod
    def of(cls, overlap: np.ndarray, threshold: float, components: int = 1) -> "LocalBasis":
        values, vectors = np.linalg.eigh(overlap)
        return cls(spread(vectors[:, values > threshold], components), values[values > threshold].repeat(components))

    @property
    def coefficients(self) -> np.ndarray:
        return self.vectors / np.sqrt(self.eigenvalues)


class Interpolator:
    """Interpolates (S + s)^−½ Δ (S + s)^−½, where Δ is a matrix between atomic orbitals.

    A large shift s is the plain atomic-orbital basis, in which Δ is shortest in range, but whose errors are divided by
    the small eigenvalues of S. A shift of zero is Löwdin's basis, which magnifies nothing but has long tails.
    """

    def __init__(
        self, problem: Problem, weights: WignerSeitz, bases: list[LocalBasis], shift: float, backend: Backend
    ) -> None:
        self._mesh, self._weights = problem.mesh, weights
        self._bases, self._shift = bases, shift
        self._from_mesh = spill.zeros((len(problem.mesh), len(bases[0].vectors), problem.hcore.shape[-1]), complex)

        def fill(k: int) -> None:
            values, vectors = np.linalg.eigh(problem.overlap[k])
            values = values.clip(np.finfo(float).tiny)  # those of a dependent basis round to either sign
            orbitals = vectors * (values / np.sqrt(values + shift)) @ adjoint(vectors) @ problem.coefficients[k]
            self._from_mesh[k] = problem.spin.spinors(orbitals, k)

        backend.run(fill, backend.world.share(len(problem.mesh)))
        backend.world.sum(self._from_mesh)

    def __call__(self, remainder: np.ndarray, spin: int) -> Iterator[np.ndarray]:
        """One spin, from (S, K, n, n) in the mesh's orthonormal basis to (n_k, n_k) in that of each path point."""
        mesh, size = self._mesh, self._from_mesh.shape[1]
        whole = np.empty((len(mesh), size, size), complex)
        for k, side in enumerate(self._from_mesh):
            # At a complex frequency, time reversal is the transpose.
            own = remainder[spin ^ int(mesh.exchanged[k]), mesh.parent[k]]
            whole[k] = side @ (own.T if mesh.conjugated[k] else own) @ adjoint(side)
        whole = self._weights(whole)
        for basis, matrix in zip(self._bases, whole, strict=True):
            side = basis.vectors * np.sqrt(1 + self._shift / basis.eigenvalues)
            yield adjoint(side) @ matrix @ side
