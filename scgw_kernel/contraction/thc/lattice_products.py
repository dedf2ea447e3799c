"""P₀ = G G and Σ = −G W as they are on THC's points: products of fields, element by element, on the lattice vectors.

A *field* is a function F(μ, ν + R) of two points and a lattice vector: see `point_fields.py`. `bubble` and
`self_energy` stand here for `polarisation` and `self_energy` of gw/equations.py, without their minus signs, which
`point_products.py` adds. They work in chunks that stay in cache from one transform to the next.
"""

from collections.abc import Iterator
from typing import NamedTuple

from scgw_kernel.arrays import Array, batches
from scgw_kernel.contraction.thc.point_fields import Layout, Strip

# A chunk's share of a batch: the few that are alive while fields are multiplied then stay in the second-level cache.
CHUNKS_IN_BATCH = 20
# With fewer, the calls would cost more than the cache saves.
FEWEST_ELEMENTS = 64


class _Chunk(NamedTuple):
    """Some rows and columns of all the fields in one array. It serves each run of as many rows."""

    layout: Layout
    fields: Array  # (H, fields, rows, columns)
    index: Array  # (lines, rows, columns, L), into the flat array
    phases: Array  # (lines, 1, columns, L)

    def _select(self, field: int, rows: slice) -> tuple[Array, Array]:
        offset = (field * self.fields.shape[2] + rows.start) * self.fields.shape[3]
        return self.fields.reshape(-1)[offset:], self.index[:, : rows.stop - rows.start]

    def to_cells(self, field: int, rows: slice) -> Array:
        """The field on the lattice vectors, in no stated order."""
        layout = self.layout
        (flat, index) = self._select(field, rows)
        values = flat.take(index)
        values *= self.phases
        cells = layout.inwards @ values.view(layout.real).reshape(len(values), -1, 2 * values.shape[3]).swapaxes(1, 2)
        return cells[0] if layout.across is None else layout.across @ cells.reshape(layout.across.shape[1], -1)

    def write(self, field: int, rows: slice, cells: Array) -> None:
        layout = self.layout
        (flat, index) = self._select(field, rows)
        lines = cells if layout.across is None else layout.across.T @ cells
        values = lines.reshape(*layout.outwards.shape[:2], -1).swapaxes(1, 2) @ layout.outwards
        values = values.view(layout.complex).reshape(index.shape)
        values *= self.phases
        flat[index] = values


def _chunks(layout: Layout, strip: Strip, *arrays: Array) -> Iterator[tuple[slice, list[_Chunk]]]:
    count, width = arrays[0].shape[2:]
    elements = layout.backend.batch_size(CHUNKS_IN_BATCH * layout.real.itemsize * len(layout.mesh))
    elements = max(FEWEST_ELEMENTS, elements)
    runs = batches(count, elements // width)
    steps = layout.backend.xp.arange(0, width * max(run.stop - run.start for run in runs), width).reshape(-1, 1, 1)
    for part in batches(width, elements):
        columns = slice(strip.start + part.start, strip.start + part.stop)
        within = layout.sources[:, :, columns] + (steps - strip.start)
        chunks = [
            _Chunk(layout, array, within + layout.places * (array.size // len(array)), layout.phases[:, :, columns])
            for array in arrays
        ]
        yield from ((run, chunks) for run in runs)


def bubble(layout: Layout, strip: Strip, green: Array) -> Array:
    """−P₀(R, τ) = Σ_spin G(R, τ) G(R, β − τ), from the fields of G, which alternate between τ and β − τ."""
    result = layout.empty_field(1, green.shape[2], strip)
    for rows, (source, target) in _chunks(layout, strip, green, result):
        total = None
        for field in range(0, green.shape[1], 2):
            product = source.to_cells(field, rows)
            product *= source.to_cells(field + 1, rows)
            total = product if total is None else total + product
        target.write(0, rows, total)
    return result


def self_energy(layout: Layout, strip: Strip, green: Array, interaction: Array) -> None:
    """−Σ(R, τ) = G(R, τ) W(R, τ). It takes the place of each field of G, and the `interaction` has one field."""
    for rows, (of_green, of_interaction) in _chunks(layout, strip, green, interaction):
        factor = of_interaction.to_cells(0, rows)
        for field in range(green.shape[1]):
            product = of_green.to_cells(field, rows)
            product *= factor
            of_green.write(field, rows, product)
