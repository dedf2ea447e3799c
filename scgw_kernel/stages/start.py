"""The mean-field start, from an integrals file that holds everything else."""

import contextlib
import logging
from dataclasses import replace
from pathlib import Path

import numpy as np

from scgw_kernel.analysis.mesh_edges import mean_field_gap
from scgw_kernel.errors import MismatchError
from scgw_kernel.gw.functional import Functional
from scgw_kernel.integrals.fitting import Channel
from scgw_kernel.integrals.orbitals import Orbitals
from scgw_kernel.mean_field.atomic_density import atomic_density
from scgw_kernel.mean_field.corrected_fields import CorrectedFields, Fields
from scgw_kernel.mean_field.exchange_correlation import FUNCTIONALS
from scgw_kernel.mean_field.external import external_start
from scgw_kernel.mean_field.local_fields import LocalFields
from scgw_kernel.problem import EXTERNAL_START, Anchor, Problem, Start
from scgw_kernel.results import MeanField
from scgw_kernel.runtime.backend import Backend
from scgw_kernel.runtime.journal import Block, Journal
from scgw_kernel.runtime.resources import memory_budget
from scgw_kernel.settings import Settings
from scgw_kernel.settings.dependencies import Product, recipe_of
from scgw_kernel.solver.dyson import mean_field_density
from scgw_kernel.solver.functionals import functional_of
from scgw_kernel.solver.mean_field import DENSITY_TOLERANCE
from scgw_kernel.solver.start import mean_field_start
from scgw_kernel.storage.integrals import IntegralsFile
from scgw_kernel.system.system import System
from scgw_kernel.units import HARTREE_EV

# THC's Hartree term is anchored anew once the density has settled this far.
ANCHOR_TOLERANCE = 2e-3
# Of the density, under THC's short cuts: it leaves the levels within about 0.1 meV.
QUICK_TOLERANCE = 1e-5

log = logging.getLogger(__name__)


def find_start(
    system: System,
    orbitals: Orbitals,
    path: Path,
    guess: np.ndarray,
    external: Path | None,
    backend: Backend,
    journal: Journal,
) -> tuple[Start, MeanField, Anchor | None, list[str]]:
    """The start of new integrals, its figures, THC's new anchor, and the failed checks of an external start."""
    settings, solver, anchor = system.settings, system.settings.solver, None
    is_thc, needs_fields = system.method == "thc", not external and solver.start in FUNCTIONALS
    gradients = needs_fields and solver.start != "lda"
    fine = LocalFields(system, orbitals, gradients, backend) if is_thc or needs_fields else None
    fields: Fields | None = fine
    if system.takes_short_cuts:
        fields = LocalFields(system, orbitals, gradients, backend, is_coarse=True)
    with contextlib.closing(IntegralsFile(path)) as integrals:
        problem, functional = integrals.problem, _functional(settings, integrals, backend)
        given = external_start(external, system, problem) if external else None

        def settle() -> Block:
            assert fine is not None
            # The bare nuclei's density is far from any solution, so a density functional stands in for that start.
            stand_in = solver.model_copy(update={"start": "lda"}) if solver.start == "hcore" else solver
            for_anchor = settings.model_copy(update={"solver": stand_in})
            first = mean_field_start(for_anchor, functional, fields, guess, backend.world, ANCHOR_TOLERANCE)[0]
            settled = mean_field_density(problem, first.potential, solver.beta, backend.world, solver.start_mu)
            return fine.anchor(Channel(0, problem.symmetric_functions), settled)._asdict() | {"settled": settled}

        if is_thc:
            blocks = journal.once("-".join(map(str, ["anchor", *recipe_of(settings, Product.START).values()])), settle)
            anchor = Anchor(*map(blocks, Anchor._fields))
            functional = replace(functional, hartree=integrals.hartree(backend.world, anchor=anchor))
            guess = guess if solver.start == "hcore" else blocks("settled")
        if needs_fields and fine and fields and fields is not fine:
            fields = CorrectedFields(problem, fields, fine, solver.start, guess)
        if given:
            energy: float | None = given.energy
            start = given.start
        else:
            start, energy = mean_field_start(settings, functional, fields, guess, backend.world, _tolerance(system))
    return start, _figures(settings, problem, start, energy), anchor, given.failed_checks if given else []


def start_again(settings: Settings, integrals: IntegralsFile, backend: Backend) -> tuple[Start, MeanField]:
    """Another start on finished integrals, and its figures. THC keeps its anchor."""
    problem, name = integrals.problem, settings.solver.start
    # Integrals before format 4, which lack `atom_of`, have no operation that exchanges the spins.
    system = replace(System.build(settings, problem.summary.method), may_exchange_spins=problem.atom_of is not None)
    orbitals = Orbitals.of_problem(problem, integrals.symmetrisers)
    fields = LocalFields(system, orbitals, name != "lda", backend) if name in FUNCTIONALS else None
    functional = _functional(settings, integrals, backend)
    guess = atomic_density(system, orbitals)
    start, energy = mean_field_start(settings, functional, fields, guess, backend.world, _tolerance(system))
    return start, _figures(settings, problem, start, energy)


def require_same_external(external: Path, settings: Settings, integrals: IntegralsFile) -> None:
    """Finished integrals must have this file's mean field as their start."""
    given, stored = external_start(external, System.build(settings), integrals.problem)[0], integrals.start()
    if stored.method != EXTERNAL_START or not np.allclose(given.potential, stored.potential, rtol=0, atol=1e-9):
        raise MismatchError(f"{integrals.path} holds another start than {external}; use a new output folder")


def _tolerance(system: System) -> float:
    return QUICK_TOLERANCE if system.takes_short_cuts else DENSITY_TOLERANCE


def _functional(settings: Settings, integrals: IntegralsFile, backend: Backend) -> Functional:
    kept_integrals = memory_budget(settings.runtime) / 4 / backend.world.node.size
    return functional_of(integrals, "exchange", backend, kept_integrals)


def _figures(settings: Settings, problem: Problem, start: Start, energy: float | None) -> MeanField:
    gap = HARTREE_EV * mean_field_gap(problem, start.potential, settings.solver.beta, settings.solver.start_mu)
    stated = "" if energy is None else f"energy {energy:.8f} Ha, "
    log.info("Start (%s): %sgap on the mesh %.4f eV", start.method, stated, gap)
    return MeanField(method=start.method, energy=energy, mesh_gap_ev=gap)
