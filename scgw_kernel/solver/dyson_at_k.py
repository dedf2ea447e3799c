"""Dyson's equation at one k: from Σ(τ) to frequency, through `equations.dyson` in batches, and back."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from scgw_kernel.arrays import Array, batches
from scgw_kernel.axes.triangles import Triangles
from scgw_kernel.gw import equations
from scgw_kernel.runtime.backend import Backend
from scgw_kernel.solver.symmetry_blocks import Blocks, uncoupled_orbitals

# The arrays of the size of a batch of frequencies that its inversion has alive, with some to spare.
BATCH_ARRAYS = 8
# With fewer orbitals, the search for symmetry blocks costs more than it saves.
LEAST_FOR_BLOCKS = 32


class _Block(NamedTuple):
    triangles: Triangles
    dynamic: Array  # (S, T, m): Σ̃(τ)
    static: Array  # (S, m): H₀ + the static Σ


class DysonAtK:
    """All arrays are where the back end computes, and energies are in Ha."""

    def __init__(
        self, dynamic: Array, static: Array, count: int, triangles: Callable[[int], Triangles], backend: Backend
    ) -> None:
        """From Σ̃(τ) (S, T, n, n) and H₀ + the static Σ (S, n, n). Orbitals from `count` on are padding.

        `triangles` serves matrices of any size.
        """
        self._count = count
        self._backend = backend
        self._whole = whole = triangles(static.shape[-1])
        dynamic, static = whole.pack(dynamic), whole.pack(static)
        self._blocks = [_Block(whole, dynamic, static)]
        self._layout = None
        # On a GPU, a few large products are quicker than many small ones.
        if backend.xp is np and count >= LEAST_FOR_BLOCKS:
            couplings = np.abs(whole.join(whole.to_frequency(dynamic, static, slice(1)))).max(axis=(0, 1))
            if len(orbitals := uncoupled_orbitals(couplings[:count, :count])) > 1:
                self._layout = layout = Blocks(whole.size, orbitals)
                self._blocks = list(map(_Block, map(triangles, layout.sizes), layout.cut(dynamic), layout.cut(static)))

    def in_frequency(self, mu: float) -> Array:
        """G(iω): (S, W, n, n)."""
        return self._whole.join(self._joined([self._green(block, mu) for block in self._blocks]))

    def in_time(self, mu: float) -> tuple[Array, Array]:
        """G(τ) followed by G(β⁻), as (S, T + 1, n, n), and (1/β) Σ_n tr Σ̃(iω_n) G(iω_n), as (S,)."""
        greens = []
        traces = 0.0
        for block in self._blocks:
            greens.append(block.triangles.to_time(self._green(block, mu)))
            traces = traces + block.triangles.trace_of_product(greens[-1][:, :-1], block.dynamic)
        return self._whole.unpack(self._joined(greens)), traces

    def log_determinant(self, mu: float) -> Array:
        """ln |det G⁻¹(iω)|: (S, W)."""
        xp = self._backend.xp
        total = xp.zeros((len(self._blocks[0].static), len(self._whole.frequencies)))
        for triangles, dynamic, static in self._blocks:
            parts = triangles.to_frequency(dynamic, static)
            for batch in self._batches(parts, triangles.size):
                inverse = equations.inverse_green(triangles.frequencies[batch], mu, triangles.join(parts[:, :, batch]))
                total[:, batch] += xp.linalg.slogdet(inverse[..., : self._count, : self._count])[1]
        return total

    def _green(self, block: _Block, mu: float) -> Array:
        """The parts (S, 2, W, m) of G(iω) in one block."""
        triangles = block.triangles
        parts = triangles.to_frequency(block.dynamic, block.static)
        for batch in self._batches(parts, triangles.size):
            hamiltonian = triangles.join(parts[:, :, batch])
            green = equations.dyson(triangles.frequencies[batch], mu, hamiltonian, is_symmetric=triangles.is_real)
            if self._count < triangles.size:
                green[..., self._count :] = 0
            parts[:, 0, batch], parts[:, 1, batch] = triangles.split(green)
        return parts

    def _batches(self, parts: Array, size: int) -> list[slice]:
        """The frequencies that a lane takes at once, for matrices of this size."""
        spins, _, frequencies, _ = parts.shape
        return batches(frequencies, self._backend.batch_size(BATCH_ARRAYS * 16 * spins * size**2))

    def _joined(self, of_blocks: list[Array]) -> Array:
        return self._layout.joined(of_blocks) if self._layout else of_blocks[0]
