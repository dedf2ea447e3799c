"""What the last state of each kind of scheme says of the band edges, and of their errors."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from scgw_kernel.analysis.band_edges import Edges, Frontier, direct_gap
from scgw_kernel.analysis.error_budget import THC_GAP_FACTOR, edge_shifts, thc_error
from scgw_kernel.analysis.ladder_window import window_error
from scgw_kernel.analysis.mesh_edges import mean_field_frontiers, mesh_edges, mesh_frontiers
from scgw_kernel.gw.functional import Functional
from scgw_kernel.gw.precision import DRAFT, FULL
from scgw_kernel.results import Level, ThcError
from scgw_kernel.solver.quasiparticle_gw import QuasiparticleGw, quasiparticle_green
from scgw_kernel.solver.quasiparticles import ENERGIES, within_window
from scgw_kernel.solver.scgw import SelfConsistentGw
from scgw_kernel.solver.schemes import Scheme
from scgw_kernel.solver.sketches import RankDifference
from scgw_kernel.solver.state import State
from scgw_kernel.units import HARTREE_EV

# QSGW's potential is built again with Σ̃ smoothed this much, to see what the continuation means for the gap.
OTHER_SMOOTHING = 0.6
# By mode. They make the change cover the distance to exact sums over poles, in H₂, LiH and H₂O.
CONTINUATION_FACTORS = {"a": 6.0, "b": 1.0}


class LowerRank(NamedTuple):
    make_functional: Callable[[], Functional]
    error_share: float  # of the distance from it that counts as THC's error


class Conclusion(NamedTuple):
    state: State
    mu: float  # from which the frontiers are measured
    frontiers: list[list[Frontier]]
    direct_gap: float  # Ha: that of the G which screens
    thc: ThcError | None
    continuation_ev: float = 0.0
    levels: list[Level] | None = None
    warnings: tuple[str, ...] = ()
    window_ev: float | None = 0.0  # the error of the ladders' window; None is unknown


def conclude(scheme: Scheme, state: State, lower_rank: LowerRank | None, is_complete: bool) -> Conclusion:
    """A run that `is_complete` was not cut short, and has the time to test its continuation."""
    if isinstance(scheme, QuasiparticleGw):
        return _from_quasiparticles(scheme, state, lower_rank, is_complete)
    assert isinstance(scheme, SelfConsistentGw)
    return _from_poles_of_green(scheme, state, lower_rank)


def _from_poles_of_green(scheme: SelfConsistentGw, state: State, lower_rank: LowerRank | None) -> Conclusion:
    dyson, thc = scheme.dyson, None
    frontiers = mesh_frontiers(dyson, state.sigma, state.green.mu)
    if lower_rank:
        if (difference := scheme.evaluator.difference) is None:
            green, whole = state.evaluated or (state.green, scheme.functional(state.green, dyson.grid))
            scheme.functional.contraction.release()
            lower = lower_rank.make_functional().with_precision(DRAFT if scheme.allows_drafts else FULL)
            difference = RankDifference.of(whole, lower(green, dyson.grid))
        thc = thc_error(dyson, state, mesh_edges(dyson, frontiers), difference, lower_rank.error_share)
    return Conclusion(state, state.green.mu, frontiers, direct_gap(frontiers), thc)


def _from_quasiparticles(
    scheme: QuasiparticleGw, state: State, lower_rank: LowerRank | None, is_complete: bool
) -> Conclusion:
    dyson, problem = scheme.dyson, scheme.dyson.problem
    found = state.quasiparticles
    assert found is not None
    frontiers, mu = mean_field_frontiers(problem, found.potential, dyson.grid.beta, dyson.fixed_mu)
    edges = mesh_edges(dyson, frontiers)
    before = mean_field_frontiers(problem, found.source, 1.0, state.green.mu)[0]

    def edges_of(potential: np.ndarray) -> Edges:
        return mesh_edges(dyson, mean_field_frontiers(problem, potential, 1.0, mu)[0])

    def shifts(potential: np.ndarray) -> float:
        """How far the two edges of this potential are from the result's, in eV."""
        return edge_shifts(edges, edges_of(potential))

    def potential_by(functional: Functional) -> np.ndarray:
        """What the last step would have given with another functional."""
        return scheme.quasiparticles(found.source, state.green, functional(state.green, dyson.grid).sigma).potential

    continuation, thc, warnings = 0.0, None, list[str]()
    if scheme.is_one_shot:
        continuation, warnings = _edge_errors(found.levels, frontiers, edges)
    elif is_complete and not edges.is_metal:
        # Far levels are the least certain, and reach the edges through the next G.
        other = scheme.quasiparticles(found.source, state.green, state.sigma, OTHER_SMOOTHING).potential
        source = found.source + other - found.potential
        green = quasiparticle_green(dyson, source)
        if scheme.functional.ladders and scheme.evaluator.difference:  # they make a whole evaluation dear
            sigma = scheme.evaluator.sketch(green, dyson, FULL).sigma
        else:
            sigma = scheme.functional(green, dyson.grid).sigma
        following = scheme.quasiparticles(source, green, sigma).potential
        del sigma
        continuation = CONTINUATION_FACTORS[scheme.solver.qsgw_mode] * (shifts(other) + shifts(following))
    cheapest, potential = scheme.functional, found.potential
    if lower_rank:
        scheme.functional.contraction.release()
        potential = potential_by(cheapest := lower_rank.make_functional())
        share = THC_GAP_FACTOR * lower_rank.error_share
        thc = ThcError(energy=None, gap_ev=None if edges.is_metal else share * shifts(potential))
    window = None if cheapest.ladders else 0.0
    if is_complete and cheapest.ladders:
        gap = edges_of(potential).gap
        window = window_error(
            cheapest, state.green, lambda other: HARTREE_EV * (edges_of(potential_by(other)).gap - gap)
        )
    levels = _listed(found.levels, mu, problem.present, problem.mesh.points[problem.mesh.irreducible])
    return Conclusion(state, mu, frontiers, direct_gap(before), thc, continuation, levels, tuple(warnings), window)


def _edge_errors(table: np.ndarray, frontiers: list[list[Frontier]], edges: Edges) -> tuple[float, list[str]]:
    """The continuation's error in eV, and a warning for each edge with a competing solution, whose distance counts."""
    total, warnings = 0.0, []
    for name, edge, offset in ("valence", edges.valence, -1), ("conduction", edges.conduction, 0):
        if edge:
            level = table[edge.spin, edge.point, frontiers[edge.spin][edge.point].filled + offset]
            distance = HARTREE_EV * abs(level["rival"] - level["energy"])
            total += float(np.nansum([HARTREE_EV * level["error"], distance]))
            if distance > 0:
                warnings.append(
                    f"The {name} edge, with Z = {level['weight']:.2f}, has a competing solution {distance:.2f} eV "
                    "away. A start with a larger gap, such as 'pbe0', usually removes it."
                )
    return total, warnings


def _listed(table: np.ndarray, mu: float, present: np.ndarray, points: np.ndarray) -> list[Level]:
    def record(spin: int, k: int, place: int) -> Level:
        row = table[spin, k, place]
        energies = {f"{name}_ev": None if np.isnan(row[name]) else HARTREE_EV * row[name] for name in ENERGIES}
        names = {"spin": spin, "kpoint": tuple(points[k]), "band": row["band"], "weight": row["weight"]}
        return Level.model_validate(names | energies)

    return [record(*index) for index in np.argwhere(within_window(table["energy"] - mu, present)).tolist()]
