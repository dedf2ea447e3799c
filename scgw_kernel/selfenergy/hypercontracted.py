"""Exchange and correlation by tensor hypercontraction, at a cost linear in the number of k-points.

On the points, the sums over k and q become products over lattice vectors R:

    χ(R, τ) = −Σ_spin G(R, β − τ) G(R, τ)      P₀(q) = Z† χ(q) Z
    Σ(R, τ) = −W(R, τ) G(R, τ)                 W(q) = Z P(q) Z†

Ranks and lanes share the times and the strips of rows μ; the screening between the two steps is shared by q.
"""

import numpy as np

from scgw_kernel.arrays import Array, adjoint, batches, transform
from scgw_kernel.axes.imaginary import TimeGrid
from scgw_kernel.axes.thin_grid import ThinGrid
from scgw_kernel.cost import Cost, Sizes, Stage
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
    largest_orbits_first,
    spanned,
)
from scgw_kernel.selfenergy.point_products import PointProducts
from scgw_kernel.selfenergy.precision import FULL, Precision
from scgw_kernel.selfenergy.screening import along_clouds, screen
from scgw_kernel.selfenergy.tiles import Tile


class Hypercontracted:
    def __init__(self, problem: Problem, thc: Hypercontraction, world: World, backend: Backend) -> None:
        self._problem, self._transfers, self._world, self._backend = problem, thc.transfers, world, backend
        thc = largest_orbits_first(thc)
        layout = Layout(thc.sites, problem.mesh, backend)
        widths = [transfer.size + transfer.probes for transfer in thc.transfers]
        orbitals = PointValues(layout, thc.values.__getitem__, thc.values.shape[2], world, "orbitals")
        kernels = PointValues(layout, lambda q: thc.kernel(q)[:, : widths[q]], max(widths), world, "kernels")
        self._double = PointProducts(problem, layout, orbitals, kernels, world)
        self._bare = self._bare_planes(thc)
        self._precision = FULL

    def set_precision(self, precision: Precision) -> None:
        self._precision = precision

    def _bare_planes(self, thc: Hypercontraction) -> dict[int, np.ndarray]:
        """The Coulomb interaction Z Z†, with all fitting functions, as the planes of each strip, by its start."""
        layout, world, strips = self._double.layout, self._world, self._double.tiling.strips
        ends = np.cumsum([layout.elements(strip) for strip in strips])
        planes = world.zeros("bare", (len(layout.half.points), 2, int(ends[-1])), float)
        pieces = dict(zip((strip.start for strip in strips), np.split(planes, ends[:-1], axis=2), strict=True))

        def fill(q: int) -> None:
            transfer = thc.transfers[q]
            kernel = np.delete(thc.kernel(q), np.s_[transfer.size : transfer.size + transfer.probes], axis=1)
            conjugate = adjoint(kernel)
            for member in layout.stars[q].tolist():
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
        products, kernels = self._double, self._double.kernels

        def between_probes(q: int) -> np.ndarray:
            transfer, diagonal = self._transfers[q], np.zeros(kernels.width)
            diagonal[transfer.size :][: transfer.probes] = probe_weights.get(q, 0.0) / max(1, transfer.probes)
            return np.diag(diagonal)[None]

        def add(tile: Tile) -> None:
            orbits = spanned(tile.strips)
            probes = kernels.halves(between_probes, orbits) if probe_weights else None

            def interaction(strip: Strip) -> Array:
                bare = self._backend.upload(self._bare[strip.start])
                return bare if probes is None else bare + kernels.expand(probes, orbits, strip)[:, :, 0]

            products.add_exchange(total, density, tile.strips, interaction)

        self._backend.run(add, products.tiling.mine(1), "exchange")
        return self._world.sum_over_nodes(total)[:, :, 0]

    def correlation(
        self, green: np.ndarray, grid: TimeGrid, keep_screened: bool, probe_terms: ProbeTerms | None
    ) -> Correlation:
        world, transfers, thin = self._world, self._transfers, ThinGrid.of(grid, self._precision.times)
        products = self._double.in_single() if self._precision.single else self._double
        tiles, width = products.tiling.mine(len(thin.early)), products.kernels.width
        # Holds P₀(q, τ), and then P(q, τ) in its place.
        response = world.zeros("response", (len(transfers), len(thin.early), width, width), green.dtype)
        self._backend.run(lambda tile: products.add_bubble(response, green, thin.early, tile), tiles, "polarisation")
        scalars, clouds = self._screen_in_place(world.sum_over_nodes(response), thin)
        kept = None
        if keep_screened:
            largest = max(transfer.size for transfer in transfers)
            kept = spill.zeros((*response.shape[:2], largest, largest), green.dtype)
            kept[...] = self._joined(response, list(clouds))[:, :, :largest, :largest]
            world.node.barrier()
        for q, term in (probe_terms(scalars) if probe_terms else {}).items():
            if q in clouds:
                basis, addition = along_clouds(clouds[q], term, thin)
                for part in batches(len(thin.early), self._backend.on_host().batch_size(response[q, 0].nbytes)):
                    response[q, part, : len(basis), : len(basis)] += basis @ addition[part] @ adjoint(basis)
        self._joined(response, list(clouds))
        sigma = world.zeros("sigma", green.shape, green.dtype)
        self._backend.run(
            lambda tile: products.add_correlation(sigma, green, response, thin.early, tile), tiles, "self-energy"
        )
        return Correlation.of(self._at_all_times(world.sum_over_nodes(sigma), thin), scalars, kept)

    def _at_all_times(self, sigma: np.ndarray, thin: ThinGrid) -> np.ndarray:
        node, to_all = self._world.node, thin.to_all

        def fill(k: int) -> None:
            assert to_all is not None
            sigma[:, k] = transform(to_all, sigma[:, k, thin.chosen])

        if to_all is not None:
            self._backend.within(2 * sigma[:, 0].nbytes).run(fill, range(node.rank, sigma.shape[1], node.size))
            node.barrier()
        return sigma

    def _screen_in_place(self, response: np.ndarray, grid: ThinGrid) -> tuple[np.ndarray, dict[int, np.ndarray]]:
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


def cost(s: Sizes, tolerance: float) -> Cost:
    """Of the mean iteration, between the drafts and the last ones."""
    m, functions = s.thc_points, s.screening_functions
    rows = m / s.operations * min(2.6, 1 + 0.033 * s.operations)
    elements = m**2 / s.operations / 2 * min(2.1, 1.15 + 0.02 * s.operations)
    widths, squares = (6 * s.spins * s.n**power + 2 * functions**power for power in (1, 2))
    # Small products run further below the full rate.
    at_one_time = (10 + 5000 / m) * s.half * (elements * widths + rows * squares) + 1600 * s.spins * s.nk * elements
    # The share of the times that the last iterations take. Six in ten are drafts, at a quarter of the cost.
    last = float(np.clip(0.04 - 0.09 * np.log10(tolerance), 0.58, 1)) if s.is_rough else 1.0
    mean = 0.15 + 0.4 * last if s.is_rough else 1.0
    fields = 16 * s.half * ((m + rows) * (s.n + functions) * (1.5 if s.is_rough else 1) + elements)
    response = s.k * last * s.times / 2 * functions**2 * s.word
    stage = Stage(
        at_one_time * (1 + mean * s.times / 2),
        serial_flop=1e9 * s.k,
        memory=fields + response + min(4e8, 2500 * s.spins * s.half * m),
        temporaries=16 * m * (3 * s.q + 3 * rows),
    )
    return Cost(iteration=stage)
