"""The end of the first stage: the mean-field start, from an integrals file that holds everything else."""

import contextlib
import logging
from pathlib import Path

import numpy as np

from scgw_kernel.analysis.mesh_edges import mean_field_gap
from scgw_kernel.integrals.fitting import Channel
from scgw_kernel.integrals.orbitals import Orbitals
from scgw_kernel.mean_field.exchange_correlation import FUNCTIONALS
from scgw_kernel.mean_field.external import external_start
from scgw_kernel.mean_field.local_fields import LocalFields
from scgw_kernel.problem import Anchor, Start
from scgw_kernel.results import MeanField
from scgw_kernel.runtime.backend import Backend
from scgw_kernel.runtime.journal import Block, Journal
from scgw_kernel.runtime.resources import memory_budget
from scgw_kernel.selfenergy.functional import Functional
from scgw_kernel.solver.dyson import mean_field_density
from scgw_kernel.solver.start import mean_field_start
from scgw_kernel.storage.integrals import IntegralsFile
from scgw_kernel.system.system import System
from scgw_kernel.units import HARTREE_EV

# THC's Hartree term is anchored anew once the density has settled this far.
ANCHOR_TOLERANCE = 2e-3

log = logging.getLogger(__name__)


def find_start(
    system: System,
    orbitals: Orbitals,
    path: Path,
    guess: np.ndarray,
    external: Path | None,
    backend: Backend,
    journal: Journal,
) -> tuple[Start, MeanField, Anchor | None]:
    """Also returns THC's new anchor."""
    solver, anchor = system.settings.solver, None
    is_thc, needs_fields = system.method == "thc", not external and solver.start in FUNCTIONALS
    gradients, name = needs_fields and solver.start != "lda", f"{solver.start}-{solver.beta!r}"
    fields = LocalFields(system, orbitals, gradients, backend) if is_thc or needs_fields else None
    with contextlib.closing(IntegralsFile(path)) as integrals:
        kept_integrals = memory_budget(system.settings.runtime) / 4 / backend.world.node.size
        problem, functional = integrals.problem, Functional(integrals, "exchange", backend, kept_integrals)
        given = external_start(external, problem) if external else None

        def settle() -> Block:
            assert fields is not None
            # The bare nuclei's density is far from any solution, so a density functional stands in for that start.
            rough = solver.model_copy(update={"start": "lda"}) if solver.start == "hcore" else solver
            first = mean_field_start(rough, functional, fields, guess, ANCHOR_TOLERANCE)[0]
            settled = mean_field_density(problem, first.potential, solver.beta, backend.world)
            return fields.anchor(Channel(0, problem.symmetric_functions), settled)._asdict() | {"settled": settled}

        if is_thc:
            blocks = journal.once(f"anchor-{name}", settle)
            anchor = Anchor(*map(blocks, Anchor._fields))
            functional.hartree = integrals.hartree(backend.world, anchor=anchor)
            guess = guess if solver.start == "hcore" else blocks("settled")
        start, energy = given or mean_field_start(solver, functional, fields, guess)
    gap = HARTREE_EV * mean_field_gap(problem, start.potential, solver.beta)
    stated = "" if energy is None else f"energy {energy:.8f} Ha, "
    log.info("Start (%s): %sgap on the mesh %.4f eV", start.method, stated, gap)
    return start, MeanField(method=start.method, energy=energy, mesh_gap_ev=gap), anchor
