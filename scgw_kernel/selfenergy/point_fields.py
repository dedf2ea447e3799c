"""Between matrices at the irreducible momenta and fields F(μ, ν + R) on the THC points and lattice vectors.

Fields are real, so each complex array carries two: a pair of Hermitian matrices A, B travels as A + iB, on which time
reversal acts as the transpose. Symmetry leaves one row μ of each orbit to compute, and F(μ, ν + R) = F(ν, μ − R) leaves
only the columns ν from that orbit on.
"""

from typing import NamedTuple

import numpy as np

from scgw_kernel.arrays import Array, batches, hermitian_part, real_if
from scgw_kernel.axes.kmesh import KMesh
from scgw_kernel.axes.symmetry import SiteMap
from scgw_kernel.problem import Hypercontraction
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


class Strip(NamedTuple):
    """Consecutive orbits, holding the points from `start` to `stop`, with the columns from `start` to the end."""

    rows: np.ndarray  # one point of each orbit
    orbit_sizes: np.ndarray
    start: int
    stop: int


def largest_orbits_first(thc: Hypercontraction) -> Hypercontraction:
    """Reorder the points. The many rows of the small orbits then have few columns."""
    first = thc.sites.targets.min(axis=0)
    order = np.lexsort((first, -np.bincount(first)[first]))
    sites = SiteMap(np.argsort(order)[thc.sites.targets[:, order]], thc.sites.shifts[:, order])
    return Hypercontraction(sites, thc.values[:, order], [kernel[order] for kernel in thc.kernels], [])


def strips(sites: SiteMap, height: int) -> list[Strip]:
    rows, sizes = np.unique(sites.targets.min(axis=0), return_counts=True)
    return [
        Strip(rows[part], sizes[part], int(rows[part][0]), int(rows[part][-1] + sizes[part][-1]))
        for part in batches(len(rows), height)
    ]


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
                for part in batches(len(members), max(8, backend.batch_size(own.nbytes))):
                    points = members[part]
                    sources = np.argsort(sites.targets[mesh.operation[points]], axis=1)
                    phases = np.array([sites.phases(mesh.operation[k], mesh.points[k]) for k in points])
                    tables = (
                        points,
                        mesh.opposite[points],
                        sources,
                        np.take_along_axis(phases, sources, axis=1)[..., None],
                    )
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

    def _layout(self, strips: list[Strip], count: int) -> list[tuple[Strip, slice, slice]]:
        """For each strip, its place among the rows, and in a field, where it has the shape (count, rows, columns)."""
        layout, row, offset = [], 0, 0
        for strip in strips:
            length = count * len(strip.rows) * (self.size - strip.start)
            layout.append((strip, slice(row, row + len(strip.rows)), slice(offset, offset + length)))
            row, offset = row + len(strip.rows), offset + length
        return layout

    def expand(self, matrices: list[np.ndarray], strips: list[Strip]) -> Array:
        """The strips of the field of Y A Y†, as a real view with R first, from packed A[irreducible][t, a, a].

        A may be smaller than Y has columns: the probes then take no part.
        """
        backend, count = self._backend, len(matrices[0])
        layout, rows = self._layout(strips, count), backend.upload(np.concatenate([strip.rows for strip in strips]))
        field = backend.xp.empty((len(self._mesh), layout[-1][2].stop), dtype=complex)
        on_device = [backend.upload(matrix) for matrix in matrices]
        for index, arm in enumerate(self._arms):
            matrix = on_device[arm.parent]
            width = matrix.shape[-1]
            images = self._images(index)[:, :, :width]
            # This forms the value at −k, which needs no conjugate of the large array.
            half = images[:, rows].conj().reshape(-1, width) @ (matrix if arm.conjugated else matrix.swapaxes(1, 2))
            half = half.reshape(count, len(images), -1, width).swapaxes(0, 1)
            for strip, own, place in layout:
                product = half[:, :, own].reshape(len(images), -1, width) @ images[:, strip.start :].swapaxes(1, 2)
                field[arm.opposite, place] = product.reshape(len(images), -1)
        return backend.fourier(field.reshape(*self._mesh.shape, -1), inverse=True).reshape(len(field), -1).view(float)

    def project(self, field: Array, strips: list[Strip], count: int, factor: float) -> list[np.ndarray]:
        """The strips' share of packed factor·Y† F Y at each irreducible point, up to its Hermitian part and the average
        over the little group."""
        backend, xp, layout = self._backend, self._backend.xp, self._layout(strips, count)
        rows = backend.upload(np.concatenate([strip.rows for strip in strips]))
        weights = backend.upload(2.0 * factor * np.concatenate([strip.orbit_sizes for strip in strips]))[:, None]
        momenta = backend.fourier(field.view(complex).reshape(*self._mesh.shape, -1), inverse=False).reshape(
            len(field), -1
        )
        totals = [xp.zeros((count, own.shape[1], own.shape[1]), dtype=complex) for own, _ in self._values]
        for index, arm in enumerate(self._arms):
            images = self._images(index)
            width = images.shape[2]
            half = xp.empty((count, len(images), len(rows), width), dtype=complex)
            for strip, own, place in layout:
                block = momenta[arm.points, place].reshape(len(images), -1, self.size - strip.start)
                block[:, :, : strip.stop - strip.start] *= 0.5  # the other columns stand for their mirror images too
                half[:, :, own] = (
                    (block @ images[:, strip.start :]).reshape(len(images), count, -1, width).swapaxes(0, 1)
                )
            left = (images[:, rows].conj() * (weights / float(self._mesh.star_sizes[arm.parent]))).reshape(-1, width)
            half = half.reshape(count, -1, width)
            totals[arm.parent] += half.swapaxes(1, 2) @ left if arm.conjugated else left.T @ half
        return [backend.download(total) for total in totals]
