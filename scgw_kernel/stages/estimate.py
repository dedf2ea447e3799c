"""What a job will cost, before anything is computed: the sum of the formulas in `cost/`."""

import shutil
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

from scgw_kernel.cost import integrals, iteration, ladders, spectra
from scgw_kernel.cost.model import Cost, Stage
from scgw_kernel.cost.sizes import sizes_of
from scgw_kernel.errors import DiskError, OutOfMemoryError
from scgw_kernel.finite_size.long_range import least_cutoff
from scgw_kernel.mean_field.exchange_correlation import FUNCTIONALS
from scgw_kernel.runtime.resources import memory_budget, scratch_folder
from scgw_kernel.settings import Solver, Spectra
from scgw_kernel.settings.dependencies import Product, keys_for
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

    def disk(self, with_spill: bool = True) -> float:
        """The most bytes at any time. A stage's passing files are gone when the next begins."""
        stages = self.cost.stages
        return self.cost.disk + max(s.disk + with_spill * s.memory * self._spilled_share(s) for s in stages)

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
        before, each, after = self.seconds(core_rate, threads)
        return before + self.iterations * each + after

    @property
    def flop_to_solution(self) -> float:
        before, each = (stage.flop + stage.serial_flop for stage in self.cost.stages[:2])
        return before + self.iterations * each


def _estimate(system: System, method: Literal["df", "thc"]) -> Estimate:
    settings, solver, budget = system.settings, system.settings.solver, memory_budget(system.settings.runtime)
    s = sizes_of(replace(system, method=method), least_cutoff(solver.finite_size, len(system.point_group_mesh)))
    has_quasiparticles = solver.scheme != "scgw"
    cost = INTERPRETER + integrals.one_body(s) + integrals.fitting_functions(s)
    course = iteration.Course.of(solver, s.has_drafts)
    if solver.screening == "ladder":
        course = ladders.course_with_ladders(course, method)
        cost += ladders.ladders(s, system, course, method)
    cost += iteration.dyson_and_mixing(s, solver, course)
    cost += spectra.spectra(s, settings.spectra.points, settings.spectra.energies, has_quasiparticles)
    if method == "thc" or solver.start in FUNCTIONALS:
        cost += integrals.density_functional(s)
    if method == "df":
        cost += integrals.three_centre(s) + iteration.screening(s, s.q) + iteration.exact_products(s, budget)
    else:
        cost += integrals.thc_fit(s) + integrals.screening_space(s) + iteration.thc_products(s, course)
        cost += iteration.screening(s, s.screening_functions, course.mean(1, 0.2))
    return Estimate(method, cost, course.iterations, budget)


def spectra_cost(system: System, settings: Spectra) -> Stage:
    """Of that stage alone, for a system whose method is known."""
    solver = system.settings.solver
    s = sizes_of(system, least_cutoff(solver.finite_size, len(system.point_group_mesh)))
    return spectra.spectra(s, settings.points, settings.energies, solver.scheme != "scgw").spectra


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
    for place, size in (out, estimate.disk(is_one_disk)), (scratch, estimate.spilled):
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
