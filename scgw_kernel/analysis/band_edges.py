"""Quasiparticle energies next to μ, from a rational fit of G on the imaginary axis."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from scgw_kernel.arrays import hermitian_part
from scgw_kernel.axes.poles import Poles

# Orbitals whose static level lies this close (Ha) to the nearest one may hold the edge once Σ(ω) has shifted them.
CONTENDER_WINDOW = 0.03
DEGENERATE = 1e-7
# Edges are compared to this many digits (Ha). Ties, as between the two spins of an antiferromagnet, go to the first.
EDGE_DIGITS = 7


class Quasiparticle(NamedTuple):
    energy: float  # Ha, from μ
    weight: float


def static_levels(green: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The levels from μ and the orbitals that diagonalise the Hermitian part of −G⁻¹(iω₀), from G(iω₀)."""
    return np.linalg.eigh(-hermitian_part(np.linalg.inv(green)))


def diagonal_in(orbitals: np.ndarray, green: np.ndarray) -> np.ndarray:
    """⟨u|G|u⟩ as (..., m), for the columns u of (n, m) and G of shape (..., n, n)."""
    return np.einsum("im,...im->...m", orbitals.conj(), green @ orbitals)


def first_degenerate(levels: np.ndarray, index: int) -> int:
    """The lowest of the sorted levels that are degenerate with this one. They all share its fit."""
    while index and levels[index] - levels[index - 1] < DEGENERATE:
        index -= 1
    return index


def contenders(levels: np.ndarray) -> list[int]:
    """Of sorted static levels from μ: the indices of those, on either side of μ, that may hold an edge."""
    highest_filled, lowest_empty = levels[levels < 0].max(initial=-np.inf), levels[levels >= 0].min(initial=np.inf)
    is_near = (levels >= highest_filled - CONTENDER_WINDOW) & (levels <= lowest_empty + CONTENDER_WINDOW)
    return np.flatnonzero(is_near).tolist()


@dataclass(frozen=True)
class Frontier:
    """At one spin and k: the number of filled bands, and the quasiparticles on either side of μ."""

    filled: int
    below: Quasiparticle | None
    above: Quasiparticle | None

    @classmethod
    def of(cls, green: np.ndarray, frequencies: np.ndarray) -> "Frontier":
        """From G(iω) of shape (W, n, n)."""
        levels, orbitals = static_levels(green[0])
        distinct = sorted({first_degenerate(levels, index) for index in contenders(levels)})
        fits = dict(
            zip(distinct, Poles.fit_many(frequencies, diagonal_in(orbitals[:, distinct], green).T), strict=True)
        )
        return cls.of_quasiparticles(
            levels, lambda index: Quasiparticle(*fits[first_degenerate(levels, index)].strongest)
        )

    @classmethod
    def of_quasiparticles(cls, levels: np.ndarray, quasiparticle: Callable[[int], Quasiparticle]) -> "Frontier":
        """From the static levels, and the quasiparticle in the orbital of each of their `contenders`."""
        filled, indices = int(np.count_nonzero(levels < 0)), contenders(levels)
        below = max((quasiparticle(index) for index in indices if index < filled), default=None)
        above = min((quasiparticle(index) for index in indices if index >= filled), default=None)
        return cls(filled, below, above)

    @classmethod
    def of_levels(cls, levels: np.ndarray, weights: np.ndarray | None = None) -> "Frontier":
        """From sorted sharp levels measured from μ."""
        filled = int(np.count_nonzero(levels < 0))

        def at(index: int) -> Quasiparticle:
            return Quasiparticle(float(levels[index]), 1.0 if weights is None else float(weights[index]))

        return cls(filled, at(filled - 1) if filled else None, at(filled) if filled < len(levels) else None)


class Edge(NamedTuple):
    spin: int
    point: int
    particle: Quasiparticle


@dataclass(frozen=True)
class Edges:
    """Both are None in a metal."""

    valence: Edge | None
    conduction: Edge | None

    @classmethod
    def of(cls, frontiers: list[list[Frontier]], filled_bands: float | None) -> "Edges":
        """From frontiers[spin][k]. An insulator has `filled_bands`, if given, at every k, summed over the spins."""
        counts = np.array([[frontier.filled for frontier in spin] for spin in frontiers])
        if np.ptp(counts, axis=1).any() or (filled_bands is not None and counts[:, 0].sum() != filled_bands):
            return cls(None, None)
        places = [(s, k, frontier) for s, spin in enumerate(frontiers) for k, frontier in enumerate(spin)]
        below = [Edge(s, k, frontier.below) for s, k, frontier in places if frontier.below]
        above = [Edge(s, k, frontier.above) for s, k, frontier in places if frontier.above]
        if not below or not above:
            return cls(None, None)

        def rounded(edge: Edge) -> float:
            return round(edge.particle.energy, EDGE_DIGITS)

        edges = cls(max(below, key=rounded), min(above, key=rounded))
        # Rounding can put one level of a half-filled shell on each side of μ.
        return edges if edges.gap > 10.0**-EDGE_DIGITS else cls(None, None)

    @property
    def is_metal(self) -> bool:
        return self.valence is None

    @property
    def gap(self) -> float:
        """In Ha; zero for a metal."""
        if self.valence is None or self.conduction is None:
            return 0.0
        return max(0.0, self.conduction.particle.energy - self.valence.particle.energy)


def direct_gap(frontiers: list[list[Frontier]]) -> float:
    """The smallest gap at one k and spin, in Ha. If no spin has both edges, as in a hydrogen atom, across the spins."""
    same_spin = [f.above.energy - f.below.energy for spin in frontiers for f in spin if f.above and f.below]
    return min(same_spin, default=Edges.of(frontiers, None).gap)
