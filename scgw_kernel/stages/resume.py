"""Where a solve begins: a checkpoint, an earlier solution, or the mean field."""

import logging
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from scgw_kernel.analysis.moments import atomic_moments
from scgw_kernel.analysis.sanity import check_filling, check_moments
from scgw_kernel.axes.imaginary import TimeGrid
from scgw_kernel.errors import FileFormatError, MismatchError
from scgw_kernel.problem import INHERITED_START, SelfEnergy, Start
from scgw_kernel.results import CHECKPOINT_FOLDER, SOLUTION_FILE, MeanField
from scgw_kernel.runtime.backend import Backend
from scgw_kernel.runtime.divided import Divided
from scgw_kernel.runtime.team import Team
from scgw_kernel.settings import Settings
from scgw_kernel.settings.dependencies import ROLES, Effect, with_effect
from scgw_kernel.solver.conversion import in_basis_of, on_grid
from scgw_kernel.solver.dyson import Dyson
from scgw_kernel.solver.mixing import Trial
from scgw_kernel.solver.quasiparticle_gw import quasiparticle_green
from scgw_kernel.solver.solution import Conditions, Progress, StoredSolution
from scgw_kernel.solver.state import State
from scgw_kernel.solver.time_grid import time_grid
from scgw_kernel.stages.compatibility import barriers, differing_keys, require_same
from scgw_kernel.stages.start_reuse import present_start
from scgw_kernel.storage.checkpoint import Checkpoint
from scgw_kernel.storage.files import reading
from scgw_kernel.storage.integrals import IntegralsFile
from scgw_kernel.storage.problem import read_settings
from scgw_kernel.storage.solution import read_solution

NO_WAY = "its Σ cannot be carried over, so start afresh; solver.rough_start allows another mesh or basis"
# In Ha: the rounding of H₀ + potential, with the steepest functions.
SAME_POTENTIAL = 1e-6

log = logging.getLogger(__name__)


class Beginning(NamedTuple):
    dyson: Dyson
    state: State
    trials: Iterable[Trial]
    start: Start
    start_figures: MeanField


class _Earlier(NamedTuple):
    """An earlier run, with its Σ in the present orbitals."""

    progress: Progress
    trials: Iterable[Trial] = ()


def with_first_correction(settings: Settings, integrals_path: Path, folder: Path) -> Settings:
    """In format version 1, an input that named no correction meant `head`. A run that began so goes on so."""
    if "finite_size" in settings.solver.model_fields_set:
        return settings
    with reading(integrals_path, "integrals") as file:
        if file.attrs["format_version"] > 1:
            return settings
        first: str | None = (
            read_settings(file).solver.finite_size if integrals_path.parent.resolve() == folder.resolve() else None
        )
    if checkpoint := Checkpoint(folder / CHECKPOINT_FOLDER).load(settings.solver.damping):
        first = checkpoint[0].conditions.recipe["solver.finite_size"]
    elif (folder / SOLUTION_FILE).exists():
        with reading(folder / SOLUTION_FILE, "solution") as file:
            first = read_settings(file).solver.finite_size
    if first != "head":
        return settings
    log.info("Keeping finite_size = 'head', with which this run began; set the key to change it")
    return settings.model_copy(update={"solver": settings.solver.model_copy(update={"finite_size": first})})


