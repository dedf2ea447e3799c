"""One tile's share of the products on the THC points: the bubble G G, and the self-energy W G."""

from collections.abc import Callable, Iterable
from typing import Any

from scgw_kernel.arrays import Array
from scgw_kernel.problem import Problem
from scgw_kernel.selfenergy.lattice_products import bubble, multiply
from scgw_kernel.selfenergy.point_fields import Layout, PointValues, Strip, spanned
from scgw_kernel.selfenergy.tiles import Tile, Tiling


class PointProducts:
    """At the t times of a rank's span, P is (K, t, Q + p, Q + p), and G and Σ are (K, fields, t, n, n).

    The fields are τ and β − τ of each channel.
    """

    def __init__(self, problem: Problem, layout: Layout, orbitals: PointValues, kernels: PointValues) -> None:
        self._problem, self.layout, self._orbitals, self.kernels = problem, layout, orbitals, kernels
        self.tiling = Tiling(layout, 2 * problem.spin.channel_count, orbitals.width, kernels.width)

    def in_single(self) -> "PointProducts":
        layout = self.layout.in_single()
        return PointProducts(self._problem, layout, self._orbitals.in_single(layout), self.kernels.in_single(layout))

    def add_bubble(self, response: Array, green: Array, tile: Tile) -> None:
        orbits = spanned(tile.strips)
        halves = self._orbitals.halves(lambda k: green[k, :, tile.times], orbits)
        sums = self.kernels.empty_halves(tile.times.stop - tile.times.start, orbits)
        for strip in tile.strips:
            field = bubble(self.layout, strip, self._orbitals.expand(halves, orbits, strip, green.shape[1]))
            self.kernels.contract(field, strip, sums, orbits)
            del field
        self._add_up(response, (tile.times,), self.kernels.project(sums, orbits, -self._problem.spin.channel_occupancy))

    def add_correlation(self, sigma: Array, green: Array, response: Array, tile: Tile) -> None:
        orbits = spanned(tile.strips)
        halves = self.kernels.halves(lambda q: response[q, tile.times], orbits)
        self.add_sigma(sigma, green, tile, lambda strip: self.kernels.expand(halves, orbits, strip, 1))

    def add_sigma(self, sigma: Array, green: Array, tile: Tile, interaction: Callable[[Strip], Array]) -> None:
        """All fields of G meet the same interaction, of which `interaction` gives a strip."""
        orbits, fields = spanned(tile.strips), green.shape[1]
        halves = self._orbitals.halves(lambda k: green[k, :, tile.times], orbits)
        for strip in tile.strips:
            field = self._orbitals.expand(halves, orbits, strip, fields)
            multiply(self.layout, strip, field, interaction(strip))
            self._orbitals.contract(field, strip, halves, orbits)
            del field
        terms = (term.reshape(fields, -1, *term.shape[1:]) for term in self._orbitals.project(halves, orbits, -1))
        self._add_up(sigma, (slice(None), tile.times), terms)

    def _add_up(self, totals: Array, place: tuple[Any, ...], terms: Iterable[Array]) -> None:
        for parent, term in enumerate(terms):
            self.layout.backend.add(totals, (parent, *place), term if totals.dtype.kind == "c" else term.real)
