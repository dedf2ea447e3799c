"""Fourier interpolation of matrices between atom-centred functions, with Wigner-Seitz weights."""

import itertools

import numpy as np
from ase.geometry import minkowski_reduce

from scgw_kernel.arrays import real_if
from scgw_kernel.axes.kmesh import KMesh

EQUAL_DISTANCE = 1e-5  # bohr


class WignerSeitz:
    """Each lattice vector of the supercell is given to the images that bring a pair of atoms closest, in equal shares.

    That set has the crystal's symmetry, so degeneracies survive, and the values at mesh points are reproduced exactly.
    """

    def __init__(
        self, mesh: KMesh, lattice: np.ndarray, positions: np.ndarray, atom_of: np.ndarray, targets: np.ndarray
    ) -> None:
        """`atom_of` (N,) is the atom of each function; `targets` (P, 3) are fractional momenta."""
        supercell = minkowski_reduce(lattice * np.array(mesh.shape)[:, None])[0]
        translations = np.array(list(itertools.product(range(-2, 3), repeat=3))) @ supercell
        to_cells = np.exp(-2j * np.pi * mesh.addresses @ mesh.points.T) / len(mesh)
        self._functions = [
            slice(own[0], own[-1] + 1) for own in (np.flatnonzero(atom_of == atom) for atom in range(len(positions)))
        ]
        self._kernels = {}
        for first, second in itertools.product(range(len(positions)), repeat=2):
            offset = positions[second] - positions[first]
            separations = mesh.addresses @ lattice + offset
            images = (separations - np.rint(separations @ np.linalg.inv(supercell)) @ supercell)[:, None] + translations
            distances = np.linalg.norm(images, axis=2)
            nearest = distances < distances.min(axis=1, keepdims=True) + EQUAL_DISTANCE
            phases = np.exp(2j * np.pi * np.rint((images[nearest] - offset) @ np.linalg.inv(lattice)) @ targets.T)
            counts = nearest.sum(axis=1)
            averages = np.add.reduceat(phases, np.cumsum(counts) - counts) / counts[:, None]
            # Within one atom, R and −R have the same weight.
            self._kernels[first, second] = real_if(first == second, averages.T @ to_cells)

    def __call__(self, matrices: np.ndarray, targets: slice = slice(None)) -> np.ndarray:
        """From (Nk, N, N) on the whole mesh to (P, N, N) at these of the targets, in the precision that is given."""
        dtype = np.result_type(matrices, np.complex64)
        result = np.empty((len(self._kernels[0, 0][targets]), *matrices.shape[1:]), dtype)
        for (first, second), kernel in self._kernels.items():
            block = (slice(None), self._functions[first], self._functions[second])
            values = np.ascontiguousarray(matrices[block], dtype)
            if np.isrealobj(kernel):  # it acts on the real and imaginary parts as they lie in memory, at half the cost
                values = values.view(values.real.dtype)
            result[block] = np.tensordot(kernel[targets].astype(values.dtype), values, 1).view(dtype)
        return result
