"""Where a solve begins: a checkpoint, an earlier solution, or the mean field."""

import logging
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from scgw_kernel.axes.imaginary import TimeGrid
from scgw_kernel.errors import FileFormatError, MismatchError
from scgw_kernel.problem import EXTERNAL_START, Problem, SelfEnergy, Start
from scgw_kernel.results import CHECKPOINT_FOLDER, SOLUTION_FILE, MeanField
from scgw_kernel.runtime.backend import Backend
from scgw_kernel.runtime.team import Team
from scgw_kernel.settings import Settings
from scgw_kernel.solver.conversion import in_basis_of, on_grid
from scgw_kernel.solver.dyson import Dyson
from scgw_kernel.solver.loop import State
from scgw_kernel.solver.mixing import Trial
from scgw_kernel.solver.schemes import sharp_green
from scgw_kernel.solver.solution import Conditions, Progress, StoredSolution
from scgw_kernel.solver.time_grid import time_grid
from scgw_kernel.stages.compatibility import ROUGHLY_CONVERTIBLE, convertible_keys, differing_keys, require_same
from scgw_kernel.storage.checkpoint import Checkpoint
from scgw_kernel.storage.files import reading
from scgw_kernel.storage.integrals import IntegralsFile
from scgw_kernel.storage.problem import read_settings
from scgw_kernel.storage.solution import read_solution

NO_WAY = "its Σ cannot be carried over, so start afresh; solver.rough_start allows another mesh or basis"

log = logging.getLogger(__name__)


class Beginning(NamedTuple):
    dyson: Dyson
    state: State
    trials: Iterable[Trial]
    start: MeanField


def conditions_of(settings: Settings, problem: Problem) -> Conditions:
    solver = settings.solver
    return Conditions(problem.identifier, solver.beta, solver.mu, solver.finite_size, solver.variant)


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
        first = checkpoint[0].conditions.finite_size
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
    """The output folder's own progress comes first, then `start_from`, then the mean field.

    G₀W₀ is defined by its start, and takes over no other run's Σ.
    """
    problem, solver = integrals.problem, settings.solver
    if solver.scheme == "g0w0":
        _require_start(settings, integrals)
    found = _latest(folder, settings, integrals, backend.world, is_start=False)
    if found is None and start_from is not None:
        found = _latest(start_from, settings, integrals, backend.world, is_start=True)
        if found is None:
            raise FileFormatError(
                f"{start_from} holds no solution and no checkpoint to start from; give a finished run"
            )
    if found is None:
        return _from_mean_field(settings, integrals, backend)
    progress, trials = found
    is_alike = progress.conditions == conditions_of(settings, problem)
    # A run that has widened its grid keeps it.
    dyson = Dyson(problem, _grid(settings, integrals, progress.product if is_alike else 0), solver.mu, backend)
    sigma = progress.sigma
    is_same_grid = (dyson.grid.beta, dyson.grid.product) == (progress.conditions.beta, progress.product)
    if is_alike and is_same_grid:
        log.info("Resuming after iteration %d", len(progress.history))
        known = progress.quasiparticles
        green = sharp_green(dyson, known.source) if known else dyson.solve(sigma)
        last = progress.potentials, progress.head, progress.dielectric
        state = State(sigma, green, progress.history, *last, quasiparticles=known)
        return Beginning(dyson, state, trials, progress.start)
    if solver.scheme == "g0w0":
        return _from_mean_field(settings, integrals, backend)
    if not is_same_grid:
        sigma = on_grid(dyson.grid, TimeGrid.build(progress.conditions.beta, progress.product), sigma)
    log.info("Starting from the earlier Σ, converted to the present settings")
    return Beginning(dyson, State(sigma, dyson.solve(sigma)), [], MeanField(method="solution"))


def _require_start(settings: Settings, integrals: IntegralsFile) -> Start:
    start = integrals.start()
    if start.method not in (settings.solver.start, EXTERNAL_START):
        raise MismatchError(
            f"{integrals.path} holds the {start.method} start, and solver.start asks for {settings.solver.start}; "
            "restore that setting, or compute the integrals again in a new folder"
        )
    return start


def _from_mean_field(settings: Settings, integrals: IntegralsFile, backend: Backend) -> Beginning:
    start = _require_start(settings, integrals)
    dyson = Dyson(integrals.problem, _grid(settings, integrals), settings.solver.mu, backend)
    green = dyson.mean_field(start.potential)
    return Beginning(dyson, State(SelfEnergy(start.potential, dyson.zeros()), green), [], integrals.report().start)


def _grid(settings: Settings, integrals: IntegralsFile, least_product: int = 0) -> TimeGrid:
    return time_grid(integrals.problem, integrals.start(), settings.solver, least_product)


def _latest(
    source: Path, settings: Settings, integrals: IntegralsFile, team: Team, is_start: bool
) -> tuple[Progress, Iterable[Trial]] | None:
    """From a solution file, or from a run's folder. A checkpoint is never older than the solution beside it."""
    checkpoint = Checkpoint(source / CHECKPOINT_FOLDER, team).load(settings.solver.damping) if source.is_dir() else None
    if checkpoint is not None and checkpoint[0].conditions.identifier == integrals.problem.identifier:
        return checkpoint
    path = source / SOLUTION_FILE if source.is_dir() else source
    if team.on_root(lambda: source.is_dir() and not path.exists()):
        if checkpoint is not None:
            raise MismatchError(
                f"the checkpoint in {source} belongs to other integrals than {integrals.path}; "
                "give the integrals that it was made with, or use a new output folder"
            )
        return None
    earlier = team.together(lambda: read_solution(path, team))
    keys = differing_keys(earlier.settings, settings)
    is_rough = settings.solver.rough_start and is_start and bool(keys)
    if earlier.problem.identifier == integrals.problem.identifier and not is_rough:
        return earlier.progress, []
    allowed = convertible_keys(earlier.settings, settings) | (ROUGHLY_CONVERTIBLE if is_rough else frozenset())
    keys += ["number of electrons"] * (earlier.problem.electrons != integrals.problem.electrons)
    require_same(path, [key for key in keys if key not in allowed], NO_WAY)
    # A new point can draw on any of the earlier ones.
    earlier = read_solution(path) if team.size > 1 else earlier
    if is_rough:
        static, dynamic = _from_other_orbitals(settings, integrals, earlier)
    else:
        static, dynamic = in_basis_of(
            integrals.problem, integrals.symmetrisers, earlier.problem, earlier.progress.sigma
        )
    share = np.ascontiguousarray(dynamic[:, team.part(dynamic.shape[1])])
    return earlier.progress._replace(sigma=SelfEnergy(static, share)), []


def _from_other_orbitals(settings: Settings, integrals: IntegralsFile, earlier: StoredSolution) -> SelfEnergy:
    from scgw_kernel.analysis.rough_start import carried_over  # this loads PySCF, which a solve otherwise does not
    from scgw_kernel.system.system import System

    start = integrals.start()
    if start.method != earlier.start.method or start.method == "hcore":
        raise MismatchError(
            "solver.rough_start needs one solver.start in both runs, and not hcore; restore that setting"
        )
    return carried_over(earlier, System.build(settings), integrals.problem, integrals.symmetrisers, start)
