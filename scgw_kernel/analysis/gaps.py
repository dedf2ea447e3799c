"""The gap over mesh and path, with its errors."""

from dataclasses import replace
from typing import Any

import numpy as np

from scgw_kernel.analysis.band_edges import Frontier, contenders
from scgw_kernel.analysis.band_path import BandPath
from scgw_kernel.analysis.band_structure import Sampling, direct_gap
from scgw_kernel.analysis.mesh_edges import filled_bands, mean_field_frontiers
from scgw_kernel.analysis.path_green import OTHER_SHIFT, Greens, PathGreen
from scgw_kernel.analysis.spectral_function import LocalGreen, QuasiparticleGreen, fit_ahead
from scgw_kernel.problem import Problem
from scgw_kernel.results import FORMAT_VERSION, Bands, Result
from scgw_kernel.runtime.backend import Backend
from scgw_kernel.solver.solution import StoredSolution
from scgw_kernel.units import HARTREE_EV

POOR_INTERPOLATION_EV = 0.05
# With fewer points along an axis, all ways to interpolate agree, right or wrong, unless the cell itself is long.
FEWEST_POINTS = 3
SHORTEST_PERIOD = 20.0  # bohr


def _frontiers(on_mesh: Greens, on_path: Greens, backend: Backend) -> list[list[Frontier]]:
    def gather(greens: list[LocalGreen | QuasiparticleGreen]) -> list[Frontier]:
        fit_ahead(greens, contenders, backend)
        return backend.world.gather(lambda green: green.frontier, greens)

    return [gather(mesh) + gather(path) for mesh, path in zip(on_mesh, on_path, strict=True)]


def _other_frontiers(
    interpolated: PathGreen, on_mesh: Greens, on_path: Greens, frontiers: list[list[Frontier]], backend: Backend
) -> list[list[Frontier]]:
    """The `frontiers` of mesh and path as the second interpolation has them.

    They serve only to estimate an error. So the short cut is to move each by as much as its linearised energy moves.
    """
    if interpolated.short_cut is None:
        return _frontiers(on_mesh, interpolated.green(OTHER_SHIFT), backend)
    before = [[green.linearised_frontier for green in spin] for spin in on_path]
    first, after = len(on_mesh[0]), interpolated.linearised_frontiers(OTHER_SHIFT)
    return [
        fitted[:first] + list(map(Frontier.moved, fitted[first:], old, new))
        for fitted, old, new in zip(frontiers, before, after, strict=True)
    ]


def _pin_mesh_edges(frontiers: list[list[Frontier]], count: int, sampling: Sampling, result: Result) -> float:
    """Put the edges among the first `count` points, the mesh's, where the solver found them with the whole G.

    Returns how far they moved, in eV. That measures the error of a short cut.
    """
    edges = sampling.edges([spin[:count] for spin in frontiers])
    moved = 0.0
    for edge, side, energy_ev in (edges.valence, "below", result.vbm_ev), (edges.conduction, "above", result.cbm_ev):
        if edge and energy_ev is not None:
            pinned: dict[str, Any] = {side: edge.particle._replace(energy=energy_ev / HARTREE_EV - result.mu)}
            frontiers[edge.spin][edge.point] = replace(frontiers[edge.spin][edge.point], **pinned)
            moved += HARTREE_EV * abs(pinned[side].energy - edge.particle.energy)
    return moved


def _can_compare_interpolations(problem: Problem) -> bool:
    counts = np.array(problem.mesh.shape)
    return bool(
        ((counts >= FEWEST_POINTS) | (np.linalg.norm(problem.coulomb.supercell, axis=1) > SHORTEST_PERIOD)).all()
    )


