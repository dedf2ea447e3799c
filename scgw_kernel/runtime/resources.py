"""How many cores and how much memory this process may use."""

import contextlib
import os
from pathlib import Path
from typing import Any

import psutil
from threadpoolctl import threadpool_limits

from scgw_kernel.runtime.backend import Backend, CudaBackend
from scgw_kernel.runtime.mpi import World
from scgw_kernel.settings import Runtime


def thread_count(runtime: Runtime, ranks_on_node: int = 1) -> int:
    if runtime.threads:
        return runtime.threads
    asked = os.environ.get("OMP_NUM_THREADS", "").split(",")[0]
    if asked.isdigit() and int(asked) > 0:
        return int(asked)
    cores = os.cpu_count() or 1
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else cores
    # Ranks that are bound to cores already have their share; unbound ones all see the whole allocation.
    allocation = int(os.environ.get("SLURM_CPUS_ON_NODE", cores))
    return max(1, min(allowed, allocation // ranks_on_node))


def memory_budget(runtime: Runtime) -> float:
    """Bytes for all ranks of this node."""
    if runtime.memory_gb:
        return runtime.memory_gb * 1e9
    limits = [psutil.virtual_memory().total]
    with contextlib.suppress(OSError):
        own = Path("/sys/fs/cgroup", Path("/proc/self/cgroup").read_text().splitlines()[-1].split(":")[-1].lstrip("/"))
        for file in (folder / "memory.max" for folder in (own, *own.parents)):
            if file.exists() and (limit := file.read_text().strip()).isdigit():
                limits.append(int(limit))
    if (megabytes := int(os.environ.get("SLURM_MEM_PER_NODE", 0))) > 0:
        limits.append(megabytes << 20)
    return 0.8 * min(limits)


def make_backend(runtime: Runtime, world: World) -> Backend:
    """A quarter of the memory budget is workspace."""
    if runtime.device == "gpu":
        return CudaBackend(runtime.streams, world.node.rank, world.node.size)
    return Backend(thread_count(runtime, world.node.size), memory_budget(runtime) / 4 / world.node.size)


def host_backend(runtime: Runtime) -> Backend:
    """For the stages that one rank runs alone, on the CPU."""
    return Backend(thread_count(runtime), memory_budget(runtime) / 4)


def single_threaded_blas() -> Any:
    """NumPy, SciPy and PySCF each bring a thread pool. The lanes are the threads here, so the pools must stay idle."""
    import scipy.linalg  # noqa: F401  # a library is limited only once it is loaded

    return threadpool_limits(1, "blas")


def openmp_threads(count: int) -> Any:
    return threadpool_limits({"openmp": count, "blas": 1})
