"""Exchange and correlation by tensor hypercontraction, at a cost linear in the number of k-points.

On the points, the sums over k and q become products over lattice vectors R:

    χ(R, τ) = −Σ_spin G(R, β − τ) G(R, τ)      P₀(q) = Z† χ(q) Z
    Σ(R, τ) = −W(R, τ) G(R, τ)                 W(q) = Z P(q) Z†

Ranks and lanes share the times and the strips of rows μ; the screening between the two steps is shared by q.
"""

import math
import threading
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from scgw_kernel.arrays import Array, adjoint, batches, split
from scgw_kernel.axes.imaginary import TimeGrid
from scgw_kernel.cost import Cost, Sizes
from scgw_kernel.problem import Hypercontraction, Problem, Transfer
from scgw_kernel.runtime.backend import Backend
from scgw_kernel.runtime.mpi import Team, World
from scgw_kernel.runtime.progress import progress
from scgw_kernel.selfenergy import schedule
from scgw_kernel.selfenergy.interaction import Correlation, ProbeTerms
from scgw_kernel.selfenergy.point_fields import PointValues, Strip, add_unpacked, largest_orbits_first, pack, strips
from scgw_kernel.selfenergy.screening import along_clouds, screen

# Matrix products with fewer rows than this are limited by memory traffic.
EFFICIENT_ROWS = 32
# More strips follow the triangle of distinct elements more closely, in smaller products.
STRIPS = 5
FIELDS_ALIVE = 4


class _Task(NamedTuple):
    times: np.ndarray  # (t, 2): pairs of times that travel together
    strips: list[Strip]


