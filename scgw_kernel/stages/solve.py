"""The second stage: from the integrals to the self-consistent solution."""

import contextlib
import dataclasses
import functools
import logging
import time
from pathlib import Path

from scgw_kernel.analysis import conclusion, summary
from scgw_kernel.errors import DivergedError, StoppedError, TimeGridError
from scgw_kernel.gw.functional import Functional
from scgw_kernel.problem import INHERITED_START, Start
from scgw_kernel.results import (
    CHECKPOINT_FOLDER,
    RESULT_FILE,
    SOLUTION_FILE,
    Iteration,
    MeanField,
    Result,
)
from scgw_kernel.runtime import signals
from scgw_kernel.runtime.backend import Backend
from scgw_kernel.runtime.mpi import World
from scgw_kernel.runtime.resources import memory_budget
from scgw_kernel.settings import Settings
from scgw_kernel.solver.dyson import Dyson
from scgw_kernel.solver.functionals import functional_of
from scgw_kernel.solver.ladders import with_ladders
from scgw_kernel.solver.mixing import Diis
from scgw_kernel.solver.schemes import Scheme, scheme_for
from scgw_kernel.solver.sketches import Evaluator
from scgw_kernel.solver.solution import Conditions, Progress, StoredSolution
from scgw_kernel.solver.state import State
from scgw_kernel.solver.time_grid import WIDENING, require_wide_enough
from scgw_kernel.stages.compatibility import check_integrals
from scgw_kernel.stages.resume import begin
from scgw_kernel.stages.waiting import announce_iterations
from scgw_kernel.storage.checkpoint import Checkpoint
from scgw_kernel.storage.files import write_record
from scgw_kernel.storage.integrals import IntegralsFile
from scgw_kernel.storage.solution import write_solution
from scgw_kernel.storage.spectra import remove_spectra

log = logging.getLogger(__name__)


@dataclasses.dataclass(frozen=True)
class _Run:
    settings: Settings
    folder: Path
    integrals: IntegralsFile
    backend: Backend  # where the iterations run
    functional: Functional
    dyson: Dyson
    scheme: Scheme
    start: Start
    start_figures: MeanField

    @property
    def world(self) -> World:
        return self.dyson.backend.world

    def progress(self, state: State) -> Progress:
        conditions = Conditions.of(self.settings, self.dyson.problem)
        return Progress.of(conditions, self.dyson.grid.product, self.start_figures, state)

    def step(self, state: State, mixer: Diis) -> State:
        precision = self.scheme.precision(state)
        following = self.scheme.step(state, mixer)
        is_inherited = self.start_figures.method == INHERITED_START
        require_wide_enough(self.dyson, following, is_inherited, precision)
        return following

    def is_finished(self, state: State) -> bool:
        return self.scheme.is_converged(state) or len(state.history) >= self.settings.solver.max_iterations


def solve(
    settings: Settings, integrals_path: Path, folder: Path, backend: Backend, start_from: Path | None, deadline: float
) -> Result:
    """Iterate until converged or at the limit. `deadline` is on the clock of `time.monotonic`.

    `backend` is that of the iterations. If the cutoff that the spectrum suggests proves too small, it is widened
    once. One that the user chose is not.
    """
    try:
        return _solve(settings, integrals_path, folder, backend, start_from, deadline)
    except TimeGridError:
        if settings.solver.cutoff_scale != 1:
            raise
    log.info("The time grid is too small; widening it")
    wider = settings.model_copy(update={"solver": settings.solver.model_copy(update={"cutoff_scale": WIDENING})})
    return _solve(wider, integrals_path, folder, backend, start_from, deadline)


