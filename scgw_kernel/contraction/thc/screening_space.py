"""The few combinations of fitting functions that the electrons respond to.

At each q they are the leading eigenvectors of B = −∫ P₀(τ) dτ/√τ, for a model of G. A transition of energy Δ and
strength a enters B as a/√Δ, and the correlation energy as the square of that. The others count in exchange alone.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.linalg

from scgw_kernel.arrays import adjoint, conjugate_if, hermitian_part
from scgw_kernel.axes.symmetry import Symmetriser
from scgw_kernel.contraction.thc.lattice_products import bubble
from scgw_kernel.contraction.thc.point_fields import Layout, PointValues, largest_orbits_first, spanned
from scgw_kernel.contraction.thc.tiles import Tile, Tiling
from scgw_kernel.problem import LOWER_RANK_FACTOR, Hypercontraction, Problem, Transfer
from scgw_kernel.runtime import spill
from scgw_kernel.runtime.backend import Backend

# The model is this warm, in 1/Ha, whatever the run's temperature: it then has the transitions of a metal as well.
MODEL_BETA = 30.0
# A dressed G gives each level some weight beyond μ, about this far (Ha), which opens more transitions.
SATELLITE_WEIGHT, SATELLITE_ENERGY = 0.01, 1.0
# Between successive times of the integral. A space needs no more than the order of magnitude of each transition.
TIME_RATIO = 4.0
# The norm of the eigenvalues that are left out, in units of `thc_accuracy` times that of all.
LEFT_OUT = 1.0
# Eigenvalues that differ by less than this share count as degenerate.
DEGENERATE = 1e-4
# The arrays of the size of one q's bubble that its compression has alive.
COMPRESSION_ARRAYS = 14


class Space(NamedTuple):
    transfer: Transfer  # of the leading functions
    coarse_size: int  # how many of them the lower rank keeps
    rotation: np.ndarray  # (Q + p, Q + p): to the leading functions, the probes, and the rest


def model_bubbles(
    problem: Problem, thc: Hypercontraction, levels: np.ndarray, vectors: np.ndarray, width: int, backend: Backend
) -> np.ndarray:
    """B (K, width, width), padded and not yet symmetric, for levels (S, K, n) from μ and their orbitals."""
    thc = largest_orbits_first(thc)
    layout = Layout(thc.sites, problem.mesh, backend)
    spin = problem.spin
    orbitals = PointValues(layout, thc.values.__getitem__, thc.values.shape[2], "orbitals", spin)
    kernels = PointValues(layout, thc.kernel, width, "kernels")
    count = int(np.log(MODEL_BETA / 2 * np.ptp(levels)) / np.log(TIME_RATIO)) + 2
    times = MODEL_BETA / 2 / TIME_RATIO ** np.arange(count)
    bubbles = spill.zeros((levels.shape[1], width, width), problem.mesh.dtype)

    def green(k: int, time: float) -> np.ndarray:
        """Particles and holes of each channel, with the root of this time's weight."""
        signed = np.stack([levels[:, k], -levels[:, k]], axis=1)
        weights = np.exp(-time * signed - np.logaddexp(0, -MODEL_BETA * signed))
        weights += SATELLITE_WEIGHT * np.exp(-time * SATELLITE_ENERGY) / (1 + np.abs(signed) / SATELLITE_ENERGY) ** 2
        matrices = spin.channels(
            vectors[:, k, None] * (time**0.25 * weights[:, :, None]) @ adjoint(vectors[:, k, None])
        )
        return matrices.reshape(-1, *matrices.shape[2:])

    def add(tile: Tile) -> None:
        orbits = spanned(tile.strips)
        sums = kernels.empty_rows(1, orbits)
        for strip in tile.strips:
            total = 0
            for time in times:
                row_products = orbitals.rows_times(lambda k, time=time: green(k, time), strip.orbits)  # type: ignore[misc]
                total += bubble(
                    layout, strip, orbitals.expand(row_products, strip.orbits, strip, 2 * spin.channel_count)
                )
            kernels.contract(total, strip, sums, orbits)
        for q, term in enumerate(kernels.project(sums, orbits, spin.channel_occupancy)):
            backend.add(bubbles, q, term[0] if np.iscomplexobj(bubbles) else term[0].real)

    backend.run(add, Tiling(layout, 2 * spin.channel_count, orbitals.width, width).mine(1), "screening space")
    return backend.world.sum(bubbles)


def leading_space(model: np.ndarray, transfer: Transfer, accuracy: float) -> Space:
    size = transfer.size
    width = transfer.size + transfer.probes
    old = transfer.symmetriser()
    values, vectors = np.linalg.eigh(old(hermitian_part(model[:width, :width]))[:size, :size])
    values, vectors = values[::-1].clip(0), vectors[:, ::-1]
    tails = np.sqrt(np.cumsum(values[::-1] ** 2)[::-1])
    # Symmetry mixes degenerate vectors, so a cut must not part them.
    gaps = values[:-1] - values[1:]
    cuts = np.append(1 + np.flatnonzero(gaps > np.maximum(DEGENERATE * values[:-1], 1e-9 * values[0])), size)
    rank, lower_rank = (
        int(cuts[np.searchsorted(cuts, np.count_nonzero(tails > LEFT_OUT * limit * tails[0]))])
        for limit in (accuracy, LOWER_RANK_FACTOR * accuracy)
    )
    rotation = scipy.linalg.block_diag(vectors, np.eye(transfer.probes))[:, np.r_[:rank, size:width, rank:size]]
    kept = np.ascontiguousarray(rotation[:, : rank + transfer.probes])
    matrices = [
        adjoint(kept) @ d @ conjugate_if(anti, kept) for d, anti in zip(old.matrices, old.antiunitary, strict=True)
    ]
    symmetriser = Symmetriser.of(np.reshape(matrices, (-1, kept.shape[1], kept.shape[1])), old.antiunitary, old.levels)
    return Space(replace(transfer, size=rank, symmetriser=lambda: symmetriser), lower_rank, rotation)
