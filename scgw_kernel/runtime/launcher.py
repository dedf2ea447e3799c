"""What the environment says of the launcher that started this process."""

import os

import psutil

LAUNCHER_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE")
SLURM_SIZE = "SLURM_STEP_NUM_TASKS"
LAUNCHER_PREFIXES = ("PMI_", "PMIX_RANK", "PMIX_NAMESPACE", "OMPI_COMM_", "MPI_LOCAL")
LAUNCHER_RANKS = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", "SLURM_PROCID")


def _from_launcher(names: tuple[str, ...], default: int) -> int:
    return next((int(os.environ[name]) for name in names if name in os.environ), default)


def launcher_rank() -> int:
    """This process's rank, known before MPI starts."""
    return _from_launcher(LAUNCHER_RANKS, 0)


def launched_ranks() -> int | None:
    """How many ranks the launcher says that it started; None if this process was not started by one."""
    if _is_typed_into_slurm_shell():
        return None
    is_slurm_task = os.environ.get("SLURM_TASK_PID") == str(os.getpid()) or launcher_rank() > 0
    if "PMIX_RANK" in os.environ:
        return _from_launcher((*LAUNCHER_SIZES, SLURM_SIZE), 1)
    # Every descendant of a task inherits Slurm's count.
    count = _from_launcher((*LAUNCHER_SIZES, SLURM_SIZE) if is_slurm_task else LAUNCHER_SIZES, 1)
    return count if count > 1 else None


def _is_typed_into_slurm_shell() -> bool:
    """Under `srun --pty bash`, the shell is the task. What it runs inherits its variables, but is no rank of MPI."""
    try:
        task = psutil.Process(int(os.environ["SLURM_TASK_PID"]))
        if task.pid == os.getpid() or not task.terminal():
            return False
        inherited = task.environ()
    except (KeyError, ValueError, psutil.Error):
        return False
    return all(inherited.get(name) == value for name, value in os.environ.items() if name.startswith(LAUNCHER_PREFIXES))
