"""One tile's share of the products on the THC points: the bubble G G, and the self-energy W G."""

import threading
from collections.abc import Callable, Iterable

import numpy as np

from scgw_kernel.arrays import Array
from scgw_kernel.problem import Problem
from scgw_kernel.runtime.mpi import World
from scgw_kernel.selfenergy.point_fields import Layout, PointValues, Strip, bubble_planes, multiply_planes, spanned
from scgw_kernel.selfenergy.tiles import Tile, Tiling


class PointProducts:
    """G and Σ are (S, K, T, n, n), and P is (K, t, Q + p, Q + p), at the t times `early`."""

    def __init__(
        self, problem: Problem, layout: Layout, orbitals: PointValues, kernels: PointValues, world: World
    ) -> None:
        self._problem, self._world, self._lock = problem, world, threading.Lock()
        self.layout, self._orbitals, self.kernels = layout, orbitals, kernels
        self.tiling = Tiling(layout, 2 * problem.spins, orbitals.width, kernels.width, world)

    def in_single(self) -> "PointProducts":
        layout, world = self.layout.in_single(), self._world
        orbitals = self._orbitals.in_single(layout, world, "single orbitals")
        kernels = self.kernels.in_single(layout, world, "single kernels")
        return PointProducts(self._problem, layout, orbitals, kernels, world)

    def add_bubble(self, response: np.ndarray, green: np.ndarray, early: np.ndarray, tile: Tile) -> None:
        orbits = spanned(tile.strips)
        halves = self._green_halves(green, _mirrored(early[tile.times], green), orbits)
        sums = self.kernels.empty_halves(tile.times.stop - tile.times.start, orbits)
        for strip in tile.strips:
            planes = self._orbitals.expand(halves, orbits, strip).reshape(len(halves), 2, len(green), 2, -1)
            planes = bubble_planes(self.layout, planes)
            self.kernels.contract(planes, strip, sums, orbits)
            del planes
        self._add_up(response, tile.times, self.kernels.project(sums, orbits, -self._problem.degeneracy))

    def add_correlation(
        self, sigma: np.ndarray, green: np.ndarray, response: np.ndarray, early: np.ndarray, tile: Tile
    ) -> None:
        orbits = spanned(tile.strips)
        halves = self.kernels.halves(lambda q: response[q, tile.times], orbits)

        def interaction(strip: Strip) -> Array:
            return self.kernels.expand(halves, orbits, strip).reshape(len(halves), 2, -1)

        self._add_sigma(sigma, green, _mirrored(early[tile.times], green), tile.strips, interaction, mirrors=2)

    def add_exchange(
        self, total: np.ndarray, density: np.ndarray, strips: list[Strip], interaction: Callable[[Strip], Array]
    ) -> None:
        """To a total with a single time. `interaction` gives a strip's planes."""
        self._add_sigma(total, density[:, :, None], np.zeros(1, int), strips, interaction, mirrors=1)

    def _green_halves(self, green: np.ndarray, times: np.ndarray, orbits: slice) -> Array:
        return self._orbitals.halves(lambda k: green[:, k, times].reshape(-1, *green.shape[-2:]), orbits)

    def _add_sigma(
        self,
        total: np.ndarray,
        green: np.ndarray,
        times: np.ndarray,
        strips: list[Strip],
        interaction: Callable[[Strip], Array],
        mirrors: int,
    ) -> None:
        """`times` are `mirrors` runs, which all meet the same interaction."""
        orbits = spanned(strips)
        halves = self._green_halves(green, times, orbits)
        for strip in strips:
            planes = self._orbitals.expand(halves, orbits, strip).reshape(len(halves), 2, len(green) * mirrors, -1)
            multiply_planes(self.layout, planes, interaction(strip))
            self._orbitals.contract(planes, strip, halves, orbits)
            del planes
        terms = (term.reshape(len(green), -1, *term.shape[1:]) for term in self._orbitals.project(halves, orbits, -1))
        self._add_up(total.swapaxes(0, 1), (slice(None), times), terms)

    def _add_up(self, totals: np.ndarray, place: slice | tuple[slice, np.ndarray], terms: Iterable[np.ndarray]) -> None:
        for total, term in zip(totals, terms, strict=True):
            with self._lock, self._world.exclusive():
                total[place] += term if np.iscomplexobj(total) else term.real


def _mirrored(early: np.ndarray, green: np.ndarray) -> np.ndarray:
    """The indices of some τ, and then those of β − τ."""
    return np.concatenate([early, green.shape[2] - 1 - early])
