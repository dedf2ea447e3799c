"""The first stage: from the input to the integrals file, with the mean-field start."""

import dataclasses
import logging
import time
import uuid
from pathlib import Path
from typing import Literal

import numpy as np
from ase.formula import Formula

from scgw_kernel.arrays import adjoint
from scgw_kernel.hamiltonian import one_body
from scgw_kernel.hamiltonian.fitting import Fitting
from scgw_kernel.hamiltonian.orbitals import Orbitals
from scgw_kernel.hamiltonian.starts import atomic_density
from scgw_kernel.hamiltonian.system import System
from scgw_kernel.hamiltonian.thc_fit import hypercontract
from scgw_kernel.hamiltonian.three_centre import hartree_tensor, pair_blocks
from scgw_kernel.problem import Problem, Transfer
from scgw_kernel.results import INTEGRALS_FILE, INTEGRALS_REPORT, IntegralsReport, SystemSummary
from scgw_kernel.runtime.resources import host_backend, openmp_threads
from scgw_kernel.selfenergy.functional import Hartree
from scgw_kernel.settings.structure import element_of
from scgw_kernel.solver.dyson import fill_levels
from scgw_kernel.stages.start import mean_field_start
from scgw_kernel.stages.versions import versions
from scgw_kernel.storage import files
from scgw_kernel.storage.integrals import write_blocks, write_hypercontraction, write_interaction
from scgw_kernel.storage.problem import write_problem, write_settings, write_start

# The THC fit weighs an empty orbital by 1/(1 + (ε − μ)/EMPHASIS_WIDTH).
EMPHASIS_WIDTH = 0.5  # Ha

log = logging.getLogger(__name__)


def compute_integrals(
    system: System, method: Literal["df", "thc"], folder: Path, mean_field_file: Path | None
) -> IntegralsReport:
    """This runs on one rank, with threads on all the cores that it may use."""
    began, backend, mesh = time.monotonic(), host_backend(system.settings.runtime), system.mesh
    log.info("One-body integrals: %d orbitals at %d of %d k-points", system.cell.nao, len(mesh.irreducible), len(mesh))
    with openmp_threads(backend.lanes):
        orbitals = Orbitals.build(system)
        hcore = orbitals.project(one_body.core_hamiltonian(system, mesh.points[mesh.irreducible], backend))
        fitting = Fitting(system)
    problem = _problem(system, orbitals, hcore, fitting, method)
    log.info("Two-body integrals: %d auxiliary functions, method %s", system.auxiliary.nao, method)
    hartree, guess = hartree_tensor(system, orbitals, fitting, backend), atomic_density(system, orbitals)

    with files.atomically(folder / INTEGRALS_FILE) as partial:
        with files.writing(partial, "w") as file:
            files.stamp(file, "integrals")
            write_settings(file, system.settings)
            write_interaction(file, orbitals.symmetrisers, _transfers(system, fitting, method), hartree)
            if method == "df":
                write_blocks(file, pair_blocks(system, orbitals, fitting, backend))
            else:
                thc = hypercontract(
                    system, orbitals, fitting, _emphasis(problem, Hartree(problem, hartree)(guess)), backend
                )
                write_hypercontraction(file, thc)
                summary = problem.summary.model_copy(update={"thc_points": thc.values.shape[1]})
                problem = dataclasses.replace(problem, summary=summary)
                log.info(
                    "THC: %d points, %.1f for each orbital", thc.values.shape[1], thc.values.shape[1] / hcore.shape[-1]
                )
                del thc
            write_problem(file, problem)
        start, mean_field = mean_field_start(system, orbitals, partial, guess, mean_field_file, backend)
        report = IntegralsReport(
            system=problem.summary,
            start=mean_field,
            seconds=time.monotonic() - began,
            warnings=system.advice() + _projection_warnings(problem.summary),
            versions=versions(),
        )
        with files.writing(partial, "r+") as file:
            write_start(file, start)
            file["report"] = report.model_dump_json()
    files.write_record(folder / INTEGRALS_REPORT, report)
    return report


