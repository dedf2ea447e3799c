"""Band edges over the k-mesh."""

import numpy as np

from scgw_kernel.analysis.band_edges import Edges, Frontier
from scgw_kernel.problem import Problem, SelfEnergy
from scgw_kernel.solver.dyson import Dyson, fill_levels


def filled_bands(problem: Problem, fixed_mu: float | None) -> float | None:
    return problem.electrons / problem.spin.occupancy if fixed_mu is None else None


def mesh_frontiers(dyson: Dyson, sigma: SelfEnergy, mu: float) -> list[list[Frontier]]:
    def at(k: int) -> list[Frontier]:
        count = dyson.problem.counts[k]
        return [Frontier.of(own[:, :count, :count], dyson.grid.frequencies) for own in dyson.propagator(sigma, k, mu)]

    return [list(spin) for spin in zip(*dyson.over_k(at), strict=True)]


def mesh_edges(dyson: Dyson, frontiers: list[list[Frontier]]) -> Edges:
    return Edges.of(frontiers, filled_bands(dyson.problem, dyson.fixed_mu))


def mean_field_frontiers(
    problem: Problem, potential: np.ndarray, beta: float, mu: float | None = None
) -> tuple[list[list[Frontier]], float]:
    """The frontiers of a static potential, and the μ from which they are measured."""
    levels = problem.diagonalise(problem.hcore + potential)[0]
    mu = fill_levels(problem, levels, beta)[0] if mu is None else mu
    frontiers = [
        [Frontier.of_levels(own[:count] - mu) for own, count in zip(spin, problem.counts, strict=True)]
        for spin in levels
    ]
    return frontiers, mu


def mean_field_gap(problem: Problem, potential: np.ndarray, beta: float, mu: float | None = None) -> float:
    return Edges.of(mean_field_frontiers(problem, potential, beta, mu)[0], filled_bands(problem, mu)).gap
