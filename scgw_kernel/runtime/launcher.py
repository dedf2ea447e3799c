"""What the environment says of the launcher that started this process."""

import os
from pathlib import Path

import psutil

LAUNCHER_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE")
SLURM_SIZE = "SLURM_STEP_NUM_TASKS"
LAUNCHER_PREFIXES = ("PMI_", "PMIX_RANK", "PMIX_NAMESPACE", "OMPI_COMM_", "MPI_LOCAL")
LAUNCHER_RANKS = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", "SLURM_PROCID")
SHELLS = ("sh", "bash", "dash", "ksh", "zsh", "csh", "tcsh")


def _from_launcher(names: tuple[str, ...], default: int) -> int:
    return next((int(os.environ[name]) for name in names if name in os.environ), default)


def launcher_rank() -> int:
    """This process's rank, known before MPI starts."""
    return _from_launcher(LAUNCHER_RANKS, 0)


def launched_ranks() -> int | None:
    """Return how many ranks MPI must find at the least, or None if no launcher started this process.

    The answer must not depend on the rank: those that start MPI wait there for all the others.
    """
    if _is_typed_into_slurm_shell():
        return None
    if "PMIX_RANK" in os.environ:
        return _from_launcher((*LAUNCHER_SIZES, SLURM_SIZE), 1)
    count = _from_launcher((*LAUNCHER_SIZES, SLURM_SIZE), 1)
    if count == 1:
        return None
    is_slurm_task = os.environ.get("SLURM_TASK_PID") == str(os.getpid())
    # Every descendant of a task inherits Slurm's count. Behind a wrapper, only MPI knows whether the tasks are one job.
    return count if is_slurm_task else _from_launcher(LAUNCHER_SIZES, 1)


def _is_typed_into_slurm_shell() -> bool:
    """Under `srun --pty bash`, the shell is the task. What it runs inherits its variables, but is no rank of MPI."""
    try:
        task = psutil.Process(int(os.environ["SLURM_TASK_PID"]))
        if task.pid == os.getpid() or not task.terminal() or _is_wrapper_script(task):
            return False
        inherited = task.environ()
    except (KeyError, ValueError, OSError, psutil.Error):
        return False
    return all(inherited.get(name) == value for name, value in os.environ.items() if name.startswith(LAUNCHER_PREFIXES))


def _is_wrapper_script(task: psutil.Process) -> bool:
    """All tasks run a script, though only the first has the terminal. A typed command has its own process group."""
    program, *arguments = task.cmdline()
    is_script = Path(program).name in SHELLS and "-c" not in arguments and any(own[:1] != "-" for own in arguments)
    return is_script and os.getpgid(task.pid) == os.getpgrp()
