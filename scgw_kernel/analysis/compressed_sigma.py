"""The dynamic self-energy as a short sum of fixed matrices, each times a function of frequency:

    Σ̃(k, iω) − [Σ̃(k, iω₀) + Σ̃(k, iω₀)†]/2 ≈ Σ_l c_l(iω) M_l(k),      M_l Hermitian.

The c_l are the leading singular vectors of Σ̃'s own elements, so they are as analytic as Σ̃. An error in an M_l is
therefore no noise in frequency, which a continuation would magnify, and single precision is enough for the M_l.
"""

from dataclasses import dataclass

import numpy as np

from scgw_kernel.arrays import adjoint, as_real_rows, transform
from scgw_kernel.axes.imaginary import TimeGrid
from scgw_kernel.runtime import spill
from scgw_kernel.runtime.backend import Backend
from scgw_kernel.runtime.divided import Divided

# Singular values below this share of the largest are dropped.
TOLERANCE = 5e-9
# In Ha. Beyond this frequency, an error counts less, by 1/ω.
FLAT_RANGE = 1.0
# The c_l are found from Σ̃ between this many random combinations of the orbitals.
SAMPLED_ORBITALS = 16


@dataclass(frozen=True)
class CompressedSigma:
    """Two Hermitian matrices are held as one complex matrix, M_2p + i M_2p+1, which halves every linear step."""

    functions: np.ndarray  # (W, 2R): c_l(iω)
    pairs: np.ndarray  # (R, S, K, n, n) in Ha, in single precision

    @classmethod
    def of(cls, dynamic: Divided, grid: TimeGrid, backend: Backend) -> "CompressedSigma":
        """From Σ̃(τ) of shape (S, K, T, n, n). Every rank gets all k."""
        world, (spins, count, _, size, _) = backend.world, dynamic.shape
        weights = np.tile(1 / np.hypot(FLAT_RANGE, grid.frequencies), 2)[:, None]
        # To the real parts at all frequencies, followed by the imaginary parts.
        to_weighted = weights * np.vstack([grid.to_frequency_matrix.real, grid.to_frequency_matrix.imag])
        samples = backend.gather(lambda k: _sample(dynamic.at(k)), range(count))
        vectors = world.on_root(lambda: _leading_vectors(to_weighted @ np.hstack(samples)))

        to_matrices = vectors.T @ to_weighted
        pairs = spill.zeros((len(to_matrices) // 2, spins, count, size, size), np.complex64)

        def fill(k: int) -> None:
            for spin, in_time in enumerate(dynamic.at(k)):
                matrices = (to_matrices @ as_real_rows(np.ascontiguousarray(in_time))).view(in_time.dtype)
                pairs[:, spin, k] = (matrices[::2] + 1j * matrices[1::2]).reshape(-1, size, size)

        backend.run(fill, world.share(count))
        real, imaginary = np.split(vectors / weights, 2)
        return cls(real - real[0] + 1j * imaginary, world.sum(pairs))

    def at_frequencies(self, pairs: np.ndarray) -> np.ndarray:
        """Σ_l c_l(iω) M_l as (W, m, m), from the `pairs` (R, m, m) at one k, in any basis."""
        pairs = pairs.astype(complex)
        first, second = self.functions[:, ::2] / 2, self.functions[:, 1::2] / 2
        return transform(np.hstack([first - 1j * second, first + 1j * second]), np.concatenate([pairs, adjoint(pairs)]))

    def diagonal_at_frequencies(self, diagonals: np.ndarray) -> np.ndarray:
        """The diagonal (W, m) of the same, from those of the `pairs` (R, m)."""
        return self.functions[:, ::2] @ diagonals.real + self.functions[:, 1::2] @ diagonals.imag


def _sample(in_time: np.ndarray) -> np.ndarray:
    """At most T real functions of τ, as columns (T, ·), that span those in Σ̃(τ) (S, T, n, n), with their sizes."""
    random = np.random.default_rng(0).normal(size=(in_time.shape[-1], SAMPLED_ORBITALS))
    orbitals = np.linalg.qr(random)[0]
    elements = as_real_rows(np.ascontiguousarray((orbitals.T @ in_time @ orbitals).swapaxes(0, 1)))
    return np.asarray(np.linalg.qr(elements.T, mode="r")).T


def _leading_vectors(columns: np.ndarray) -> np.ndarray:
    """An even number of the left singular vectors."""
    vectors, values, _ = np.linalg.svd(columns, full_matrices=columns.shape[1] < len(columns))
    count = max(1, int(np.count_nonzero(values > TOLERANCE * values[0])))
    return vectors[:, : count + count % 2]
