"""The third stage: from a solution to gaps, spectra and plots."""

import logging
from pathlib import Path

import numpy as np

from scgw_kernel.analysis import plots
from scgw_kernel.analysis.band_edges import Frontier
from scgw_kernel.analysis.band_path import BandPath, band_path
from scgw_kernel.analysis.band_structure import Sampling, direct_gap
from scgw_kernel.analysis.mesh_edges import filled_bands, mean_field_frontiers
from scgw_kernel.analysis.spectral_function import LocalGreen
from scgw_kernel.hamiltonian.system import System
from scgw_kernel.results import RESULT_FILE, SPECTRA_FILE, Bands, Result
from scgw_kernel.runtime.progress import progress
from scgw_kernel.runtime.resources import host_backend
from scgw_kernel.settings import Settings, Spectra
from scgw_kernel.settings.structure import element_of
from scgw_kernel.spectra import SpectralData
from scgw_kernel.stages.compatibility import differing_keys, require_same
from scgw_kernel.stages.path_green import OTHER_SHIFT, PathGreen, green_on_mesh
from scgw_kernel.storage.files import atomically, write_record
from scgw_kernel.storage.solution import StoredSolution, read_solution
from scgw_kernel.storage.spectra import write_spectra
from scgw_kernel.units import HARTREE_EV

ROUGH_INTERPOLATION_EV = 0.05

log = logging.getLogger(__name__)
Greens = list[list[LocalGreen]]


def compute_spectra(settings: Settings, solution_path: Path, folder: Path) -> Result:
    """Only [spectra] and [runtime] are taken from `settings`; the physics is the solution's."""
    solution = read_solution(solution_path)
    require_same(solution_path, differing_keys(solution.settings, settings), "give the input that it was made with")
    system, path, on_mesh = System.build(solution.settings), band_path(settings), green_on_mesh(solution)
    log.info("Spectra%s", f" on a path of {len(path.points)} points" if path else "")
    interpolated = PathGreen(solution, system, path, host_backend(settings.runtime)) if path else None
    on_path = interpolated.green() if interpolated else [[] for _ in on_mesh]
    result = _with_gaps(solution, path, interpolated, on_mesh, on_path)

    labels = [(atom, element_of(name), shell, m) for atom, name, shell, m in system.cell.ao_labels(fmt=False)]
    kinds = [f"{element} {shell[-1]}" for _, element, shell, _ in labels]
    data, by_orbital = _spectral_data(
        solution, settings.spectra, result, path, kinds, on_mesh, on_path if path else on_mesh
    )
    write_spectra(
        folder / SPECTRA_FILE, data, by_orbital, [f"{e}{atom + 1} {shell}{m}" for atom, e, shell, m in labels], result
    )
    if settings.spectra.plot_format != "none":
        for name, figure in plots.all_figures(data, result).items():
            with atomically(folder / f"{name}.{settings.spectra.plot_format}") as partial:
                figure.savefig(partial, format=settings.spectra.plot_format, dpi=200)
    write_record(folder / RESULT_FILE, result)
    return result


def _frontiers(on_mesh: Greens, on_path: Greens) -> list[list[Frontier]]:
    return [[green.frontier for green in mesh + path] for mesh, path in zip(on_mesh, on_path, strict=True)]


