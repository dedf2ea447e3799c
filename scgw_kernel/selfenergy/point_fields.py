"""Between matrices at the irreducible momenta and fields F(μ, ν + R) on the THC points and lattice vectors.

Fields are real, so they are computed on a `HalfMesh`. Symmetry leaves one row μ of each orbit to compute, and
F(μ, ν + R) = F(ν, μ − R) leaves only the columns ν from that orbit on.
"""

import copy
import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from scgw_kernel.arrays import Array, batches, conjugate_if
from scgw_kernel.axes.half_mesh import HalfMesh
from scgw_kernel.axes.kmesh import KMesh
from scgw_kernel.axes.symmetry import SiteMap
from scgw_kernel.problem import Hypercontraction
from scgw_kernel.runtime.backend import Backend
from scgw_kernel.runtime.mpi import World

# A chunk's share of a batch: the few that are alive while fields are multiplied then stay in the second-level cache.
CHUNKS_IN_BATCH = 20


class Strip(NamedTuple):
    """Consecutive orbits, holding the points from `start` to `stop`, with the columns from `start` to the end."""

    orbits: slice
    start: int
    stop: int

    @property
    def height(self) -> int:
        return self.orbits.stop - self.orbits.start


def largest_orbits_first(thc: Hypercontraction) -> Hypercontraction:
    """Reorder the points. The many rows of the small orbits then have few columns."""
    first = thc.sites.targets.min(axis=0)
    order = np.lexsort((first, -np.bincount(first)[first]))
    sites = SiteMap(np.argsort(order)[thc.sites.targets[:, order]], thc.sites.shifts[:, order])
    return replace(thc, sites=sites, values=thc.values[:, order], kernel=lambda q: thc.kernel(q)[order])


def spanned(strips: list[Strip]) -> slice:
    return slice(strips[0].orbits.start, strips[-1].orbits.stop)


class Layout:
    """The points and the half mesh, and how symmetry takes values from an irreducible k to each of its images."""

    def __init__(self, sites: SiteMap, mesh: KMesh, backend: Backend) -> None:
        self.mesh, self.backend, self._sites = mesh, backend, sites
        self.half = HalfMesh.of(mesh).moved(backend.upload)
        self.real: np.dtype = np.dtype(float)  # of the fields
        self.size = sites.targets.shape[1]
        self.rows, self.orbit_sizes = np.unique(sites.targets.min(axis=0), return_counts=True)
        parents = mesh.parent[self.half.points]
        self.stars = [np.flatnonzero(parents == parent) for parent in range(len(mesh.irreducible))]
        # Where time reversal leads to a point, the conjugate is computed, and the imaginary plane changes its sign.
        self.signs = np.where(mesh.conjugated[self.half.points], -1.0, 1.0)

    def in_single(self) -> "Layout":
        single = copy.copy(self)
        single.half, single.real = self.half.moved(lambda matrix: matrix.astype(np.float32)), np.dtype(np.float32)
        return single

    @property
    def complex(self) -> np.dtype:
        return np.result_type(self.real, np.complex64)

    def strips(self, height: int) -> list[Strip]:
        ends = self.rows + self.orbit_sizes
        return [Strip(part, int(self.rows[part][0]), int(ends[part][-1])) for part in batches(len(ends), height)]

    def elements(self, strip: Strip) -> int:
        return strip.height * (self.size - strip.start)

    def image(self, member: int) -> tuple[np.ndarray, np.ndarray]:
        """At a point of the half mesh, values are phases[:, None] * values[sources] of its parent, or the conjugate."""
        mesh, k = self.mesh, self.half.points[member]
        sources = np.argsort(self._sites.targets[mesh.operation[k]])
        return sources, conjugate_if(mesh.conjugated[k], self._sites.phases(mesh.operation[k], mesh.points[k]))[sources]

    def chunks(self, elements: int) -> list[slice]:
        """Parts of a field that stay in cache from one transform to the next."""
        return batches(
            elements, max(64, self.backend.batch_size(CHUNKS_IN_BATCH * self.real.itemsize * len(self.mesh)))
        )


