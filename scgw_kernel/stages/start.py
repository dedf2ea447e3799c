"""The end of the first stage: the mean-field start, from an integrals file that holds everything else."""

import contextlib
import logging
from pathlib import Path

import numpy as np

from scgw_kernel.analysis.mesh_edges import mean_field_gap
from scgw_kernel.integrals.fitting import Channel
from scgw_kernel.integrals.orbitals import Orbitals
from scgw_kernel.mean_field.external import external_start
from scgw_kernel.mean_field.local_fields import LocalFields
from scgw_kernel.problem import Start
from scgw_kernel.results import MeanField
from scgw_kernel.runtime.backend import Backend
from scgw_kernel.runtime.mpi import World
from scgw_kernel.selfenergy.crew import Crew
from scgw_kernel.selfenergy.functional import Functional
from scgw_kernel.solver.dyson import mean_field_density
from scgw_kernel.solver.start import mean_field_start
from scgw_kernel.storage import files
from scgw_kernel.storage.integrals import IntegralsFile, write_anchor
from scgw_kernel.system.system import System
from scgw_kernel.units import HARTREE_EV

# THC's Hartree term is anchored anew once the density has settled this far.
ANCHOR_TOLERANCE = 2e-3

log = logging.getLogger(__name__)


def find_start(
    system: System, orbitals: Orbitals, path: Path, guess: np.ndarray, external: Path | None, backend: Backend
) -> tuple[Start, MeanField]:
    solver, runtime, anchor = system.settings.solver, system.settings.runtime, None
    is_thc, needs_fields = system.method == "thc", not external and solver.start in ("lda", "pbe")
    fields = (
        LocalFields(system, orbitals, needs_fields and solver.start == "pbe", backend)
        if is_thc or needs_fields
        else None
    )
    with contextlib.closing(IntegralsFile(path)) as integrals, contextlib.closing(Crew(World())) as crew:
        problem, functional = integrals.problem, Functional(integrals, crew, "exchange", backend)
        if solver.start == "hf" and not external:  # no other start needs exchange
            crew.open(integrals.loader, runtime.model_copy(update={"device": "cpu"}), path.parent)
        given = external_start(external, problem) if external else None
        if fields and is_thc:
            # The bare nuclei's density is far from any solution, so a density functional stands in for that start.
            rough = solver.model_copy(update={"start": "lda"}) if solver.start == "hcore" else solver
            first = given or mean_field_start(rough, functional, fields, guess, ANCHOR_TOLERANCE)
            settled = mean_field_density(problem, first[0].potential, solver.beta)
            anchor = fields.anchor(Channel(0, problem.symmetric_functions), settled)
            functional.hartree, guess = integrals.hartree(anchor=anchor), guess if solver.start == "hcore" else settled
        start, energy = given or mean_field_start(solver, functional, fields, guess)
    if anchor:
        with files.writing(path, "r+") as file:
            write_anchor(file, anchor)
    gap = HARTREE_EV * mean_field_gap(problem, start.potential, solver.beta)
    stated = "" if energy is None else f"energy {energy:.8f} Ha, "
    log.info("Start (%s): %sgap on the mesh %.4f eV", start.method, stated, gap)
    return start, MeanField(method=start.method, energy=energy, mesh_gap_ev=gap)
