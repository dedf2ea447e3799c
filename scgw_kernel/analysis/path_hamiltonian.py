"""H₀ + Σ at k-points off the mesh: a model that is exact at any k, plus the interpolated remainder."""

from dataclasses import dataclass

import numpy as np

from scgw_kernel.analysis.interpolation import WignerSeitz
from scgw_kernel.arrays import adjoint
from scgw_kernel.problem import Problem


@dataclass(frozen=True)
class LocalBasis:
    """Orthonormal orbitals at one k."""

    vectors: np.ndarray  # (N, n): the kept eigenvectors of S, which lead to the symmetrised atomic orbitals
    eigenvalues: np.ndarray  # (n,)

    @classmethod
    def of(cls, overlap: np.ndarray, threshold: float) -> "LocalBasis":
        values, vectors = np.linalg.eigh(overlap)
        return cls(vectors[:, values > threshold], values[values > threshold])

    @property
    def coefficients(self) -> np.ndarray:
        return self.vectors / np.sqrt(self.eigenvalues)


class Interpolator:
    """Interpolates (S + s)^−½ Δ (S + s)^−½, where Δ is a matrix between atomic orbitals.

    A large shift s is the plain atomic-orbital basis, in which Δ is shortest in range, but whose errors are divided by
    the small eigenvalues of S. A shift of zero is Löwdin's basis, which magnifies nothing but has long tails.
    """

    def __init__(self, problem: Problem, weights: WignerSeitz, bases: list[LocalBasis], shift: float) -> None:
        self._mesh, self._weights = problem.mesh, weights
        values, vectors = np.linalg.eigh(problem.overlap)
        self._from_mesh = (
            vectors * (values / np.sqrt(values.clip(0) + shift))[:, None] @ adjoint(vectors) @ problem.coefficients
        )
        self._to_path = [basis.vectors * np.sqrt(1 + shift / basis.eigenvalues) for basis in bases]

    def __call__(self, remainder: np.ndarray) -> list[np.ndarray]:
        """From (K, W, n, n) in the mesh's orthonormal basis to (W, n_k, n_k) in that of each path point."""
        mesh = self._mesh
        results = [np.empty((remainder.shape[1], side.shape[1], side.shape[1]), complex) for side in self._to_path]
        for index in range(remainder.shape[1]):
            whole = remainder[mesh.parent, index]
            # At a complex frequency, time reversal is the transpose.
            whole = np.where(mesh.conjugated[:, None, None], whole.swapaxes(1, 2), whole)
            interpolated = self._weights(self._from_mesh @ whole @ adjoint(self._from_mesh))
            for result, side, matrix in zip(results, self._to_path, interpolated, strict=True):
                result[index] = adjoint(side) @ matrix @ side
        return results
