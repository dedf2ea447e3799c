"""The quantities that pass between the stages. Index order and signs are in docs/conventions.md."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from scgw_kernel.axes.kmesh import KMesh, Pair
from scgw_kernel.axes.spin import Spin
from scgw_kernel.axes.symmetry import SiteMap, Symmetriser
from scgw_kernel.coulomb.bulk import Coulomb
from scgw_kernel.results import SystemSummary
from scgw_kernel.runtime.divided import Divided

# The method of a start that was read from a file of PySCF's.
EXTERNAL_START = "external"
# What a result gives as its start if it began with an earlier run's Σ.
INHERITED_START = "solution"


@dataclass(frozen=True)
class Problem:
    """The one-body problem in an orthonormal basis of n orbitals, made of N atomic ones, at K irreducible points.

    The overlap and the coefficients are spin-free. With spinors, n is twice as large in all else; see `Spin`.
    """

    identifier: str  # the same in the integrals and in every solution made from them
    summary: SystemSummary
    mesh: KMesh
    lattice: np.ndarray | None  # (3, 3) bohr
    positions: np.ndarray  # (A, 3) bohr
    electrons: float
    spins: int
    nuclear_energy: float
    madelung: float
    overlap: np.ndarray  # (Nk, N, N)
    coefficients: np.ndarray  # (Nk, N, n)
    counts: np.ndarray  # (K,): orbitals beyond the count are padding, and zero in every matrix
    hcore: np.ndarray  # (K, n, n)
    symmetric_functions: np.ndarray  # (P, A): the fitting functions of the Hartree term, in the auxiliary ones
    atom_of: np.ndarray | None  # (N,): the atom of each function, from format 4 on

    @cached_property
    def spin(self) -> Spin:
        return Spin.of(self.mesh, self.lattice, self.spins, 1 + self.summary.spin_orbit)

    @cached_property
    def weights(self) -> np.ndarray:
        """(K,): the weight of a trace in a sum over k and spin."""
        return self.spin.occupancy * self.mesh.weights

    @cached_property
    def coulomb(self) -> Coulomb:
        """Only a crystal has one."""
        assert self.lattice is not None
        return Coulomb(self.lattice, self.mesh.shape)

    @cached_property
    def present(self) -> np.ndarray:
        """(K, n): False for padding."""
        return np.arange(self.hcore.shape[-1]) < self.counts[:, None]

    def in_lowdin_basis(self, point: int) -> np.ndarray:
        """S^½ C (N, n): the spin-free orbitals at a mesh point, in the symmetrised atomic ones."""
        values, vectors = np.linalg.eigh(self.overlap[point])
        return vectors * np.sqrt(values.clip(0)) @ vectors.conj().T @ self.coefficients[point]

    def total(self, traces: np.ndarray) -> float:
        """The sum per cell of traces[spin, k]."""
        return float((traces.real @ self.weights).sum())

    def expectation(self, operator: np.ndarray, density: np.ndarray) -> float:
        return self.total((operator.conj() * density).sum(axis=(-1, -2)))

    def diagonalise(self, matrices: np.ndarray, points: range | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Eigenvalues (S, K, n) and eigenvectors of Hermitian matrices (S, K, n, n).

        Padding gets zeros, and so do any points that are not named.
        """
        values, vectors = np.zeros(matrices.shape[:-1]), np.zeros_like(matrices)
        for k in range(len(self.counts)) if points is None else points:
            count = self.counts[k]
            values[:, k, :count], vectors[:, k, :count, :count] = np.linalg.eigh(matrices[:, k, :count, :count])
        return values, vectors


class SelfEnergy(NamedTuple):
    static: np.ndarray  # (S, K, n, n): Hartree and exchange
    dynamic: Divided  # (S, K, T, n, n): Σ̃(τ)


class Orbitals(NamedTuple):
    """The eigenstates of a static potential, by rising energy, and then padding."""

    levels: np.ndarray  # (S, K, n), in Ha from μ
    vectors: np.ndarray  # (S, K, n, n)


class Green(NamedTuple):
    mu: float
    time: Divided  # (S, K, T, n, n): G(τ)
    density: np.ndarray  # (S, K, n, n): γ = −G(β⁻)
    is_quasiparticle: bool = False  # whether a scheme holds it to be that of a static potential, with all Z = 1
    coupling: float | None = None  # Tr Σ̃G in Ha per cell, if it was just found from that Σ by Dyson's equation
    orbitals: Orbitals | None = None  # if it was just made from a static potential


class Start(NamedTuple):
    """A mean-field solution: H₀ + potential has the starting orbitals."""

    method: str
    potential: np.ndarray  # (S, K, n, n)
    recipe: Mapping[str, Any] = {}  # what it was made from, beside its integrals


@dataclass(frozen=True)
class Transfer:
    """One irreducible q. Its `size` fitting functions are followed by `probes` plane waves; at q = 0, by a constant."""

    size: int
    probes: int
    momentum: np.ndarray  # (3,) 1/bohr: the shortest image
    symmetriser: Callable[[], Symmetriser]  # large, and needed only by the rank that screens this q
    pairs: list[Pair]

    def leading(self, size: int) -> "Transfer":
        """With the first functions alone. They must not be mixed with the others by symmetry."""
        kept = np.r_[:size, self.size : self.size + self.probes]

        def symmetriser() -> Symmetriser:
            whole = self.symmetriser()
            return Symmetriser.of(whole.matrices[:, kept[:, None], kept], whole.antiunitary, whole.levels)

        return replace(self, size=size, symmetriser=symmetriser)


# THC's lower rank has the points and the functions for screening that this many times `thc_accuracy` would ask for.
LOWER_RANK_FACTOR = 15.0


@dataclass(frozen=True)
class Hypercontraction:
    """V[i, j, Q] ≈ Σ_μ X^{k+q}[μ, i]* Z^q[μ, Q] X^k[μ, j], on M points that the group permutes."""

    sites: SiteMap
    values: np.ndarray  # (K, M, n): X
    transfers: list[Transfer]
    # Z at an irreducible q: the transfer's functions, its probes, and then the functions that are left unscreened.
    kernel: Callable[[int], np.ndarray]


class Anchor(NamedTuple):
    """The exact Hartree term of one density."""

    density: np.ndarray  # (K, n, n), spin-free: summed over spin
    fit: np.ndarray  # (A,)
    potential: np.ndarray  # (K, n, n)