def begin(
    settings: Settings, integrals: IntegralsFile, folder: Path, start_from: Path | None, backend: Backend
) -> Beginning:
    """The output folder's own progress comes first, then `start_from`, then the mean field."""
    earlier, beginning = _latest(folder, settings, integrals, backend.world, is_start=False), None
    is_own = earlier is not None
    if is_own and start_from is not None:
        _name_as_unused(start_from, folder)
    if earlier is None and start_from is not None:
        earlier = _latest(start_from, settings, integrals, backend.world, is_start=True)
    if earlier is not None:
        changes = earlier.progress.conditions.differences(Conditions.of(settings, integrals.problem))
        if not changes and is_own and settings.solver.max_iterations == 1 < len(earlier.progress.history):
            raise MismatchError(
                f"{folder} holds {len(earlier.progress.history)} iterations, and solver.max_iterations = 1 asks for "
                "the first alone; restore that setting, or use a new output folder"
            )
        if not changes:
            beginning = _resumed(settings, integrals, folder, earlier, backend)
        if beginning is None and _may_inherit(settings, changes, is_own):
            beginning = _converted(settings, integrals, earlier.progress, not changes, backend)
    return beginning or _from_mean_field(settings, integrals, folder, backend)


def _name_as_unused(start_from: Path, folder: Path) -> None:
    """It is no error, since a job script is given again as it is, and the earlier run may be deleted by then."""
    if start_from.exists():
        log.info("%s holds a run of its own, so %s is not used; a new output folder would use it", folder, start_from)
    else:
        log.warning("Warning: %s, to start from, does not exist; going on with the run in %s", start_from, folder)


def _may_inherit(settings: Settings, changes: list[str], is_own: bool) -> bool:
    """A single step is defined by its start, and a key that chooses the state would have no effect on an earlier Σ.

    Whoever names a solution to start from overrules both, but for G₀W₀.
    """
    solver = settings.solver
    chooses_state = with_effect([key for key in changes if key in ROLES], Effect.CHOOSES_STATE)
    return solver.scheme != "g0w0" and not (is_own and (solver.max_iterations == 1 or chooses_state))


def _resumed(
    settings: Settings, integrals: IntegralsFile, folder: Path, earlier: _Earlier, backend: Backend
) -> Beginning | None:
    """The same run goes on. None if it needs a wider time grid, or was G₀W₀ from another start."""
    progress, known = earlier.progress, earlier.progress.quasiparticles
    is_inherited = progress.start.method == INHERITED_START
    start = integrals.start() if is_inherited else present_start(settings, integrals, folder, backend)[0]
    dyson = _dyson(settings, integrals, start, backend, progress.product)
    if dyson.grid.product != progress.product:
        return None
    # Before format 5, G₀W₀ took the integrals' start at any β and μ.
    if settings.solver.scheme == "g0w0" and known and np.abs(known.source - start.potential).max() > SAME_POTENTIAL:
        return None
    log.info("Resuming after iteration %d", len(progress.history))
    green = quasiparticle_green(dyson, known.source) if known else dyson.solve(progress.sigma)
    last = progress.potentials, progress.head, progress.dielectric
    state = State(progress.sigma, green, progress.history, *last, quasiparticles=known, constant=progress.constant)
    return Beginning(dyson, state, earlier.trials, start, progress.start)


def _converted(
    settings: Settings, integrals: IntegralsFile, progress: Progress, is_same_run: bool, backend: Backend
) -> Beginning | None:
    """From an earlier Σ, on the present time grid. None if that Σ has lost its moments, or averages an open shell."""
    start, sigma, beta = integrals.start(), progress.sigma, progress.conditions.recipe["solver.beta"]
    # A run that has widened its grid keeps it.
    dyson = _dyson(settings, integrals, start, backend, progress.product if is_same_run else 0)
    if (dyson.grid.beta, dyson.grid.product) != (beta, progress.product):
        sigma = on_grid(dyson.grid, TimeGrid.build(beta, progress.product), sigma)
    green = dyson.solve(sigma)
    moments = atomic_moments(dyson.problem, green.density, backend.world)
    if backend.world.broadcast(check_moments(settings, moments)):
        log.info("The earlier Σ contradicts hamiltonian.moments; starting from the mean field")
        return None
    if dyson.problem.spins == 2 and not is_same_run:
        # Iterating would keep the degeneracy, which only the start lifts.
        is_averaged = check_filling(settings, dyson.problem, dyson.static_potential(sigma), None)
        if backend.world.broadcast(is_averaged):
            log.info("The earlier Σ averages over an open shell; starting from the mean field")
            return None
    log.info("Starting from the earlier Σ, converted to the present settings")
    return Beginning(dyson, State(sigma, green), [], start, MeanField(method=INHERITED_START))


