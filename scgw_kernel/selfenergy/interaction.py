"""What a representation of the Coulomb interaction has to provide."""

from typing import NamedTuple, Protocol

import numpy as np

from scgw_kernel.axes.imaginary import TimeGrid
from scgw_kernel.axes.symmetry import Symmetriser
from scgw_kernel.problem import Hypercontraction, Problem, Transfer


class Correlation(NamedTuple):
    sigma: np.ndarray  # (S, K, T, n, n): Σ̃(τ), without the head
    phi: float  # Φ̃ in Ha per cell
    head: np.ndarray  # (K, B): ε⁻¹₀₀(q, iΩ) − 1, and zero at q = 0
    screened: np.ndarray | None  # (K, T/2, Q, Q): P(q, τ), padded with zeros, if it was asked for


class Integrals(Protocol):
    """The two-body integrals of a problem. The large arrays are fetched when they are needed."""

    problem: Problem
    symmetrisers: list[Symmetriser]  # for each irreducible k
    transfers: list[Transfer]  # for each irreducible q

    def hartree(self) -> np.ndarray:
        """(K, A, n, n): V at q = 0, for the symmetric fitting functions."""

    def block(self, q: int, index: int) -> np.ndarray:
        """(n, n, Q + p): the exact V of one pair."""

    def hypercontraction(self) -> Hypercontraction: ...

    def close(self) -> None: ...


class Interaction(Protocol):
    """All ranks call these together, with the same arguments. Results are not yet averaged over the little groups."""

    def exchange(self, density: np.ndarray) -> np.ndarray:
        """K_k = −(1/Nk) Σ_q Σ_Q V[Q] γ_{k−q} V[Q]†, for γ of shape (S, K, n, n)."""

    def correlation(self, green: np.ndarray, grid: TimeGrid, keep_screened: bool) -> Correlation:
        """Σ̃_k(τ) = −(1/Nk) Σ_q Σ_QQ' P[Q, Q'](q, τ) V[Q] G_{k−q}(τ) V[Q']†, for G of shape (S, K, T, n, n)."""
