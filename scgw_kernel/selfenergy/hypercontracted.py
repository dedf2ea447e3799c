"""Exchange and correlation by tensor hypercontraction, at a cost linear in the number of k-points.

On the points, the sums over k and q become products over lattice vectors R:

    χ(R, τ) = −Σ_spin G(R, β − τ) G(R, τ)      P₀(q) = Z† χ(q) Z
    Σ(R, τ) = −W(R, τ) G(R, τ)                 W(q) = Z P(q) Z†

Ranks and lanes share the times and the strips of rows μ; the screening between the two steps is shared by q.
"""

import threading
from collections.abc import Callable, Iterable

import numpy as np

from scgw_kernel.arrays import Array, adjoint, batches
from scgw_kernel.axes.imaginary import TimeGrid
from scgw_kernel.cost import Cost, Sizes
from scgw_kernel.problem import Hypercontraction, Problem
from scgw_kernel.runtime import spill
from scgw_kernel.runtime.backend import Backend
from scgw_kernel.runtime.mpi import Team, World
from scgw_kernel.runtime.progress import progress
from scgw_kernel.selfenergy import schedule
from scgw_kernel.selfenergy.interaction import Correlation, ProbeTerms
from scgw_kernel.selfenergy.point_fields import (
    Layout,
    PointValues,
    Strip,
    bubble_planes,
    largest_orbits_first,
    multiply_planes,
    spanned,
)
from scgw_kernel.selfenergy.screening import along_clouds, screen
from scgw_kernel.selfenergy.tiles import Tile, Tiling


