"""The errors of the gap that a solution can know of itself."""

import numpy as np

from scgw_kernel.analysis.band_edges import Frontier
from scgw_kernel.analysis.mesh_edges import mesh_edges, mesh_frontiers
from scgw_kernel.arrays import adjoint
from scgw_kernel.problem import Problem, SelfEnergy
from scgw_kernel.results import Dielectric, GapErrors, ThcError
from scgw_kernel.selfenergy.finite_size.dielectric import madelung_scale
from scgw_kernel.selfenergy.finite_size.dispersion import mesh_steps
from scgw_kernel.selfenergy.functional import Evaluation
from scgw_kernel.settings import Solver
from scgw_kernel.solver.dyson import Dyson
from scgw_kernel.solver.loop import State
from scgw_kernel.units import HARTREE_EV

# The static estimate of what another correction misses leaves out the shift of the screening itself.
EXCESS_FACTOR = 1.15
# Calibrated by benchmarks/mesh_limit.py.
EDGE_FACTOR = 0.15


def thc_error(
    dyson: Dyson, state: State, before: list[list[Frontier]], fine: Evaluation, coarse: Evaluation
) -> ThcError:
    """The first-order change of Φ and of the gap between two ranks. `before` has the edges of the higher one.

    Its parts have either sign, and where they happen to cancel the change says nothing of the error that is left. So
    they are added by size: exchange level by level and correlation for Φ, and the two edges for the gap.
    """
    problem, green, edges = dyson.problem, state.green, mesh_edges(dyson, before)
    static = coarse.sigma.static - fine.sigma.static
    orbitals = problem.diagonalise(problem.hcore + state.sigma.static)[1]
    by_level = 0.5 * np.diagonal(adjoint(orbitals) @ static @ green.density @ orbitals, axis1=-1, axis2=-2).real
    energy = problem.total(np.abs(by_level).sum(axis=-1)) + abs(
        coarse.phi - fine.phi - problem.total(by_level.sum(axis=-1))
    )
    if edges.valence is None or edges.conduction is None:
        return ThcError(energy=energy, gap_ev=None)
    shifted = SelfEnergy(*(own + b - a for own, a, b in zip(state.sigma, fine.sigma, coarse.sigma, strict=True)))
    after, gap = mesh_frontiers(dyson, shifted, green.mu), 0.0
    for side, edge in ("below", edges.valence), ("above", edges.conduction):
        pairs = zip(before[edge.spin], after[edge.spin], strict=True)
        particles = [(getattr(old, side), getattr(new, side)) for old, new in pairs]
        shifts = np.array([abs(new.energy - old.energy) if old and new else 0.0 for old, new in particles])
        # The band's typical shift stands in where that of its edge passes through zero.
        gap += max(shifts[edge.point], float(np.median(shifts)))
    return ThcError(energy=energy, gap_ev=HARTREE_EV * gap)


def gap_errors(problem: Problem, solver: Solver, state: State, direct_gap: float, thc: ThcError | None) -> GapErrors:
    """`direct_gap` is the smallest on the mesh, in Ha."""
    # One iteration is G₀W₀, which is not meant to be self-consistent.
    residual = state.history[-1].sigma_residual if solver.max_iterations > 1 else 0.0
    return GapErrors(
        mesh=mesh_error(problem, state.dielectric, direct_gap),
        thc=0.0 if problem.summary.method == "df" else thc.gap_ev if thc else None,
        convergence=HARTREE_EV * residual,
    )


def mesh_error(problem: Problem, dielectric: Dielectric | None, direct_gap: float) -> float | None:
    """In eV. See docs/finite-size.md."""
    if problem.lattice is None:
        return 0.0
    scale = HARTREE_EV * madelung_scale(problem.supercell)
    if dielectric is None:
        return scale  # a single k-point tells nothing of the screening, which may undo the whole Madelung term
    if (model := dielectric.long_range) is None:
        return None
    # By k·p, a band edge changes its character over q² of the order of the direct gap. ε is an average over all k, and
    # does not show that.
    coarseness = float(np.linalg.norm(mesh_steps(problem.supercell), axis=1).max()) ** 2 / max(direct_gap, 1e-6)
    at_edges = scale * min(EDGE_FACTOR * coarseness**1.5, 3 / float(np.trace(model.tensor)))
    return max(model.gap_error_ev, at_edges) + EXCESS_FACTOR * abs(model.gap_excess_ev)
