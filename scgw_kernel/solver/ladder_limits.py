"""Where the ladders have no meaning, or are unstable, and what the user can do about it."""

import numpy as np

from scgw_kernel.errors import LadderError
from scgw_kernel.gw.pairs import band_edges
from scgw_kernel.problem import Problem
from scgw_kernel.settings import Settings
from scgw_kernel.settings.pair_window import default_window_ev
from scgw_kernel.units import HARTREE_EV

# The pairs are those of zero temperature. At this β times the gap, 2% of an edge's electron has crossed the gap.
LEAST_GAP = 8.0
# Levels on the two sides of μ that are closer than this are one degenerate level, which is partly filled.
DEGENERATE_EV = 1e-3
RPA = "solver.screening = 'rpa'"


def ladder_notes(settings: Settings) -> list[str]:
    """Where the ladders can be computed, but their result needs care."""
    if settings.solver.screening != "ladder":
        return []
    notes = []
    if settings.structure.lattice is None:
        notes.append(
            "The ladders enter W alone, and not Σ. In a molecule that is reported to make ionisation energies worse; "
            f"compare with {RPA}."
        )
    if settings.solver.scheme == "g0w0" and settings.solver.start in ("lda", "pbe"):
        remedy = "To compare with experiment, use solver.scheme = 'qsgw'."
        if settings.structure.lattice is None:
            remedy = "Use solver.start = 'hf'."
        notes.append(
            f"The gap of the start '{settings.solver.start}' is too small, which already stands in for the ladders: "
            f"with them, G₀W₀ screens too much. {remedy}"
        )
    if settings.ladder_window_ev < (usual := default_window_ev(settings.structure)):
        notes.append(
            f"solver.ladder_window_ev is below its default of {usual:g} eV. The error of a window is judged by the "
            "bands inside it, and that of a narrow one can be larger than the error bar says."
        )
    return notes


def require_insulator(settings: Settings, problem: Problem, levels: np.ndarray) -> None:
    """Refuse levels (S, K, n) from μ whose bands are partly filled, by themselves or by the temperature."""
    filled = ((levels < 0) & problem.present).sum(axis=2)
    distance = float(np.abs(levels[:, problem.present]).min())
    beta = settings.solver.beta
    is_metal = bool(np.ptp(filled, axis=1).any())
    if not is_metal and 2 * distance * beta >= LEAST_GAP:
        return
    top, bottom = band_edges(problem.present, levels)
    gap = HARTREE_EV * (bottom - top)
    is_miscounted = abs(problem.total(filled) - problem.electrons) > 1e-6
    subject = "the start" if settings.solver.scheme == "g0w0" else "QSGW's potential"
    if is_metal or is_miscounted or gap < DEGENERATE_EV:
        kind = "a partly filled level" if problem.lattice is None else "a partly filled band, as a metal does"
        remedy = _wider_gap(settings)
        if problem.lattice is None and problem.spin.occupancy == 2:  # no scheme or start lifts that degeneracy
            remedy = "set hamiltonian.unrestricted = true, and give hamiltonian.moments"
        raise LadderError(
            f"the ladders need a gap, and {subject} has {kind}; set {RPA}. If there should be a gap, {remedy}"
        )
    raise LadderError(
        f"the ladders need full and empty bands, and the temperature moves electrons across the gap of {gap:.2f} eV "
        f"that {subject} has; raise solver.beta above {LEAST_GAP / 2 / distance:.0f}, or set {RPA}"
    )


def instability(
    settings: Settings, problem: Problem, q: int, lowest_pair: float, exciton: float | None = None
) -> LadderError:
    """The error for an exciton below zero at an irreducible q. The energies are in Ha."""
    point = ", ".join(f"{value:.3g}" for value in problem.mesh.points[problem.mesh.irreducible[q]])
    where = "" if problem.lattice is None else f" at q = ({point})"
    energy = "below zero" if exciton is None else f"at {HARTREE_EV * exciton:.2f} eV or lower"
    remedies = [_wider_gap(settings), f"set {RPA}"]
    if problem.lattice is not None and not settings.corrects_screening and settings.solver.finite_size != "none":
        remedies.insert(0, "screen the attraction's long range, by finite_size = 'screened' on a mesh")
    return LadderError(
        f"the ladders are unstable: an exciton{where} lies {energy}, since its binding exceeds the gap of "
        f"{HARTREE_EV * lowest_pair:.2f} eV; " + ", or ".join(remedies)
    )


def _wider_gap(settings: Settings) -> str:
    """How to come to the ladders with a wider gap than this run has."""
    may_take_hf = settings.solver.start != "hf"
    if settings.solver.scheme == "qsgw":
        converged = "a converged run that has the RPA's screening"
        return f"begin with solver.start = 'hf', or with {converged}" if may_take_hf else f"begin with {converged}"
    return "use solver.scheme = 'qsgw'" + " or solver.start = 'hf'" * may_take_hf
