"""Running a job as a process: MPI ranks, signals, the folder's lock, and one message for any failure."""

import contextlib
import dataclasses
import logging
import sys
import time
import traceback
from collections.abc import Callable, Iterable
from pathlib import Path

import psutil
from ase import Atoms

from scgw_kernel.errors import FolderBusyError, OutOfMemoryError, ScgwError, StoppedError
from scgw_kernel.results import FAILURE_FILE, Failure, Result
from scgw_kernel.runtime import lifetime
from scgw_kernel.runtime.console import plain
from scgw_kernel.runtime.launcher import launcher_rank
from scgw_kernel.runtime.mpi import World
from scgw_kernel.runtime.resources import scratch_advice, thread_advice
from scgw_kernel.runtime.signals import Interrupt, ignore_signals, stop_on_signals
from scgw_kernel.settings.input_file import load_input
from scgw_kernel.settings.overrides import Overrides, from_assignments
from scgw_kernel.stages.pipeline import Job, require_converged
from scgw_kernel.storage.files import owning, write_record

# If all ranks fail alike, the root's message comes first, and its abort ends the others before they repeat it.
GRACE_SECONDS = 3.0

log = logging.getLogger("scgw_kernel")


def launch(source: Path, assignments: Iterable[str], folder: Path, work: Callable[[Job], object]) -> int:
    """Returns the exit code, on every rank."""

    def in_folder(world: World, stack: contextlib.ExitStack) -> None:
        world.on_root(lambda: stack.enter_context(owning(folder)))
        job = _job(source, from_assignments(assignments), folder, world)
        work(dataclasses.replace(job, began=psutil.Process().create_time()))

    return on_all_ranks(in_folder, folder)


def on_all_ranks(work: Callable[[World, contextlib.ExitStack], None], folder: Path | None = None) -> int:
    """A failure is reported in the folder too. What `work` puts on the stack lasts until then."""
    try:
        world = World.detect()
    except ScgwError as error:
        time.sleep(0 if launcher_rank() == 0 else GRACE_SECONDS)
        return _report(error, folder) if launcher_rank() == 0 else error.exit_code
    if world.is_root:
        stop_on_signals()
    else:
        ignore_signals()  # the root decides how to stop
        log.setLevel(logging.ERROR)
    with lifetime.one_run(), contextlib.ExitStack() as stack:
        try:
            work(world, stack)
        except (Exception, Interrupt) as error:
            ignore_signals()
            return _fail(world, error, folder)
    return 0


def _fail(world: World, error: BaseException, folder: Path | None) -> int:
    """If all ranks have the error, they end in order. Otherwise the others cannot be reached, and are aborted."""
    if type(error) is not Interrupt and world.meet(0):
        return world.on_root(lambda: _report(error, folder))
    if not world.is_root:
        time.sleep(GRACE_SECONDS + 0.2 * min(world.rank, 50))
    code = _report(error, folder)
    if world.size > 1:
        world.abort(code)
    return code


def run_here(source: Path | Atoms, changes: Overrides, folder: Path, start_from: Path | None) -> Result:
    """The whole run on one rank, inside another program: failures are raised, and signals are left to that program."""
    with owning(folder), lifetime.one_run():
        try:
            result = _job(source, changes, folder, World()).run(start_from)
        except MemoryError as error:
            raise _out_of_memory(error) from error
    require_converged(result)
    return result


def _job(source: Path | Atoms, changes: Overrides, folder: Path, world: World) -> Job:
    world.on_root(lambda: (folder / FAILURE_FILE).unlink(missing_ok=True))
    notes: list[str] = []
    settings = world.together(lambda: load_input(source, changes, notes.append))
    advice = thread_advice(settings.runtime) + world.together(lambda: scratch_advice(settings.runtime, folder))
    for note in notes + advice:
        log.warning("Warning: %s", note)
    return Job(settings, folder, world, tuple(notes))


def _out_of_memory(error: MemoryError) -> OutOfMemoryError:
    return OutOfMemoryError(
        f"out of memory ({error}); lower runtime.memory_gb or solver.diis_size, or use a larger node. "
        "If it is the GPU's, lower runtime.streams, or raise runtime.device_share or runtime.device_memory_gb"
    )


def _report(error: BaseException, folder: Path | None) -> int:
    if isinstance(error, Interrupt):
        if folder and (folder / FAILURE_FILE).exists():
            return StoppedError.exit_code  # another rank has reported its failure, and its abort is the signal
        error = StoppedError(f"stopped by {error}; run again to resume")
    if isinstance(error, MemoryError):
        error = _out_of_memory(error)
    if isinstance(error, ScgwError):
        failure = Failure(exit_code=error.exit_code, message=str(error))
    else:
        traceback.print_exception(error)
        failure = Failure(exit_code=1, message=f"unexpected {type(error).__name__}: {error}")
    print(plain(f"Error: {failure.message}"), file=sys.stderr, flush=True)
    if folder and not isinstance(error, FolderBusyError):
        with contextlib.suppress(ScgwError):
            write_record(folder / FAILURE_FILE, failure)
    return failure.exit_code
