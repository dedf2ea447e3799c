"""The `Contraction` of the exact density-fitted integrals, over the distinct pairs (k + q, k).

Three layers share the work: MPI ranks over q, lanes (threads or CUDA streams) over pairs, and batches over τ. P₀ and P
have all fitting functions, and are too large to hold at every q: each is computed when Σ comes to it.
"""

import functools
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from scgw_kernel.axes.imaginary import TimeGrid
from scgw_kernel.axes.thin_grid import ThinGrid
from scgw_kernel.contraction.exact.bubble_sum import roots_of, sum_bubble
from scgw_kernel.contraction.exact.pair_kernel import ExactKernel
from scgw_kernel.contraction.exact.pairs import PairSchedule
from scgw_kernel.contraction.exact.sigma_sum import SigmaSum, Term
from scgw_kernel.contraction.integrals import Integrals
from scgw_kernel.contraction.little_groups import average_dynamic, average_static
from scgw_kernel.contraction.screened_mesh import ScreenedMesh
from scgw_kernel.contraction.screening import Screening, in_low_rank
from scgw_kernel.gw.contraction import Bubble
from scgw_kernel.gw.interaction import ScreenedInteraction
from scgw_kernel.gw.pairs import PairBands
from scgw_kernel.gw.precision import Precision
from scgw_kernel.problem import Green
from scgw_kernel.runtime.backend import Backend
from scgw_kernel.runtime.divided import Divided
from scgw_kernel.runtime.progress import progress


class DensityFitted:
    def __init__(self, integrals: Integrals, backend: Backend, memory: float) -> None:
        """Up to `memory` bytes of the vertices stay in memory."""
        self._integrals = integrals
        self._problem, self._transfers = integrals.problem, integrals.transfers
        self._backend = backend
        self._memory = memory
        self._bubbles_begun = 0

    @cached_property
    def _schedule(self) -> PairSchedule:
        return PairSchedule(self._integrals, self._backend, self._memory)

    @cached_property
    def _screenings(self) -> dict[int, Screening]:
        return {q: Screening(self._transfers[q], self._backend, self._schedule.team) for q in self._schedule.transfers}

    @cached_property
    def _vertices(self) -> Callable[[int, int, np.ndarray, np.ndarray], np.ndarray]:
        from scgw_kernel.contraction.exact.vertices import ExactVertices  # this loads PySCF

        return ExactVertices(self._integrals)

    def with_precision(self, precision: Precision) -> "DensityFitted":
        """The exact path stays exact."""
        return self

    def release(self) -> None:
        for name in "_schedule", "_screenings", "_vertices":
            vars(self).pop(name, None)

    def vertices(self, k: int, q: int, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return self._vertices(k, q, left, right)

    def pair_kernel(
        self, bands: PairBands, static: Sequence[np.ndarray], accuracy: float, is_single: bool
    ) -> ExactKernel:
        return ExactKernel(self._problem, self._vertices, bands, static, self._backend)

    def exchange(self, density: np.ndarray, probe_weights: dict[int, float]) -> np.ndarray:
        backend = self._backend
        schedule = self._schedule
        dtype = self._problem.mesh.dtype
        exchange = SigmaSum("exchange", density[:, :, None], self._problem, backend)
        # The lanes go through all q at once, since each has only one time.
        work = ((Term(q, self._transfers[q].size), task) for q in schedule.transfers for task in schedule.tasks(q, 1))
        backend.run(lambda item: exchange.add(*item), work)
        for q in probe_weights.keys() & schedule.transfers:
            size, probes = self._transfers[q].size, self._transfers[q].probes
            weights = probe_weights[q] / probes * np.eye(probes, dtype=dtype)[None]
            self._add(exchange, q, weights, basis=np.eye(size + probes, probes, -size, dtype=dtype))
        return average_static(exchange.total()[:, :, 0], self._integrals.symmetrisers, backend)

    def bubble(self, green: Green, grid: TimeGrid) -> Bubble:
        schedule = self._schedule
        roots = roots_of(self._at_all_points(green.time), self._backend)
        self._bubbles_begun += 1
        number = self._bubbles_begun

        def at(q: int) -> np.ndarray:
            if number != self._bubbles_begun:
                raise RuntimeError("a later bubble has taken the place of the G that this one is computed from")
            width = self._transfers[q].size + self._transfers[q].probes
            share = sum_bubble(schedule.tasks(q, grid.half), roots, width, self._problem, self._backend)
            return schedule.team.sum(share)

        return Bubble(ThinGrid.of(grid, 0.0), at, is_held=False, transfers=schedule.transfers)

    def screen(self, bubble: Bubble) -> ScreenedMesh:
        return ScreenedMesh(bubble, self._screenings, self._problem, self._backend, self._schedule.team)

    def sigma(self, green: Green, interaction: ScreenedInteraction) -> Divided:
        on_mesh = interaction.on_mesh
        my_transfers = self._schedule.transfers
        sigma = SigmaSum("sigma", self._at_all_points(green.time), self._problem, self._backend)
        for q in progress(my_transfers, len(my_transfers), "self-energy"):
            size = self._transfers[q].size
            self._add(sigma, q, np.ascontiguousarray(on_mesh.at(q)[:, :size, :size]))
        # The long range is known only now. Its terms have a low rank, so a second pass costs little.
        for q, term in interaction.long_range.probe_terms.items():
            if q in my_transfers:
                basis, addition = in_low_rank(term, on_mesh.screened_probes(q), on_mesh.grid)
                self._add(sigma, q, addition, basis)
        total = Divided.of(sigma.total(), self._backend.world).moved_to(green.time.backend)
        return average_dynamic(total, self._integrals.symmetrisers)

    def _add(self, sigma: SigmaSum, q: int, interaction: np.ndarray, basis: np.ndarray | None = None) -> None:
        term = Term(q, self._transfers[q].size, self._backend.upload(interaction), basis)
        self._backend.run(functools.partial(sigma.add, term), self._schedule.tasks(q, len(interaction)))

    def _at_all_points(self, green: Divided) -> np.ndarray:
        """Any pair may fall to a rank, so each node holds all of G."""
        world = self._backend.world
        green = green.moved_to(self._backend.on_host())
        if world.size == 1:
            return green.local
        whole = world.zeros("green", green.shape, green.dtype)
        whole[:, world.part(green.count)] = green.local
        return world.sum_over_nodes(whole)
