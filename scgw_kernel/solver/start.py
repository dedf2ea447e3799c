"""The mean-field start."""

import contextlib
import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from scgw_kernel.arrays import adjoint
from scgw_kernel.errors import MeanFieldError
from scgw_kernel.gw.functional import Functional
from scgw_kernel.mean_field.corrected_fields import Fields
from scgw_kernel.mean_field.exchange_correlation import EXACT_EXCHANGE
from scgw_kernel.problem import Problem, Start
from scgw_kernel.runtime.team import Team
from scgw_kernel.settings import Settings, Solver
from scgw_kernel.settings.dependencies import Product, recipe_of
from scgw_kernel.solver.dyson import fill_levels, mean_field_density
from scgw_kernel.solver.mean_field import DENSITY_TOLERANCE, Field, self_consistent_field
from scgw_kernel.solver.open_shells import open_bands, spin_counts, tie_breaker, whole_density

# Ha for each electron of spin density: enough to tell the spins apart in a start that otherwise knows no interaction.
HCORE_SPLITTING = 0.5
# Of the density with whole occupations, which only leads to the thermal one.
WHOLE_TOLERANCE = 1e-4
# In Ha: two searches that end this close have found the same state.
SAME_ENERGY = 1e-5
# In Ha: about what Hartree-Fock gains, for want of correlation, by breaking a pair. CH would else be a quartet.
HIGH_SPIN_BIAS = 0.03
# The THC fit weighs an empty orbital by 1/(1 + (ε − μ)/EMPHASIS_WIDTH).
EMPHASIS_WIDTH = 0.5  # Ha


def mean_field_start(
    settings: Settings,
    functional: Functional,
    local_fields: Fields | None,
    guess: np.ndarray,
    team: Team,
    tolerance: float = DENSITY_TOLERANCE,
) -> tuple[Start, float | None]:
    """The start that `solver.start` names, and its energy, from a guess of γ (S, K, n, n).

    Hartree and exchange come from our own integrals, so the start costs no more in Nk than they do.
    """
    problem = functional.problem
    solver = settings.solver
    recipe = recipe_of(settings, Product.START)
    if solver.start == "hcore":
        return Start("hcore", -HCORE_SPLITTING * (guess - guess.mean(axis=0)), recipe), None

    def hartree_fock(density: np.ndarray) -> tuple[np.ndarray, float]:
        potential = functional.static(density)
        return potential, 0.5 * problem.expectation(potential, density)

    def kohn_sham(density: np.ndarray) -> tuple[np.ndarray, float]:
        assert local_fields is not None
        mean = functional.hartree(density)
        (local, energy) = local_fields.exchange_correlation(solver.start, density)
        if share := EXACT_EXCHANGE.get(solver.start):
            mean = mean + share * (functional.static(density) - mean)
        return mean + local, energy + 0.5 * problem.expectation(mean, density)

    field = hartree_fock if solver.start == "hf" else kohn_sham
    search = _Search(problem, field, solver, tolerance, team)
    potential, energy = search.ground_state(field(guess)[0], settings.hamiltonian.moments or ())
    if solver.start_mu is not None:
        potential, energy = search.thermal(potential, solver.start_mu)
    return Start(solver.start, potential, recipe), energy


@dataclass(frozen=True)
class _Search:
    """Self-consistent fields. Each begins with a potential (S, K, n, n), and gives a potential and its energy."""

    problem: Problem
    field: Field
    solver: Solver
    tolerance: float
    team: Team

    def ground_state(self, first: np.ndarray, moments: Sequence[float]) -> tuple[np.ndarray, float]:
        """An open shell gets whole occupations, if the spins may differ and no symmetry is imposed."""
        problem = self.problem
        may_polarise = problem.spins == 2 and (any(moments) or problem.electrons % 2 == 1)
        if not may_polarise or problem.electrons % 1 or len(problem.mesh.group.spatial) > 1:
            return self.thermal(first)
        if problem.lattice is None:
            found = self.from_whole_occupations(first, sum(moments)) if any(moments) else self.of_best_spin(first)
            return found or self.thermal(first)
        potential, energy = self.thermal(first)
        bands = self.team.broadcast(open_bands(problem, potential, self.solver.beta))
        if not (bands and bands.is_open_shell):
            return potential, energy
        if not any(moments):
            return self.of_best_spin(potential) or (potential, energy)
        up, down = mean_field_density(problem, potential, self.solver.beta, self.team)
        magnetisation = self.team.broadcast(round(problem.total(np.trace(up - down, axis1=1, axis2=2)[None]), 6))
        return self.from_whole_occupations(potential, magnetisation) or (potential, energy)

    def thermal(self, first: np.ndarray, mu: float | None = None) -> tuple[np.ndarray, float]:
        """The field with Fermi occupations at the run's temperature."""
        fill = functools.partial(mean_field_density, self.problem, beta=self.solver.beta, team=self.team, mu=mu)
        return self_consistent_field(self.problem, self.field, fill, first, self.solver, self.tolerance)

    def from_whole_occupations(self, first: np.ndarray, magnetisation: float) -> tuple[np.ndarray, float] | None:
        """The thermal field that follows from whole occupations, with N↑ − N↓ as near as they allow to `magnetisation`.

        None if that does not converge, as when a density functional puts any filled orbital above its empty partner.
        """
        problem = self.problem
        found = []
        nudged = first + tie_breaker(problem)
        tolerance = max(self.tolerance, WHOLE_TOLERANCE)
        for counts in spin_counts(problem, magnetisation):
            fill = functools.partial(whole_density, problem, counts, self.team)
            with contextlib.suppress(MeanFieldError):
                whole = self_consistent_field(problem, self.field, fill, nudged, self.solver, tolerance)[0]
                found.append(self.thermal(whole))
        return found[self.team.broadcast(int(np.argmin([energy for _, energy in found])))] if found else None

    def of_best_spin(self, first: np.ndarray) -> tuple[np.ndarray, float] | None:
        """`from_whole_occupations` for an odd count and no moments: N↑ − N↓ rises by 2 while the energy falls."""
        best = None
        margin = HIGH_SPIN_BIAS if self.solver.start == "hf" else SAME_ENERGY
        for unpaired in itertools.count(1, 2):
            found = self.from_whole_occupations(first, unpaired)
            # A low spin that does not converge may only be an excited state, so the first failure is passed over.
            if found is None:
                if unpaired > 1:
                    break
            elif best is None or self.team.broadcast(found[1] < best[1] - margin):
                best = found
            else:
                break
        return best


def orbital_emphasis(problem: Problem, hartree: np.ndarray) -> np.ndarray:
    """Empty states far above μ matter little, so the THC fit gives them less weight. Hartree levels tell them well
    enough.
    """
    levels, vectors = problem.diagonalise(np.array([problem.hcore + problem.spin.spread(hartree)] * problem.spins))
    height = (levels - fill_levels(problem, levels, beta=10.0)[0]).clip(min=0)
    emphasis = vectors / np.sqrt(1 + height / EMPHASIS_WIDTH)[..., None, :] @ adjoint(vectors)
    return problem.spin.summed(emphasis) * problem.spin.occupancy / 2
