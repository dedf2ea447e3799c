"""Exchange on the THC points: K(R) = −v(R) γ(R), with the bare interaction v = Z Z†."""

import numpy as np

from scgw_kernel.arrays import Array
from scgw_kernel.axes.spin import Spin
from scgw_kernel.contraction.thc.point_products import PointProducts
from scgw_kernel.contraction.thc.tiles import Tile
from scgw_kernel.problem import Hypercontraction
from scgw_kernel.runtime import spill


class PointExchange:
    """Each rank keeps its strips of v, for as long as the probes' weights stay the same."""

    def __init__(self, thc: Hypercontraction, products: PointProducts, spin: Spin) -> None:
        self._thc = thc
        self._products = products
        self._spin = spin
        self._backend = products.layout.backend
        self._tiles = products.tiling.mine(1)
        self._probe_weights: dict[int, float] | None = None
        self._bare: dict[int, Array] = {}

    def __call__(self, density: np.ndarray, probe_weights: dict[int, float]) -> np.ndarray:
        """K (S, K, n, n) for γ of that shape, before its average over the little groups."""
        if self._probe_weights != probe_weights:
            self._bare = self._bare_fields(probe_weights)
            self._probe_weights = probe_weights
        backend = self._backend
        at_one_time = backend.held(self._spin.channels(density).swapaxes(0, 1)[:, :, None].copy())
        total = backend.large(at_one_time.shape, at_one_time.dtype)

        def add(tile: Tile) -> None:
            self._products.add_sigma(total, at_one_time, tile, lambda strip: backend.upload(self._bare[strip.start]))

        backend.run(add, self._tiles, "exchange")
        return self._spin.joined(backend.world.sum(backend.download(total)[:, :, 0].swapaxes(0, 1)))

    def _bare_fields(self, probe_weights: dict[int, float]) -> dict[int, Array]:
        """v = Z Z†, with all fitting functions and the weighted probes, by the start of each strip."""
        layout = self._products.layout
        strips = [strip for tile in self._tiles for strip in tile.strips]
        shapes = [(len(layout.half.points), 1, strip.height, layout.size - strip.start) for strip in strips]
        fields = [spill.zeros(shape, complex) for shape in shapes]

        def fill(q: int) -> None:
            transfer = self._thc.transfers[q]
            kernel = self._thc.kernel(q)
            star = layout.stars[q]
            weights = np.ones(kernel.shape[1])
            weights[transfer.size :][: transfer.probes] = probe_weights.get(q, 0.0) / max(1, transfer.probes)
            for strip, field in zip(strips, fields, strict=True):
                rows = kernel[layout.row_sources[star, strip.orbits] % layout.size] * weights
                rows = (layout.row_phases[star, strip.orbits, None] * rows).reshape(-1, len(weights))
                field[star] = (rows.conj() @ kernel[strip.start :].T).reshape(field[star].shape)

        self._backend.on_host().run(fill, range(len(layout.stars)) if strips else [])
        return {strip.start: self._backend.held(field) for strip, field in zip(strips, fields, strict=True)}
