"""From the last state of the loop to the figures in result.json."""

import numpy as np

from scgw_kernel.analysis.band_edges import Edge, Edges, Frontier
from scgw_kernel.analysis.band_structure import direct_gap
from scgw_kernel.analysis.error_budget import gap_errors
from scgw_kernel.analysis.mesh_edges import mesh_edges
from scgw_kernel.results import (
    Dielectric,
    IntegralsReport,
    MeanField,
    Result,
    ThcError,
    Thermodynamics,
    TimeGridSummary,
)
from scgw_kernel.runtime.versions import versions
from scgw_kernel.settings import Settings
from scgw_kernel.solver.dyson import Dyson, electron_count
from scgw_kernel.solver.loop import State, energy, is_converged
from scgw_kernel.solver.time_grid import truncation
from scgw_kernel.units import HARTREE_EV, HARTREE_KELVIN


def summarise(
    settings: Settings,
    report: IntegralsReport,
    dyson: Dyson,
    state: State,
    start: MeanField,
    frontiers: list[list[Frontier]],
    thc: ThcError | None,
) -> Result:
    problem, grid, green = dyson.problem, dyson.grid, state.green
    edges = mesh_edges(dyson, frontiers)
    converged = is_converged(state.history, settings.solver.energy_tolerance)
    energies, electrons = (
        energy(dyson, state.sigma, green, state.potentials),
        electron_count(problem, green.density),
    )
    dielectric = state.dielectric
    if dielectric is not None and edges.is_metal:
        dielectric = dielectric.model_copy(update={"epsilon_infinity": None, "epsilon_infinity_error": None})
    errors = None if edges.is_metal else gap_errors(problem, settings.solver, state, direct_gap(frontiers), thc)

    def level(edge: Edge | None) -> float | None:
        return edge and HARTREE_EV * (edge.particle.energy + green.mu)

    return Result(
        converged=converged,
        iterations=len(state.history),
        electrons=electrons,
        magnetisation=electron_count(problem, green.density[:1] - green.density[1:]) if problem.spins == 2 else None,
        beta=grid.beta,
        mu=green.mu,
        finite_size=settings.solver.finite_size,
        energy=energies,
        is_metal=edges.is_metal,
        vbm_ev=level(edges.valence),
        cbm_ev=level(edges.conduction),
        mesh_gap_ev=HARTREE_EV * edges.gap,
        gap_total_error_ev=errors.total if errors else None,
        gap_errors=errors,
        start=start,
        thermodynamics=_thermodynamics(settings, state, energies.total, electrons) if converged else None,
        dielectric=dielectric,
        head_error_ev=HARTREE_EV * problem.madelung * dielectric.inverse_static_error
        if dielectric and settings.uses_head
        else None,
        thc_error=thc,
        time_grid=TimeGridSummary(cutoff=grid.cutoff, size=len(grid.times), truncation=truncation(dyson, state)),
        system=problem.summary,
        history=list(state.history),
        warnings=report.warnings + _warnings(settings, dielectric, edges),
        versions=versions(),
    )


def _thermodynamics(settings: Settings, state: State, total_energy: float, electrons: float) -> Thermodynamics:
    assert state.potentials is not None
    beta, last = settings.solver.beta, state.history[-1]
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


def _warnings(settings: Settings, dielectric: Dielectric | None, edges: Edges) -> list[str]:
    notes = []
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
    if edges.is_metal and settings.structure.lattice is not None and settings.solver.finite_size == "exchange":
        notes.append(
            "This is a metal, where the unscreened Madelung term opens a false gap at μ; finite_size = "
            "'screened' screens it."
        )
    return notes
