"""What a representation of the Coulomb interaction has to provide."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from scgw_kernel.axes.imaginary import TimeGrid
from scgw_kernel.axes.symmetry import Symmetriser
from scgw_kernel.problem import Hypercontraction, Problem, Transfer
from scgw_kernel.runtime.team import Team
from scgw_kernel.selfenergy.hartree import Hartree
from scgw_kernel.selfenergy.precision import Precision


class Correlation(NamedTuple):
    sigma: np.ndarray  # (S, own k, T, n, n): Σ̃(τ)
    phi: float  # Φ̃ in Ha per cell
    head: np.ndarray  # (K, B): ε⁻¹₀₀(q, iΩ) − 1; at q = 0, the same expression for the constant probe
    bare_head: np.ndarray  # (K, B): P₀ between the probes
    screened: np.ndarray | None  # (own q, T/2, Q, Q): P(q, τ), padded with zeros, if it was asked for

    @classmethod
    def of(cls, sigma: np.ndarray, scalars: np.ndarray, screened: np.ndarray | None) -> "Correlation":
        """From the `scalars` of each q's screening: (K, 3, B)."""
        return cls(sigma, float(scalars[:, 0].sum()), scalars[:, 1], scalars[:, 2], screened)


class ProbeTerm(NamedTuple):
    """An addition (screened(iΩ) b b† − bare(iΩ) 1)/p to P at one q, with b the total potentials of its p probes."""

    screened: np.ndarray  # (B,), tending to `bare`
    bare: np.ndarray  # (B,), or (1,) for a constant


# From the scalars (K, 3, B) of the screening to the additions, by q.
ProbeTerms = Callable[[np.ndarray], dict[int, ProbeTerm]]


class Integrals(Protocol):
    """The two-body integrals of a problem. The large arrays are fetched when they are needed."""

    problem: Problem
    symmetrisers: list[Symmetriser]  # for each irreducible k
    transfers: list[Transfer]  # for each irreducible q

    def hartree(self, team: Team, coarse: bool = False) -> Hartree: ...

    def block(self, q: int, index: int) -> np.ndarray:
        """(n, n, Q + p): the exact V of one pair."""

    def hypercontraction(self, coarse: bool = False) -> Hypercontraction:
        """The coarse one has fewer points and a smaller screening space, and serves to measure the error."""


class Interaction(Protocol):
    """All ranks call these together. Results are not yet averaged over the little groups."""

    def set_precision(self, precision: Precision) -> None:
        """What is enough for the correlation from now on."""

    def exchange(self, density: np.ndarray, probe_weights: dict[int, float]) -> np.ndarray:
        """K_k = −(1/Nk) Σ_q Σ_Q V[Q] γ_{k−q} V[Q]† for γ (S, K, n, n), plus the weighted mean over the probes."""

    def correlation(
        self, green: np.ndarray, grid: TimeGrid, keep_screened: bool, probe_terms: ProbeTerms | None
    ) -> Correlation:
        """Σ̃_k(τ) = −(1/Nk) Σ_q Σ_QQ' P[Q, Q'](q, τ) V[Q] G_{k−q}(τ) V[Q']†, for G (S, own k, T, n, n)."""
