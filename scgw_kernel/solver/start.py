"""The mean-field start."""

import numpy as np

from scgw_kernel.arrays import adjoint
from scgw_kernel.mean_field.exchange_correlation import EXACT_EXCHANGE
from scgw_kernel.mean_field.local_fields import LocalFields
from scgw_kernel.problem import Problem, Start
from scgw_kernel.selfenergy.functional import Functional
from scgw_kernel.settings import Solver
from scgw_kernel.solver.dyson import fill_levels
from scgw_kernel.solver.mean_field import DENSITY_TOLERANCE, self_consistent_field

# Ha for each electron of spin density: enough to tell the spins apart in a start that otherwise knows no interaction.
HCORE_SPLITTING = 0.5
# The THC fit weighs an empty orbital by 1/(1 + (ε − μ)/EMPHASIS_WIDTH).
EMPHASIS_WIDTH = 0.5  # Ha


def mean_field_start(
    solver: Solver,
    functional: Functional,
    local_fields: LocalFields | None,
    guess: np.ndarray,
    tolerance: float = DENSITY_TOLERANCE,
) -> tuple[Start, float | None]:
    """The start that `solver.start` names, and its energy, from a guess of γ (S, K, n, n).

    Hartree and exchange come from our own integrals, so the start costs no more in Nk than they do.
    """
    problem = functional.problem
    if solver.start == "hcore":
        return Start("hcore", -HCORE_SPLITTING * (guess - guess.mean(axis=0))), None

    def hartree_fock(density: np.ndarray) -> tuple[np.ndarray, float]:
        potential = functional.static(density)
        return potential, 0.5 * problem.expectation(potential, density)

    def kohn_sham(density: np.ndarray) -> tuple[np.ndarray, float]:
        assert local_fields is not None
        mean, (local, energy) = functional.hartree(density), local_fields.exchange_correlation(solver.start, density)
        if share := EXACT_EXCHANGE.get(solver.start):
            mean = mean + share * (functional.static(density) - mean)
        return mean + local, energy + 0.5 * problem.expectation(mean, density)

    field = hartree_fock if solver.start == "hf" else kohn_sham
    potential, energy = self_consistent_field(problem, field, guess, solver, tolerance, functional.backend.world)
    return Start(solver.start, potential), energy


def orbital_emphasis(problem: Problem, hartree: np.ndarray) -> np.ndarray:
    """Empty states far above μ matter little, so the THC fit gives them less weight. Hartree levels tell them well
    enough.
    """
    levels, vectors = problem.diagonalise(np.array([problem.hcore + problem.spin.spread(hartree)] * problem.spins))
    height = (levels - fill_levels(problem, levels, beta=10.0)[0]).clip(min=0)
    emphasis = vectors / np.sqrt(1 + height / EMPHASIS_WIDTH)[..., None, :] @ adjoint(vectors)
    return problem.spin.summed(emphasis) * problem.spin.occupancy / 2
