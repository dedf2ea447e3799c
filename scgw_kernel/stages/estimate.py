"""What a job will cost, before anything is computed.

Operation counts follow the code. The rates that turn them into seconds were fitted to the runs in docs/performance.md,
relative to the machine's matrix-product rate.
"""

import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np

from scgw_kernel.axes.ir_tables import estimated_size, standard_product
from scgw_kernel.errors import DiskError, OutOfMemoryError
from scgw_kernel.hamiltonian.gaussians import radials
from scgw_kernel.hamiltonian.quadrature import crystal_quadrature
from scgw_kernel.hamiltonian.system import System
from scgw_kernel.runtime.resources import memory_budget

TYPICAL_ITERATIONS = 10
INTERPRETER_BYTES = 0.3e9


@dataclass(frozen=True)
class Estimate:
    method: Literal["df", "thc"]
    integrals_flop: float  # equivalent operations at the matrix-product rate
    iteration_flop: float
    least_memory: float  # bytes, with the integrals streamed
    memory: float
    disk: float

    def total_flop(self, iterations: int) -> float:
        return self.integrals_flop + min(iterations, TYPICAL_ITERATIONS) * self.iteration_flop


def estimate(system: System, method: Literal["df", "thc"]) -> Estimate:
    mesh, settings = system.mesh, system.settings
    n, size, points, distinct, spins = (
        system.cell.nao,
        system.auxiliary.nao,
        len(mesh),
        len(mesh.irreducible),
        system.spins,
    )
    word, flop = (8, 2) if mesh.is_real else (16, 8)
    # The highest level is about the kinetic energy of the steepest function, and the lowest about −Z²/2.
    highest = float(system.cell.intor("int1e_kin").diagonal().max()) * 2
    lowest = 1.0 if system.cell._pseudo else float(system.cell.atom_charges().max()) ** 2 / 2
    times = estimated_size(
        standard_product(settings.solver.beta * 2 * (highest + lowest) * settings.solver.cutoff_scale)
    )
    function = spins * distinct * times * n * n * word
    response = times / 2 * size * size * word
    fixed = INTERPRETER_BYTES + (2 * settings.solver.diis_size + 12) * function
    screening = distinct * times / 2 * size**3 * flop * 8 + spins * distinct * times * n**3 * 150
    grid, reduced = (len(crystal_quadrature(system, flag)) for flag in (False, True)) if system.crystal else (0, 0)
    shells = len(radials(system.cell))
    one_body = 2e8 * shells**2 if system.crystal else 1e3 * n * n * size
    budget = memory_budget(settings.runtime)

    if method == "df":
        pairs = [pair for q in mesh.irreducible for pair in mesh.pairs(q)]
        ways, block = sum(1 + pair.two_way for pair in pairs), n * n * size * word
        integrals = grid * (
            len(pairs) * n * n * (size * (4 if mesh.is_real else 8) + 200) + (distinct * 3000 + 2e4) * size
        )
        iteration = times / 2 * flop * n * n * size * (len(pairs) * size + spins * ways * (size / 4 + 5 * n)) * 1.4
        stored, least = len(pairs) * block, fixed + 5 * response + 12 * block
        memory = least + min(stored, budget / 2)
    else:
        rank = n * 4.5 * np.log10(1 / settings.solver.thc_accuracy)
        rows = min(rank, 1.5 * rank / len(mesh.group.spatial) + 2)
        integrals = reduced * points * (rank * (8 * n + 4 * size + 1000) + 1500 * size) + points * rank**2 * (
            8 * n + 1000
        )
        iteration = (
            times / 4 * points * rows * rank * (spins * 6 * (8 * n + 800) + 2 * (8 * size * (1 + size / rank) + 800))
        )
        stored = 2 * distinct * rank * size * 16
        least = fixed + (distinct + 5) * response + points * rank * (size / 2 + 3 * n) * 16
        memory = least + min(points * rank * size * 16, budget / 4)
    return Estimate(
        method=method,
        integrals_flop=float(one_body + integrals + reduced * points * n * n * 500),
        iteration_flop=float(iteration + screening),
        least_memory=float(least),
        memory=float(memory),
        disk=float(stored + (2.5 * settings.solver.diis_size + 2) * function + 32 * points * n * n * 2),
    )


def choose(system: System) -> Estimate:
    """The estimate for the method asked for. `auto` gives up the exact path only if that saves real time, or memory."""
    solver = system.settings.solver
    if solver.method != "auto":
        return estimate(system, solver.method)
    exact = estimate(system, "df")
    if system.crystal is None:
        return exact
    thc = estimate(system, "thc")
    is_quick = exact.total_flop(solver.max_iterations) < max(1e12, 1.5 * thc.total_flop(solver.max_iterations))
    fits = exact.least_memory <= max(thc.least_memory, memory_budget(system.settings.runtime))
    return exact if is_quick and fits else thc


def require_room(system: System, cost: Estimate, folder: Path) -> None:
    budget = memory_budget(system.settings.runtime)
    if cost.least_memory > budget:
        raise OutOfMemoryError(
            f"this job needs about {cost.least_memory / 1e9:.1f} GB of memory, and the budget is "
            f"{budget / 1e9:.1f} GB; "
            "raise runtime.memory_gb or use a larger node, or lower solver.diis_size, the mesh or the basis"
        )
    free = shutil.disk_usage(next(place for place in (folder, *folder.resolve().parents) if place.exists())).free
    if cost.disk > free:
        raise DiskError(
            f"this job needs about {cost.disk / 1e9:.2f} GB on disk, and {folder} has {free / 1e9:.2f} GB free; "
            "choose another folder" + (", or method = 'thc'" if cost.method == "df" and system.crystal else "")
        )
