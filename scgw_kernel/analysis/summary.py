"""From the last state of the loop to the figures in result.json."""

import numpy as np

from scgw_kernel.analysis import sanity
from scgw_kernel.analysis.band_edges import Edge, Edges
from scgw_kernel.analysis.conclusion import Conclusion
from scgw_kernel.analysis.error_budget import gap_errors
from scgw_kernel.analysis.mesh_edges import mesh_edges
from scgw_kernel.analysis.moments import atomic_moments, magnetisation
from scgw_kernel.problem import EXTERNAL_START, Problem
from scgw_kernel.results import (
    FIRST_WITH_PRESENT_HAMILTONIAN,
    Dielectric,
    IntegralsReport,
    MeanField,
    Result,
    Thermodynamics,
    TimeGridSummary,
)
from scgw_kernel.runtime.versions import versions
from scgw_kernel.settings import Settings
from scgw_kernel.solver.dyson import Dyson, electron_count
from scgw_kernel.solver.energies import energy
from scgw_kernel.solver.ladder_limits import ladder_notes
from scgw_kernel.solver.state import State
from scgw_kernel.solver.time_grid import truncation
from scgw_kernel.units import HARTREE_EV, HARTREE_KELVIN


def summarise(
    settings: Settings, report: IntegralsReport, dyson: Dyson, start: MeanField, found: Conclusion, converged: bool
) -> Result:
    solver, state, thc = settings.solver, found.state, found.thc
    problem, grid, green = dyson.problem, dyson.grid, state.green
    edges, electrons = mesh_edges(dyson, found.frontiers), electron_count(problem, green.density)
    energies = None if state.quasiparticles else energy(dyson, state.sigma, green, state.potentials)
    dielectric = state.dielectric
    if dielectric is not None and edges.is_metal:
        dielectric = dielectric.model_copy(update={"epsilon_infinity": None, "epsilon_infinity_error": None})
    errors = None if edges.is_metal else gap_errors(problem, solver, state, found.direct_gap, thc)
    errors = errors and errors.model_copy(
        update={"continuation": found.continuation_ev, "ladder_window": found.window_ev}
    )

    moments = atomic_moments(problem, green.density, dyson.backend.world)
    total, is_old = magnetisation(problem, green.density), report.format_version < FIRST_WITH_PRESENT_HAMILTONIAN
    failed = [
        *sanity.check_electrons(settings, problem, electrons),
        *sanity.check_moments(settings, moments, is_old),
        *_check_filling(settings, dyson, state, is_old),
    ]
    notes = _warnings(settings, start, dielectric, edges) + _spin_notes(settings, problem, start, total)
    if state.quasiparticles and solver.scheme == "g0w0":
        notes += sanity.warm_start_notes(settings, problem, state.quasiparticles.source)

    def level(edge: Edge | None) -> float | None:
        return edge and HARTREE_EV * (edge.particle.energy + found.mu)

    return Result(
        scheme=solver.scheme,
        qsgw_mode=solver.qsgw_mode if solver.scheme == "qsgw" else None,
        screening=solver.screening,
        ladder_window_ev=settings.ladder_window_ev if solver.screening == "ladder" else None,
        converged=converged,
        iterations=len(state.history),
        electrons=electrons,
        magnetisation=total,
        moments=moments,
        beta=grid.beta,
        mu=found.mu,
        finite_size=settings.solver.finite_size,
        energy=energies,
        is_metal=edges.is_metal and problem.lattice is not None,
        vbm_ev=level(edges.valence),
        cbm_ev=level(edges.conduction),
        mesh_gap_ev=HARTREE_EV * edges.gap,
        gap_total_error_ev=errors.total if errors else None,
        gap_errors=errors,
        levels=found.levels,
        start=start,
        thermodynamics=_thermodynamics(settings, state, energies.total, electrons) if converged and energies else None,
        dielectric=dielectric,
        head_error_ev=HARTREE_EV * problem.madelung * dielectric.inverse_static_error
        if dielectric and settings.uses_head
        else None,
        thc_error=thc,
        time_grid=TimeGridSummary(cutoff=grid.cutoff, size=len(grid.times), truncation=truncation(dyson, state)),
        system=problem.summary,
        history=list(state.history),
        warnings=[*report.warnings, *notes, *found.warnings, *failed],
        failed_checks=[*report.failed_checks, *failed],
        versions=versions(),
    )


