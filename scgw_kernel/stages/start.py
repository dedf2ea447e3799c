"""The mean-field start, from an integrals file that holds everything else."""

import contextlib
import logging
from pathlib import Path

import numpy as np

from scgw_kernel.analysis.mesh_edges import mean_field_gap
from scgw_kernel.hamiltonian.external_start import external_potential
from scgw_kernel.hamiltonian.orbitals import Orbitals
from scgw_kernel.hamiltonian.starts import ExchangeCorrelation
from scgw_kernel.hamiltonian.system import System
from scgw_kernel.problem import EXTERNAL_START, Start
from scgw_kernel.results import MeanField
from scgw_kernel.runtime.backend import Backend
from scgw_kernel.runtime.mpi import World
from scgw_kernel.selfenergy.crew import Crew
from scgw_kernel.selfenergy.functional import Functional
from scgw_kernel.solver.mean_field import self_consistent_field
from scgw_kernel.storage.integrals import IntegralsFile
from scgw_kernel.units import HARTREE_EV

# Ha for each electron of spin density: enough to tell the spins apart in a start that otherwise knows no interaction.
HCORE_SPLITTING = 0.5

log = logging.getLogger(__name__)


def mean_field_start(
    system: System, orbitals: Orbitals, path: Path, guess: np.ndarray, external: Path | None, backend: Backend
) -> tuple[Start, MeanField]:
    """Hartree and exchange come from our own integrals, so the start costs no more in Nk than they do."""
    solver, energy = system.settings.solver, None
    method = EXTERNAL_START if external else solver.start
    with contextlib.closing(IntegralsFile(path)) as integrals, contextlib.closing(Crew(World())) as crew:
        problem, functional = integrals.problem, Functional(integrals, crew, "exchange")

        def hartree_fock(density: np.ndarray) -> tuple[np.ndarray, float]:
            potential = functional.static(density)
            return potential, 0.5 * problem.expectation(potential, density)

        def kohn_sham(density: np.ndarray) -> tuple[np.ndarray, float]:
            hartree, (potential, energy) = functional.hartree(density), exchange_correlation(density)
            return hartree + potential, energy + 0.5 * problem.expectation(hartree, density)

        if external:
            potential, energy = external_potential(external, problem)
        elif method == "hcore":
            potential = -HCORE_SPLITTING * (guess - guess.mean(axis=0))
        elif method == "hf":
            crew.open(path, system.settings.runtime.model_copy(update={"device": "cpu"}))
            potential, energy = self_consistent_field(problem, hartree_fock, guess, solver)
        else:
            exchange_correlation = ExchangeCorrelation(method, system, orbitals, backend)
            potential, energy = self_consistent_field(problem, kohn_sham, guess, solver)
    gap = HARTREE_EV * mean_field_gap(problem, potential, solver.beta)
    log.info(
        "Start (%s): %sgap on the mesh %.4f eV", method, "" if energy is None else f"energy {energy:.8f} Ha, ", gap
    )
    return Start(method, potential), MeanField(method=method, energy=energy, mesh_gap_ev=gap)
