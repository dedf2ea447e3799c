"""The third stage: from a solution to gaps, spectra and plots."""

import logging
from pathlib import Path

from scgw_kernel.analysis import plots
from scgw_kernel.analysis.band_path import band_path
from scgw_kernel.analysis.gaps import with_gaps
from scgw_kernel.analysis.path_green import PathGreen, green_on_mesh
from scgw_kernel.analysis.spectral_data import spectral_data
from scgw_kernel.results import RESULT_FILE, SPECTRA_FILE, Result
from scgw_kernel.runtime.resources import host_backend
from scgw_kernel.settings import Settings
from scgw_kernel.settings.structure import element_of
from scgw_kernel.stages.compatibility import differing_keys, require_same
from scgw_kernel.storage.files import atomically, write_record
from scgw_kernel.storage.solution import read_solution
from scgw_kernel.storage.spectra import write_spectra
from scgw_kernel.system.system import System

log = logging.getLogger(__name__)


def compute_spectra(settings: Settings, solution_path: Path, folder: Path) -> Result:
    """Only [spectra] and [runtime] are taken from `settings`; the physics is the solution's."""
    solution = read_solution(solution_path)
    require_same(solution_path, differing_keys(solution.settings, settings), "give the input that it was made with")
    system, backend = System.build(solution.settings, solution.problem.summary.method), host_backend(settings.runtime)
    path, on_mesh = band_path(settings), green_on_mesh(solution, backend)
    log.info("Spectra%s", f" on a path of {len(path.points)} points" if path else "")
    interpolated = PathGreen(solution, system, path, backend) if path else None
    on_path = interpolated.green() if interpolated else [[] for _ in on_mesh]
    result = with_gaps(solution, path, interpolated, on_mesh, on_path)

    labels = [(atom, element_of(name), shell, m) for atom, name, shell, m in system.cell.ao_labels(fmt=False)]
    kinds = [f"{element} {shell[-1]}" for _, element, shell, _ in labels]
    data, by_orbital = spectral_data(
        solution, settings.spectra, result, path, kinds, on_mesh, on_path if path else on_mesh, backend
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