def _summary(system: System, orbitals: Orbitals, fitting: Fitting, method: Literal["df", "thc"]) -> SystemSummary:
    structure, hamiltonian = system.settings.structure, system.settings.hamiltonian
    bases, pseudos = (
        {name for x in structure.labels if (name := choose(x))}
        for choose in (hamiltonian.basis_for, hamiltonian.pseudo_for)
    )
    return SystemSummary(
        formula=Formula.from_list([element_of(label) for label in structure.labels]).format("hill"),
        atoms=len(structure.atoms),
        space_group=system.crystal.symbol if system.crystal else None,
        operations=len(system.mesh.group.spatial),
        kmesh=structure.mesh,
        irreducible_kpoints=len(system.mesh.irreducible),
        basis="+".join(sorted(bases)),
        pseudo="+".join(sorted(pseudos)) or None,
        unrestricted=hamiltonian.unrestricted,
        method=method,
        orbitals=system.cell.nao,
        orbitals_dropped=system.cell.nao - orbitals.counts.min(),
        smallest_overlap_eigenvalue=orbitals.smallest_eigenvalue,
        auxiliary_functions=system.auxiliary.nao,
        auxiliary_dropped=system.auxiliary.nao - min(channel.coefficients.shape[1] for channel in fitting.channels),
        smallest_metric_eigenvalue=fitting.smallest_eigenvalue,
    )


def _projection_warnings(summary: SystemSummary) -> list[str]:
    notes = []
    if summary.orbitals_dropped:
        notes.append(
            "The basis is nearly linearly dependent (smallest overlap eigenvalue "
            f"{summary.smallest_overlap_eigenvalue:.1e}): "
            f"up to {summary.orbitals_dropped} of {summary.orbitals} orbitals were projected out at a k-point. "
            "Vary hamiltonian.overlap_threshold to see the effect, or use hamiltonian.drop_diffuse."
        )
    if summary.auxiliary_dropped:
        notes.append(
            f"The auxiliary metric is nearly singular (smallest eigenvalue {summary.smallest_metric_eigenvalue:.1e}): "
            f"up to {summary.auxiliary_dropped} of {summary.auxiliary_functions} auxiliary functions were projected "
            "out at a q. "
            "Vary hamiltonian.aux_threshold to see the effect."
        )
    return notes


def _problem(
    system: System, orbitals: Orbitals, hcore: np.ndarray, fitting: Fitting, method: Literal["df", "thc"]
) -> Problem:
    return Problem(
        identifier=str(uuid.uuid4()),
        summary=_summary(system, orbitals, fitting, method),
        mesh=system.mesh,
        lattice=system.crystal.lattice if system.crystal else None,
        positions=system.cell.atom_coords(),
        electrons=system.electrons,
        spins=system.spins,
        nuclear_energy=float(system.cell.energy_nuc()),
        madelung=system.madelung,
        overlap=orbitals.overlap,
        coefficients=orbitals.coefficients,
        counts=orbitals.counts,
        hcore=hcore,
        symmetric_functions=fitting.symmetric.coefficients,
    )


def _transfers(system: System, fitting: Fitting, method: str) -> list[Transfer]:
    return [
        Transfer(
            size=channel.coefficients.shape[1],
            probes=len(channel.waves),
            momentum=system.cartesian(channel.waves[0]) if len(channel.waves) else np.zeros(3),
            symmetriser=symmetriser,
            pairs=system.mesh.pairs(channel.point) if method == "df" else [],
        )
        for channel, symmetriser in zip(fitting.channels, fitting.symmetrisers, strict=True)
    ]


def _emphasis(problem: Problem, hartree: np.ndarray) -> np.ndarray:
    """Empty states far above μ matter little, so the THC fit gives them less weight. Hartree levels tell them well
    enough.
    """
    levels, vectors = problem.diagonalise(np.array([problem.hcore + hartree] * problem.spins))
    height = (levels - fill_levels(problem, levels, beta=10.0)[0]).clip(min=0)
    return (vectors / np.sqrt(1 + height / EMPHASIS_WIDTH)[..., None, :] @ adjoint(vectors))[0]
