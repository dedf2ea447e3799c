"""Exchange and correlation by tensor hypercontraction, at a cost linear in the number of k-points.

On the points, the sums over k and q become products over lattice vectors R:

    χ(R, τ) = −Σ_spin G(R, β − τ) G(R, τ)      P₀(q) = Z† χ(q) Z
    Σ(R, τ) = −W(R, τ) G(R, τ)                 W(q) = Z P(q) Z†

G and Σ are taken channel by channel: see `Spin`.

The products need all momenta at one time, and the screening and Dyson's equation all times at one momentum. So G, P and
Σ are divided over the ranks by momentum or by time, and pass from one division to the other.
"""

import numpy as np

from scgw_kernel.arrays import Array, transform
from scgw_kernel.axes.imaginary import TimeGrid
from scgw_kernel.axes.thin_grid import ThinGrid
from scgw_kernel.cost import Cost, Sizes, Stage
from scgw_kernel.problem import Hypercontraction, Problem
from scgw_kernel.runtime import spill
from scgw_kernel.runtime.backend import Backend
from scgw_kernel.runtime.progress import progress
from scgw_kernel.runtime.transpose import from_owners, to_owners
from scgw_kernel.selfenergy.interaction import Correlation, ProbeTerms
from scgw_kernel.selfenergy.point_fields import Layout, PointValues, largest_orbits_first
from scgw_kernel.selfenergy.point_products import PointProducts
from scgw_kernel.selfenergy.precision import FULL, Precision
from scgw_kernel.selfenergy.screening import Screening
from scgw_kernel.selfenergy.tiles import Tile