def _check_filling(settings: Settings, dyson: Dyson, state: State, is_old: bool) -> list[str]:
    if state.quasiparticles is None:
        return sanity.check_filling(settings, dyson.problem, dyson.static_potential(state.sigma), None, is_old)
    start = state.quasiparticles.source if settings.solver.scheme == "g0w0" else None
    return sanity.check_filling(settings, dyson.problem, state.quasiparticles.potential, start, is_old)


def _spin_notes(settings: Settings, problem: Problem, start: MeanField, total: float | None) -> list[str]:
    """The spin that an odd count took by itself."""
    is_chosen = any(settings.hamiltonian.moments or ()) or start.method == EXTERNAL_START
    if is_chosen or problem.electrons % 2 != 1 or not (unpaired := round(abs(total or 0))):
        return []
    return [
        f"With no hamiltonian.moments, the mean field chose the spin: N↑ − N↓ = {unpaired}, a multiplicity of "
        f"{unpaired + 1}. It may misorder states that lie within 1 eV; set the moments to choose another."
    ]


def _thermodynamics(settings: Settings, state: State, total_energy: float, electrons: float) -> Thermodynamics:
    beta, last = settings.solver.beta, state.history[-1]
    assert state.potentials is not None and state.potentials.grand is not None and last.energy is not None
    free = state.potentials.grand + state.potentials.mu * electrons
    return Thermodynamics(
        temperature_k=HARTREE_KELVIN / beta,
        phi=state.potentials.phi,
        grand_potential=free - state.green.mu * electrons,
        free_energy=free,
        entropy=beta * (total_energy - free),
        entropy_error=beta
        * float(np.abs([last.energy_change or 0, total_energy - last.energy, settings.solver.energy_tolerance]).max()),
    )


def _warnings(settings: Settings, start: MeanField, dielectric: Dielectric | None, edges: Edges) -> list[str]:
    notes = ladder_notes(settings)
    if settings.solver.scheme == "scgw" and settings.solver.max_iterations == 1:
        notes.append("One iteration of scGW is not the usual G₀W₀; for that, set solver.scheme = 'g0w0'.")
    if start.method == EXTERNAL_START and "start" in settings.solver.model_fields_set:
        notes.append(
            f"The start is the mean field that the integrals were given, and not '{settings.solver.start}'. "
            "For solver.start to count, make the integrals in a new folder, without that mean field."
        )
    is_metal = edges.is_metal and settings.structure.lattice is not None
    if is_metal and start.mesh_gap_ev == 0 and settings.solver.scheme != "g0w0" and settings.solver.start != "hf":
        notes.append(
            "The start is a metal, and so is the result. If the crystal may have a gap, compare with a run from "
            "solver.start = 'hf'."
        )
    if settings.uses_head and dielectric is not None and dielectric.shells < 3:
        notes.append(
            "The mesh has fewer than three distinct |q|, so the head of ε⁻¹ is fitted to order "
            f"{dielectric.order} only, "
            "and the correction is rough. Use a mesh of 4×4×4 or finer."
        )
    elif settings.corrects_screening and dielectric is not None and dielectric.shells < 3:
        notes.append(
            "The mesh has fewer than three distinct |q| to fit ε by, so the correction is rough. "
            "Use a mesh of 4×4×4 or finer."
        )
    if is_metal and settings.solver.finite_size == "exchange":
        notes.append(
            "This is a metal, where the unscreened Madelung term opens a false gap at μ; finite_size = "
            "'screened' screens it."
        )
    return notes
