"""`scgw check`: everything that can be known about a job without computing it."""

from pathlib import Path

from scgw_kernel.analysis.band_path import band_path
from scgw_kernel.runtime.rate import zgemm_rate
from scgw_kernel.runtime.resources import single_threaded_blas, thread_advice, thread_count
from scgw_kernel.settings import Settings
from scgw_kernel.solver.loop import TYPICAL_ITERATIONS
from scgw_kernel.stages import estimate
from scgw_kernel.system.system import System


def describe_job(settings: Settings, folder: Path) -> list[str]:
    """Lines about the job. Raises if it cannot run."""
    with single_threaded_blas():
        system = System.build(settings)
        chosen = estimate.choose(system)
        estimate.require_room(system, chosen, folder)
        if settings.spectra.path is not None:
            band_path(settings)
        threads, core_rate = thread_count(settings.runtime), zgemm_rate(size=500)
    mesh, cost, rate = system.rough_mesh, chosen.cost, core_rate * threads
    symmetry = (
        f"space group {system.symmetry.symbol}, {len(mesh.irreducible)} of {len(mesh)} k-points"
        if system.symmetry
        else "a molecule"
    )
    return [
        f"System: {system.electrons} electrons, {system.orbital_count} orbitals, {system.auxiliary_count} auxiliary "
        f"functions; {symmetry}",
        f"Method: {chosen.method}",
        f"Predicted time on {threads} core(s) of this machine: "
        f"{cost.integrals_flop / rate / estimate.INTEGRALS_EFFICIENCY:.1f} s for the integrals, "
        f"{cost.iteration_flop / rate:.2f} s for each of about {TYPICAL_ITERATIONS} iterations",
        f"Predicted memory: {(cost.least_memory + cost.spare_memory) / 1e9:.2f} GB",
        f"Predicted disk: {cost.disk / 1e9:.3f} GB",
        *(f"Note: {note}" for note in system.advice() + thread_advice(settings.runtime)),
    ]
