"""What a job will cost, before anything is computed: the sum of what its parts state."""

import shutil
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

from scgw_kernel.analysis import path_green
from scgw_kernel.cost import Cost, Stage
from scgw_kernel.errors import DiskError, OutOfMemoryError
from scgw_kernel.integrals import fitting, one_body, three_centre
from scgw_kernel.integrals.sizes import sizes_of
from scgw_kernel.integrals.thc import fit
from scgw_kernel.mean_field import local_fields
from scgw_kernel.mean_field.exchange_correlation import FUNCTIONALS
from scgw_kernel.runtime.resources import memory_budget, scratch_folder
from scgw_kernel.selfenergy import density_fitted, hypercontracted, screening, screening_space
from scgw_kernel.selfenergy.finite_size.long_range import least_cutoff
from scgw_kernel.settings import Solver, Spectra
from scgw_kernel.settings.dependencies import Product, keys_for
from scgw_kernel.solver import loop
from scgw_kernel.system.system import System

# Imports, the cell and the plots.
INTERPRETER = Cost(Stage(serial_flop=1.2e11), spectra=Stage(serial_flop=1e11), resident=0.22e9)
# How much longer a stage takes with all of its large arrays on a local disk.
STREAMING_DELAY = 0.6
# Up to this, about a minute on one core, the exact path is taken whatever THC would cost.
QUICK_FLOP = 2e12


@dataclass(frozen=True)
class Estimate:
    method: Literal["df", "thc"]
    cost: Cost
    iterations: int
    budget: float  # bytes, on each node
    nodes: int = 1

    @property
    def memory(self) -> float:
        return min(self.cost.memory, self.budget)

    @property
    def spilled(self) -> float:
        """The bytes that stream from disk."""
        return max(stage.memory * self._spilled_share(stage) for stage in self.cost.stages)

    def _spilled_share(self, stage: Stage) -> float:
        excess = self.cost.resident + stage.temporaries + (own := stage.memory / self.nodes) - self.budget
        return min(1, (excess + 0.2 * self.budget) / own) if excess > 0 and own else 0.0

    def seconds(self, core_rate: float, threads: int) -> tuple[float, ...]:
        """For the integrals, an iteration and the spectra. `core_rate` is in FLOP/s."""
        return tuple(
            (stage.flop / threads + stage.serial_flop) / core_rate * (1 + STREAMING_DELAY * self._spilled_share(stage))
            for stage in self.cost.stages
        )

    def total_seconds(self, core_rate: float, threads: int) -> float:
        """THC's estimate of its error costs about half an iteration."""
        integrals, iteration, spectra = self.seconds(core_rate, threads)
        return integrals + (self.iterations + 0.5 * (self.method == "thc")) * iteration + spectra

    @property
    def flop_to_solution(self) -> float:
        integrals, iteration = (stage.flop + stage.serial_flop for stage in self.cost.stages[:2])
        return integrals + self.iterations * iteration


def _estimate(system: System, method: Literal["df", "thc"]) -> Estimate:
    settings, solver, budget = system.settings, system.settings.solver, memory_budget(system.settings.runtime)
    s = sizes_of(replace(system, method=method), least_cutoff(solver.finite_size, len(system.rough_mesh)))
    is_sharp = solver.scheme != "scgw"
    cost = INTERPRETER + one_body.cost(s) + fitting.cost(s) + loop.cost(s, 0 if is_sharp else solver.diis_size)
    cost += path_green.cost(s, settings.spectra.points, settings.spectra.energies, is_sharp)
    if method == "thc" or solver.start in FUNCTIONALS:
        cost += local_fields.cost(s)
    if method == "df":
        cost += three_centre.cost(s) + screening.cost(s, s.q) + density_fitted.cost(s, budget)
    else:
        cost += fit.cost(s) + screening_space.cost(s) + screening.cost(s, s.screening_functions)
        cost += hypercontracted.cost(replace(s, is_rough=s.is_rough and not is_sharp), solver.energy_tolerance)
    iterations = 1 if solver.scheme == "g0w0" else loop.typical_iterations(solver.energy_tolerance)
    return Estimate(method, cost, min(solver.max_iterations, iterations), budget)


def choose(system: System, begun: Literal["df", "thc"] | None = None) -> Estimate:
    """The estimate for the method asked for. `auto` gives up the exact path only if that saves real time, or memory.

    It keeps a method that has been `begun`, since the choice depends on the machine.
    """
    if system.settings.solver.method != "auto":
        return _estimate(system, system.settings.solver.method)
    if begun:
        return _estimate(system, begun)
    return _estimate(system, "df" if system.settings.structure.lattice is None else _cheaper_method(system))


def _cheaper_method(system: System) -> Literal["df", "thc"]:
    """The choice is made from the keys that a workflow's integrals job is given, so that it is the same there."""
    known = keys_for(Product.START, system.settings.model_dump(exclude_unset=True))
    system = replace(
        system, settings=system.settings.model_copy(update={"solver": Solver(**known["solver"]), "spectra": Spectra()})
    )
    exact, thc = _estimate(system, "df"), _estimate(system, "thc")
    is_quick = exact.flop_to_solution < max(QUICK_FLOP, 1.5 * thc.flop_to_solution)
    return "df" if is_quick and exact.cost.least_memory <= max(thc.cost.least_memory, exact.budget) else "thc"


def require_room(system: System, estimate: Estimate, folder: Path) -> None:
    cost = estimate.cost
    if cost.least_memory > estimate.budget:
        raise OutOfMemoryError(
            f"this job needs about {cost.least_memory / 1e9:.2f} GB of memory, even with its large arrays on disk, "
            f"and the budget is {estimate.budget / 1e9:.2f} GB; "
            "raise runtime.memory_gb or use a larger node, or lower the mesh or the basis. "
            "For an isolated molecule, leave out the lattice"
        )
    out, scratch = map(_nearest_existing, (folder, scratch_folder(system.settings.runtime, folder)))
    is_one_disk = out.stat().st_dev == scratch.stat().st_dev
    for place, size in (out, cost.disk + is_one_disk * estimate.spilled), (scratch, estimate.spilled):
        if size > (free := shutil.disk_usage(place).free):
            remedies = ["choose another folder"]
            remedies += ["point runtime.scratch at another disk, or raise runtime.memory_gb"] * bool(estimate.spilled)
            remedies += ["method = 'thc'"] * bool(estimate.method == "df" and system.symmetry)
            raise DiskError(
                f"this job needs about {size / 1e9:.2f} GB on disk, and {place} has {free / 1e9:.2f} GB free; "
                + ", or ".join(remedies)
            )


def _nearest_existing(folder: Path) -> Path:
    return next(place for place in (folder, *folder.resolve().parents) if place.exists())
