"""Which rank and lane takes which pair (k + q, k), and the vertices that it needs for that.

These are pairs of mesh points, and not the pairs of a hole and an electron in gw/pairs.py.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from scgw_kernel.axes.kmesh import Pair
from scgw_kernel.contraction.integrals import Integrals
from scgw_kernel.runtime import schedule, spill
from scgw_kernel.runtime.backend import Backend

# Costs, in units of a pair that goes one way: that of a pair that goes both ways, and that of the screening at one q.
TWO_WAY_COST = 1.7
SCREENING_COST = 0.7
# With fewer pairs than this for each lane, the last of them would leave lanes idle for long.
PAIRS_FOR_EACH_LANE = 8


class Task(NamedTuple):
    pair: Pair
    vertex: np.ndarray  # (n, n, Q + p)
    times: np.ndarray  # the indices of some times in the first half of the interval


def _costs(pairs: list[Pair]) -> list[float]:
    return [TWO_WAY_COST if pair.two_way else 1.0 for pair in pairs]


class PairSchedule:
    """The ranks form teams. Each team takes some irreducible q, and its ranks share the pairs of each."""

    def __init__(self, integrals: Integrals, backend: Backend, memory: float) -> None:
        """Vertices stay in memory as far as `memory` bytes go, and are read again from the file beyond that."""
        world = backend.world
        costs = [sum(_costs(transfer.pairs)) + SCREENING_COST for transfer in integrals.transfers]
        team_size = schedule.team_size(costs, world.size)
        self.team = world.split(world.rank // team_size)
        self.transfers = schedule.assign(costs, world.size // team_size)[world.rank // team_size]  # this team's q
        self._integrals = integrals
        self._lanes = backend.lanes
        self._kept: dict[tuple[int, int], np.ndarray] = {}
        self._room = memory

    def tasks(self, q: int, times: int) -> Iterator[Task]:
        """This rank's pairs, each with its part of the times. If there are few pairs, lanes share the times of one."""
        pairs = self._integrals.transfers[q].pairs
        portions = schedule.portions(_costs(pairs), times, self.team.rank, self.team.size)
        sharing_lanes = self._lanes if len(portions) < PAIRS_FOR_EACH_LANE * self._lanes else 1
        for index, its_times in portions:
            vertex = self._vertex(q, index)
            pieces = min(len(its_times), sharing_lanes)
            yield from (Task(pairs[index], vertex, its_times[piece::pieces]) for piece in range(pieces))

    def _vertex(self, q: int, index: int) -> np.ndarray:
        vertex = self._kept.get((q, index))
        if vertex is None:
            vertex = self._integrals.block(q, index)
            if vertex.nbytes <= min(self._room, spill.room()):
                self._kept[q, index] = vertex
                self._room -= vertex.nbytes
        return vertex
