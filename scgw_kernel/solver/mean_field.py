"""The self-consistent field that gives the first G, with Fermi occupations at the run's temperature."""

from collections.abc import Callable

import numpy as np

from scgw_kernel.errors import MeanFieldError
from scgw_kernel.problem import Problem
from scgw_kernel.runtime.progress import progress
from scgw_kernel.runtime.team import Team
from scgw_kernel.settings import Solver
from scgw_kernel.solver.dyson import mean_field_density
from scgw_kernel.solver.mixing import Diis, Trial, damped, flatten

DENSITY_TOLERANCE = 1e-7
DIIS_SIZE = 10

# From a density (S, K, n, n) to the potential of the same shape and the interaction energy.
Field = Callable[[np.ndarray], tuple[np.ndarray, float]]


def self_consistent_field(
    problem: Problem, field: Field, guess: np.ndarray, settings: Solver, tolerance: float, team: Team
) -> tuple[np.ndarray, float]:
    """The potential and the total energy."""
    mixer, potential = Diis(DIIS_SIZE), field(guess)[0]
    for _ in progress(range(settings.start_iterations), settings.start_iterations, "mean field, at most"):
        density = mean_field_density(problem, potential, settings.beta, team)
        proposal, interaction = field(density)
        change = mean_field_density(problem, proposal, settings.beta, team) - density
        if np.abs(change).max() < tolerance:
            return proposal, problem.nuclear_energy + problem.expectation(problem.hcore, density) + interaction
        # The density's change weighs the states near μ; the potential's keeps the residual informative when levels
        # cross.
        residual = np.sqrt(problem.weights)[:, None, None] * np.array([change, proposal - potential])
        mixer.add(
            Trial((np.ascontiguousarray(damped(potential, proposal, settings.start_damping)),), flatten(residual))
        )
        (potential,) = mixer.extrapolate()
    raise MeanFieldError(
        f"the {settings.start} start did not converge in {settings.start_iterations} iterations (the density "
        "still changes by "
        f"{np.abs(change).max():.1e}); set solver.start_damping = 0.7, raise solver.start_iterations, or choose "
        "another start"
    )
