"""Between matrices at the irreducible momenta and fields F(μ, ν + R) on the THC points and lattice vectors.

Fields are real, so they are computed on a `HalfMesh` of H points. Symmetry leaves one row μ of each orbit to compute,
and F(μ, ν + R) = ±F(ν, μ − R) leaves only the columns ν from that orbit on.

Values at a mesh point are those of its parent, permuted and with phases. So a field is held with its parent's columns,
as (H, fields, rows, columns) in the order of the stars: one matrix product then serves a whole star, and nothing is
stored for the images. Permutation and phases are applied on the way to the lattice vectors, and on the way back.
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
from scgw_kernel.axes.spin import Spin
from scgw_kernel.axes.symmetry import SiteMap
from scgw_kernel.problem import Hypercontraction
from scgw_kernel.runtime.backend import Backend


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
        self.mesh = mesh
        self.backend = backend
        self.half = half = HalfMesh.of(mesh)
        self.real: np.dtype = np.dtype(float)  # of the fields
        self.size = sites.targets.shape[1]
        self.rows, self.orbit_sizes = np.unique(sites.targets.min(axis=0), return_counts=True)
        parents, operations = mesh.parent[half.points], mesh.operation[half.points]
        order = np.argsort(parents, kind="stable")
        self.stars = [slice(*pair) for pair in itertools.pairwise([0, *np.cumsum(np.bincount(parents)).tolist()])]
        # At a point of the half mesh, values are phases[:, None] * values[sources] of its parent, or the conjugate.
        sources = np.argsort(sites.targets[operations], axis=1)
        phases = np.array(
            [
                conjugate_if(mesh.conjugated[k], sites.phases(operation, mesh.points[k]))[source]
                for k, operation, source in zip(half.points, operations, sources, strict=True)
            ]
        )
        # (H, rows), in the order of the stars: the rows among the points of all parents, and their phases
        self.row_sources = (parents[:, None] * self.size + sources[:, self.rows])[order]
        self.row_phases = phases[:, self.rows][order]
        self.operations = operations[order]

        along, across = half.weighted(np.where(mesh.conjugated[half.points], -1.0, 1.0))

        def by_lines(values: np.ndarray) -> Array:
            """From (H, columns) to (lines, 1, columns, L)."""
            lines = values.reshape(len(along), 1, -1, values.shape[1]).swapaxes(2, 3)
            return backend.upload(np.ascontiguousarray(lines))

        self.places, self.sources, self.phases = map(by_lines, (np.argsort(order)[:, None], sources, phases))
        # `PointValues.expand` gives the conjugate.
        self.inwards, self.outwards = map(backend.upload, (along * np.resize([1, -1], along.shape[2]), along))
        self.across = None if across is None else backend.upload(across)

    def in_single(self) -> "Layout":
        single = copy.copy(self)
        single.real = np.dtype(np.float32)
        single.phases = self.phases.astype(np.complex64)
        single.inwards, single.outwards = self.inwards.astype(np.float32), self.outwards.astype(np.float32)
        single.across = None if self.across is None else self.across.astype(np.float32)
        return single

    @property
    def complex(self) -> np.dtype:
        return np.result_type(self.real, np.complex64)

    def strips(self, orbits: slice, height: int) -> list[Strip]:
        ends = self.rows + self.orbit_sizes
        parts = batches(orbits.stop - orbits.start, height)
        moved = (slice(orbits.start + part.start, orbits.start + part.stop) for part in parts)
        return [Strip(part, int(self.rows[part][0]), int(ends[part][-1])) for part in moved]

    def elements(self, strip: Strip) -> int:
        return strip.height * (self.size - strip.start)

    def empty_field(self, fields: int, rows: int, strip: Strip) -> Array:
        shape = (len(self.half.points), fields, rows, self.size - strip.start)
        return self.backend.xp.empty(shape, dtype=self.complex)


class PointValues:
    """Y^k[μ, a] at the irreducible points: the orbitals X, or the kernels Z."""

    def __init__(
        self, layout: Layout, values: Callable[[int], np.ndarray], width: int, name: str, spin: Spin | None = None
    ) -> None:
        """`values` gives Y (M, at most `width`) at an irreducible point. A node holds it once, under this `name`.

        With `spin`, the first axis of any matrices between these functions is that of its channels.
        """
        self.width = width
        self._layout = layout
        self._backend = layout.backend
        self._name = name
        self._hold(values)
        self._mixing = None
        if spin and spin.mixes[layout.operations].any():
            self._mixing = self._backend.upload(spin.mixing[layout.operations])
        weights = 2.0 * layout.orbit_sizes / layout.mesh.weights[layout.row_sources // layout.size]
        self._phases, self._weights = (self._backend.upload(part[..., None]) for part in (layout.row_phases, weights))

    def _hold(self, values: Callable[[int], np.ndarray]) -> None:
        layout = self._layout
        world = self._backend.world
        shared = world.zeros(self._name, (len(layout.stars), layout.size, self.width), layout.complex)
        for parent in world.node.share(len(shared)):
            at_parent = values(parent)
            shared[parent, :, : at_parent.shape[1]] = at_parent
        world.node.barrier()
        self._values = self._backend.held(shared)
        self._sources = layout.row_sources if self._values is shared else self._backend.upload(layout.row_sources)

    def in_single(self, layout: Layout) -> "PointValues":
        """A copy for `Layout.in_single`. On a GPU, each use rounds the values anew, which spares its memory."""
        single = copy.copy(self)
        single._layout = layout
        single._name = f"single {self._name}"
        single._phases, single._weights = self._phases.astype(layout.complex), self._weights.astype(layout.real)
        if self._backend.xp is np:
            single._hold(self._values.__getitem__)
        return single

    def _ready(self, values: Array) -> Array:
        return self._backend.upload(values).astype(self._layout.complex, copy=False)

    def _at_rows(self, orbits: slice) -> Array:
        """Y at the first point of each of these orbits, on the whole half mesh: (H, rows, a)."""
        at_rows = self._ready(self._values.reshape(-1, self.width)[self._sources[:, orbits]])
        at_rows *= self._phases[:, orbits]
        return at_rows

    def _columns(self, strip: Strip) -> Iterator[tuple[slice, Array]]:
        """Each star, with its parent's values from the strip's start on. A draft rounds one parent's at a time."""
        for parent, star in enumerate(self._layout.stars):
            yield star, self._ready(self._values[parent, strip.start :])

    def rows_times(self, matrices: Callable[[int], Array], orbits: slice) -> Array:
        """Y[rows] A as (H, t, rows, a), from A (..., a, a) at each irreducible point."""
        at_rows = self._at_rows(orbits)
        row_products = None
        for parent, star in enumerate(self._layout.stars):
            product = at_rows[star].reshape(-1, self.width) @ self._ready(matrices(parent))
            product = product.reshape(-1, *at_rows[star].shape)
            if row_products is None:
                row_products = self.empty_rows(len(product), orbits)
            row_products[star] = product.swapaxes(0, 1)
        return row_products if self._mixing is None else self._mixed(self._mixing, row_products)

    def _mixed(self, mixing: Array, row_products: Array) -> Array:
        real = self._layout.real
        by_channel = row_products.reshape(*mixing.shape[:2], -1).view(real)
        return (mixing.astype(real) @ by_channel).view(row_products.dtype).reshape(row_products.shape)

    def empty_rows(self, count: int, orbits: slice) -> Array:
        shape = (len(self._layout.half.points), count, orbits.stop - orbits.start, self.width)
        return self._backend.xp.empty(shape, dtype=self._layout.complex)

    def expand(self, row_products: Array, orbits: slice, strip: Strip, fields: int) -> Array:
        """The conjugate of one strip of the field Y A Y†, from the `row_products` Y[rows] A of these orbits.

        The t matrices A belong to so many `fields`, which have t/fields times each. The result has the shape
        (H, fields, times · rows, columns).
        """
        xp = self._backend.xp
        left = xp.ascontiguousarray(row_products[:, :, _within(strip, orbits)].conj())
        field = self._layout.empty_field(fields, left.shape[1] * strip.height // fields, strip)
        for star, columns in self._columns(strip):
            xp.matmul(left[star].reshape(-1, self.width), columns.T, out=field[star].reshape(-1, len(columns)))
        return field

    def contract(self, field: Array, strip: Strip, row_products: Array, orbits: slice) -> None:
        """Write one strip of F Y into `row_products`. This overwrites the field F."""
        xp = self._backend.xp
        diagonal = field[..., : strip.stop - strip.start]
        diagonal *= 0.5  # the other columns stand for their mirror images too
        products = self.empty_rows(row_products.shape[1], strip.orbits)
        for star, columns in self._columns(strip):
            xp.matmul(field[star].reshape(-1, len(columns)), columns, out=products[star].reshape(-1, self.width))
        row_products[:, :, _within(strip, orbits)] = products

    def project(self, row_products: Array, orbits: slice, factor: float) -> Iterator[Array]:
        """The rows' share of factor·Y† F Y (t, a, a) at each irreducible point, up to its Hermitian part and the
        average over the little group."""
        row_products = row_products if self._mixing is None else self._mixed(self._mixing.swapaxes(1, 2), row_products)
        left = self._at_rows(orbits).conj()
        left *= factor * self._weights[:, orbits]
        for star in self._layout.stars:
            right = row_products[star].swapaxes(0, 1).reshape(row_products.shape[1], -1, self.width)
            yield left[star].reshape(-1, self.width).T @ right


def _within(strip: Strip, orbits: slice) -> slice:
    return slice(strip.orbits.start - orbits.start, strip.orbits.stop - orbits.start)
