"""The `Contraction` of tensor hypercontraction.

On the points, the sums over k and q become products over lattice vectors R:

    χ(R, τ) = −Σ_spin G(R, β − τ) G(R, τ)      P₀(q) = Z† χ(q) Z
    Σ(R, τ) = −W(R, τ) G(R, τ)                 W(q) = Z P(q) Z†

G and Σ are taken channel by channel: see `Spin`.

The products need all momenta at one time, and the screening and Dyson's equation all times at one momentum. So G, P and
Σ are divided over the ranks by momentum or by time, and pass from one division to the other.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from scgw_kernel.arrays import Array
from scgw_kernel.axes.imaginary import TimeGrid
from scgw_kernel.axes.thin_grid import ThinGrid
from scgw_kernel.contraction.integrals import Integrals
from scgw_kernel.contraction.little_groups import average_dynamic, average_static
from scgw_kernel.contraction.screened_mesh import ScreenedMesh
from scgw_kernel.contraction.screening import Screening
from scgw_kernel.contraction.thc.exchange import PointExchange
from scgw_kernel.contraction.thc.pair_kernel import PairPoints, PointKernel
from scgw_kernel.contraction.thc.point_fields import Layout, PointValues, largest_orbits_first
from scgw_kernel.contraction.thc.point_products import PointProducts
from scgw_kernel.contraction.thc.tiles import Tile
from scgw_kernel.gw.contraction import Bubble
from scgw_kernel.gw.interaction import ScreenedInteraction
from scgw_kernel.gw.pairs import PairBands
from scgw_kernel.gw.precision import FULL, Precision
from scgw_kernel.problem import Green
from scgw_kernel.runtime.backend import Backend
from scgw_kernel.runtime.divided import Divided
from scgw_kernel.runtime.transpose import from_owners, to_owners


class _Workings:
    """The large arrays that last from one evaluation to the next. Each is made when it is first needed."""

    def __init__(self, integrals: Integrals, backend: Backend, lower_rank: bool) -> None:
        self._integrals = integrals
        self._backend = backend
        self.thc = largest_orbits_first(integrals.hypercontraction(lower_rank))

    @cached_property
    def products(self) -> PointProducts:
        problem, thc = self._integrals.problem, self.thc
        layout = Layout(thc.sites, problem.mesh, self._backend)
        widths = [transfer.size + transfer.probes for transfer in thc.transfers]
        orbitals = PointValues(layout, thc.values.__getitem__, thc.values.shape[2], "orbitals", problem.spin)
        kernels = PointValues(layout, lambda q: thc.kernel(q)[:, : widths[q]], max(widths), "kernels")
        return PointProducts(problem, layout, orbitals, kernels)

    @cached_property
    def exchange(self) -> PointExchange:
        return PointExchange(self.thc, self.products, self._integrals.problem.spin)

    @cached_property
    def screenings(self) -> dict[int, Screening]:
        transfers = self.thc.transfers
        return {q: Screening(transfers[q], self._backend) for q in self._backend.world.share(len(transfers))}

    @cached_property
    def vertices(self) -> Callable[[int, int, np.ndarray, np.ndarray], np.ndarray]:
        from scgw_kernel.contraction.thc.vertices import PointVertices  # this loads PySCF

        return PointVertices(self._integrals, self.thc)


class _TimeShares(NamedTuple):
    """How the ranks share the t times of a thin grid."""

    tiles: list[Tile]  # this rank's
    spans: list[slice]  # of each rank, among the t
    times: list[np.ndarray]  # of each rank, (2, span): its τ and β − τ among all T
    shapes: list[tuple[int, ...]]  # of each rank's G or Σ at one k: (fields, span, n, n)


@dataclass(frozen=True)
class Hypercontracted:
    integrals: Integrals
    backend: Backend
    workings: "functools._lru_cache_wrapper[_Workings]"  # returns them from a cache, which the precisions share
    precision: Precision = FULL
    # By spin. They are chosen for the first bands and then stay, since a new choice would make Σ[G] jump.
    pair_points: dict[int, PairPoints] = field(default_factory=dict)

    @classmethod
    def of(cls, integrals: Integrals, backend: Backend, lower_rank: bool = False) -> "Hypercontracted":
        return cls(integrals, backend, functools.cache(functools.partial(_Workings, integrals, backend, lower_rank)))

    def with_precision(self, precision: Precision) -> "Hypercontracted":
        return replace(self, precision=precision)

    def release(self) -> None:
        self.workings.cache_clear()

    def vertices(self, k: int, q: int, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return self.workings().vertices(k, q, left, right)

    def pair_kernel(
        self, bands: PairBands, static: Sequence[np.ndarray], accuracy: float, is_single: bool
    ) -> PointKernel:
        problem = self.integrals.problem
        thc = self.workings().thc
        points = self.pair_points.get(bands.spin)
        dtype = np.dtype(np.complex64 if is_single else complex)
        kernel = PointKernel(problem, thc, bands, static, points, accuracy, dtype, self.backend)
        self.pair_points[bands.spin] = kernel.points
        return kernel

    def exchange(self, density: np.ndarray, probe_weights: dict[int, float]) -> np.ndarray:
        exchange = self.workings().exchange(density, probe_weights)
        return average_static(exchange, self.integrals.symmetrisers, self.backend)

    def bubble(self, green: Green, grid: TimeGrid) -> Bubble:
        backend, products = self.backend, self._products
        thin = ThinGrid.of(grid, self.precision.times)
        shares = self._time_shares(thin)
        span = shares.times[backend.world.rank].shape[1]
        width = products.kernels.width
        by_time = backend.large((green.time.count, span, width, width), self.integrals.problem.mesh.dtype)
        green_by_time = self._by_time(green.time, shares)
        backend.run(lambda tile: products.add_bubble(by_time, green_by_time, tile), shares.tiles, "polarisation")
        green_by_time = None

        by_momentum = by_time
        my_transfers = green.time.points
        if backend.world.size > 1:
            by_momentum = backend.large((len(my_transfers), len(thin.early), width, width), by_time.dtype)
            shapes: list[tuple[int, ...]] = [(times.shape[1], width, width) for times in shares.times]
            for place, rank, piece in to_owners(backend, by_time, shapes, by_momentum):
                backend.add(by_momentum, (place, shares.spans[rank]), piece)
        return Bubble(thin, lambda q: by_momentum[my_transfers.index(q)], is_held=True, transfers=my_transfers)

    def screen(self, bubble: Bubble) -> ScreenedMesh:
        return ScreenedMesh(bubble, self.workings().screenings, self.integrals.problem, self.backend)

    def sigma(self, green: Green, interaction: ScreenedInteraction) -> Divided:
        backend = self.backend
        spin = self.integrals.problem.spin
        thin = interaction.on_mesh.grid
        shares = self._time_shares(thin)
        by_time = self._sigma_by_time(green, interaction, shares)
        sigma = green.time.zeros_like()
        times = [backend.beside(sigma.local, of_rank) for of_rank in shares.times]
        like = backend.beside(sigma.local, np.empty(1, by_time.dtype))
        for place, rank, piece in to_owners(backend, by_time, shares.shapes, like):
            channels = backend.beside(sigma.local, piece).reshape(spin.channel_count, 2, *piece.shape[1:])
            sigma.local[:, place, times[rank]] += spin.joined(channels)
        del by_time
        return average_dynamic(sigma, self.integrals.symmetrisers, thin)

    def _sigma_by_time(self, green: Green, interaction: ScreenedInteraction, shares: _TimeShares) -> Array:
        """Σ (K, fields, span, n, n) at this rank's times."""
        backend, products = self.backend, self._products
        terms = interaction.long_range.probe_terms  # all ranks take part in this, also those without a q
        screened = by_momentum = [interaction.on_mesh.at(q, terms.get(q)) for q in green.time.points]
        if backend.world.size > 1:
            span = shares.times[backend.world.rank].shape[1]
            width = products.kernels.width
            screened = backend.large((green.time.count, span, width, width), self.integrals.problem.mesh.dtype)
            from_owners(backend, screened, lambda place, rank: by_momentum[place][shares.spans[rank]])
        green_by_time = self._by_time(green.time, shares)
        sigma = backend.large(green_by_time.shape, green_by_time.dtype)
        backend.run(
            lambda tile: products.add_correlation(sigma, green_by_time, screened, tile), shares.tiles, "self-energy"
        )
        return sigma

    @property
    def _products(self) -> PointProducts:
        return self._single_products if self.precision.single else self.workings().products

    @cached_property
    def _single_products(self) -> PointProducts:
        return self.workings().products.in_single()

    def _time_shares(self, thin: ThinGrid) -> _TimeShares:
        tiling, problem = self._products.tiling, self.integrals.problem
        spans = tiling.spans(len(thin.early))
        times = [thin.chosen.reshape(2, -1)[:, span] for span in spans]
        orbitals = problem.coefficients.shape[2]
        shapes = [(2 * problem.spin.channel_count, of_rank.shape[1], orbitals, orbitals) for of_rank in times]
        return _TimeShares(tiling.mine(len(thin.early)), spans, times, list(shapes))

    def _by_time(self, green: Divided, shares: _TimeShares) -> Array:
        """G (K, fields, span, n, n) at this rank's times. The fields are τ and β − τ of each channel."""
        backend, spin = self.backend, self.integrals.problem.spin
        dtype = float if spin.has_real_channels else complex
        by_time = backend.large((green.count, *shares.shapes[backend.world.rank]), dtype)
        times = [backend.beside(green.local, of_rank) for of_rank in shares.times]

        def piece(place: int, rank: int) -> Array:
            return spin.channels(green.local[:, place, times[rank]]).reshape(shares.shapes[rank])

        from_owners(backend, by_time, piece)
        return by_time
