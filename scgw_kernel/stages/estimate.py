"""What a job will cost, before anything is computed: the sum of what its parts state."""

import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from scgw_kernel.analysis import path_green
from scgw_kernel.cost import Cost, Sizes
from scgw_kernel.errors import DiskError, OutOfMemoryError
from scgw_kernel.integrals import one_body, three_centre
from scgw_kernel.integrals.sizes import sizes_of
from scgw_kernel.integrals.thc import fit
from scgw_kernel.runtime.resources import memory_budget
from scgw_kernel.selfenergy import density_fitted, hypercontracted, screening
from scgw_kernel.selfenergy.finite_size.long_range import least_cutoff
from scgw_kernel.settings import Settings
from scgw_kernel.solver import loop
from scgw_kernel.system.system import System

INTERPRETER = Cost(integrals_flop=1.5e11, spectra_flop=1e11, least_memory=0.25e9)
# The share of the cores' summed rate that the integrals reach; part of that stage is serial.
INTEGRALS_EFFICIENCY = 0.7


@dataclass(frozen=True)
class Estimate:
    method: Literal["df", "thc"]
    cost: Cost

    def seconds(self, core_rate: float, threads: int) -> tuple[float, float, float]:
        """For the integrals, an iteration and the spectra, which are mostly serial. `core_rate` is in FLOP/s."""
        cost, rate = self.cost, core_rate * threads
        return (
            cost.integrals_flop / rate / INTEGRALS_EFFICIENCY,
            cost.iteration_flop / rate,
            cost.spectra_flop / core_rate,
        )

    def total_flop(self, iterations: int) -> float:
        return self.cost.integrals_flop + min(iterations, loop.TYPICAL_ITERATIONS) * self.cost.iteration_flop


def _estimate(settings: Settings, s: Sizes, method: Literal["df", "thc"]) -> Estimate:
    budget = memory_budget(settings.runtime)
    common = INTERPRETER + one_body.cost(s) + three_centre.hartree_cost(s) + screening.cost(s)
    common += loop.cost(s, settings.solver.diis_size) + path_green.cost(s, settings.spectra.points)
    if method == "df":
        return Estimate(method, common + three_centre.pair_cost(s) + density_fitted.cost(s, budget))
    return Estimate(method, common + fit.cost(s) + hypercontracted.cost(s, budget))


def choose(system: System) -> Estimate:
    """The estimate for the method asked for. `auto` gives up the exact path only if that saves real time, or memory."""
    settings, solver = system.settings, system.settings.solver
    sizes = sizes_of(system, least_cutoff(solver.finite_size, len(system.rough_mesh)))
    if solver.method != "auto":
        return _estimate(settings, sizes, solver.method)
    exact = _estimate(settings, sizes, "df")
    if settings.structure.lattice is None:
        return exact
    thc = _estimate(settings, sizes, "thc")
    is_quick = exact.total_flop(solver.max_iterations) < max(1e12, 1.5 * thc.total_flop(solver.max_iterations))
    fits = exact.cost.least_memory <= max(thc.cost.least_memory, memory_budget(settings.runtime))
    return exact if is_quick and fits else thc


def require_room(system: System, estimate: Estimate, folder: Path) -> None:
    cost, budget = estimate.cost, memory_budget(system.settings.runtime)
    if cost.least_memory > budget:
        raise OutOfMemoryError(
            f"this job needs about {cost.least_memory / 1e9:.1f} GB of memory, and the budget is "
            f"{budget / 1e9:.1f} GB; "
            "raise runtime.memory_gb or use a larger node, or lower solver.diis_size, the mesh or the basis. "
            "For an isolated molecule, leave out the lattice"
        )
    free = shutil.disk_usage(next(place for place in (folder, *folder.resolve().parents) if place.exists())).free
    if cost.disk > free:
        raise DiskError(
            f"this job needs about {cost.disk / 1e9:.2f} GB on disk, and {folder} has {free / 1e9:.2f} GB free; "
            "choose another folder" + (", or method = 'thc'" if estimate.method == "df" and system.symmetry else "")
        )
