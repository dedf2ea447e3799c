"""THC's work in tiles of times and strips that fit the workspace, and which rank takes which."""

from typing import NamedTuple

import numpy as np

from scgw_kernel.arrays import batches, split
from scgw_kernel.runtime.mpi import World
from scgw_kernel.selfenergy import schedule
from scgw_kernel.selfenergy.point_fields import Layout, Strip

# Matrix products with fewer rows, counted over the times, are limited by memory traffic.
EFFICIENT_ROWS = 24
# More strips follow the triangle of distinct elements more closely, in smaller products.
STRIPS = 6


class Tile(NamedTuple):
    times: slice
    strips: list[Strip]  # consecutive


class Tiling:
    def __init__(self, layout: Layout, fields: int, orbitals: int, functions: int, world: World) -> None:
        """At each time there are `fields` of G, between that many `orbitals`, and one between `functions`."""
        self._layout, self._world, backend = layout, world, layout.backend
        count, self._room = len(layout.half.points), backend.memory / backend.lanes
        # Bytes for one row at one time: while its strip is at work, and for as long as its tile is.
        word = layout.complex.itemsize
        self._waiting = word * count * (fields * orbitals + functions)
        self._working = word * count * (fields + 1) * layout.size + 3 * self._waiting
        fitting = max(1, int(self._room / 1.5 / self._working))
        rows = min(fitting, max(EFFICIENT_ROWS, backend.batch_size(self._working)))
        self.strips = layout.strips(min(-(-len(layout.rows) // STRIPS), rows))
        self._times = max(1, rows // max(strip.height for strip in self.strips))

    def mine(self, count: int) -> list[Tile]:
        """This rank's part of `count` times and all strips, the dearest first."""
        world = self._world
        workers = world.size * self._layout.backend.lanes
        # Where the times allow it, their parts are a multiple of the workers.
        parts = split(count, -(-len(batches(count, self._times)) // workers) * workers)
        tiles = [Tile(times, group) for times in parts for group in self._groups(times, -(-workers // len(parts)))]
        costs = [(times.stop - times.start) * sum(map(self._cost, group)) for times, group in tiles]
        return [tiles[index] for index in schedule.assign(costs, world.size)[world.rank]]

    def _cost(self, strip: Strip) -> float:
        return self._layout.elements(strip) + strip.height * self._layout.size / 8

    def _groups(self, times: slice, least: int) -> list[list[Strip]]:
        strips, height = self.strips, max(strip.height for strip in self.strips)
        fitting = int((self._room / (times.stop - times.start) / height - self._working) / self._waiting)
        costs = np.array(list(map(self._cost, strips)))
        shares = ((np.cumsum(costs) - costs / 2) * least / costs.sum()).astype(int)
        runs = [[strips[index] for index in np.flatnonzero(shares == share)] for share in np.unique(shares)]
        return [run[part] for run in runs for part in batches(len(run), fitting)]
