"""Pairs of a hole and an electron: the bands that make them, and the kernel by which the two attract each other.

The pair (k, v, c) of momentum q has its hole in the valence band v at k + q, and its electron in the conduction band c
at k. An *amplitude* gives a number to each pair of one q and one spin, as an array (Nk, v, c). These are not the pairs
of points (k + q, k) that contraction/exact/ sums over.
"""

from typing import NamedTuple, Protocol

import numpy as np

from scgw_kernel.axes.kmesh import KMesh
from scgw_kernel.problem import Orbitals, Problem

# In Ha. A band fades out over this distance beyond the window. So degenerate bands count alike, and W does not jump
# when a band leaves the window between two iterations.
FADING = 1e-3


class Bands(NamedTuple):
    """The same number b of bands at each point of the whole mesh, for one spin."""

    levels: np.ndarray  # (Nk, b), in Ha from μ
    vectors: np.ndarray  # (Nk, n, b), in the problem's orbitals or spinors at each point
    weights: np.ndarray  # (Nk, b): 1 within the window, and 0 for a band that only fills up the array


class PairBands(NamedTuple):
    """The bands of one spin that make pairs."""

    spin: int
    valence: Bands
    conduction: Bands

    def energies(self, mesh: KMesh, q: int) -> np.ndarray:
        """D = ε_c(k) − ε_v(k + q), as (Nk, v, c) in Ha."""
        return self.conduction.levels[:, None] - self.valence.levels[hole_points(mesh, q), :, None]

    def weights(self, mesh: KMesh, q: int) -> np.ndarray:
        """(Nk, v, c): the product of the two bands' weights."""
        return self.conduction.weights[:, None] * self.valence.weights[hole_points(mesh, q), :, None]


class PairKernel(Protocol):
    """The direct term of the Bethe-Salpeter equation for one spin, with a static W = V (1 + P) V†:

        K[kvc, k'v'c'] = (1/Nk) Σ_QQ' V[v, v', Q] (1 + P)[Q, Q'] V[c, c', Q']*,    at the momentum k − k'.

    It lacks the long range at k = k', which is a constant on the diagonal. `q` numbers the irreducible momenta. Arrays
    come and go on the host, and a rank can call these methods by itself.
    """

    def densities(self, q: int) -> np.ndarray:
        """V[v, c, Q] of each pair, as (Nk, v, c, Q + p): with the functions that screen, and the probes."""

    def apply(self, q: int, amplitudes: np.ndarray) -> np.ndarray:
        """K X in Ha, for x amplitudes X (Nk, v, c, x)."""


def shifted_points(mesh: KMesh, p: int) -> np.ndarray:
    """(Nk,): the point k + p for each k, at any point p of the mesh."""
    return mesh.index(mesh.addresses + mesh.addresses[p])


def hole_points(mesh: KMesh, q: int) -> np.ndarray:
    """(Nk,): the point k + q for each k, at an irreducible q."""
    return shifted_points(mesh, mesh.irreducible[q])


def band_edges(present: np.ndarray, levels: np.ndarray) -> tuple[float, float]:
    """The highest level below μ and the lowest above it, or ∓∞, of levels (S, K, n) from μ that are `present`."""
    unpadded = levels[:, present]
    return unpadded[unpadded < 0].max(initial=-np.inf), unpadded[unpadded >= 0].min(initial=np.inf)


def distances_from_edges(problem: Problem, levels: np.ndarray) -> np.ndarray:
    """How far each of an insulator's levels (S, K, n) from μ lies beyond its band edge, in Ha. Padding is at ∞."""
    top, bottom = band_edges(problem.present, levels)
    return np.where(problem.present, np.where(levels < 0, top - levels, levels - bottom), np.inf)


def bands_in_window(problem: Problem, orbitals: Orbitals, window: float) -> list[PairBands]:
    """The bands of an insulator within `window` Ha of its two edges, for each spin that has both kinds."""
    beyond = (distances_from_edges(problem, orbitals.levels) - window) / FADING
    weights = 0.5 + 0.5 * np.cos(np.pi * beyond.clip(0, 1))
    mesh = problem.mesh

    def on_mesh(array: np.ndarray) -> np.ndarray:
        return np.stack([mesh.unfold(array, k) for k in range(len(mesh))], axis=1)

    inside = on_mesh(weights > 0)
    is_filled = on_mesh(orbitals.levels < 0)
    found = []
    for spin in range(problem.spins):
        sides = [np.flatnonzero((inside[spin] & kind).any(axis=0)) for kind in (is_filled[spin], ~is_filled[spin])]
        if all(len(side) for side in sides):
            valence, conduction = (
                Bands(*(on_mesh(array[..., side])[spin] for array in (orbitals.levels, orbitals.vectors, weights)))
                for side in sides
            )
            found.append(PairBands(spin, valence, conduction))
    return found