def with_gaps(
    solution: StoredSolution,
    path: BandPath | None,
    interpolated: PathGreen | None,
    on_mesh: Greens,
    on_path: Greens,
    backend: Backend,
) -> Result:
    problem, result, mu = solution.problem, solution.result, solution.result.mu
    sampling = Sampling(
        problem.mesh.points[problem.mesh.irreducible], path, filled_bands(problem, solution.settings.solver.mu)
    )
    frontiers, warnings = _frontiers(on_mesh, on_path, backend), list(result.warnings)
    is_short = interpolated is not None and interpolated.short_cut is not None
    short_cut_error = _pin_mesh_edges(frontiers, len(on_mesh[0]), sampling, result) if is_short else 0.0
    edges, gap = sampling.edges(frontiers), HARTREE_EV * sampling.gap(frontiers)
    spread = None
    if interpolated and not result.is_metal:
        spread = HARTREE_EV * sampling.gap_change(
            frontiers, _other_frontiers(interpolated, on_mesh, on_path, frontiers, backend)
        )
        spread += abs(HARTREE_EV * edges.gap - gap)  # what was gained between the points of the path
        if edges.is_metal:
            warnings.append("The mesh shows a gap, but a band crosses μ on the interpolated path; use a finer mesh.")
        elif spread > POOR_INTERPOLATION_EV or not _can_compare_interpolations(problem):
            spread = spread if spread > POOR_INTERPOLATION_EV else None
            size = "its error is unknown" if spread is None else f"estimated error {spread:.2f} eV"
            warnings.append(
                f"The mesh or the path is too coarse for a reliable gap between mesh points ({size}); "
                "refine structure.kmesh or spectra.points. mesh_gap_ev is not affected."
            )
    bands = Bands(
        vbm=None, cbm=None, direct_gap_ev=None, is_direct=None, nevanlinna_gap_ev=None, interpolation_error_ev=spread
    )
    error = None
    if edges.valence and edges.conduction:
        misses = [
            HARTREE_EV * ((on_mesh[spin] + on_path[spin])[point].edge_peak(particle, side) - particle.energy)
            for (spin, point, particle), side in ((edges.valence, -1), (edges.conduction, 1))
        ]
        error = float(np.abs(misses).sum()) + short_cut_error
        error += result.gap_errors.continuation if result.gap_errors else 0.0
        direct = HARTREE_EV * direct_gap(frontiers)
        bands = Bands(
            vbm=sampling.describe(frontiers, edges.valence, mu),
            cbm=sampling.describe(frontiers, edges.conduction, mu),
            direct_gap_ev=direct,
            is_direct=direct < HARTREE_EV * edges.gap + 1e-4,
            nevanlinna_gap_ev=gap + misses[1] - misses[0] if result.scheme == "scgw" else None,
            interpolation_error_ev=spread,
        )
    start = result.start
    if start.method == solution.start.method:
        start = start.model_copy(update={"gap_ev": HARTREE_EV * _start_gap(solution, sampling, interpolated)})
    errors = None
    if result.gap_errors and error is not None:
        errors = result.gap_errors.model_copy(update={"continuation": error, "interpolation": spread if path else 0.0})
    update = {
        "format_version": FORMAT_VERSION,
        "gap_total_error_ev": errors and errors.total,
        "gap_errors": errors,
        "gap_ev": gap,
        "gap_error_ev": error,
        "is_metal": edges.is_metal and problem.lattice is not None,
        **({"vbm_ev": None, "cbm_ev": None} if edges.is_metal else {}),
        "bands": bands,
        "start": start,
        "warnings": warnings,
    }
    return Result.model_validate(dict(result) | update)


def _start_gap(solution: StoredSolution, sampling: Sampling, interpolated: PathGreen | None) -> float:
    held_mu = solution.settings.solver.start_mu
    frontiers, mu = mean_field_frontiers(solution.problem, solution.start.potential, solution.grid.beta, held_mu)
    if interpolated:
        levels = interpolated.mean_field_levels
        edges = sampling.edges(frontiers)
        if edges.valence and edges.conduction:
            # The path may reach past a μ that was placed by the mesh alone, so the middle of the gap is found anew.
            pairs = [(own, spin[0].filled) for spin, path in zip(frontiers, levels, strict=True) for own in path]
            top = max(own[filled - 1] for own, filled in pairs if filled)
            bottom = min(own[filled] for own, filled in pairs if filled < len(own))
            middle = (
                max(top, mu + edges.valence.particle.energy) + min(bottom, mu + edges.conduction.particle.energy)
            ) / 2
            frontiers, mu = mean_field_frontiers(solution.problem, solution.start.potential, solution.grid.beta, middle)
        frontiers = [
            spin + [Frontier.of_levels(own - mu) for own in path] for spin, path in zip(frontiers, levels, strict=True)
        ]
    return sampling.gap(frontiers)
