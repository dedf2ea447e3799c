"""What the spectra add to the solver's result: the gap with its errors, and the summary of the bands."""

from typing import NamedTuple

from scgw_kernel.analysis.basis_limit.edge_orbitals import EdgeOrbitals
from scgw_kernel.analysis.causal_sigma import long_range_warnings
from scgw_kernel.analysis.spectral_function import LocalGreen, QuasiparticleGreen
from scgw_kernel.results import FORMAT_VERSION, Bands, Result
from scgw_kernel.solver.solution import StoredSolution


class Findings(NamedTuple):
    bands: Bands
    gap_ev: float
    continuation_ev: float | None  # the error that the spectra see; None without a gap
    start_gap_ev: float
    warnings: list[str]
    edge_orbitals: list[EdgeOrbitals] | None = None  # of a crystal, whose edges may lie off the mesh


def nevanlinna_miss(green: LocalGreen | QuasiparticleGreen, side: int) -> float:
    """How far, in Ha, the peak of A(ω) lies above the fitted pole of the valence edge (−1) or conduction edge (1)."""
    particle = green.frontier.above if side > 0 else green.frontier.below
    assert particle is not None
    return green.edge_peak(particle, side) - particle.energy


def with_gaps(solution: StoredSolution, found: Findings) -> Result:
    result, start, is_crystal = solution.result, solution.result.start, solution.problem.lattice is not None
    if start.method == solution.start.method:
        start = start.model_copy(update={"gap_ev": found.start_gap_ev})
    error, errors = found.continuation_ev, None
    if result.gap_errors and error is not None:
        error += result.gap_errors.continuation
        interpolation = found.bands.interpolation_error_ev if is_crystal else 0.0
        errors = result.gap_errors.model_copy(update={"continuation": error, "interpolation": interpolation})
    has_no_gap = found.bands.vbm is None
    update = {
        "format_version": FORMAT_VERSION,
        "gap_total_error_ev": errors and errors.total,
        "gap_errors": errors,
        "gap_ev": found.gap_ev,
        "gap_error_ev": error,
        "is_metal": has_no_gap and is_crystal,
        **({"vbm_ev": None, "cbm_ev": None} if has_no_gap else {}),
        "bands": found.bands,
        "start": start,
        "warnings": [*result.warnings, *found.warnings, *long_range_warnings(solution)],
    }
    return Result.model_validate(dict(result) | update)
