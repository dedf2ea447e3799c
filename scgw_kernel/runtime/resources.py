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
from scgw_kernel.runtime import spill
from scgw_kernel.runtime.backend import Backend, CudaBackend
from scgw_kernel.runtime.mpi import World
from scgw_kernel.settings import Runtime

CGROUPS, OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
# More workspace would not make a core faster.
LANE_BYTES = 4e8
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


def workspace(runtime: Runtime, ranks_on_node: int = 1) -> float:
    """Bytes for the temporaries of one rank's lanes."""
    budget = memory_budget(runtime) / ranks_on_node
    return min(max(budget / 4 - INTERPRETER_BYTES / 3, budget / 8), LANE_BYTES * thread_count(runtime, ranks_on_node))


def spill_beyond_budget(runtime: Runtime, folder: Path, ranks_on_node: int = 1, temporaries: float = 0.0) -> None:
    """The first rank of a node takes all large arrays, so it has the budget that the others and the lanes leave.

    `temporaries` are the bytes that a step needs however small the workspace is.
    """
    others = (
        ranks_on_node * max(workspace(runtime, ranks_on_node), temporaries) + (ranks_on_node - 1) * INTERPRETER_BYTES
    )
    spill.configure(memory_budget(runtime) - others - PAGING_BYTES, scratch_folder(runtime, folder))


def scratch_folder(runtime: Runtime, folder: Path) -> Path:
    if runtime.scratch is None:
        return folder
    scratch = Path(os.path.expandvars(runtime.scratch)).expanduser()
    if not scratch.is_dir() or not os.access(scratch, os.W_OK):
        raise InputError(f"runtime.scratch: {scratch} is no folder that can be written; create it, or drop the key")
    return scratch


def make_backend(runtime: Runtime, world: World) -> Backend:
    if runtime.device == "gpu":
        most = memory_budget(runtime) / 4 / world.node.size
        return CudaBackend(runtime.streams, most, runtime.device_share, world.node.rank, world.node.size)
    return host_backend(runtime, world.node.size)


def host_backend(runtime: Runtime, ranks_on_node: int = 1) -> Backend:
    return Backend(thread_count(runtime, ranks_on_node), workspace(runtime, ranks_on_node))


def single_threaded_blas() -> Any:
    """NumPy, SciPy and PySCF each bring a thread pool. The lanes are the threads here, so the pools must stay idle."""
    import scipy.linalg  # noqa: F401  # a library is limited only once it is loaded

    return threadpool_limits(1, "blas")


def openmp_threads(count: int) -> Any:
    return threadpool_limits({"openmp": count, "blas": 1})
