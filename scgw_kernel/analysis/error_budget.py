"""The errors of the gap that a solution can know of itself."""

import numpy as np

from scgw_kernel.analysis.band_edges import Edges
from scgw_kernel.analysis.mesh_edges import mesh_frontiers
from scgw_kernel.arrays import adjoint
from scgw_kernel.problem import Problem, SelfEnergy
from scgw_kernel.results import Dielectric, GapErrors, ThcError
from scgw_kernel.selfenergy.finite_size.dielectric import madelung_scale
from scgw_kernel.selfenergy.functional import Evaluation
from scgw_kernel.settings import Solver
from scgw_kernel.solver.dyson import Dyson
from scgw_kernel.solver.loop import State
from scgw_kernel.units import HARTREE_EV

# The static estimate of what another correction misses leaves out the shift of the screening itself.
EXCESS_FACTOR = 1.15


def thc_error(dyson: Dyson, state: State, edges: Edges, fine: Evaluation, coarse: Evaluation) -> ThcError:
    """The first-order change of Φ and of the gap between two ranks.

    Its parts have either sign, and where they happen to cancel the change says nothing of the error that is left. So
    they are added by size: exchange level by level and correlation for Φ, and the two edges for the gap.
    """
    problem, green = dyson.problem, state.green
    static = coarse.sigma.static - fine.sigma.static
    orbitals = problem.diagonalise(problem.hcore + state.sigma.static)[1]
    by_level = 0.5 * np.diagonal(adjoint(orbitals) @ static @ green.density @ orbitals, axis1=-1, axis2=-2).real
    energy = problem.total(np.abs(by_level).sum(axis=-1)) + abs(
        coarse.phi - fine.phi - problem.total(by_level.sum(axis=-1))
    )
    if edges.valence is None or edges.conduction is None:
        return ThcError(energy=energy, gap_ev=None)
    shifted = SelfEnergy(*(own + b - a for own, a, b in zip(state.sigma, fine.sigma, coarse.sigma, strict=True)))
    before, after = (mesh_frontiers(dyson, sigma, green.mu) for sigma in (state.sigma, shifted))
    gap = 0.0
    for side, edge in ("below", edges.valence), ("above", edges.conduction):
        pairs = zip(before[edge.spin], after[edge.spin], strict=True)
        particles = [(getattr(old, side), getattr(new, side)) for old, new in pairs]
        shifts = np.array([abs(new.energy - old.energy) if old and new else 0.0 for old, new in particles])
        # The band's typical shift stands in where that of its edge passes through zero.
        gap += max(shifts[edge.point], float(np.median(shifts)))
    return ThcError(energy=energy, gap_ev=HARTREE_EV * gap)


def gap_errors(problem: Problem, solver: Solver, state: State, thc: ThcError | None) -> GapErrors:
    # One iteration is G₀W₀, which is not meant to be self-consistent.
    residual = state.history[-1].sigma_residual if solver.max_iterations > 1 else 0.0
    return GapErrors(
        mesh=_mesh_error(problem, state.dielectric),
        thc=0.0 if problem.summary.method == "df" else thc.gap_ev if thc else None,
        convergence=HARTREE_EV * residual,
    )


def _mesh_error(problem: Problem, dielectric: Dielectric | None) -> float | None:
    if problem.lattice is None:
        return 0.0
    if dielectric is None:
        # A single k-point tells nothing of the screening, which may undo the whole Madelung term.
        return HARTREE_EV * madelung_scale(problem.lattice)
    model = dielectric.long_range
    return model.gap_error_ev + EXCESS_FACTOR * abs(model.gap_excess_ev) if model else None
