"""What a job will cost, before anything is computed.

Operation counts follow the code. The rates that turn them into seconds were fitted to the runs in docs/performance.md,
relative to the machine's matrix-product rate.
"""

import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np

from scgw_kernel.axes.imaginary import product_for
from scgw_kernel.axes.ir_tables import estimated_size
from scgw_kernel.errors import DiskError, OutOfMemoryError
from scgw_kernel.hamiltonian.quadrature import crystal_quadrature
from scgw_kernel.hamiltonian.system import System
from scgw_kernel.runtime.resources import memory_budget

TYPICAL_ITERATIONS = 10
INTERPRETER_BYTES = 0.25e9
START_UP_FLOP = 1.5e11
# The share of the cores' summed rate that the integrals reach; part of that stage is serial.
INTEGRALS_EFFICIENCY = 0.7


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


@dataclass(frozen=True)
class _Sizes:
    """In the letters of docs/conventions.md, with the quadrature's points in all and reduced by symmetry."""

    n: int
    q: int
    nk: int
    k: int
    times: int
    grid: int
    reduced_grid: int
    word: int  # bytes of a matrix element
    flop: int  # operations of a multiply-add

    @classmethod
    def of(cls, system: System) -> "_Sizes":
        cell, mesh, solver = system.cell, system.mesh, system.settings.solver
        # The highest level is about twice the kinetic energy of the steepest function, and the lowest about −Z²/2.
        highest = 2 * float(cell.intor("int1e_kin").diagonal().max())
        lowest = -1.0 if cell._pseudo else -(float(cell.atom_charges().max()) ** 2) / 2
        times = estimated_size(product_for(solver.beta, np.array([lowest, highest]), solver.cutoff_scale))
        grid, reduced = (len(crystal_quadrature(system, flag)) for flag in (False, True)) if system.crystal else (0, 0)
        word, flop = (8, 2) if mesh.is_real else (16, 8)
        return cls(cell.nao, system.auxiliary.nao, len(mesh), len(mesh.irreducible), times, grid, reduced, word, flop)

    @property
    def response_bytes(self) -> float:
        return self.times / 2 * self.q**2 * self.word


def _exact(system: System, s: _Sizes, budget: float) -> tuple[float, float, float, float, float]:
    """Operations for the integrals and for an iteration, the least memory, what is added to it if it fits, and the
    disk.
    """
    pairs = [pair for q in system.mesh.irreducible for pair in system.mesh.pairs(q)]
    ways, block = system.spins * sum(1 + pair.two_way for pair in pairs), s.n**2 * s.q * s.word
    integrals = s.grid * (len(pairs) * s.n**2 * (s.q * (s.word / 2) + 200) + (3000 * s.k + 4e4) * s.q)
    iteration = s.times * s.flop * s.n**2 * s.q * (len(pairs) * s.q + ways * (s.q / 4 + 5 * s.n))
    stored = len(pairs) * block
    return integrals, iteration, 5 * s.response_bytes + 12 * block, min(stored, budget / 2), stored


def _thc(system: System, s: _Sizes, budget: float) -> tuple[float, float, float, float, float]:
    """The same figures as `_exact`."""
    rank = (3.9 * s.n + 55) * np.log10(1 / system.settings.thc_accuracy)
    rows = min(rank, 1.3 * rank / len(system.mesh.group.spatial) + 12)
    fit = s.reduced_grid * s.nk * (rank * (8 * s.n + 4 * s.q + 1000) + 1500 * s.q) + s.nk * rank**2 * (8 * s.n + 1000)
    # Under half of the columns are distinct; an FFT costs about 800 operations for each element.
    fields = 0.42 * rank * (6 * system.spins * (8 * s.n + 800) + 2 * (8 * s.q + 800))
    iteration = 0.55 * s.times * s.nk * rows * (fields + 16 * s.q**2)
    least = (s.k + 5) * s.response_bytes + s.nk * rank * (s.q / 2 + 3 * s.n) * 16
    return 1.5e11 + 3 * fit, iteration, least, min(s.nk * rank * s.q * 16, budget / 4), 2 * s.k * rank * s.q * 16


def estimate(system: System, method: Literal["df", "thc"]) -> Estimate:
    s, settings = _Sizes.of(system), system.settings
    integrals, iteration, least, optional, stored = (_exact if method == "df" else _thc)(
        system, s, memory_budget(settings.runtime)
    )
    # X2C needs the uncontracted functions, with their gradients.
    functions, components = (
        (system.cell.npgto_nr(), 4) if settings.hamiltonian.relativistic == "sfx2c" else (1.5 * s.n, 1)
    )
    one_body = s.grid * components * functions * (1e5 + 24 * s.k * functions) if system.crystal else 1e3 * s.n**2 * s.q
    screening = s.k * s.times * (6 * s.flop * s.q**3 + 200 * system.spins * s.n**3)
    function = system.spins * s.k * s.times * s.n**2 * s.word
    least += INTERPRETER_BYTES + (2 * settings.solver.diis_size + 12) * function
    return Estimate(
        method=method,
        integrals_flop=float(START_UP_FLOP + one_body + integrals + 500 * s.reduced_grid * s.nk * s.n**2),
        iteration_flop=float(iteration + screening + 2e9),
        least_memory=float(least),
        memory=float(least + optional),
        disk=float(stored + (2.5 * settings.solver.diis_size + 2) * function + 64 * s.nk * s.n**2),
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
