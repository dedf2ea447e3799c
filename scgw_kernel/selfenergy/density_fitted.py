"""Exchange and correlation from the exact density-fitted integrals, over the distinct pairs (k + q, k).

Three layers share the work: MPI ranks over q, lanes (threads or CUDA streams) over pairs, and batches over τ.
"""

import threading
from collections.abc import Iterator
from typing import Any

import numpy as np

from scgw_kernel.arrays import Array, batches, real_if
from scgw_kernel.axes.imaginary import TimeGrid
from scgw_kernel.axes.kmesh import Pair
from scgw_kernel.axes.thin_grid import ThinGrid
from scgw_kernel.cost import Cost, Sizes, Stage
from scgw_kernel.runtime import schedule, spill
from scgw_kernel.runtime.backend import Backend
from scgw_kernel.runtime.progress import progress
from scgw_kernel.selfenergy.interaction import Correlation, Integrals, ProbeTerms
from scgw_kernel.selfenergy.precision import Precision
from scgw_kernel.selfenergy.screening import Screening, along_clouds

# Eigenvalues of −G(τ) below this are left out of P₀. It is far below the accuracy of the time grid.
NEGLIGIBLE = 1e-13
# Relative to a pair that goes one way.
TWO_WAY_COST = 1.7
SCREENING_COST = 0.7

# A pair, its integrals, and some times of the first half.
_Task = tuple[Pair, np.ndarray, np.ndarray]


def _costs(pairs: list[Pair]) -> list[float]:
    return [TWO_WAY_COST if pair.two_way else 1.0 for pair in pairs]


def gram(xp: Any, matrices: Array) -> Array:
    """M† M for a contiguous stack (t, rows, Q), as a real symmetric product, which takes half the work."""
    if matrices.dtype.kind != "c":
        return matrices.swapaxes(1, 2) @ matrices
    parts = matrices.view(xp.float64)
    blocks = parts.swapaxes(1, 2) @ parts
    return blocks[:, ::2, ::2] + blocks[:, 1::2, 1::2] + 1j * (blocks[:, ::2, 1::2] - blocks[:, 1::2, ::2])


def bubble_term(xp: Any, block: Array, left: Array, right: Array) -> Array:
    """tr(V[Q]† A A† V[Q'] B B†) as (t, Q, Q), for V (n, n, Q), left = A† (t, a, n) and right = Bᵀ (t, b, n).

    Spinors have 2n columns, by component first, and V acts on each component.
    """
    size, _, functions = block.shape
    times, rank = left.shape[:2]
    half = (left.reshape(-1, size) @ block.reshape(size, -1)).reshape(times, rank, -1, functions)
    return gram(xp, (right[:, None] @ half).reshape(times, -1, functions))


def sigma_term(dressed: Array, conjugate: Array, green: Array) -> Array:
    """Σ Y[t, i, j, Q] G[..., t, j, j'] V*[i', j', Q] as (..., t, i, i'), with `conjugate` V* ordered [j', Q, i']."""
    size = green.shape[-1]
    half = (green.reshape(-1, size) @ conjugate.reshape(size, -1)).reshape(*green.shape[:-2], -1, size)
    return dressed.reshape(len(dressed), size, -1) @ half


