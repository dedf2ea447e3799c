"""How far the jobs of a process have come, from what they have printed on their computer."""

import shlex
import time
from pathlib import PurePosixPath
from typing import Any

from aiida import orm
from aiida.common.datastructures import CalcJobState

from scgw_kernel.time_left import SHORT_WAIT, duration, standing_in

STAGE_NAMES = {"integrals": "integrals", "solve": "solver", "spectra": "spectra", "forecast": "forecast"}
# Of the output, in bytes.
TAIL = 200_000
# In seconds: the least time between two looks at a job on this machine, and on another one.
LOCAL_PAUSE, REMOTE_PAUSE = 3.0, 60.0


def active_jobs(process: orm.ProcessNode) -> list[orm.CalcJobNode]:
    """The process itself, or those of its descendants that are unfinished jobs, oldest first."""
    if process.is_terminated:
        return []
    if isinstance(process, orm.CalcJobNode):
        return [process] if (process.process_type or "").startswith("aiida.calculations:scgw.") else []
    return [job for child in sorted(process.called, key=lambda own: own.pk) for job in active_jobs(child)]


def job_status(job: orm.CalcJobNode) -> str:
    """The stage, and as far as they are known, the iteration and the time left."""
    stage = STAGE_NAMES[job.process_type.rpartition(".")[2]]
    if job.paused:
        return f"{stage}: paused; `verdi process play {job.pk}` lets it go on"
    if job.get_state() != CalcJobState.WITHSCHEDULER:
        return f"{stage}: {'ended, and being fetched' if job.get_job_id() else 'being submitted'}"
    try:
        output = _output_of(job)
    except Exception as error:  # each transport has its own errors, and none may end the run that is being watched
        return f"{stage}: its output cannot be read on {job.computer.label} ({error})"
    if output is None:
        return f"{stage}: waiting to start"
    return f"{stage}: {status_in(output, time.time(), is_solver=stage == 'solver')}"


def status_in(output: str, now: float, is_solver: bool) -> str:
    iteration, residual, end = standing_in(output)
    step = "in its first iteration" if is_solver else "running"
    if iteration is not None:
        step = f"iteration {iteration} is done, with a residual of {residual:.0e} Ha"
    if end is None:
        return step + f"; under {SHORT_WAIT:.0f} s left" * (iteration is not None)
    return step + (f"; about {duration(end - now)} left" if end - now >= 1 else "; it takes longer than predicted")


def _output_of(job: orm.CalcJobNode) -> str | None:
    """None until the job has begun."""
    path = PurePosixPath(job.get_remote_workdir(), job.get_option("output_filename"))
    with job.get_authinfo().get_transport() as transport:
        if not transport.isfile(str(path)):
            return None
        code, output, error = transport.exec_command_wait(f"tail -c {TAIL} {shlex.quote(str(path))}")
    if code:
        raise OSError(error.strip())
    return output


class Watcher:
    """Gives the lines that are news about a running process, without asking any computer too often."""

    def __init__(self, process: orm.ProcessNode) -> None:
        self._process = process
        self._next_look = time.monotonic() + LOCAL_PAUSE
        self._told: dict[Any, tuple[str, float]] = {}  # for each job: its last step, and when that was told

    def news(self) -> list[str]:
        """A job's line is repeated once a minute, or sooner if more than the time left has changed."""
        if (now := time.monotonic()) < self._next_look:
            return []
        jobs, lines = active_jobs(self._process), []
        for job in jobs:
            status = job_status(job)
            step, (last_step, when) = status.partition("; about")[0], self._told.get(job.pk, ("", now))
            if step != last_step or now - when >= REMOTE_PAUSE:
                self._told[job.pk] = step, now
                lines.append(f"Job {job.pk}, {status}")
        is_remote = any(job.computer.transport_type != "core.local" for job in jobs)
        self._next_look = time.monotonic() + (REMOTE_PAUSE if is_remote else LOCAL_PAUSE)
        return lines
