"""The response to a constant potential, whose vertex is the identity, and the self-energy that goes with it."""

import numpy as np

from scgw_kernel.axes.imaginary import TimeGrid
from scgw_kernel.problem import Problem
from scgw_kernel.runtime.team import ALONE, Team


def constant_probe(problem: Problem) -> float:
    """√(4π/Ω): a plane wave's amplitude, without its 1/|q|."""
    assert problem.lattice is not None
    return float(np.sqrt(4 * np.pi / abs(np.linalg.det(problem.lattice))))


def unscreened_kappa(problem: Problem, green: np.ndarray, grid: TimeGrid, team: Team = ALONE) -> np.ndarray:
    """κ²(iΩ) in 1/bohr², without local fields: (4π/Ω) Σ_k w_k tr G(β − τ) G(τ), from G (S, own k, T, n, n)."""
    real = green.reshape(*green.shape[:3], green.shape[3] ** 2).view(float)
    traces = np.einsum("sktx,sktx->kt", real[:, :, : grid.half], real[:, :, : grid.half - 1 : -1])
    total = team.sum(problem.weights[team.part(len(problem.weights))] @ traces)
    return constant_probe(problem) ** 2 * grid.boson_to_frequency @ total


def add_constant_term(sigma: np.ndarray, green: np.ndarray, interaction: np.ndarray, grid: TimeGrid) -> None:
    """Σ(τ) −= w(τ) G(τ), for a scalar w(iΩ) in Ha."""
    factors = on_all_times(interaction, grid)[:, None, None]
    for index in np.ndindex(sigma.shape[:2]):
        sigma[index] -= factors * green[index]


def on_all_times(values: np.ndarray, grid: TimeGrid) -> np.ndarray:
    """A bosonic scalar w(iΩ) at the T fermionic times."""
    half = grid.boson_to_time @ values
    return np.concatenate([half, half[::-1]])
