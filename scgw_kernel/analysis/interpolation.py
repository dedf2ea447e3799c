"""Fourier interpolation of matrices between atom-centred functions, with Wigner-Seitz weights.

Each lattice vector of the mesh's supercell is given to the images that bring a pair of atoms closest, in equal shares.
That set has the crystal's symmetry, so degeneracies survive, and the values at mesh points are reproduced exactly.
"""

import itertools
from collections.abc import Callable

import numpy as np
import scipy.fft
from ase.geometry import minkowski_reduce

from scgw_kernel.arrays import adjoint, real_if
from scgw_kernel.axes.kmesh import KMesh
from scgw_kernel.runtime import spill
from scgw_kernel.runtime.backend import Backend

EQUAL_DISTANCE = 1e-5  # bohr


class NearestImages:
    """The geometry of the interpolation from one mesh. `atom_of` (N,) is the atom of each function."""

    def __init__(self, mesh: KMesh, lattice: np.ndarray, positions: np.ndarray, atom_of: np.ndarray) -> None:
        self.mesh, self.size = mesh, len(atom_of)
        supercell = minkowski_reduce(lattice * np.array(mesh.shape)[:, None])[0]
        translations = np.array(list(itertools.product(range(-2, 3), repeat=3))) @ supercell
        self.functions = [
            slice(own[0], own[-1] + 1) for own in (np.flatnonzero(atom_of == atom) for atom in range(len(positions)))
        ]
        # For each pair of atoms: the lattice vectors (·, 3) of all images, and how many each of the Nk cells has.
        self._images: dict[tuple[int, int], tuple[np.ndarray, np.ndarray]] = {}
        for first, second in itertools.combinations_with_replacement(range(len(positions)), 2):
            offset = positions[second] - positions[first]
            separations = mesh.addresses @ lattice + offset
            images = (separations - np.rint(separations @ np.linalg.inv(supercell)) @ supercell)[:, None] + translations
            distances = np.linalg.norm(images, axis=2)
            nearest = distances < distances.min(axis=1, keepdims=True) + EQUAL_DISTANCE
            vectors = np.rint((images[nearest] - offset) @ np.linalg.inv(lattice)).astype(int)
            self._images[first, second] = vectors, nearest.sum(axis=1)

    @property
    def pairs(self) -> list[tuple[int, int]]:
        """Of atoms, with the first not after the second."""
        return list(self._images)

    def phases(self, pair: tuple[int, int], momenta: np.ndarray) -> np.ndarray:
        """(P, Nk): exp(ik·R) at fractional momenta (P, 3), as the mean over the images of each cell R."""
        vectors, counts = self._images[pair]
        reach = np.abs(vectors).max()
        # A product of one factor for each axis spares most of the exponentials.
        factors = np.exp(2j * np.pi * momenta.T[:, None] * np.arange(-reach, reach + 1)[:, None])
        x, y, z = (own[steps + reach] for own, steps in zip(factors, vectors.T, strict=True))
        return np.add.reduceat(x * y * z, np.cumsum(counts) - counts).T / counts


class LatticeSeries:
    """L Hermitian matrices at any k, as M(k) = Σ_R M(R) exp(ik·R). It serves a few matrices at many points."""

    def __init__(
        self, images: NearestImages, on_mesh: Callable[[int], np.ndarray], count: int, dtype: type, backend: Backend
    ) -> None:
        """on_mesh(l) gives one matrix on the whole mesh, as (Nk, N, N). All ranks call this, and share that work.

        `dtype` is that of M(R). Time reversal makes it real but for spinors, and single precision is allowed.
        """
        self._images, self._count, mesh = images, count, images.mesh
        lengths = [own.stop - own.start for own in images.functions]
        shapes = [(len(mesh), count, lengths[first], lengths[second]) for first, second in images.pairs]
        ends = np.cumsum([np.prod(shape) for shape in shapes])
        self._all = spill.zeros((int(ends[-1]),), dtype)
        parts = zip(images.pairs, np.split(self._all, ends[:-1]), shapes, strict=True)
        self._blocks = {pair: part.reshape(shape) for pair, part, shape in parts}

        def fill(index: int) -> None:
            matrices = on_mesh(index)
            for (first, second), block in self._blocks.items():
                values = matrices[:, images.functions[first], images.functions[second]]
                in_cells = scipy.fft.fftn(values.reshape(*mesh.shape, -1), axes=(0, 1, 2), norm="forward")
                block[:, index] = real_if(np.isrealobj(block), in_cells).reshape(values.shape)

        backend.within(48 * len(mesh) * images.size**2).run(fill, backend.world.share(count))
        backend.world.sum(self._all)

    def __call__(self, momenta: np.ndarray) -> np.ndarray:
        """(P, L, N, N) at fractional momenta (P, 3)."""
        images, dtype = self._images, self._all.dtype
        result = np.empty((len(momenta), self._count, images.size, images.size), np.result_type(dtype, np.complex64))
        for (first, second), block in self._blocks.items():
            rows, columns = images.functions[first], images.functions[second]
            phases, target = images.phases((first, second), momenta), result[:, :, rows, columns]
            if np.iscomplexobj(block):
                target[...] = np.tensordot(phases.astype(dtype), block, 1)
            else:
                both = np.tensordot(np.vstack([phases.real, phases.imag]).astype(dtype), block, 1)
                target.real, target.imag = both[: len(momenta)], both[len(momenta) :]
            if first != second:
                result[:, :, columns, rows] = adjoint(target)
        return result


class WignerSeitz:
    """The same interpolation to fixed points. It serves many matrices, one at a time, which need not be Hermitian."""

    def __init__(
        self, mesh: KMesh, lattice: np.ndarray, positions: np.ndarray, atom_of: np.ndarray, targets: np.ndarray
    ) -> None:
        """`atom_of` (N,) is the atom of each function; `targets` (P, 3) are fractional momenta."""
        images = NearestImages(mesh, lattice, positions, atom_of)
        to_cells = np.exp(-2j * np.pi * mesh.addresses @ mesh.points.T) / len(mesh)
        self._functions, self._kernels = images.functions, {}
        for first, second in images.pairs:
            # Within one atom, R and −R have the same weight.
            kernel = real_if(first == second, images.phases((first, second), targets) @ to_cells)
            self._kernels[first, second], self._kernels[second, first] = kernel, kernel.conj()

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