def _with_gaps(
    solution: StoredSolution, path: BandPath | None, interpolated: PathGreen | None, on_mesh: Greens, on_path: Greens
) -> Result:
    problem, result, mu = solution.problem, solution.result, solution.green.mu
    sampling = Sampling(
        problem.mesh.points[problem.mesh.irreducible], path, filled_bands(problem, solution.settings.solver.mu)
    )
    frontiers, warnings = _frontiers(on_mesh, on_path), list(result.warnings)
    edges, gap = sampling.edges(frontiers), HARTREE_EV * sampling.gap(frontiers)
    spread = None
    if interpolated and not result.is_metal:
        spread = HARTREE_EV * sampling.gap_change(frontiers, _frontiers(on_mesh, interpolated.green(OTHER_SHIFT)))
        spread += abs(HARTREE_EV * edges.gap - gap)  # what was gained between the points of the path
        if edges.is_metal:
            warnings.append("The mesh shows a gap, but a band crosses μ on the interpolated path; use a finer mesh.")
        elif spread > ROUGH_INTERPOLATION_EV or min(problem.mesh.shape) < 3:
            warnings.append(
                "The mesh or the path is too coarse for a reliable gap between mesh points (estimated error "
                f"{spread:.2f} eV); refine structure.kmesh or spectra.points. mesh_gap_ev is not affected."
            )
    bands = Bands(
        vbm=None, cbm=None, direct_gap_ev=None, is_direct=None, nevanlinna_gap_ev=None, interpolation_error_ev=spread
    )
    error = None
    if edges.valence and edges.conduction:
        misses = [
            HARTREE_EV * ((on_mesh[spin] + on_path[spin])[point].edge_peak(particle) - particle.energy)
            for spin, point, particle in (edges.valence, edges.conduction)
        ]
        error, direct = float(np.abs(misses).sum()), HARTREE_EV * direct_gap(frontiers)
        bands = Bands(
            vbm=sampling.describe(frontiers, edges.valence, mu),
            cbm=sampling.describe(frontiers, edges.conduction, mu),
            direct_gap_ev=direct,
            is_direct=direct < HARTREE_EV * edges.gap + 1e-4,
            nevanlinna_gap_ev=gap + misses[1] - misses[0],
            interpolation_error_ev=spread,
        )
    start = result.start
    if start.method == solution.start.method:
        start = start.model_copy(update={"gap_ev": HARTREE_EV * _start_gap(solution, sampling, interpolated)})
    update = {
        "gap_ev": gap,
        "gap_error_ev": error,
        "is_metal": edges.is_metal,
        "bands": bands,
        "start": start,
        "warnings": warnings,
    }
    return Result.model_validate(dict(result) | update)


def _start_gap(solution: StoredSolution, sampling: Sampling, interpolated: PathGreen | None) -> float:
    frontiers, mu = mean_field_frontiers(solution.problem, solution.start.potential, solution.grid.beta)
    if interpolated:
        levels = interpolated.mean_field_levels()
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


def _spectral_data(
    solution: StoredSolution,
    settings: Spectra,
    result: Result,
    path: BandPath | None,
    kinds: list[str],
    on_mesh: Greens,
    shown: Greens,
) -> tuple[SpectralData, np.ndarray]:
    """Also returns A[spin, point, orbital, energy]."""
    mu_ev, bands = HARTREE_EV * solution.green.mu, result.bands
    top, bottom = (bands.vbm.energy_ev, bands.cbm.energy_ev) if bands and bands.vbm and bands.cbm else (mu_ev, mu_ev)
    energies = np.linspace(top - settings.window_ev, bottom + settings.window_ev, settings.energies)
    relative = (energies - mu_ev) / HARTREE_EV

    def spectra(greens: Greens, label: str) -> np.ndarray:
        flat = [green for spin in greens for green in spin]
        values = [
            (green.spectrum(relative, settings.broadening_ev / HARTREE_EV) / HARTREE_EV).astype(np.float32)
            for green in progress(flat, len(flat), label)
        ]
        return np.reshape(values, (len(greens), -1, len(kinds), len(energies)))

    by_orbital = spectra(shown, "continuation")
    averaged = np.einsum(
        "k,skoe->soe", solution.problem.mesh.weights, spectra(on_mesh, "density of states") if path else by_orbital
    )
    names = list(dict.fromkeys(kinds))
    levels = [green.levels[0] for spin in shown for green in spin]
    first = min(np.searchsorted(own, relative[0]) for own in levels)
    last = min(max(np.searchsorted(own, relative[-1]) for own in levels), *map(len, levels))
    poles = np.array([[green.bands(range(first, last)) for green in spin] for spin in shown])
    data = SpectralData(
        energies=energies,
        kpoints=path.points if path else np.zeros((1, 3)),
        distances=path.distances if path else np.zeros(1),
        corner_indices=np.array(list(path.labels) if path else [], int),
        corner_labels=np.array(list(path.labels.values()) if path else [], str),
        spectral_function=by_orbital.sum(axis=2),
        bands=mu_ev + HARTREE_EV * poles[:, :, 0],
        weights=poles[:, :, 1],
        dos=np.stack([averaged[:, np.array(kinds) == name].sum(axis=1) for name in names], axis=1),
        dos_labels=np.array(names),
        reference=np.array(top),
    )
    return data, by_orbital
