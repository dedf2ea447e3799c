"""The screened interaction W = V (1 + P) V†, as a value.

It has two parts. P on the mesh follows from the bubble. The long-range part is what the mesh misses near q = 0, and
follows from how P screens the *probes*: p plane waves exp(iq·r) that stand after the Q fitting functions of each q, and
take no part in the screening. The *head* of a matrix is its element between probes, and its *wings* are those between
a probe and a fitting function.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from scgw_kernel.arrays import Array
from scgw_kernel.axes.imaginary import TimeGrid
from scgw_kernel.axes.thin_grid import ThinGrid
from scgw_kernel.problem import Green
from scgw_kernel.results import Dielectric


class Responses(NamedTuple):
    """The few numbers that Φ and the long range need of P on the mesh. Every rank has them for all q."""

    phi: float  # Φ̃, in Ha per cell
    head: np.ndarray  # (K, B): ε⁻¹₀₀(q, iΩ) − 1; at q = 0, the same expression for the constant probe
    bare_head: np.ndarray  # (K, B): P₀ between the probes


class ProbeTerm(NamedTuple):
    """An addition (screened(iΩ) b b† − bare(iΩ) 1)/p to P at one q, where b are its p screened probes."""

    screened: np.ndarray  # (B,), tending to `bare`
    bare: np.ndarray  # (B,), or (1,) for a constant


class LongRangePart(NamedTuple):
    """What a finite-size correction adds to the dynamic part of W, and what follows from that."""

    probe_terms: Mapping[int, ProbeTerm] = {}  # by irreducible q
    constant: np.ndarray | None = None  # (B,) in Ha: an interaction w(iΩ) that is the same between all points
    phi: float = 0.0  # in Ha per cell
    energy: float = 0.0  # in Ha per cell: ∂(βΦ)/∂β at fixed G(iω), where Φ depends on the frequencies themselves
    dielectric: Dielectric | None = None


class Correction(Protocol):
    """A treatment of the mesh's finite size. The implementations are in finite_size/."""

    madelung: float  # the constant that the bare interaction gains, in Ha: exchange gains −χγ
    probe_weights: dict[int, float]  # at these irreducible q, it also gains this much of the mean over the probes

    def long_range(self, responses: Responses, green: Green, grid: TimeGrid) -> LongRangePart:
        """What the mesh misses of W − v near q = 0, from the responses of the probes at the points that it has."""

    def static_madelung(self, head: np.ndarray) -> float:
        """χ_W in Ha: the constant that W gains at Ω = 0, for quasiparticles with this static ε⁻¹₀₀ − 1 (K, 1)."""


class MeshPart(Protocol):
    """P on the mesh, as a `Contraction` made it. A rank can ask for the q that the contraction gave it."""

    @property
    def grid(self) -> ThinGrid:
        """The t times, in the first half of the interval, at which P is given. P(β − τ) = P(τ)."""

    @property
    def responses(self) -> Responses:
        """Φ̃ and the heads. All ranks ask for them together."""

    def at(self, q: int, term: ProbeTerm | None = None) -> Array:
        """P(τ) with this term added: (t, Q + p, Q + p), or padded beyond that. It holds until the next call for q."""

    def screened_probes(self, q: int) -> np.ndarray:
        """b (B, Q + p, p): the total potential that each probe brings about. Its first Q rows are the wings of ε⁻¹."""

    def by_owner(self) -> np.ndarray:
        """P(τ) at this rank's consecutive share of the q, as (q, t, Q, Q) padded with zeros."""


@dataclass(frozen=True)
class ScreenedInteraction:
    """W. All ranks ask for `long_range` and `phi` together.

    The long-range part needs the responses of every q. It is found when it is first asked for, so that a contraction
    which has room for one q alone can use each P as it passes, and need not compute it twice.
    """

    on_mesh: MeshPart
    find_long_range: Callable[[Responses], LongRangePart]

    @cached_property
    def long_range(self) -> LongRangePart:
        return self.find_long_range(self.on_mesh.responses)

    @property
    def phi(self) -> float:
        """The correlation part of the Luttinger-Ward functional, in Ha per cell."""
        return self.on_mesh.responses.phi + self.long_range.phi

    def at(self, q: int) -> Array:
        """P(τ) at an irreducible q, with its long-range term. `long_range.constant` is all that is left of W − v."""
        return self.on_mesh.at(q, self.long_range.probe_terms.get(q))