class Hypercontracted:
    def __init__(self, problem: Problem, thc: Hypercontraction, backend: Backend) -> None:
        self._problem, self._backend, self._world = problem, backend, backend.world
        self._thc = thc = largest_orbits_first(thc)
        layout = Layout(thc.sites, problem.mesh, backend)
        widths = [transfer.size + transfer.probes for transfer in thc.transfers]
        orbitals = PointValues(layout, thc.values.__getitem__, thc.values.shape[2], "orbitals", problem.spin)
        kernels = PointValues(layout, lambda q: thc.kernel(q)[:, : widths[q]], max(widths), "kernels")
        self._double = PointProducts(problem, layout, orbitals, kernels)
        self._own = self._world.share(len(widths))
        self._screenings = [Screening(thc.transfers[q], backend) for q in self._own]
        self._exchange_tiles = self._double.tiling.mine(1)
        self._bare: tuple[dict[int, float], dict[int, Array]] | None = None
        self._precision = FULL

    def set_precision(self, precision: Precision) -> None:
        self._precision = precision

    def _bare_fields(self, probe_weights: dict[int, float]) -> dict[int, Array]:
        """The Coulomb interaction Z Z†, with all fitting functions and the weighted probes, by each strip's start."""
        layout, strips = self._double.layout, [strip for tile in self._exchange_tiles for strip in tile.strips]
        shapes = [(len(layout.half.points), 1, strip.height, layout.size - strip.start) for strip in strips]
        fields = [spill.zeros(shape, complex) for shape in shapes]

        def fill(q: int) -> None:
            transfer, kernel, star = self._thc.transfers[q], self._thc.kernel(q), layout.stars[q]
            weights = np.ones(kernel.shape[1])
            weights[transfer.size :][: transfer.probes] = probe_weights.get(q, 0.0) / max(1, transfer.probes)
            for strip, field in zip(strips, fields, strict=True):
                rows = kernel[layout.row_sources[star, strip.orbits] % layout.size] * weights
                rows = (layout.row_phases[star, strip.orbits, None] * rows).reshape(-1, len(weights))
                field[star] = (rows.conj() @ kernel[strip.start :].T).reshape(field[star].shape)

        self._backend.on_host().run(fill, range(len(layout.stars)) if strips else [])
        return {strip.start: self._backend.held(field) for strip, field in zip(strips, fields, strict=True)}

    def exchange(self, density: np.ndarray, probe_weights: dict[int, float]) -> np.ndarray:
        if self._bare is None or self._bare[0] != probe_weights:
            self._bare = probe_weights, self._bare_fields(probe_weights)
        backend, spin, bare = self._backend, self._problem.spin, self._bare[1]
        green = backend.held(spin.channels(density).swapaxes(0, 1)[:, :, None].copy())
        total = backend.large(green.shape, green.dtype)

        def add(tile: Tile) -> None:
            self._double.add_sigma(total, green, tile, lambda strip: backend.upload(bare[strip.start]))

        backend.run(add, self._exchange_tiles, "exchange")
        return spin.joined(self._world.sum(backend.download(total)[:, :, 0].swapaxes(0, 1)))

    def correlation(
        self, green: np.ndarray, grid: TimeGrid, keep_screened: bool, probe_terms: ProbeTerms | None
    ) -> Correlation:
        backend, spin, thin = self._backend, self._problem.spin, ThinGrid.of(grid, self._precision.times)
        products = self._double.in_single() if self._precision.single else self._double
        tiles, spans = products.tiling.mine(len(thin.early)), products.tiling.spans(len(thin.early))
        times = [thin.chosen.reshape(2, -1)[:, span] for span in spans]
        count, span, width = len(self._thc.transfers), times[self._world.rank].shape[1], products.kernels.width
        shapes = [(2 * spin.channel_count, own.shape[1], *self._thc.values.shape[2:] * 2) for own in times]

        # Holds P₀(q, τ), and then P(q, τ) in its place.
        response = backend.large((count, span, width, width), self._problem.mesh.dtype)
        at_times = backend.large((count, *shapes[self._world.rank]), float if spin.has_real_channels else complex)
        from_owners(backend, at_times, lambda k, rank: spin.channels(green[:, k, times[rank]]).reshape(shapes[rank]))
        backend.run(lambda tile: products.add_bubble(response, at_times, tile), tiles, "polarisation")
        scalars, kept = self._screen(response, spans, thin, keep_screened, probe_terms)
        terms = backend.large(at_times.shape, at_times.dtype)
        backend.run(lambda tile: products.add_correlation(terms, at_times, response, tile), tiles, "self-energy")
        response = at_times = None

        sigma = spill.zeros_like(green)
        for k, rank, piece in to_owners(backend, terms, shapes, like=np.empty(0, terms.dtype)):
            sigma[:, k, times[rank]] += spin.joined(
                backend.download(piece).reshape(spin.channel_count, 2, *piece.shape[1:])
            )
        return Correlation.of(self._at_all_times(sigma, thin), scalars, kept)

    def _at_all_times(self, sigma: np.ndarray, thin: ThinGrid) -> np.ndarray:
        def fill(k: int) -> None:
            assert thin.to_all is not None
            sigma[:, k] = transform(thin.to_all, sigma[:, k, thin.chosen])

        if thin.to_all is not None and sigma.size:
            self._backend.within(2 * sigma[:, 0].nbytes).run(fill, range(sigma.shape[1]))
        return sigma

    def _screen(
        self, response: Array, spans: list[slice], thin: ThinGrid, keep_screened: bool, probe_terms: ProbeTerms | None
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """Replace P₀ by P. Returns the scalars of every q, and, if asked for, P at this rank's."""
        backend, world, own = self._backend, self._world, response
        if world.size > 1:
            own = backend.large((len(self._own), len(thin.early), *response.shape[2:]), response.dtype)
            shapes = [(span.stop - span.start, *response.shape[2:]) for span in spans]
            for q, rank, piece in to_owners(backend, response, shapes, own):
                backend.add(own, (q, spans[rank]), piece)
        grid, screenings = thin.moved(backend.upload), self._screenings
        outcomes = world.together(
            lambda: [screen(own[q], grid) for q, screen in enumerate(progress(screenings, len(own), "screening"))]
        )
        scalars = np.zeros((len(response), 3, len(thin.boson_frequencies)))
        for q, outcome in zip(self._own, outcomes, strict=True):
            scalars[q] = outcome.scalars
            scalars[q, 0] *= self._problem.mesh.weights[q]
        scalars, kept = world.sum(scalars), None
        if keep_screened:
            largest = max(transfer.size for transfer in self._thc.transfers)
            kept = spill.zeros((*own.shape[:2], largest, largest), own.dtype)
            for q in range(len(own)):
                kept[q] = backend.download(own[q, :, :largest, :largest])
        for q, term in (probe_terms(scalars) if probe_terms else {}).items():
            if q in self._own:
                place = self._own.index(q)
                screenings[place].add_probe_term(own[place], outcomes[place].clouds, term, grid)
        if world.size > 1:
            from_owners(backend, response, lambda q, rank: own[q, spans[rank]])
        return scalars, kept


def cost(s: Sizes, tolerance: float) -> Cost:
    """Of the mean iteration, between the drafts and the last ones."""
    m, functions = s.thc_points, s.screening_functions
    rows = m / s.operations * min(2.6, 1 + 0.033 * s.operations)
    elements = m**2 / s.operations / 2 * min(2.1, 1.15 + 0.02 * s.operations)
    widths, squares = (6 * s.channels * s.n**power + 2 * functions**power for power in (1, 2))
    # Small products run further below the full rate.
    at_one_time = (10 + 5000 / m) * s.half * (elements * widths + rows * squares) + 1600 * s.channels * s.nk * elements
    # The share of the times that the last iterations take. Six in ten are drafts, at a quarter of the cost.
    last = float(np.clip(0.04 - 0.09 * np.log10(tolerance), 0.58, 1)) if s.is_rough else 1.0
    mean = 0.15 + 0.4 * last if s.is_rough else 1.0
    fields = 16 * s.k * m * (3 * s.n + functions) + 16 * s.half * elements + 16 * 6 * s.k * functions**2
    response = s.k * last * s.times / 2 * functions**2 * s.word
    stage = Stage(
        at_one_time * (1 + mean * s.times / 2),
        serial_flop=1e9 * s.k,
        memory=fields + response + last * s.function_bytes + min(6e8, 3500 * s.channels * s.half * m),
        temporaries=16 * m * (3 * s.q + 3 * rows),
    )
    return Cost(iteration=stage)
