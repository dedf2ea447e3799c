"""The errors of the gap that a solution can know of itself."""

import numpy as np

from scgw_kernel.analysis.band_edges import Edges
from scgw_kernel.analysis.mesh_edges import mesh_edges, mesh_frontiers
from scgw_kernel.finite_size.dispersion import mesh_steps
from scgw_kernel.problem import Problem, SelfEnergy
from scgw_kernel.results import Dielectric, GapErrors, ThcError
from scgw_kernel.settings import Solver
from scgw_kernel.solver.dyson import Dyson
from scgw_kernel.solver.sketches import RankDifference, error_of_sketches
from scgw_kernel.solver.state import State
from scgw_kernel.units import HARTREE_EV

# The static estimate of what another correction misses leaves out the shift of the screening itself.
EXCESS_FACTOR = 1.15
# The last points do little for the exchange of a core, so the change that they make understates its error.
THC_ENERGY_FACTOR = 2.0
# In a chain of hydrogen atoms, the gap's error is 1.45 times what the two ranks suggest.
THC_GAP_FACTOR = 1.6
# Calibrated by benchmarks/mesh_limit.py.
EDGE_FACTOR = 0.09


def thc_error(dyson: Dyson, state: State, edges: Edges, difference: RankDifference, share: float) -> ThcError:
    """This share of the first-order change of Φ and of the gap between THC's two ranks.

    Its parts have either sign, and where they happen to cancel the change says nothing of the error that is left. So
    they are added by size: exchange and correlation for Φ, and the two edges for the gap.
    """
    problem, green = dyson.problem, state.green
    exchange = 0.5 * problem.expectation(difference.sigma.static, green.density)
    energy = share * THC_ENERGY_FACTOR * (abs(exchange) + abs(difference.phi - exchange))
    energy += error_of_sketches(state.history)
    if edges.valence is None or edges.conduction is None:
        return ThcError(energy=energy, gap_ev=None)
    shifted = SelfEnergy(state.sigma.static + share * difference.sigma.static, dyson.zeros())
    shifted.dynamic.add(state.sigma.dynamic)
    shifted.dynamic.add(difference.sigma.dynamic.moved_to(dyson.backend), share)
    after = mesh_edges(dyson, mesh_frontiers(dyson, shifted, green.mu))
    return ThcError(energy=energy, gap_ev=THC_GAP_FACTOR * edge_shifts(edges, after))


def edge_shifts(edges: Edges, after: Edges) -> float:
    """In eV, added by size; the whole gap if it has closed."""
    if not (edges.valence and edges.conduction and after.valence and after.conduction):
        return HARTREE_EV * edges.gap
    pairs = (edges.valence, after.valence), (edges.conduction, after.conduction)
    return HARTREE_EV * sum(abs(new.particle.energy - old.particle.energy) for old, new in pairs)


def gap_errors(problem: Problem, solver: Solver, state: State, direct_gap: float, thc: ThcError | None) -> GapErrors:
    """`direct_gap` is the smallest on the mesh, in Ha."""
    is_one_shot = solver.scheme == "g0w0" or (solver.scheme == "scgw" and solver.max_iterations == 1)
    residual = 0.0 if is_one_shot else state.history[-1].sigma_residual
    if not all(record.is_sketch for record in state.history):
        residual += error_of_sketches(state.history)
    return GapErrors(
        mesh=mesh_error(problem, state.dielectric, direct_gap),
        thc=0.0 if problem.summary.method == "df" else thc.gap_ev if thc else None,
        convergence=HARTREE_EV * residual,
    )


def mesh_error(problem: Problem, dielectric: Dielectric | None, direct_gap: float) -> float | None:
    """In eV. See docs/finite-size.md."""
    if problem.lattice is None:
        return 0.0
    scale = HARTREE_EV * problem.coulomb.madelung_scale
    if dielectric is None:
        return scale  # a single k-point tells nothing of the screening, which may undo the whole Madelung term
    if (model := dielectric.long_range) is None:
        return None
    # By k·p, a band edge changes its character over q² of the order of the direct gap. ε is an average over all k, and
    # does not show that.
    coarseness = float(np.linalg.norm(mesh_steps(problem.coulomb.supercell), axis=1).max()) ** 2 / max(direct_gap, 1e-6)
    at_edges = scale * min(EDGE_FACTOR * coarseness, 3 / float(np.trace(model.tensor)))
    return max(model.gap_error_ev, at_edges) + EXCESS_FACTOR * abs(model.gap_excess_ev)
