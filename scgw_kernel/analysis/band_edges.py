"""Quasiparticle energies next to μ, from a rational fit of G on the imaginary axis."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from scgw_kernel.arrays import hermitian_part
from scgw_kernel.axes.poles import strongest_pole

# Orbitals whose static level lies this close (Ha) to the nearest one may hold the edge once Σ(ω) has shifted them.
CONTENDER_WINDOW = 0.03
DEGENERATE = 1e-7
# Edges are compared to this many digits (Ha). Ties, as between a mesh point and its copy on the path, go to the first.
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
        return cls.of_diagonal(levels, diagonal_in(orbitals, green), frequencies)

    @classmethod
    def of_diagonal(cls, levels: np.ndarray, green: np.ndarray, frequencies: np.ndarray) -> "Frontier":
        """From the static levels, and G(iω) of shape (W, n) in their orbitals."""
        filled = int(np.count_nonzero(levels < 0))

        def nearest(indices: range) -> Quasiparticle | None:
            found: list[Quasiparticle] = []
            for index in indices:
                if abs(levels[index] - levels[indices[0]]) > CONTENDER_WINDOW:
                    break
                if not found or abs(levels[index] - levels[index - indices.step]) > DEGENERATE:
                    found.append(Quasiparticle(*strongest_pole(frequencies, green[:, index])))
            return min(found, key=lambda particle: indices.step * particle.energy, default=None)

        return cls(filled, nearest(range(filled - 1, -1, -1)), nearest(range(filled, len(levels))))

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

        return cls(max(below, key=rounded), min(above, key=rounded))

    @property
    def is_metal(self) -> bool:
        return self.valence is None

    @property
    def gap(self) -> float:
        """In Ha; zero for a metal."""
        if self.valence is None or self.conduction is None:
            return 0.0
        return max(0.0, self.conduction.particle.energy - self.valence.particle.energy)
