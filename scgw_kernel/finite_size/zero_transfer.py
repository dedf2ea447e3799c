"""The response to a constant potential, whose vertex is the identity."""

import numpy as np

from scgw_kernel.arrays import Array, array_module, as_real_vectors
from scgw_kernel.axes.imaginary import TimeGrid
from scgw_kernel.problem import Green, Problem


def unscreened_kappa(problem: Problem, green: Green, grid: TimeGrid) -> np.ndarray:
    """κ²(iΩ) (B,) in 1/bohr², without local fields: the transform of (4π/Ω) Σ_spin Σ_k w_k tr G(β − τ) G(τ)."""

    def traces(at_k: Array) -> Array:
        real = as_real_vectors(at_k)
        return array_module(real).einsum("stx,stx->t", real[:, : grid.half], real[:, : grid.half - 1 : -1])

    return problem.coulomb.strength * grid.boson_to_frequency @ (problem.weights @ np.array(green.time.map(traces)))