class PointValues:
    """Y^k[μ, a] on the half mesh, from its values at the irreducible points: the orbitals X, or the kernels Z."""

    def __init__(
        self, layout: Layout, values: Callable[[int], np.ndarray], width: int, world: World, name: str
    ) -> None:
        """`values` gives (M, at most `width`) at an irreducible point. A node holds the images once."""
        self._layout, self._backend, self.width = layout, layout.backend, width
        backend, count = layout.backend, len(layout.half.points)
        images = world.zeros(name, (count, layout.size, width), complex)
        for parent in range(world.node.rank, len(layout.stars), world.node.size):
            own = values(parent)
            for member in layout.stars[parent].tolist():
                sources, phases = layout.image(member)
                images[member, :, : own.shape[1]] = phases[:, None] * own[sources]
        world.node.barrier()
        self._is_held = backend.can_hold(images.nbytes)
        self._images = backend.upload(images) if self._is_held else images
        self._parts = batches(count, count if self._is_held else backend.batch_size(4 * images[0].nbytes))
        self._at_rows = [backend.kept(backend.upload(images[star[:, None], layout.rows])) for star in layout.stars]
        # Products with the rows are ordered by star.
        self._places = backend.upload(np.argsort(np.concatenate(layout.stars)))
        ends = np.cumsum([0, *map(len, layout.stars)]).tolist()
        self._stars = [slice(*pair) for pair in itertools.pairwise(ends)]
        turns = np.stack([np.ones(count), 1j * layout.signs], axis=1) * layout.half.weights[:, None]
        self._turns = backend.upload(turns[:, :, None, None, None])

    def in_single(self, layout: Layout, world: World, name: str) -> "PointValues":
        """A copy for `Layout.in_single`."""
        single = copy.copy(self)
        if isinstance(self._images, np.ndarray):
            single._images = world.zeros(name, self._images.shape, layout.complex)
            single._images[world.node.rank :: world.node.size] = self._images[world.node.rank :: world.node.size]
            world.node.barrier()
        else:
            single._images = self._images.astype(layout.complex)
        single._layout, single._turns = layout, self._turns.astype(layout.complex)
        single._at_rows = [self._backend.kept(at_rows.astype(layout.complex)) for at_rows in self._at_rows]
        return single

    def _columns(self, part: slice, strip: Strip) -> Array:
        columns = self._images.view(self._layout.real)[part, strip.start :]
        return columns if self._is_held else self._backend.upload(columns)

    def halves(self, matrices: Callable[[int], np.ndarray], orbits: slice) -> Array:
        """Y[rows] A as (H, t, rows, a), from Hermitian A (t, a, a) at each irreducible point."""
        halves = None
        for parent, (star, at_rows) in enumerate(zip(self._stars, self._at_rows, strict=True)):
            own = self._backend.upload(matrices(parent)).astype(at_rows.dtype, copy=False)
            product = at_rows[:, orbits].reshape(-1, self.width) @ own
            if halves is None:
                halves = self.empty_halves(len(product), orbits)
            halves[star] = product.reshape(len(product), len(at_rows), -1, self.width).swapaxes(0, 1)
        return halves

    def empty_halves(self, count: int, orbits: slice) -> Array:
        shape = (len(self._layout.half.points), count, orbits.stop - orbits.start, self.width)
        return self._backend.xp.empty(shape, dtype=self._layout.complex)

    def expand(self, halves: Array, orbits: slice, strip: Strip) -> Array:
        """One strip of Y A Y† as planes (H, 2, t, rows × columns), weighted for `HalfMesh.to_cells`."""
        own = halves[:, :, strip.orbits.start - orbits.start : strip.orbits.stop - orbits.start]
        xp, count = self._backend.xp, len(halves)
        left = xp.ascontiguousarray(own[self._places][:, None] * self._turns.conj())
        left = left.view(self._layout.real).reshape(count, -1, 2 * self.width)
        planes = xp.empty((*left.shape[:2], self._layout.size - strip.start), dtype=left.dtype)
        for part in self._parts:
            xp.matmul(left[part], self._columns(part, strip).swapaxes(1, 2), out=planes[part])
        return planes.reshape(count, 2, halves.shape[1], -1)

    def contract(self, planes: Array, strip: Strip, halves: Array, orbits: slice) -> None:
        """Write one strip of F Y into `halves`, from planes (H, 2, t, rows × columns), which are overwritten."""
        xp, count = self._backend.xp, len(planes)
        planes = planes.reshape(count, -1, self._layout.size - strip.start)
        planes[:, :, : strip.stop - strip.start] *= 0.5  # the other columns stand for their mirror images too
        products = xp.empty((*planes.shape[:2], 2 * self.width), dtype=planes.dtype)
        for part in self._parts:
            xp.matmul(planes[part], self._columns(part, strip), out=products[part])
        products = products.view(halves.dtype).reshape(count, 2, -1, strip.height, self.width)
        products *= self._turns
        own = slice(strip.orbits.start - orbits.start, strip.orbits.stop - orbits.start)
        halves[self._places, :, own] = products[:, 0] + products[:, 1]

    def project(self, halves: Array, orbits: slice, factor: float) -> Iterator[np.ndarray]:
        """The rows' share of factor·Y† F Y (t, a, a) at each irreducible point, up to its Hermitian part and the
        average over the little group."""
        layout, backend = self._layout, self._backend
        weights = backend.upload((2.0 * factor * layout.orbit_sizes[orbits, None]).astype(layout.real))
        for star, at_rows, share in zip(self._stars, self._at_rows, layout.mesh.weights.tolist(), strict=True):
            left = (at_rows[:, orbits].conj() * (weights / share)).reshape(-1, self.width)
            yield backend.download(left.T @ halves[star].swapaxes(0, 1).reshape(halves.shape[1], -1, self.width))


def bubble_planes(layout: Layout, green: Array) -> Array:
    """Σ_spin G(R, τ) G(R, β − τ) as planes (H, 2, e), from those of G: (H, 2, spin, mirror, e)."""
    half = layout.half
    planes = layout.backend.xp.empty((*green.shape[:2], green.shape[-1]), dtype=green.dtype)
    for chunk in layout.chunks(green.shape[-1]):
        total = None
        for spin in range(green.shape[2]):
            product = half.to_cells(green[:, :, spin, 0, chunk])
            product *= half.to_cells(green[:, :, spin, 1, chunk])
            total = product if total is None else total + product
        planes[:, :, chunk] = half.to_planes(total)
    return planes


def multiply_planes(layout: Layout, green: Array, interaction: Array) -> None:
    """Replace each of the fields (H, 2, field, e) by its product with the field (H, 2, e)."""
    half = layout.half
    for chunk in layout.chunks(green.shape[-1]):
        factor = half.to_cells(interaction[:, :, chunk])
        for field in range(green.shape[2]):
            product = half.to_cells(green[:, :, field, chunk])
            product *= factor
            green[:, :, field, chunk] = half.to_planes(product)