def _solve(
    settings: Settings, integrals_path: Path, folder: Path, backend: Backend, start_from: Path | None, deadline: float
) -> Result:
    solver, world, checkpoint = settings.solver, backend.world, Checkpoint(folder / CHECKPOINT_FOLDER, backend.world)
    with contextlib.closing(IntegralsFile(integrals_path)) as integrals:
        check_integrals(integrals, settings, backend.on_host())
        dyson, state, trials, start, start_figures = begin(settings, integrals, folder, start_from, backend.on_host())
        dyson = dyson.moved_to(backend)
        state = state.moved_to(dyson.backend)
        kept_integrals = memory_budget(settings.runtime) / 4 / world.node.size
        functional = _functional(settings, integrals, backend, kept_integrals)
        lower = _for_sketches(settings, integrals, functional, backend)
        evaluator = Evaluator(solver, functional, lower, start_figures.method == INHERITED_START)
        scheme = scheme_for(solver, functional, dyson, evaluator, _allows_drafts(integrals))
        run = _Run(settings, folder, integrals, backend, functional, dyson, scheme, start, start_figures)
        mixer = Diis(solver.diis_size, world, dyson.backend)
        for trial in trials:
            mixer.add(trial)
            del trial
        log.info(
            "Solving with %d times, ω_max = %.1f Ha, on %d rank(s) in %d node(s)",
            len(dyson.grid.times),
            dyson.grid.cutoff,
            world.size,
            world.nodes,
        )

        try:
            with signals.deferred(world) as stop_if_asked:
                while not run.is_finished(state):
                    began = time.monotonic()
                    following = run.step(state, mixer)
                    # DIIS's history would be most of the disk, and a restart's first whole evaluation would clear it.
                    to_keep, depth = (None, 0) if evaluator.takes_sketches else (mixer.last, solver.diis_size)
                    checkpoint.save(run.progress(following), to_keep, solver.damping, depth)
                    state = following
                    _log_iteration(len(state.history), state.history[-1], time.monotonic() - began)
                    if not run.is_finished(state):
                        announce_iterations(state.history, solver)
                    stop_if_asked()
                    world.on_root(functools.partial(_check_deadline, run, state, deadline, time.monotonic() - began))
        except (signals.Interrupt, StoppedError, DivergedError) as error:
            is_sudden = type(error) is signals.Interrupt and world.size > 1
            if state.history and not is_sudden and world.meet(len(state.history)):
                with contextlib.suppress(DivergedError, ValueError):
                    _write(run, state, is_complete=False)
            raise
        del mixer
        result = _write(run, state, is_complete=True)
    if result.converged:
        checkpoint.clear()
    return result


def _functional(
    settings: Settings, integrals: IntegralsFile, backend: Backend, memory: float = 0.0, lower_rank: bool = False
) -> Functional:
    rpa = functional_of(integrals, settings.solver.finite_size, backend, memory, lower_rank)
    return with_ladders(rpa, settings, backend, lower_rank)


def _allows_drafts(integrals: IntegralsFile) -> bool:
    """Only THC compresses the screening, and files from before it did have a Z too large for single precision."""
    return integrals.problem.summary.screening_functions is not None and integrals.settings.allows_rough


def _for_sketches(
    settings: Settings, integrals: IntegralsFile, whole: Functional, backend: Backend
) -> Functional | None:
    """THC's lower rank, if this run has use for sketches. Hartree is cheap and stiff, and so stays whole."""
    if settings.solver.scheme == "g0w0" or integrals.error_share is None or not _allows_drafts(integrals):
        return None
    lower = _functional(settings, integrals, backend, lower_rank=True)
    return dataclasses.replace(lower, hartree=whole.hartree)


def _log_iteration(number: int, record: Iteration, seconds: float) -> None:
    change = "" if record.energy_change is None else f"{record.energy_change:+.1e}"
    energy = "" if record.energy is None else f"energy {record.energy:.9f} Ha  change {change:>8}  "
    log.info(
        "iteration %3d  %sresidual %.1e  mu %.6f  %s%.2f s",
        number,
        energy,
        record.sigma_residual,
        record.mu,
        "sketch  " * record.is_sketch,
        seconds,
    )


def _check_deadline(run: _Run, state: State, deadline: float, seconds: float) -> None:
    """There must be time for another iteration and for what follows the last, which for THC is one more evaluation."""
    needed = seconds * ((3 if run.integrals.method == "thc" else 2) + run.scheme.spare_steps(state))
    if not run.is_finished(state) and time.monotonic() + needed > deadline:
        raise StoppedError(
            f"stopped after iteration {len(state.history)}, ahead of runtime.max_seconds; run again to resume"
        )


def _write(run: _Run, state: State, is_complete: bool) -> Result:
    """What follows the iterations runs on the host, but for any further evaluation of Σ[G]."""
    settings, functional, host = run.settings, run.functional, run.backend.on_host()
    state = run.scheme.finished(state).moved_to(host)
    dyson, scheme = run.dyson.moved_to(host), run.scheme.on_host()
    lower_rank, screened = None, None
    if is_complete and run.integrals.method == "thc":
        make = functools.partial(_functional, settings, run.integrals, run.backend, lower_rank=True)
        lower_rank = conclusion.LowerRank(make, run.integrals.error_share or 1.0)
    if is_complete and settings.solver.store_screening:
        screened = functional.screened_interaction(state.green, dyson.grid).on_mesh.by_owner()
    found = conclusion.conclude(scheme, state, lower_rank, is_complete)
    result = summary.summarise(
        settings, run.integrals.report(), dyson, run.start_figures, found, scheme.is_converged(state)
    )
    hartree = functional.hartree.fit(state.green.density)
    solution = StoredSolution(
        settings, dyson.problem, dyson.grid, state.green, run.progress(state), run.start, hartree, result
    )
    if run.world.is_root:
        remove_spectra(run.folder)  # they belong to the solution that is being replaced
    write_solution(run.folder / SOLUTION_FILE, solution, screened, run.world)
    run.world.on_root(lambda: write_record(run.folder / RESULT_FILE, result))
    return result
