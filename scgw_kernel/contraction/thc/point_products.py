"""One tile's share of the products on the THC points: the bubble G G, and the self-energy W G."""

from collections.abc import Callable, Iterable
from typing import Any

from scgw_kernel.arrays import Array
from scgw_kernel.contraction.thc.lattice_products import bubble, self_energy
from scgw_kernel.contraction.thc.point_fields import Layout, PointValues, Strip, spanned
from scgw_kernel.contraction.thc.tiles import Tile, Tiling
from scgw_kernel.problem import Problem


class PointProducts:
    """At the t times of a rank's span, P is (K, t, Q + p, Q + p), and G and Σ are (K, fields, t, n, n).

    The fields are τ and β − τ of each channel.
    """

    def __init__(self, problem: Problem, layout: Layout, orbitals: PointValues, kernels: PointValues) -> None:
        self.layout = layout
        self.kernels = kernels
        self._problem = problem
        self._orbitals = orbitals
        self.tiling = Tiling(layout, 2 * problem.spin.channel_count, orbitals.width, kernels.width)

    def in_single(self) -> "PointProducts":
        layout = self.layout.in_single()
        return PointProducts(self._problem, layout, self._orbitals.in_single(layout), self.kernels.in_single(layout))

    def add_bubble(self, total: Array, green: Array, tile: Tile) -> None:
        """Add the tile's share of P₀ = −Z† [G(τ) G(β − τ)] Z to the total."""
        orbits = spanned(tile.strips)
        row_products = self._orbitals.rows_times(lambda k: green[k, :, tile.times], orbits)
        sums = self.kernels.empty_rows(tile.times.stop - tile.times.start, orbits)
        for strip in tile.strips:
            field = bubble(self.layout, strip, self._orbitals.expand(row_products, orbits, strip, green.shape[1]))
            self.kernels.contract(field, strip, sums, orbits)
            del field
        self._add_up(total, (tile.times,), self.kernels.project(sums, orbits, -self._problem.spin.channel_occupancy))

    def add_correlation(self, sigma: Array, green: Array, screened: Array, tile: Tile) -> None:
        """Add the tile's share of Σ̃ = −X† [(Z P Z†) G] X to `sigma`, where P is `screened`."""
        orbits = spanned(tile.strips)
        row_products = self.kernels.rows_times(lambda q: screened[q][tile.times], orbits)
        self.add_sigma(sigma, green, tile, lambda strip: self.kernels.expand(row_products, orbits, strip, 1))

    def add_sigma(self, sigma: Array, green: Array, tile: Tile, interaction: Callable[[Strip], Array]) -> None:
        """Add the tile's share of −X† [W G] X to `sigma`. `interaction` gives a strip of W, which all fields meet."""
        orbits = spanned(tile.strips)
        fields = green.shape[1]
        row_products = self._orbitals.rows_times(lambda k: green[k, :, tile.times], orbits)
        for strip in tile.strips:
            field = self._orbitals.expand(row_products, orbits, strip, fields)
            self_energy(self.layout, strip, field, interaction(strip))
            self._orbitals.contract(field, strip, row_products, orbits)
            del field
        terms = (term.reshape(fields, -1, *term.shape[1:]) for term in self._orbitals.project(row_products, orbits, -1))
        self._add_up(sigma, (slice(None), tile.times), terms)

    def _add_up(self, totals: Array, place: tuple[Any, ...], terms: Iterable[Array]) -> None:
        for parent, term in enumerate(terms):
            self.layout.backend.add(totals, (parent, *place), term if totals.dtype.kind == "c" else term.real)
