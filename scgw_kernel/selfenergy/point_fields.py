"""Between matrices at the irreducible momenta and fields F(μ, ν + R) on the THC points and lattice vectors.

Fields are real, so each complex array carries two: a pair of Hermitian matrices A, B travels as A + iB, on which time
reversal acts as the transpose. Symmetry leaves only one row μ of each orbit to compute.
"""

from typing import NamedTuple

import numpy as np

from scgw_kernel.arrays import Array, batches, hermitian_part, real_if
from scgw_kernel.axes.kmesh import KMesh
from scgw_kernel.axes.symmetry import SiteMap
from scgw_kernel.runtime.backend import Backend


def pack(matrices: np.ndarray, times: np.ndarray) -> np.ndarray:
    """matrices[t₀] + i matrices[t₁] for each row (t₀, t₁) of `times`."""
    return matrices[times[:, 0]] + 1j * matrices[times[:, 1]]


def add_unpacked(total: np.ndarray, packed: np.ndarray, times: np.ndarray) -> None:
    """The reverse of `pack`. A row that repeats its time holds one matrix."""
    real = not np.iscomplexobj(total)
    distinct = times[:, 0] != times[:, 1]
    total[times[:, 0]] += real_if(real, hermitian_part(packed))
    total[times[distinct, 1]] += real_if(real, hermitian_part(-1j * packed[distinct]))


class _Arm(NamedTuple):
    """Mesh points of one star that all are, or all are not, reached by time reversal."""

    parent: int
    conjugated: bool
    points: Array
    opposite: Array
    sources: Array  # (c, M): the parent's row that each row comes from
    phases: Array  # (c, M, 1)


class PointValues:
    """Y^k[μ, a] on the whole mesh, from its values at the irreducible points: the orbitals X, or the kernels Z."""

    def __init__(self, values: list[np.ndarray], sites: SiteMap, mesh: KMesh, backend: Backend, memory: float) -> None:
        """The images are kept if they fit in `memory` bytes, and are permuted anew each time if not."""
        self._backend, self._mesh = backend, mesh
        self._values = [[backend.upload(y), backend.upload(y.conj())] for y in values]
        self._arms = []
        for parent, own in enumerate(values):
            for conjugated in (False, True):
                members = np.flatnonzero((mesh.parent == parent) & (mesh.conjugated == conjugated))
                for part in batches(len(members), max(4, backend.batch_size(own.nbytes))):
                    points = members[part]
                    sources = np.argsort(sites.targets[mesh.operation[points]], axis=1)
                    phases = np.array([sites.phases(mesh.operation[k], mesh.points[k]) for k in points])
                    tables = points, mesh.opposite[points], sources, np.take_along_axis(phases, sources, axis=1)[..., None]
                    self._arms.append(_Arm(parent, conjugated, *map(backend.upload, tables)))
        fits = sum(y.nbytes * count for y, count in zip(values, mesh.star_sizes, strict=True)) <= memory
        self._kept = [self._permute(arm) for arm in self._arms] if fits else None
        self.size = len(values[0])

    def _permute(self, arm: _Arm) -> Array:
        images = self._values[arm.parent][arm.conjugated][arm.sources]
        images *= arm.phases
        return images

    def _images(self, index: int) -> Array:
        return self._kept[index] if self._kept else self._permute(self._arms[index])

    def expand(self, matrices: list[np.ndarray], rows: Array) -> Array:
        """The field of Y A Y†, real view (Nk, t, rows, 2M), from packed A[irreducible][t, a, a].

        A may be smaller than Y has columns: the probes then take no part.
        """
        backend, count = self._backend, len(matrices[0])
        field = backend.xp.empty((len(self._mesh), count * len(rows), self.size), dtype=complex)
        on_device = [backend.upload(matrix) for matrix in matrices]
        for index, arm in enumerate(self._arms):
            matrix = on_device[arm.parent]
            width = matrix.shape[-1]
            images = self._images(index)[:, :, :width]
            # This forms the value at −k, which needs no conjugate of the large array.
            half = images[:, rows].conj().reshape(-1, width) @ (matrix if arm.conjugated else matrix.swapaxes(1, 2))
            half = half.reshape(count, len(images), len(rows), width).swapaxes(0, 1).reshape(len(images), -1, width)
            field[arm.opposite] = half @ images.swapaxes(1, 2)
        return backend.fourier(field.reshape(*self._mesh.shape, -1), inverse=True).reshape(len(field), count, len(rows), -1).view(float)

    def project(self, field: Array, rows: Array, orbit_sizes: Array) -> list[np.ndarray]:
        """These rows' share of packed Y† F Y at each irreducible point, up to the average over its little group."""
        backend, count = self._backend, field.shape[1]
        momenta = backend.fourier(field.view(complex).reshape(*self._mesh.shape, -1), inverse=False).reshape(len(field), -1, self.size)
        totals = [backend.xp.zeros((count, own.shape[1], own.shape[1]), dtype=complex) for own, _ in self._values]
        for index, arm in enumerate(self._arms):
            images = self._images(index)
            width = images.shape[2]
            half = (momenta[arm.points] @ images).reshape(len(images), count, len(rows), width).swapaxes(0, 1)
            left = (images[:, rows].conj() * orbit_sizes[:, None]).reshape(-1, width)
            term = left.T @ half.reshape(count, -1, width)
            totals[arm.parent] += term.swapaxes(1, 2) if arm.conjugated else term
        return [backend.download(total) / size for total, size in zip(totals, self._mesh.star_sizes, strict=True)]
