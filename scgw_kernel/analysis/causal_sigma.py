"""Takes out of scGW's Σ̃ the part of the finite-size correction that has no spectrum.

The correction adds −G(τ) w(τ), where w(iΩ) comes from a model of W near q = 0. For a dressed G, that w differs by about
1e-4 Ha from any sum of poles with weights of one sign. On the imaginary axis this is harmless. A continuation magnifies
it to 1 eV at the bottom of silicon's valence band. So w is replaced by the closest such sum before Σ̃ is continued.
"""

from dataclasses import replace

from scgw_kernel.finite_size.pole_fits import causal
from scgw_kernel.runtime.divided import Divided
from scgw_kernel.solver.solution import StoredSolution


def with_causal_long_range(solution: StoredSolution) -> StoredSolution:
    """Σ̃ is changed in place. G(τ) is large, and is dropped, since the spectra have no other use for it."""
    grid, green, constant = solution.grid, solution.green, solution.progress.constant
    if constant is not None:
        excess = grid.boson_at_all_times(constant - causal(constant, grid))
        solution.progress.sigma.dynamic.add(green.time, excess[:, None, None])
    return replace(solution, green=green._replace(time=Divided.zeros((0, 0), float, green.time.team)))


def long_range_warnings(solution: StoredSolution) -> list[str]:
    """Files before format 5 do not say what w was."""
    progress = solution.progress
    if not solution.settings.corrects_screening or progress.quasiparticles is not None or progress.constant is not None:
        return []
    return [
        "This solution is from an earlier release, and lacks the long-range term that the continuation needs. Bands "
        "more than 10 eV from the gap may be off by 1 eV, beyond their errors. The gap is not affected. To mend that, "
        "solve again in a new folder."
    ]
