"""The sets of orbitals that H₀ + Σ does not couple at one k. Dyson's equation is solved in each set alone.

The orbitals are eigenvectors of the overlap, so each belongs to one representation of the little group of k. A mirror
plane alone thus divides every matrix into two blocks, and the operations of its inverse by about three.
"""

import numpy as np
from scipy.sparse.csgraph import connected_components

from scgw_kernel.arrays import from_upper_triangle

# In Ha. Rounding leaves up to a third of this between the blocks. The energy feels such an element in second order.
NEGLIGIBLE_COUPLING = 1e-9
# Blocks are joined up to this size, below which a call costs more than its work.
JOINED_SIZE = 12


def uncoupled_orbitals(couplings: np.ndarray) -> list[np.ndarray]:
    """Sets that cover all orbitals, each in rising order, from the sizes (n, n) of the elements of H₀ + Σ in Ha."""
    number, labels = connected_components(couplings > NEGLIGIBLE_COUPLING, directed=False)
    blocks: list[np.ndarray] = []
    for block in sorted((np.flatnonzero(labels == label) for label in range(number)), key=len):
        if blocks and len(blocks[-1]) + len(block) <= JOINED_SIZE:
            block = np.union1d(blocks.pop(), block)
        blocks.append(block)
    return blocks


class Blocks:
    """Between the upper triangles (..., m) of matrices, and those of their blocks. All else in a matrix is zero."""

    def __init__(self, size: int, orbitals: list[np.ndarray]) -> None:
        """For matrices of this size, with a block for each set of orbitals."""
        self.sizes = [len(block) for block in orbitals]
        places = from_upper_triangle(np.arange(size * (size + 1) // 2))
        self._places = [places[np.ix_(block, block)][np.triu_indices(len(block))] for block in orbitals]
        # Where each element lies in the blocks' triangles, set end to end and followed by a zero.
        covered = np.concatenate(self._places)
        self._sources = np.full(places.max() + 1, len(covered))
        self._sources[covered] = np.arange(len(covered))

    def cut(self, triangles: np.ndarray) -> list[np.ndarray]:
        return [triangles.take(places, axis=-1, mode="wrap") for places in self._places]

    def joined(self, blocks: list[np.ndarray]) -> np.ndarray:
        """The reverse of `cut`."""
        zero = np.zeros((*blocks[0].shape[:-1], 1))
        return np.concatenate([*blocks, zero], axis=-1).take(self._sources, axis=-1, mode="wrap")