class Hypercontracted:
    def __init__(self, problem: Problem, thc: Hypercontraction, world: World, backend: Backend) -> None:
        self._problem, self._transfers, self._world, self._backend = problem, thc.transfers, world, backend
        thc = largest_orbits_first(thc)
        self._layout = layout = Layout(thc.sites, problem.mesh, backend)
        widths = [transfer.size + transfer.probes for transfer in thc.transfers]
        self._orbitals = PointValues(layout, thc.values.__getitem__, thc.values.shape[2], world, "orbitals")
        self._kernels = PointValues(layout, lambda q: thc.kernel(q)[:, : widths[q]], max(widths), world, "kernels")
        self._tiling = Tiling(layout, 2 * problem.spins, self._orbitals.width, self._kernels.width, world)
        self._bare = self._bare_planes(thc)
        self._lock = threading.Lock()

    def _bare_planes(self, thc: Hypercontraction) -> dict[int, np.ndarray]:
        """The Coulomb interaction Z Z†, with all fitting functions, as the planes of each strip, by its start."""
        layout, world, strips = self._layout, self._world, self._tiling.strips
        ends = np.cumsum([layout.elements(strip) for strip in strips])
        planes = world.zeros("bare", (len(layout.half.points), 2, int(ends[-1])), float)
        pieces = dict(zip((strip.start for strip in strips), np.split(planes, ends[:-1], axis=2), strict=True))

        def fill(q: int) -> None:
            transfer = thc.transfers[q]
            kernel = np.delete(thc.kernel(q), np.s_[transfer.size : transfer.size + transfer.probes], axis=1)
            conjugate = adjoint(kernel)
            for member in layout.stars[q]:
                sources, phases = layout.image(member)
                rows = layout.half.weights[member] * phases[layout.rows, None] * kernel[sources[layout.rows]]
                field = (rows @ conjugate)[:, sources] * phases.conj()
                for strip in strips:
                    part = field[strip.orbits, strip.start :].ravel()
                    pieces[strip.start][member] = part.real, layout.signs[member] * part.imag

        self._backend.on_host().run(fill, range(world.node.rank, len(layout.stars), world.node.size))
        world.node.barrier()
        return pieces

    def exchange(self, density: np.ndarray, probe_weights: dict[int, float]) -> np.ndarray:
        total = self._world.zeros("exchange", (*density.shape[:2], 1, *density.shape[2:]), density.dtype)

        def between_probes(q: int) -> np.ndarray:
            transfer, diagonal = self._transfers[q], np.zeros(self._kernels.width)
            diagonal[transfer.size :][: transfer.probes] = probe_weights.get(q, 0.0) / max(1, transfer.probes)
            return np.diag(diagonal)[None]

        def add(tile: Tile) -> None:
            orbits = spanned(tile.strips)
            probes = self._kernels.halves(between_probes, orbits) if probe_weights else None

            def interaction(strip: Strip) -> Array:
                bare = self._backend.upload(self._bare[strip.start])
                return bare if probes is None else bare + self._kernels.expand(probes, orbits, strip)[:, :, 0]

            self._add_sigma(total, density[:, :, None], np.zeros(1, int), tile.strips, interaction)

        self._backend.run(add, self._tiling.mine(1), "exchange")
        return self._world.sum_over_nodes(total)[:, :, 0]

    def correlation(
        self, green: np.ndarray, grid: TimeGrid, keep_screened: bool, probe_terms: ProbeTerms | None
    ) -> Correlation:
        world, transfers, kernels = self._world, self._transfers, self._kernels
        tiles = self._tiling.mine(grid.half)
        # Holds P₀(q, τ), and then P(q, τ) in its place.
        response = world.zeros("response", (len(transfers), grid.half, kernels.width, kernels.width), green.dtype)
        self._backend.run(lambda tile: self._add_bubble(response, green, tile), tiles, "polarisation")
        scalars, clouds = self._screen_in_place(world.sum_over_nodes(response), grid)
        kept = None
        if keep_screened:
            largest = max(transfer.size for transfer in transfers)
            kept = spill.zeros((*response.shape[:2], largest, largest), green.dtype)
            kept[...] = self._joined(response, list(clouds))[:, :, :largest, :largest]
            world.node.barrier()
        for q, term in (probe_terms(scalars) if probe_terms else {}).items():
            if q in clouds:
                basis, addition = along_clouds(clouds[q], term, grid)
                for part in batches(grid.half, self._backend.on_host().batch_size(response[q, 0].nbytes)):
                    response[q, part, : len(basis), : len(basis)] += basis @ addition[part] @ adjoint(basis)
        self._joined(response, list(clouds))
        sigma = world.zeros("sigma", green.shape, green.dtype)

        def add(tile: Tile) -> None:
            orbits = spanned(tile.strips)
            halves = kernels.halves(lambda q: response[q, tile.times], orbits)

            def interaction(strip: Strip) -> Array:
                return kernels.expand(halves, orbits, strip).reshape(len(halves), 2, -1)

            self._add_sigma(sigma, green, _mirrored(tile.times, green), tile.strips, interaction, mirrors=2)

        self._backend.run(add, tiles, "self-energy")
        return Correlation.of(world.sum_over_nodes(sigma), scalars, kept)

    def _green_halves(self, green: np.ndarray, times: np.ndarray, orbits: slice) -> Array:
        return self._orbitals.halves(lambda k: green[:, k, times].reshape(-1, *green.shape[-2:]), orbits)

    def _add_bubble(self, response: np.ndarray, green: np.ndarray, tile: Tile) -> None:
        orbits = spanned(tile.strips)
        halves = self._green_halves(green, _mirrored(tile.times, green), orbits)
        sums = self._kernels.empty_halves(tile.times.stop - tile.times.start, orbits)
        for strip in tile.strips:
            planes = self._orbitals.expand(halves, orbits, strip).reshape(len(halves), 2, len(green), 2, -1)
            planes = bubble_planes(self._layout, planes)
            self._kernels.contract(planes, strip, sums, orbits)
            del planes
        self._add_up(response, tile.times, self._kernels.project(sums, orbits, -self._problem.degeneracy))

    def _add_sigma(
        self,
        total: np.ndarray,
        green: np.ndarray,
        times: np.ndarray,
        strips: list[Strip],
        interaction: Callable[[Strip], Array],
        mirrors: int = 1,
    ) -> None:
        """`times` are `mirrors` runs, which all meet the same interaction."""
        orbits = spanned(strips)
        halves = self._green_halves(green, times, orbits)
        for strip in strips:
            planes = self._orbitals.expand(halves, orbits, strip).reshape(len(halves), 2, len(green) * mirrors, -1)
            multiply_planes(self._layout, planes, interaction(strip))
            self._orbitals.contract(planes, strip, halves, orbits)
            del planes
        terms = (term.reshape(len(green), -1, *term.shape[1:]) for term in self._orbitals.project(halves, orbits, -1))
        self._add_up(total.swapaxes(0, 1), (slice(None), times), terms)

    def _add_up(self, totals: np.ndarray, place: slice | tuple[slice, np.ndarray], terms: Iterable[np.ndarray]) -> None:
        for total, term in zip(totals, terms, strict=True):
            with self._lock, self._world.exclusive():
                total[place] += term if np.iscomplexobj(total) else term.real

    def _screen_in_place(self, response: np.ndarray, grid: TimeGrid) -> tuple[np.ndarray, dict[int, np.ndarray]]:
        """Returns the scalars of every q, and the clouds of this rank's."""
        world, transfers = self._world, self._transfers
        scalars, clouds = np.zeros((len(transfers), 3, len(grid.boson_frequencies))), {}
        mine = schedule.assign([4.0 + len(t.symmetriser.levels) for t in transfers], world.size)[world.rank]
        for q in progress(mine, len(mine), "screening"):
            scalars[q], clouds[q] = screen(response[q], transfers[q], grid, self._backend, Team())
            scalars[q, 0] *= self._problem.mesh.weights[q]
        return world.sum(scalars), clouds

    def _joined(self, response: np.ndarray, mine: list[int]) -> np.ndarray:
        """Give every node each q from the rank that screened it."""
        on_this_node = self._world.node.sum(np.isin(np.arange(len(response)), mine).astype(float))
        if self._world.node.rank == 0:
            response[on_this_node == 0] = 0
        return self._world.sum_over_nodes(response)


def _mirrored(times: slice, green: np.ndarray) -> np.ndarray:
    """The indices of some τ, and then those of β − τ."""
    early = np.arange(times.start, times.stop)
    return np.concatenate([early, green.shape[2] - 1 - early])


def cost(s: Sizes, budget: float) -> Cost:
    return Cost()
