"""Densities of states by the linear tetrahedron method, as in Blöchl, Jepsen and Andersen, Phys. Rev. B 49, 16223."""

import itertools

import numpy as np
from scipy.sparse import csr_array

from scgw_kernel.arrays import batches
from scgw_kernel.axes.kmesh import KMesh

# Of the pairs of a tetrahedron and a bin, so many are held at once.
ENTRIES_AT_ONCE = 2_000_000


class Tetrahedra:
    """Six to each cell of a mesh, around its shortest diagonal. Those with equivalent corners are taken once.

    A corner is a *state*: a spin and an irreducible point, with the index spin × K + k.
    """

    def __init__(self, mesh: KMesh, reciprocal: np.ndarray, spins: int) -> None:
        diagonals = np.array([[1, 1, 1], [-1, 1, 1], [1, -1, 1], [1, 1, -1]])
        lengths = np.linalg.norm(diagonals / mesh.shape @ reciprocal, axis=1)
        steps = np.diag(diagonals[lengths.round(9).argmin()])
        walks = [np.cumsum([[0, 0, 0], *order], axis=0) for order in itertools.permutations(steps)]
        points = mesh.index(mesh.addresses[:, None, None] + np.array(walks)).reshape(-1, 4)
        by_spin = [(spin + mesh.exchanged) % spins * len(mesh.irreducible) + mesh.parent for spin in range(spins)]
        corners = np.sort(np.concatenate([states[points] for states in by_spin]), axis=1)
        corners = corners[np.lexsort(corners.T)]
        firsts = np.flatnonzero(np.append(True, np.diff(corners, axis=0).any(axis=1)))
        self.corners = corners[firsts]  # (T, 4)
        self.volumes = np.diff(firsts, append=len(corners)) / len(points)  # (T,): they add up to one for each spin

    def binned(self, bands: np.ndarray, values: np.ndarray, borders: np.ndarray) -> np.ndarray:
        """(S, J, E): the integral of the values (K, S, J, B) over the states in each bin, for bands (K, S, B).

        The E + 1 borders rise. Each value counts for the spin of its irreducible state, as in a weighted sum over them.
        """
        points, spins, kinds, _ = values.shape
        by_state = bands.swapaxes(0, 1).reshape(spins * points, -1)
        totals = np.zeros((len(borders) - 1, spins * kinds))
        for band in np.flatnonzero((by_state.max(axis=0) >= borders[0]) & (by_state.min(axis=0) <= borders[-1])):
            in_own_spin = np.einsum("ksj,st->sktj", values[..., band], np.eye(spins)).reshape(spins * points, -1)
            means = in_own_spin[self.corners].mean(axis=1) * self.volumes[:, None]
            corners = np.sort(by_state[self.corners, band], axis=1)
            widest = 2 + np.ptp(np.searchsorted(borders, corners[:, [0, 3]]), axis=1).max()
            for part in batches(len(corners), ENTRIES_AT_ONCE // widest):
                totals += _shares_of_bins(corners[part], borders).T @ means[part]
        return totals.T.reshape(spins, kinds, -1)


def _shares_of_bins(corners: np.ndarray, borders: np.ndarray) -> csr_array:
    """(T, E): of each tetrahedron's volume, from the rising energies (T, 4) at its corners."""
    first = np.maximum(np.searchsorted(borders, corners[:, 0]) - 1, 0)
    last = np.minimum(np.searchsorted(borders, corners[:, 3], side="right"), len(borders) - 1)
    counts = np.maximum(last - first, 0)
    starts = np.append(0, np.cumsum(counts))
    owners = np.repeat(np.arange(len(corners)), counts)
    bins = np.arange(starts[-1]) - (starts[:-1] - first)[owners]
    below_top = share_below(corners[owners], borders[bins + 1])
    below_bottom = np.roll(below_top, 1)
    below_bottom[starts[:-1][counts > 0]] = share_below(corners[counts > 0], borders[first[counts > 0]])
    return csr_array((below_top - below_bottom, bins, starts), shape=(len(corners), len(borders) - 1))


def share_below(corners: np.ndarray, energies: np.ndarray) -> np.ndarray:
    """(T,): the share of each tetrahedron in which a linear band lies below an energy (T,)."""
    shares, region = (energies > corners[:, 3]).astype(float), (energies[:, None] > corners).sum(axis=1)
    # Each formula is used only where its denominators are not zero.
    (a, b, c, d), e = corners[region == 1].T, energies[region == 1]
    shares[region == 1] = (e - a) ** 3 / ((b - a) * (c - a) * (d - a))
    (a, b, c, d), e = corners[region == 2].T, energies[region == 2]
    cubic = (c - a + d - b) * (e - b) ** 3 / ((c - b) * (d - b))
    shares[region == 2] = ((b - a) ** 2 + 3 * (b - a) * (e - b) + 3 * (e - b) ** 2 - cubic) / ((c - a) * (d - a))
    (a, b, c, d), e = corners[region == 3].T, energies[region == 3]
    shares[region == 3] = 1 - (d - e) ** 3 / ((d - a) * (d - b) * (d - c))
    return shares
