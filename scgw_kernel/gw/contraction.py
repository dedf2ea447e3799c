"""What a representation of the Coulomb vertices has to provide. The exact one and THC's stand in contraction/."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from scgw_kernel.arrays import Array
from scgw_kernel.axes.imaginary import TimeGrid
from scgw_kernel.axes.thin_grid import ThinGrid
from scgw_kernel.gw.interaction import MeshPart, ScreenedInteraction
from scgw_kernel.gw.pairs import PairBands, PairKernel
from scgw_kernel.gw.precision import Precision
from scgw_kernel.problem import Divided, Green


class Bubble(NamedTuple):
    """P₀ at the irreducible q that the contraction gives this rank, before its average over the little group."""

    grid: ThinGrid  # the t times at which it is given
    at: Callable[[int], Array]  # (t, Q + p, Q + p), or padded beyond that
    is_held: bool  # whether `at` gives a view of an array that stays, or computes a new one
    transfers: Sequence[int]  # the irreducible q at which this rank may call `at`


class Contraction(Protocol):
    """Sums over the mesh and the orbitals. All ranks call its methods together, but for `vertices`."""

    def exchange(self, density: np.ndarray, probe_weights: dict[int, float]) -> np.ndarray:
        """K_{k+q} = −(1/Nk) Σ_q Σ_Q V[Q] γ_k V[Q]†, for γ (S, K, n, n). At some q, the probes count with a weight."""

    def bubble(self, green: Green, grid: TimeGrid) -> Bubble:
        """P₀(q, τ) = G G: the sum of `equations.polarisation` over spin, and its mean over k."""

    def screen(self, bubble: Bubble) -> MeshPart:
        """P(q, τ): `equations.screen` at every q and frequency. P takes the place of a bubble that is held."""

    def sigma(self, green: Green, interaction: ScreenedInteraction) -> Divided:
        """Σ̃(k, τ): the mean over q of `equations.self_energy`, for P with its probe terms."""

    def vertices(self, k: int, q: int, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """V[a, b, Q] = ⟨ψ_a^{k+q}| u_Q^q |ψ_b^k⟩ between bands, at any two points k and q of the whole mesh.

        `left` (n, a) and `right` (n, b) give the bands in the orbitals, or spinors, at k + q and at k. The last axis
        has the Q functions that screen, the p probes, and any functions that count in exchange alone. They are the
        images of those at the parent of q, so P at q is the parent's, or its conjugate if time reversal leads there.
        """

    def pair_kernel(
        self, bands: PairBands, static: Sequence[np.ndarray], accuracy: float, is_single: bool
    ) -> PairKernel:
        """The attraction between the pairs of these bands, for the static P (Q, Q) at each irreducible q.

        THC's is good to about this relative `accuracy`, and may round as in float32 if it `is_single`. A kernel holds
        until the next one of its spin is made.
        """

    def with_precision(self, precision: Precision) -> "Contraction":
        """This contraction, with P₀ and Σ̃ taken no more precisely than `precision` asks."""

    def release(self) -> None:
        """Free the large arrays, until they are needed again."""


class HartreeTerm(Protocol):
    def __call__(self, density: np.ndarray) -> np.ndarray:
        """J (K, n, n), which is the same for both spins, from γ (S, K, n, n)."""

    def fit(self, density: np.ndarray) -> np.ndarray:
        """(A,): the density in the fitting functions that have the crystal's symmetry."""
