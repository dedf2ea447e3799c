"""THC's work in tiles of times and strips that fit the workspace, and which rank takes which."""

import itertools
from typing import NamedTuple

import numpy as np

from scgw_kernel.arrays import batches, split
from scgw_kernel.contraction.thc.point_fields import Layout, Strip

# Matrix products with fewer rows, counted over the times, are limited by memory traffic.
EFFICIENT_ROWS = 24
# More strips follow the triangle of distinct elements more closely, in smaller products.
STRIPS = 12


class Tile(NamedTuple):
    times: slice  # within the rank's span
    strips: list[Strip]  # consecutive


class Tiling:
    """The rows of all times stand in one line, which is cut into parts of equal cost for the ranks."""

    def __init__(self, layout: Layout, fields: int, orbitals: int, functions: int) -> None:
        """At each time there are `fields` of G, between that many `orbitals`, and one between `functions`."""
        backend = layout.backend
        count = len(layout.half.points)
        self._layout = layout
        self._world = backend.world
        self._room = backend.memory / backend.lanes
        # Bytes for one row at one time: while its strip is at work, and for as long as its tile is.
        word = layout.complex.itemsize
        self._waiting = word * count * (fields * orbitals + functions)
        self._working = word * count * (fields + 1) * layout.size + 3 * self._waiting
        fitting = max(1, int(self._room / 1.5 / self._working))
        self._rows = min(fitting, max(EFFICIENT_ROWS, backend.batch_size(self._working)))
        # A row's products with the matrices, in units of one of its columns.
        row_cost = (3 * fields * orbitals**2 + 2 * functions**2) / (3 * fields * orbitals + 2 * functions)
        self._costs = np.cumsum([0, *(layout.size - layout.rows + row_cost)])

    def _cut(self, count: int, rank: int) -> tuple[int, int]:
        """The time and the row at which a rank begins."""
        time, rest = divmod(count * rank, self._world.size)
        row = int(np.abs(self._costs - self._costs[-1] * rest / self._world.size).argmin())
        return (time, row) if row < len(self._layout.rows) else (time + 1, 0)

    def spans(self, count: int) -> list[slice]:
        """Those of `count` times that each rank works on. Neighbours may share one."""
        cuts = [self._cut(count, rank) for rank in range(self._world.size + 1)]
        return [slice(first[0], last[0] + (last[1] > 0)) for first, last in itertools.pairwise(cuts)]

    def mine(self, count: int) -> list[Tile]:
        """This rank's part of `count` times and all strips."""
        (first, top), (last, bottom) = (self._cut(count, self._world.rank + step) for step in (0, 1))
        span = last - first
        rows = len(self._layout.rows)
        if span == 0:
            return self._tiles(slice(0, 1), slice(top, bottom))
        head = self._tiles(slice(0, 1), slice(top, rows)) if top else []
        whole = self._tiles(slice(int(top > 0), span), slice(0, rows))
        return whole + head + self._tiles(slice(span, span + 1), slice(0, bottom))

    def _tiles(self, times: slice, orbits: slice) -> list[Tile]:
        backend = self._layout.backend
        count = times.stop - times.start
        rows = orbits.stop - orbits.start
        if not count or not rows:
            return []
        # The number of pieces that are worth their calls.
        most = max(1, int(count * rows * self._working / max(1, backend.least_bytes)))
        height = max(-(-len(self._layout.rows) // STRIPS), -(-rows // most))
        strips = self._layout.strips(orbits, min(height, self._rows))
        lanes = min(backend.lanes, max(1, most // len(strips)))
        # Where the times allow it, their parts are a multiple of the lanes.
        at_once = max(1, self._rows // max(strip.height for strip in strips))
        parts = split(count, -(-len(batches(count, at_once)) // lanes) * lanes)
        return [
            Tile(slice(times.start + part.start, times.start + part.stop), group)
            for part in parts
            for group in self._groups(strips, part.stop - part.start, -(-lanes // len(parts)))
        ]

    def _groups(self, strips: list[Strip], times: int, least: int) -> list[list[Strip]]:
        height = max(strip.height for strip in strips)
        fitting = int((self._room / times / height - self._working) / self._waiting)
        costs = np.array([self._costs[strip.orbits.stop] - self._costs[strip.orbits.start] for strip in strips])
        shares = ((np.cumsum(costs) - costs / 2) * least / costs.sum()).astype(int)
        runs = [[strips[index] for index in np.flatnonzero(shares == share)] for share in np.unique(shares)]
        return [run[part] for run in runs for part in batches(len(run), fitting)]
