"""How many cores and how much memory this process may use."""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import psutil
from threadpoolctl import threadpool_limits

from scgw_kernel.errors import InputError
from scgw_kernel.runtime import disks, lifetime, spill
from scgw_kernel.runtime.backend import Backend
from scgw_kernel.runtime.cuda import on_own_device
from scgw_kernel.runtime.mpi import World
from scgw_kernel.settings import Runtime

CGROUPS, OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
# More workspace would not make a core faster.
LANE_BYTES, LEAST_LANE_BYTES = 4e8, 1e8
INTERPRETER_BYTES = 1.5e8
# The pages of spilled arrays that are in use at a time.
PAGING_BYTES = 1.2e8


def thread_count(runtime: Runtime, ranks_on_node: int = 1) -> int:
    if runtime.threads:
        return runtime.threads
    asked = os.environ.get("OMP_NUM_THREADS", "").split(",")[0]
    if asked.isdigit() and int(asked) > 0:
        return int(asked)
    # Ranks that are bound to cores already have their share; unbound ones all see the whole allocation.
    allocation = int(os.environ.get("SLURM_CPUS_ON_NODE", os.cpu_count() or 1))
    return max(1, min(_allowed_cores(), allocation // ranks_on_node))


def _allowed_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def thread_advice(runtime: Runtime) -> list[str]:
    threads, cores = thread_count(runtime), _allowed_cores()
    if threads <= cores:
        return []
    return [
        f"{threads} threads were asked for, but this process may use only {cores} core(s). Give it more, with "
        f"`srun --cpus-per-task={threads}` or `mpirun --bind-to none`, or lower runtime.threads or OMP_NUM_THREADS."
    ]


def memory_budget(runtime: Runtime) -> float:
    """Bytes for all ranks of this node."""
    if runtime.memory_gb:
        return runtime.memory_gb * 1e9
    return 0.8 * min(psutil.virtual_memory().total, *_cgroup_limits(), *_slurm_limits(), math.inf)


def _cgroup_limits() -> Iterator[int]:
    """Those of this process's group and of all above it, in either version of cgroups."""
    with contextlib.suppress(OSError):
        for line in OWN_CGROUPS.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if not controllers or "memory" in controllers.split(","):
                own, name = Path(group.lstrip("/")), "memory.limit_in_bytes" if controllers else "memory.max"
                for file in (CGROUPS / controllers / folder / name for folder in (own, *own.parents)):
                    if file.exists() and (limit := file.read_text().strip()).isdigit():
                        yield int(limit)


def _slurm_limits() -> list[int]:
    """Slurm counts in MiB, and means no limit by zero."""
    per_node, per_core, cores = (
        int(value) if (value := os.environ.get(f"SLURM_{name}", "")).isdigit() else 0
        for name in ("MEM_PER_NODE", "MEM_PER_CPU", "CPUS_ON_NODE")
    )
    return [limit << 20 for limit in (per_node, per_core * (cores or _allowed_cores())) if limit]


def workspace(runtime: Runtime, world: World) -> float:
    """Bytes for the temporaries of one rank's lanes. With more ranks there is less work for each, and less of these."""
    budget, lane = memory_budget(runtime) / world.node.size, max(LANE_BYTES / world.size, LEAST_LANE_BYTES)
    return min(max(budget / 4 - INTERPRETER_BYTES / 3, budget / 8), lane * thread_count(runtime, world.node.size))


def spill_beyond_budget(runtime: Runtime, folder: Path, world: World, temporaries: float = 0.0) -> None:
    """Large arrays have what the lanes leave of this rank's part of the budget.

    `temporaries` are the bytes that a step needs however small the workspace is.
    """
    own = memory_budget(runtime) / world.node.size - max(workspace(runtime, world), temporaries)
    spill.configure(own - PAGING_BYTES, scratch_folder(runtime, folder))
    lifetime.at_end(spill.reset)


def scratch_folder(runtime: Runtime, folder: Path) -> Path:
    if runtime.scratch is None:
        return folder
    scratch = Path(os.path.expandvars(runtime.scratch)).expanduser()
    if not scratch.is_dir() or not os.access(scratch, os.W_OK):
        raise InputError(f"runtime.scratch: {scratch} is no folder that can be written; create it, or drop the key")
    return scratch


def scratch_advice(runtime: Runtime, folder: Path, will_stream: bool = False) -> list[str]:
    """An output folder in memory is worth a note only if arrays will stream to it."""
    return disks.memory_advice(scratch_folder(runtime, folder)) if runtime.scratch or will_stream else []


def make_backend(runtime: Runtime, world: World) -> Backend:
    """For the iterations."""
    host = host_backend(runtime, world)
    return on_own_device(runtime, host) if runtime.device == "gpu" else host


def host_backend(runtime: Runtime, world: World) -> Backend:
    return Backend(thread_count(runtime, world.node.size), workspace(runtime, world), world)


def single_threaded_blas() -> Any:
    """NumPy, SciPy and PySCF each bring a thread pool. The lanes are the threads here, so the pools must stay idle."""
    import scipy.linalg  # noqa: F401  # a library is limited only once it is loaded

    return threadpool_limits(1, "blas")


def openmp_threads(count: int) -> Any:
    return threadpool_limits({"openmp": count, "blas": 1})