class DensityFitted:
    def __init__(self, integrals: Integrals, backend: Backend, memory: float) -> None:
        """Integrals stay in memory as far as `memory` bytes go, and are read again from the file beyond that."""
        world = backend.world
        self._integrals, self._world, self._backend = integrals, world, backend
        self._problem, self._mesh, self._transfers = integrals.problem, integrals.problem.mesh, integrals.transfers
        self._spin, self._dtype = self._problem.spin, self._mesh.dtype
        costs = [sum(_costs(transfer.pairs)) + SCREENING_COST for transfer in self._transfers]
        size = schedule.team_size(costs, world.size)
        self._team = world.split(world.rank // size)
        self._mine = schedule.assign(costs, world.size // size)[world.rank // size]
        self._screenings = {q: Screening(self._transfers[q], backend, self._team) for q in self._mine}
        self._kept: dict[tuple[int, int], np.ndarray] = {}
        self._room = memory
        self._lock = threading.Lock()

    def set_precision(self, precision: Precision) -> None:
        """The exact path has no use for it."""

    def exchange(self, density: np.ndarray, probe_weights: dict[int, float]) -> np.ndarray:
        total = self._world.zeros("exchange", (*density.shape[:2], 1, *density.shape[2:]), density.dtype)
        only = np.zeros((1, 1), int)
        tasks = ((q, pair, block) for q in self._mine for pair, block, _ in self._tasks(q, 1))
        self._backend.run(lambda task: self._add_sigma(total, density[:, :, None], *task, None, None, only), tasks)
        for q in probe_weights.keys() & self._mine:
            size, probes = self._transfers[q].size, self._transfers[q].probes
            basis: np.ndarray = np.eye(size + probes, probes, -size, dtype=self._dtype)
            weights = probe_weights[q] / probes * np.eye(probes, dtype=self._dtype)[None]
            self._add_transfer(total, density[:, :, None], q, weights, basis)
        return self._world.sum_over_nodes(total)[:, :, 0]

    def correlation(
        self, green: np.ndarray, grid: TimeGrid, keep_screened: bool, probe_terms: ProbeTerms | None
    ) -> Correlation:
        world, team, backend = self._world, self._team, self._backend
        green, all_times = self._at_all_points(green), ThinGrid.of(grid, 0.0).moved(backend.upload)
        factors = self._factorise(green)
        sigma = world.zeros("sigma", green.shape, green.dtype)
        largest = max(transfer.size for transfer in self._transfers)
        kept = (
            world.zeros("screened", (len(self._transfers), grid.half, largest, largest), self._dtype)
            if keep_screened
            else None
        )
        scalars, clouds = np.zeros((len(self._transfers), 3, len(grid.boson_frequencies))), {}
        for q in progress(self._mine, len(self._mine), "self-energy"):
            transfer = self._transfers[q]
            response = team.sum(self._bubble(q, factors))
            own, clouds[q] = self._screenings[q](response, all_times)
            screened = np.ascontiguousarray(response[:, : transfer.size, : transfer.size])
            if team.rank == 0:
                scalars[q] = own
                scalars[q, 0] *= self._mesh.weights[q]
                if kept is not None:
                    kept[q, :, : transfer.size, : transfer.size] = screened
            self._add_transfer(sigma, green, q, screened, None)
        scalars = world.sum(scalars)
        for q, term in (probe_terms(scalars) if probe_terms else {}).items():
            if q in clouds:
                basis, addition = along_clouds(backend.download(clouds[q]), term, grid)
                self._add_transfer(sigma, green, q, addition, basis)
        kept = None if kept is None else world.sum_over_nodes(kept)[world.part(len(kept))]
        return Correlation.of(self._own_share(world.sum_over_nodes(sigma)), scalars, kept)

    def _at_all_points(self, share: np.ndarray) -> np.ndarray:
        """Any pair may fall to a rank, so each node holds all of G and Σ."""
        world, count = self._world, len(self._transfers)
        if world.size == 1:
            return share
        whole = world.zeros("green", (len(share), count, *share.shape[2:]), share.dtype)
        whole[:, world.part(count)] = share
        return world.sum_over_nodes(whole)

    def _own_share(self, whole: np.ndarray) -> np.ndarray:
        if self._world.size == 1:
            return whole
        share = spill.zeros_like(own := whole[:, self._world.part(whole.shape[1])])
        share[...] = own
        return share

    def _block(self, q: int, index: int) -> np.ndarray:
        block = self._kept.get((q, index))
        if block is None:
            block = self._integrals.block(q, index)
            if block.nbytes <= min(self._room, spill.room()):
                self._kept[q, index], self._room = block, self._room - block.nbytes
        return block

    def _tasks(self, q: int, times: int) -> Iterator[_Task]:
        """This rank's pairs, each with its times. If there are few pairs, lanes also share the times of one."""
        pairs, lanes = self._transfers[q].pairs, self._backend.lanes
        portions = schedule.portions(_costs(pairs), times, self._team.rank, self._team.size)
        for index, own in portions:
            block, pieces = self._block(q, index), min(len(own), lanes if len(portions) < 8 * lanes else 1)
            yield from ((pairs[index], block, own[piece::pieces]) for piece in range(pieces))

    def _factorise(self, green: np.ndarray) -> np.ndarray:
        """Aᵀ with −G(τ) = A A†, the largest columns of A first and the negligible ones zero. A node shares the work."""
        factors = self._world.zeros("factors", green.shape, green.dtype)
        source, target = (array.reshape(-1, *green.shape[-2:]) for array in (green, factors))
        mine = self._world.node.part(len(source))
        source, target = source[mine], target[mine]

        def factorise(part: slice) -> None:
            values, vectors = np.linalg.eigh(source[part])
            target[part] = vectors.swapaxes(1, 2) * np.sqrt(np.where(values < -NEGLIGIBLE, -values, 0))[..., None]

        host = self._backend.on_host()
        host.run(
            factorise, batches(len(source), min(host.batch_size(green[0, 0, 0].nbytes), len(source) // host.lanes))
        )
        self._world.node.barrier()
        return factors

    def _bubble(self, q: int, factors: np.ndarray) -> np.ndarray:
        """P₀[Q, Q'](τ) = −(1/Nk) Σ_spin Σ_k tr(V[Q]† G_{k+q}(β − τ) V[Q'] G_k(τ)), this rank's share."""
        backend, xp, last = self._backend, self._backend.xp, factors.shape[2] - 1
        spin, size = self._spin, self._transfers[q].size + self._transfers[q].probes

        def rows_at(point: int, times: np.ndarray) -> np.ndarray:
            return spin.image_of_rows(factors[:, self._mesh.parent[point], times], point)

        def contribution(task: _Task) -> tuple[np.ndarray, Array]:
            pair, block, mine = task
            integrals, total = backend.upload(block), xp.zeros((len(mine), size, size), dtype=factors.dtype)
            for early in (mine, last - mine)[: 1 + pair.two_way]:
                for left, right in zip(rows_at(pair.left, last - early), rows_at(pair.right, early), strict=True):
                    for part in batches(len(mine), backend.batch_size(3 * spin.components**3 * block.nbytes)):
                        trimmed = [side[part, : side[part].any(axis=(0, 2)).sum()] for side in (left.conj(), right)]
                        if all(side.size for side in trimmed):
                            total[part] += bubble_term(xp, integrals, *map(backend.upload, trimmed))
            return mine, real_if(self._mesh.is_real, total) * (-spin.occupancy * pair.weight / len(self._mesh))

        bubble = xp.zeros((factors.shape[2] // 2, size, size), dtype=self._dtype)
        for mine, term in backend.map(contribution, self._tasks(q, len(bubble))):
            bubble[slice(None) if len(mine) == len(bubble) else backend.upload(mine)] += term
        return backend.download(bubble)

    def _add_transfer(
        self, sigma: np.ndarray, green: np.ndarray, q: int, screened: np.ndarray, basis: np.ndarray | None
    ) -> None:
        """`screened` is P at the first half of the times, or at the only one."""
        on_device, last = self._backend.upload(screened), green.shape[2] - 1

        def add(task: _Task) -> None:
            pair, block, mine = task
            self._add_sigma(
                sigma, green, q, pair, block, on_device, basis, np.array([mine, last - mine] if last else [mine])
            )

        self._backend.run(add, self._tasks(q, len(screened)))

    def _add_sigma(
        self,
        total: np.ndarray,
        green: np.ndarray,
        q: int,
        pair: Pair,
        block: np.ndarray,
        screened: Array,
        basis: np.ndarray | None,
        times: np.ndarray,
    ) -> None:
        """Add one pair's term at times[mirror, t]. V·P is formed once for τ and β − τ, all channels and both ways.

        Without `screened`, P is the identity, and this is exchange. With a `basis` (Q + p, r), P acts between
        those combinations of fitting functions and probes.
        """
        backend, xp, mesh, size = self._backend, self._backend.xp, self._mesh, self._transfers[q].size
        integrals = backend.upload(block)
        integrals = xp.ascontiguousarray(integrals[:, :, :size]) if basis is None else integrals @ backend.upload(basis)
        size = integrals.shape[2]
        # The way back has V transposed, and gives the transpose of Σ_k from the transpose of G_{k+q}.
        ways = [(pair.left, pair.right, False), (pair.right, pair.left, True)][: 1 + pair.two_way]
        conjugates = [
            xp.ascontiguousarray(integrals.conj().transpose((0, 2, 1) if back else (1, 2, 0))) for *_, back in ways
        ]
        sources = [backend.upload(self._spin.image(green[:, mesh.parent[k], times], k)) for _, k, _ in ways]
        terms = [xp.empty(source.shape, dtype=source.dtype) for source in sources]
        for part in batches(times.shape[1], backend.batch_size((2 + 2 * len(sources[0])) * integrals.nbytes)):
            dressed = integrals[None]
            if screened is not None:
                chosen = screened[backend.upload(times[0, part])]
                dressed = (integrals.reshape(-1, size) @ chosen).reshape(-1, *integrals.shape)
            for (*_, back), conjugate, source, term in zip(ways, conjugates, sources, terms, strict=True):
                if back:
                    term[:, :, part] = sigma_term(dressed.swapaxes(1, 2), conjugate, source[:, :, part].conj()).conj()
                else:
                    term[:, :, part] = sigma_term(dressed, conjugate, source[:, :, part])
        for (target, *_), term in zip(ways, map(backend.download, terms), strict=True):
            parent = mesh.parent[target]
            share = -pair.weight * mesh.star_sizes[q] / mesh.star_sizes[parent] / len(mesh)
            term = self._spin.pulled_back(share * term, target)
            with self._lock, self._world.exclusive():
                total[:, parent, times] += term


def cost(s: Sizes, budget: float) -> Cost:
    block, response = s.n**2 * s.q * s.word, s.times / 2 * s.q**2 * s.word
    flop = s.times * s.flop * s.n**2 * s.q * (s.pairs * s.q + s.channels * s.ways * (s.q / 4 + 5 * s.n))
    memory = s.function_bytes + min(s.pairs * block, budget / 4)
    return Cost(iteration=Stage(flop, memory=memory, temporaries=12 * s.components**2 * block + 4 * response))