class Hypercontracted:
    def __init__(
        self,
        problem: Problem,
        transfers: list[Transfer],
        thc: Hypercontraction,
        world: World,
        backend: Backend,
        memory: float,
    ) -> None:
        self._problem, self._transfers, self._world, self._backend = problem, transfers, world, backend
        thc = largest_orbits_first(thc)
        self._orbitals = PointValues(list(thc.values), thc.sites, problem.mesh, backend, memory / 4)
        self._kernels = PointValues(thc.kernels, thc.sites, problem.mesh, backend, 3 * memory / 4)
        rows = len(np.unique(thc.sites.targets.min(axis=0)))
        fitting = backend.memory / backend.lanes / (FIELDS_ALIVE * 16 * len(problem.mesh) * self._orbitals.size)
        self._strips = strips(thc.sites, int(min(-(-rows // STRIPS), 2 * EFFICIENT_ROWS, fitting)))
        self._lock = threading.Lock()

    def exchange(self, density: np.ndarray, probe_weights: dict[int, float]) -> np.ndarray:
        total = self._world.zeros("exchange", (*density.shape[:2], 1, *density.shape[2:]), density.dtype)
        bare = [np.eye(transfer.size, dtype=complex)[None] for transfer in self._transfers]
        for q, weight in probe_weights.items():
            size, probes = self._transfers[q].size, self._transfers[q].probes
            bare[q] = np.diag(np.repeat([1, weight / probes], [size, probes]).astype(complex))[None]

        def add(task: _Task) -> None:
            self._add_sigma(total, density[:, :, None], self._kernels.expand(bare, task.strips), task)

        self._share(add, 1, "exchange")
        return self._world.sum_over_nodes(total)[:, :, 0]

    def correlation(
        self, green: np.ndarray, grid: TimeGrid, keep_screened: bool, probe_terms: ProbeTerms | None
    ) -> Correlation:
        world, transfers, last = self._world, self._transfers, green.shape[2] - 1
        largest = max(transfer.size + transfer.probes for transfer in transfers)
        # Holds P₀(q, τ), and then P(q, τ) in its place.
        response = world.zeros("response", (len(transfers), grid.half, largest, largest), green.dtype)
        self._share(lambda task: self._add_bubble(response, green, task), grid.half, "polarisation")
        scalars, clouds = self._screen_in_place(world.sum_over_nodes(response), grid)
        sizes, kept = [transfer.size for transfer in transfers], None
        if keep_screened:
            kept = self._joined(response, list(clouds))[:, :, : max(sizes), : max(sizes)].copy()
            world.node.barrier()
        for q, term in (probe_terms(scalars[:, 1]) if probe_terms else {}).items():
            sizes[q] += transfers[q].probes
            if q in clouds:
                basis, addition = along_clouds(clouds[q], term, grid)
                response[q, :, : sizes[q], : sizes[q]] += basis @ addition @ adjoint(basis)
        self._joined(response, list(clouds))
        sigma = world.zeros("sigma", green.shape, green.dtype)

        def add(task: _Task) -> None:
            screened = [pack(p[:, :size, :size], task.times) for p, size in zip(response, sizes, strict=True)]
            field = self._kernels.expand(screened, task.strips)
            for times in task.times, last - task.times:
                self._add_sigma(sigma, green, field, _Task(times, task.strips))

        self._share(add, grid.half, "self-energy")
        return Correlation.of(world.sum_over_nodes(sigma), scalars, kept)

    def _share(self, function: Callable[[_Task], None], count: int, label: str) -> None:
        """Run `function` on this rank's part of `count` times and all strips."""
        world, workers = self._world, self._world.size * self._backend.lanes
        pairs = np.minimum(np.arange(count + count % 2), count - 1).reshape(-1, 2)
        # The times that are left when all workers have equally many are shared by strips.
        even, left = np.split(pairs, [len(pairs) - len(pairs) % workers])
        tasks = [task for own in (even, left) if len(own) for task in self._tasks(own, workers)]
        costs = [len(task.times) * sum(map(self._elements, task.strips)) for task in tasks]
        self._backend.run(function, [tasks[index] for index in schedule.assign(costs, world.size)[world.rank]], label)

    def _elements(self, strip: Strip) -> float:
        return len(strip.rows) * (self._orbitals.size - strip.start)

    def _tasks(self, pairs: np.ndarray, workers: int) -> list[_Task]:
        """These pairs of times and all strips, in pieces that fit the workspace."""
        backend, costs = self._backend, list(map(self._elements, self._strips))
        pair_bytes = FIELDS_ALIVE * 16 * len(self._problem.mesh) * sum(costs)
        fitting = backend.memory / backend.lanes / pair_bytes
        together = int(
            min(fitting, max(-(-EFFICIENT_ROWS // len(self._strips[0].rows)), backend.batch_size(pair_bytes)))
        )
        # The number of pieces is made a multiple of the number of workers where the times allow it.
        time_parts = split(len(pairs), -(-len(batches(len(pairs), together)) // workers) * workers)
        groups = schedule.assign(costs, min(len(costs), max(math.ceil(1 / fitting), workers // len(time_parts))))
        return [
            _Task(pairs[times], [self._strips[index] for index in group]) for times in time_parts for group in groups
        ]

    def _green_field(self, green: np.ndarray, times: np.ndarray, strips: list[Strip]) -> Array:
        return self._orbitals.expand([pack(matrices, times) for matrices in green], strips)

    def _add_bubble(self, response: np.ndarray, green: np.ndarray, task: _Task) -> None:
        field = None
        for spin in green:
            product = self._green_field(spin, task.times, task.strips)
            product *= self._green_field(spin, green.shape[2] - 1 - task.times, task.strips)
            field = product if field is None else field + product
        terms = self._kernels.project(field, task.strips, len(task.times), -self._problem.degeneracy)
        with self._lock, self._world.exclusive():
            for total, term in zip(response, terms, strict=True):
                add_unpacked(total[:, : term.shape[1], : term.shape[1]], term, task.times)

    def _screen_in_place(self, response: np.ndarray, grid: TimeGrid) -> tuple[np.ndarray, dict[int, np.ndarray]]:
        """Returns the scalars of every q, and the clouds of this rank's."""
        world, transfers = self._world, self._transfers
        scalars, clouds = np.zeros((len(transfers), 3, len(grid.boson_frequencies))), {}
        mine = schedule.assign([4.0 + len(t.symmetriser.levels) for t in transfers], world.size)[world.rank]
        for q in progress(mine, len(mine), "screening"):
            size, whole = transfers[q].size, transfers[q].size + transfers[q].probes
            screened = screen(
                np.ascontiguousarray(response[q, :, :whole, :whole]), transfers[q], grid, self._backend, Team()
            )
            response[q] = 0
            response[q, :, :size, :size] = screened.time
            scalars[q], clouds[q] = screened.scalars, screened.clouds
            scalars[q, 0] *= self._problem.mesh.weights[q]
        return world.sum(scalars), clouds

    def _joined(self, response: np.ndarray, mine: list[int]) -> np.ndarray:
        """Give every node each q from the rank that screened it."""
        on_this_node = self._world.node.sum(np.isin(np.arange(len(response)), mine).astype(float))
        if self._world.node.rank == 0:
            response[on_this_node == 0] = 0
        return self._world.sum_over_nodes(response)

    def _add_sigma(self, total: np.ndarray, green: np.ndarray, interaction: Array, task: _Task) -> None:
        for sums, spin in zip(total, green, strict=True):
            field = self._green_field(spin, task.times, task.strips)
            field *= interaction
            terms = self._orbitals.project(field, task.strips, len(task.times), -1)
            with self._lock, self._world.exclusive():
                for own, term in zip(sums, terms, strict=True):
                    add_unpacked(own, term, task.times)


def cost(s: Sizes, budget: float) -> Cost:
    rank = s.thc_points
    rows = min(rank, 1.3 * rank / s.operations + 12)
    # Under half of the columns are distinct; an FFT costs about 800 operations for each element.
    fields = 0.42 * rank * (6 * s.spins * (8 * s.n + 800) + 2 * (8 * s.q + 800))
    return Cost(
        iteration_flop=0.55 * s.times * s.nk * rows * (fields + 16 * s.q**2),
        least_memory=s.k * s.response_bytes,
        spare_memory=min(s.nk * rank * s.q * 16, budget / 4),
    )
