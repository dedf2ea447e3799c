"""How each kind of scheme leads from static levels to quasiparticles. Energies are in Ha from μ."""

from typing import NamedTuple, Protocol

import numpy as np

from scgw_kernel.analysis.level_errors import static_level_errors
from scgw_kernel.arrays import adjoint
from scgw_kernel.runtime.backend import Backend
from scgw_kernel.solver.solution import StoredSolution


class Dressed(NamedTuple):
    """One spin at P points. The N bands are in rising order."""

    energies: np.ndarray  # (P, N)
    weights: np.ndarray  # (P, N): Z, as far as the equation of the bands gives it
    orbitals: np.ndarray  # (P, N, N): orthonormal, in the symmetrised atomic orbitals
    strengths: np.ndarray  # (P, N): the share of each band's expectation values that counts


class Traits(NamedTuple):
    """Of the same bands."""

    weights: np.ndarray  # (P, N): Z
    errors: np.ndarray  # (P, N): of the continuation
    half_widths: np.ndarray  # (P, N): Z |Im Σ|


class Dressing(Protocol):
    """Its matrices are Hermitian, at the irreducible points, and in the solver's orbitals."""

    hamiltonian: np.ndarray  # (S, K, n, n): it has the static levels, not shifted by μ
    operators: np.ndarray  # (R, S, K, n, n), in single precision
    leading: int  # how many of the operators the energies depend on

    def dress(self, levels: np.ndarray, orbitals: np.ndarray, operators: np.ndarray) -> Dressed:
        """From the static levels (P, N), their orbitals (P, N, N), and the leading operators (P, L, N, N)."""

    def traits(self, bands: Dressed, expectations: np.ndarray) -> Traits:
        """From the expectation values (P, N, R) of all operators."""

    def line_shapes(
        self, bands: np.ndarray, expectations: np.ndarray, energies: np.ndarray, broadening: float
    ) -> np.ndarray:
        """A(ω) as (B, E) in 1/Ha, for bands (B,) with these expectation values (B, R). Each integrates to one."""


class StaticDressing:
    """G₀W₀ and QSGW, or a mean field: the levels are the bands. Z and the errors are interpolated as operators."""

    leading = 0

    def __init__(self, hamiltonian: np.ndarray, operators: np.ndarray) -> None:
        self.hamiltonian, self.operators = hamiltonian, operators

    @classmethod
    def of_quasiparticles(cls, solution: StoredSolution, backend: Backend) -> "StaticDressing":
        problem, found = solution.problem, solution.progress.quasiparticles
        assert found is not None
        hamiltonian = problem.hcore + found.potential
        vectors = backend.world.on_root(lambda: problem.diagonalise(hamiltonian)[1])
        diagonals = np.stack([found.levels["weight"], static_level_errors(solution, vectors, backend)])
        return cls(hamiltonian, (vectors * diagonals[..., None, :] @ adjoint(vectors)).astype(np.complex64))

    @classmethod
    def of_start(cls, solution: StoredSolution) -> "StaticDressing":
        """It has energies and orbitals, and no `traits`."""
        hamiltonian = solution.problem.hcore + solution.start.potential
        return cls(hamiltonian, np.zeros((0, *hamiltonian.shape), np.complex64))

    def dress(self, levels: np.ndarray, orbitals: np.ndarray, operators: np.ndarray) -> Dressed:
        return Dressed(levels, np.ones_like(levels), orbitals, np.ones_like(levels))

    def traits(self, bands: Dressed, expectations: np.ndarray) -> Traits:
        return Traits(expectations[..., 0], np.abs(expectations[..., 1]), np.zeros_like(bands.energies))

    def line_shapes(
        self, bands: np.ndarray, expectations: np.ndarray, energies: np.ndarray, broadening: float
    ) -> np.ndarray:
        return broadening / np.pi / ((energies - bands[:, None]) ** 2 + broadening**2)
