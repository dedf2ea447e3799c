"""The first stage: from the input to the integrals file, with the mean-field start."""

import dataclasses
import logging
import time
from pathlib import Path

import h5py
import numpy as np

from scgw_kernel.integrals import one_body
from scgw_kernel.integrals.assembly import build_problem, build_transfer, projection_warnings
from scgw_kernel.integrals.fitting import Fitting
from scgw_kernel.integrals.orbitals import Orbitals
from scgw_kernel.integrals.thc.fit import hypercontract
from scgw_kernel.integrals.three_centre import hartree_tensor, pair_blocks
from scgw_kernel.mean_field.atomic_density import atomic_density
from scgw_kernel.mean_field.local_fields import LocalFields
from scgw_kernel.problem import Hypercontraction, Problem
from scgw_kernel.results import INTEGRALS_FILE, INTEGRALS_REPORT, IntegralsReport
from scgw_kernel.runtime.backend import Backend
from scgw_kernel.runtime.resources import host_backend, openmp_threads
from scgw_kernel.runtime.versions import versions
from scgw_kernel.selfenergy.screening_space import COMPRESSION_ARRAYS, MODEL_BETA, Space, leading_space, model_bubbles
from scgw_kernel.solver.dyson import fill_levels
from scgw_kernel.solver.start import orbital_emphasis
from scgw_kernel.stages.start import find_start
from scgw_kernel.storage import files
from scgw_kernel.storage.integrals import (
    write_anchor,
    write_blocks,
    write_kernels,
    write_points,
    write_symmetrisers,
    write_transfer,
)
from scgw_kernel.storage.problem import write_problem, write_settings, write_start
from scgw_kernel.system.system import System

log = logging.getLogger(__name__)


def compute_integrals(system: System, folder: Path, mean_field_file: Path | None, notes: list[str]) -> IntegralsReport:
    """This runs on one rank, with threads on all the cores that it may use."""
    began, backend, mesh = time.monotonic(), host_backend(system.settings.runtime), system.mesh
    log.info("One-body integrals: %d orbitals at %d of %d k-points", system.cell.nao, len(mesh.irreducible), len(mesh))
    with openmp_threads(backend.lanes):
        orbitals = Orbitals.build(system)
        hcore = orbitals.project(one_body.core_hamiltonian(system, mesh.points[mesh.irreducible], backend))
    log.info("Two-body integrals: %d auxiliary functions, method %s", system.auxiliary.nao, system.method)
    fitting, guess = Fitting(system, backend), atomic_density(system, orbitals)
    problem = build_problem(system, orbitals, hcore, fitting)

    with files.atomically(folder / INTEGRALS_FILE) as partial:
        with files.writing(partial, "w") as file:
            files.stamp(file, "integrals")
            write_settings(file, system.settings)
            write_symmetrisers(file, orbitals.symmetrisers)
            if system.method == "df":
                _write_exact(file, system, orbitals, fitting, backend)
            else:
                problem = _write_hypercontracted(file, system, orbitals, fitting, problem, guess, backend)
            write_problem(file, problem)
        del fitting
        start, mean_field = find_start(system, orbitals, partial, guess, mean_field_file, backend)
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


def _write_exact(file: h5py.File, system: System, orbitals: Orbitals, fitting: Fitting, backend: Backend) -> None:
    file["hartree"] = hartree_tensor(system, orbitals, fitting, backend)
    for q in range(len(system.mesh.irreducible)):
        write_transfer(file, q, build_transfer(system, fitting, q))
    write_blocks(file, pair_blocks(system, orbitals, fitting, backend))


def _write_hypercontracted(
    file: h5py.File,
    system: System,
    orbitals: Orbitals,
    fitting: Fitting,
    problem: Problem,
    guess: np.ndarray,
    backend: Backend,
) -> Problem:
    """The points and the screening's space follow from the superposed atoms, whatever the start and the temperature."""
    fields = LocalFields(system, orbitals, False, backend)
    anchor = fields.anchor(fitting.symmetric, guess)
    potential = anchor.potential + fields.exchange_correlation("lda", guess)[0]
    del fields
    kernels = hypercontract(system, orbitals, fitting, orbital_emphasis(problem, anchor.potential), backend)
    write_points(file, kernels.sites, kernels.values, kernels.hartree)
    write_anchor(file, anchor)

    levels, vectors = problem.diagonalise(problem.hcore + potential)
    levels -= fill_levels(problem, levels, MODEL_BETA)[0]
    bubbles = model_bubbles(
        problem, Hypercontraction(kernels.sites, kernels.values, [], kernels.fine.__getitem__), levels, vectors, backend
    )

    def compress(q: int) -> tuple[Space, np.ndarray, np.ndarray]:
        space = leading_space(bubbles[q], build_transfer(system, fitting, q), system.settings.thc_accuracy)
        return space, kernels.fine[q] @ space.rotation, kernels.coarse[q] @ space.rotation

    sizes, points = [], kernels.values.shape[1]
    lanes = backend.within(COMPRESSION_ARRAYS * bubbles[0].size * 16)
    for q, (space, fine, coarse) in enumerate(lanes.map(compress, range(len(bubbles)))):
        write_transfer(file, q, space.transfer)
        write_kernels(file, q, fine, coarse, space.coarse_size)
        sizes.append(space.transfer.size)
    count = problem.hcore.shape[-1]
    log.info(
        "THC: %d points, %.1f for each orbital; screening in up to %d functions", points, points / count, max(sizes)
    )
    summary = problem.summary.model_copy(update={"thc_points": points, "screening_functions": max(sizes)})
    return dataclasses.replace(problem, summary=summary)
