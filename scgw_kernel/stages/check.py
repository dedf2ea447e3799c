"""`scgw check`: everything that can be known about a job without computing it."""

from pathlib import Path

from scgw_kernel.runtime.rate import zgemm_rate
from scgw_kernel.runtime.resources import single_threaded_blas, thread_count
from scgw_kernel.settings.input_file import as_toml, load_input


def check_input(path: Path, folder: Path) -> tuple[str, list[str]]:
    """The input as understood, and lines about the job."""
    settings = load_input(path)
    from scgw_kernel.analysis.band_path import band_path
    from scgw_kernel.hamiltonian.system import System
    from scgw_kernel.stages import estimate

    with single_threaded_blas():
        system = System.build(settings)
        band_path(settings)
        cost = estimate.choose(system)
        estimate.require_room(system, cost, folder)
        threads = thread_count(settings.runtime)
        rate = zgemm_rate(size=500) * threads
    mesh, integrals_seconds = system.mesh, cost.integrals_flop / rate / estimate.INTEGRALS_EFFICIENCY
    symmetry = (
        f"space group {system.crystal.symbol}, {len(mesh.irreducible)} of {len(mesh)} k-points"
        if system.crystal
        else "a molecule"
    )
    return as_toml(settings), [
        f"System: {system.electrons} electrons, {system.cell.nao} orbitals, {system.auxiliary.nao} auxiliary "
        f"functions; {symmetry}",
        f"Method: {cost.method}",
        f"Predicted time on {threads} core(s) of this machine: {integrals_seconds:.1f} s for the integrals, "
        f"{cost.iteration_flop / rate:.2f} s for each of about {estimate.TYPICAL_ITERATIONS} iterations",
        f"Predicted memory: {cost.memory / 1e9:.2f} GB",
        f"Predicted disk: {cost.disk / 1e9:.3f} GB",
        *(f"Note: {note}" for note in system.advice()),
    ]
