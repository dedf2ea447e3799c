"""The self-consistent field that gives the first G."""

from collections.abc import Callable

import numpy as np

from scgw_kernel.errors import MeanFieldError
from scgw_kernel.problem import Problem
from scgw_kernel.runtime.progress import progress
from scgw_kernel.settings import Solver
from scgw_kernel.solver.mixing import Diis, Trial, damped, flatten

DENSITY_TOLERANCE = 1e-7
DIIS_SIZE = 10
# If the density still changes by this much after so many steps, charge is sloshing between atoms, as in SrTiO₃.
SLOSHING_CHANGE, SLOSHING_STEPS = 0.3, 4
# The field then begins again, with at least this damping.
SLOSHING_DAMPING = 0.7

# From a density (S, K, n, n) to the potential of the same shape and the interaction energy.
Field = Callable[[np.ndarray], tuple[np.ndarray, float]]
# From a potential to its density.
Filling = Callable[[np.ndarray], np.ndarray]


def self_consistent_field(
    problem: Problem, field: Field, fill: Filling, first: np.ndarray, settings: Solver, tolerance: float
) -> tuple[np.ndarray, float]:
    """The potential and the total energy, from the `first` potential."""
    mixer = Diis(DIIS_SIZE)
    potential = first
    is_sloshing = False
    for step in progress(range(settings.start_iterations), settings.start_iterations, "mean field, at most"):
        density = fill(potential)
        proposal, interaction = field(density)
        change = fill(proposal) - density
        if np.abs(change).max() < tolerance:
            return proposal, problem.nuclear_energy + problem.expectation(problem.hcore, density) + interaction
        if not is_sloshing and step >= SLOSHING_STEPS and np.abs(change).max() > SLOSHING_CHANGE:
            mixer = Diis(DIIS_SIZE)
            potential = first
            is_sloshing = True
            continue
        # The density's change weighs the states near μ, but says nothing once it saturates. The potential's keeps the
        # residual informative when levels cross.
        parts = [proposal - potential] if is_sloshing else [change, proposal - potential]
        residual = np.sqrt(problem.weights)[:, None, None] * np.array(parts)
        damping = max(settings.start_damping, SLOSHING_DAMPING * is_sloshing)
        mixer.add(Trial((np.ascontiguousarray(damped(potential, proposal, damping)),), flatten(residual)))
        (potential,) = mixer.extrapolate()
    raise MeanFieldError(
        f"the {settings.start} start did not converge in {settings.start_iterations} iterations (the density "
        "still changes by "
        f"{np.abs(change).max():.1e}); set solver.start_damping = 0.7, raise solver.start_iterations, or choose "
        "another start"
    )