def _from_mean_field(settings: Settings, integrals: IntegralsFile, folder: Path, backend: Backend) -> Beginning:
    start, figures = present_start(settings, integrals, folder, backend)
    dyson = _dyson(settings, integrals, start, backend)
    state = State(SelfEnergy(start.potential, dyson.zeros()), dyson.mean_field(start.potential))
    return Beginning(dyson, state, [], start, figures)


def _dyson(
    settings: Settings, integrals: IntegralsFile, start: Start, backend: Backend, least_product: int = 0
) -> Dyson:
    grid = time_grid(integrals.problem, start, settings.solver, least_product)
    return Dyson(integrals.problem, grid, settings.solver.mu, backend)


def _latest(source: Path, settings: Settings, integrals: IntegralsFile, team: Team, is_start: bool) -> _Earlier | None:
    """From a solution file, or from a run's folder. A checkpoint is never older than the solution beside it.

    `is_start` says that the source is another run, to start from. None means that there is nothing to take over.
    """
    identifier, needs_no_sigma = integrals.problem.identifier, is_start and settings.solver.scheme == "g0w0"
    checkpoint = Checkpoint(source / CHECKPOINT_FOLDER, team).load(settings.solver.damping) if source.is_dir() else None
    if checkpoint is not None and checkpoint[0].conditions.identifier == identifier:
        return _Earlier(*checkpoint)
    path = source / SOLUTION_FILE if source.is_dir() else source
    if team.on_root(lambda: source.is_dir() and not path.exists()):
        if checkpoint is not None and not needs_no_sigma:
            raise MismatchError(
                f"the checkpoint in {source} belongs to other integrals than {integrals.path}; "
                "give the integrals that it was made with, or use a new output folder"
            )
        if is_start and not needs_no_sigma:
            raise FileFormatError(f"{source} holds no solution and no checkpoint to start from; give a finished run")
        return None
    earlier = team.together(lambda: read_solution(path, team))
    if earlier.problem.identifier == identifier:
        return _Earlier(earlier.progress)
    if needs_no_sigma:
        return None
    keys = differing_keys(earlier.settings, settings)
    is_rough = settings.solver.rough_start and is_start and bool(keys)
    refused = barriers(earlier.settings, settings, is_rough)
    require_same(
        path, refused + ["number of electrons"] * (earlier.problem.electrons != integrals.problem.electrons), NO_WAY
    )
    if chosen := with_effect(keys, Effect.CHOOSES_STATE):
        log.warning("Warning: %s has other %s, so its Σ is not taken over", path, ", ".join(chosen))
        return None
    # A new point can draw on any of the earlier ones.
    earlier = read_solution(path) if team.size > 1 else earlier
    if is_rough:
        static, dynamic = _from_other_orbitals(settings, integrals, earlier)
    else:
        static, dynamic = in_basis_of(
            integrals.problem, integrals.symmetrisers, earlier.problem, earlier.progress.sigma
        )
    return _Earlier(earlier.progress._replace(sigma=SelfEnergy(static, Divided.of(dynamic.local, team))))


def _from_other_orbitals(settings: Settings, integrals: IntegralsFile, earlier: StoredSolution) -> SelfEnergy:
    from scgw_kernel.analysis.rough_start import carried_over  # this loads PySCF, which a solve otherwise does not
    from scgw_kernel.system.system import System

    start = integrals.start()
    if start.method != earlier.start.method or start.method == "hcore":
        raise MismatchError(
            "solver.rough_start needs one solver.start in both runs, and not hcore; restore that setting"
        )
    return carried_over(earlier, System.build(settings), integrals.problem, integrals.symmetrisers, start)
