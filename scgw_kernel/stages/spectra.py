"""The third stage: from a solution to gaps, spectra and plots."""

import logging
from dataclasses import replace
from pathlib import Path

from scgw_kernel.analysis import plots
from scgw_kernel.analysis.band_path import band_path
from scgw_kernel.analysis.basis_limit.estimate import with_best_estimate
from scgw_kernel.analysis.causal_sigma import with_causal_long_range
from scgw_kernel.analysis.crystal_spectra import crystal_spectra
from scgw_kernel.analysis.figures.parts import save
from scgw_kernel.analysis.gaps import with_gaps
from scgw_kernel.analysis.molecule_spectra import molecule_spectra
from scgw_kernel.analysis.tables import all_tables
from scgw_kernel.results import RESULT_FILE, SPECTRA_FILE, Result
from scgw_kernel.runtime.backend import Backend
from scgw_kernel.settings import Settings
from scgw_kernel.stages.compatibility import differing_keys, require_same
from scgw_kernel.stages.estimate import spectra_cost
from scgw_kernel.stages.waiting import announce_stage
from scgw_kernel.storage.files import atomically, write_record
from scgw_kernel.storage.solution import read_solution
from scgw_kernel.storage.spectra import remove_spectra, write_spectra
from scgw_kernel.system.system import System

log = logging.getLogger(__name__)


def compute_spectra(settings: Settings, solution_path: Path, folder: Path, backend: Backend) -> Result:
    """Only [spectra] and [runtime] are taken from `settings`; the physics is the solution's."""
    world = backend.world
    solution = world.together(lambda: with_causal_long_range(read_solution(solution_path, world)))
    require_same(solution_path, differing_keys(solution.settings, settings), "give the input that it was made with")
    system = System.build(solution.settings, solution.problem.summary.method)
    # Integrals before format 4, which lack `atom_of`, have no operation that exchanges the spins.
    system = replace(system, may_exchange_spins=solution.problem.atom_of is not None)
    path = band_path(settings)
    log.info("Spectra%s", f" on a path of {len(path.points)} points" if path else "")
    if path:
        announce_stage(spectra_cost(system, settings.spectra), backend)
        findings, spectrum = crystal_spectra(solution, system, path, settings.spectra, backend)
    else:
        findings, spectrum = molecule_spectra(solution, system, settings.spectra, backend)
    result, (data, by_orbital, orbital_labels) = with_gaps(solution, findings), spectrum
    result = with_best_estimate(result, solution, system, findings.edge_orbitals, backend)
    world.on_root(lambda: remove_spectra(folder))  # earlier plots may have another format
    write_spectra(folder / SPECTRA_FILE, data, by_orbital, orbital_labels, result, world)

    def write_tables() -> None:
        for name, text in all_tables(data).items():
            with atomically(folder / name) as partial:
                partial.write_text(text, encoding="utf-8", newline="")

    def draw(suffix: str) -> None:
        for name, figure in list(plots.all_figures(data, result).items())[world.rank :: world.size]:
            with atomically(folder / f"{name}.{suffix}") as partial:
                save(figure, partial, suffix)

    if settings.spectra.plot_format != "none":
        world.collect(lambda: draw(settings.spectra.plot_format))
    world.on_root(write_tables)
    world.on_root(lambda: write_record(folder / RESULT_FILE, result))
    return result
