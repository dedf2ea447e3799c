"""The first stage: from the input to the integrals file, with the mean-field start."""

import contextlib
import dataclasses
import logging
import time
from pathlib import Path
from typing import Literal

import numpy as np

from scgw_kernel.analysis.mesh_edges import mean_field_gap
from scgw_kernel.integrals import one_body
from scgw_kernel.integrals.assembly import build_problem, build_transfers, projection_warnings
from scgw_kernel.integrals.fitting import Fitting
from scgw_kernel.integrals.orbitals import Orbitals
from scgw_kernel.integrals.thc.fit import hypercontract
from scgw_kernel.integrals.three_centre import hartree_tensor, pair_blocks
from scgw_kernel.mean_field.atomic_density import atomic_density
from scgw_kernel.mean_field.external import external_start
from scgw_kernel.problem import Start
from scgw_kernel.results import INTEGRALS_FILE, INTEGRALS_REPORT, IntegralsReport, MeanField
from scgw_kernel.runtime.backend import Backend
from scgw_kernel.runtime.mpi import World
from scgw_kernel.runtime.resources import host_backend, openmp_threads
from scgw_kernel.runtime.versions import versions
from scgw_kernel.selfenergy.crew import Crew
from scgw_kernel.selfenergy.functional import Functional, Hartree
from scgw_kernel.solver.start import mean_field_start, orbital_emphasis
from scgw_kernel.storage import files
from scgw_kernel.storage.integrals import IntegralsFile, write_blocks, write_hypercontraction, write_interaction
from scgw_kernel.storage.problem import write_problem, write_settings, write_start
from scgw_kernel.system.system import System
from scgw_kernel.units import HARTREE_EV

log = logging.getLogger(__name__)


def compute_integrals(
    system: System, method: Literal["df", "thc"], folder: Path, mean_field_file: Path | None, notes: list[str]
) -> IntegralsReport:
    """This runs on one rank, with threads on all the cores that it may use."""
    began, backend, mesh = time.monotonic(), host_backend(system.settings.runtime), system.mesh
    log.info("One-body integrals: %d orbitals at %d of %d k-points", system.cell.nao, len(mesh.irreducible), len(mesh))
    with openmp_threads(backend.lanes):
        orbitals = Orbitals.build(system)
        hcore = orbitals.project(one_body.core_hamiltonian(system, mesh.points[mesh.irreducible], backend))
        fitting = Fitting(system)
    problem = build_problem(system, orbitals, hcore, fitting, method)
    log.info("Two-body integrals: %d auxiliary functions, method %s", system.auxiliary.nao, method)
    hartree, guess = hartree_tensor(system, orbitals, fitting, backend), atomic_density(system, orbitals)

    with files.atomically(folder / INTEGRALS_FILE) as partial:
        with files.writing(partial, "w") as file:
            files.stamp(file, "integrals")
            write_settings(file, system.settings)
            write_interaction(file, orbitals.symmetrisers, build_transfers(system, fitting, method), hartree)
            if method == "df":
                write_blocks(file, pair_blocks(system, orbitals, fitting, backend))
            else:
                thc = hypercontract(
                    system, orbitals, fitting, orbital_emphasis(problem, Hartree(problem, hartree)(guess)), backend
                )
                write_hypercontraction(file, thc)
                summary = problem.summary.model_copy(update={"thc_points": thc.values.shape[1]})
                problem = dataclasses.replace(problem, summary=summary)
                log.info(
                    "THC: %d points, %.1f for each orbital", thc.values.shape[1], thc.values.shape[1] / hcore.shape[-1]
                )
                del thc
            write_problem(file, problem)
        start, mean_field = _start(system, orbitals, partial, guess, mean_field_file, backend)
        report = IntegralsReport(
            system=problem.summary,
            start=mean_field,
            seconds=time.monotonic() - began,
            warnings=notes + system.advice() + projection_warnings(problem.summary),
            versions=versions(),
        )
        with files.writing(partial, "r+") as file:
            write_start(file, start)
            file["report"] = report.model_dump_json()
    files.write_record(folder / INTEGRALS_REPORT, report)
    return report


def _start(
    system: System, orbitals: Orbitals, path: Path, guess: np.ndarray, external: Path | None, backend: Backend
) -> tuple[Start, MeanField]:
    """From an integrals file that holds everything else."""
    settings = system.settings
    with contextlib.closing(IntegralsFile(path)) as integrals, contextlib.closing(Crew(World())) as crew:
        if external:
            start, energy = external_start(external, integrals.problem)
        else:
            if settings.solver.start == "hf":  # no other start needs exchange
                crew.open(integrals.loader, settings.runtime.model_copy(update={"device": "cpu"}))
            start, energy = mean_field_start(system, orbitals, Functional(integrals, crew, "exchange"), guess, backend)
    gap = HARTREE_EV * mean_field_gap(integrals.problem, start.potential, settings.solver.beta)
    stated = "" if energy is None else f"energy {energy:.8f} Ha, "
    log.info("Start (%s): %sgap on the mesh %.4f eV", start.method, stated, gap)
    return start, MeanField(method=start.method, energy=energy, mesh_gap_ev=gap)
