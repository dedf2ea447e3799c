"""MPI ranks, with large arrays held once on each node. Without a launcher, everything here is trivial."""

import contextlib
import fcntl
import math
import os
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
import psutil

from scgw_kernel.arrays import batches
from scgw_kernel.errors import PlatformError
from scgw_kernel.runtime import spill

LAUNCHER_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE")
SLURM_SIZE = "SLURM_STEP_NUM_TASKS"
LAUNCHER_PREFIXES = ("PMI_", "PMIX_RANK", "PMIX_NAMESPACE", "OMPI_COMM_", "MPI_LOCAL")
LAUNCHER_RANKS = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", "SLURM_PROCID")
# MPI counts overflow at 2 GiB.
MESSAGE_BYTES = 1 << 28
SPIN_SECONDS = 0.2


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


def _messages(array: np.ndarray) -> list[np.ndarray]:
    flat = array.reshape(-1)
    return [flat[part] for part in batches(flat.size, MESSAGE_BYTES // flat.itemsize)]


class Team:
    """Ranks that add up arrays together."""

    def __init__(self, communicator: Any = None) -> None:
        self.communicator = communicator
        self.rank: int = communicator.rank if communicator else 0
        self.size: int = communicator.size if communicator else 1

    def sum(self, array: np.ndarray) -> np.ndarray:
        """The sum over ranks, in place if the array is contiguous."""
        array = np.ascontiguousarray(array)
        if self.size > 1:
            from mpi4py import MPI

            self.barrier()  # MPI's own wait would spin
            for message in _messages(array):
                self.communicator.Allreduce(MPI.IN_PLACE, message)
        return array

    def barrier(self) -> None:
        """Wait for all ranks. A long wait sleeps, and leaves the core to those that work."""
        if self.size > 1:
            request, began = self.communicator.Ibarrier(), time.monotonic()
            while not request.Test():
                if time.monotonic() - began > SPIN_SECONDS:
                    time.sleep(0.002)
                else:
                    os.sched_yield()

    def split(self, colour: int) -> "Team":
        return Team(self.communicator.Split(colour, self.rank)) if self.size > 1 else self


class World(Team):
    """All ranks. Rank 0, the root, leads its node."""

    def __init__(self, communicator: Any = None, node: Any = None) -> None:
        super().__init__(communicator)
        self.node = Team(node)
        self._leaders = self.split(self.node.rank)
        self._windows: dict[str, tuple[Any, np.ndarray]] = {}
        self._lock = self._open_node_lock()

    @classmethod
    def detect(cls) -> "World":
        if (launched := launched_ranks()) is None:
            return cls()
        try:
            from mpi4py import MPI
        except (ImportError, RuntimeError) as error:
            if launched == 1:
                return cls()
            raise PlatformError(
                f"{launched} MPI ranks were started, but mpi4py cannot be loaded ({error}); "
                "install the 'mpi' extra, or run without a launcher"
            ) from None
        if MPI.COMM_WORLD.size < launched:
            raise PlatformError(
                f"{launched} ranks were started, but MPI sees {MPI.COMM_WORLD.size}: mpi4py uses another MPI library "
                "than the launcher; use that library's mpiexec, or rebuild mpi4py against this one"
            )
        return cls(MPI.COMM_WORLD, MPI.COMM_WORLD.Split_type(MPI.COMM_TYPE_SHARED))

    @property
    def is_root(self) -> bool:
        return self.rank == 0

    def broadcast(self, value: Any) -> Any:
        """A small object from the root."""
        self.barrier()
        return self.communicator.bcast(value) if self.size > 1 else value

    def abort(self, code: int) -> None:
        self.communicator.Abort(code)

    def zeros(self, name: str, shape: tuple[int, ...], dtype: Any) -> np.ndarray:
        """An array that the ranks of a node share. It replaces the earlier one of that name."""
        if self.node.size == 1:
            return spill.zeros(shape, dtype)
        self.node.barrier()
        window, array = self._windows.pop(name, (None, np.empty(0)))
        if (array.shape, array.dtype) != (shape, dtype):
            if window is not None:
                window.Free()
            window, array = self._allocate(shape, dtype)
        self._windows[name] = window, array
        if self.node.rank == 0:
            array[...] = 0
        self.node.barrier()
        return array

    def _allocate(self, shape: tuple[int, ...], dtype: Any) -> tuple[Any, np.ndarray]:
        """A window of shared memory and its array, or no window and a mapped file."""
        from mpi4py import MPI

        node, size = self.node.communicator, max(1, math.prod(shape)) * np.dtype(dtype).itemsize
        if node.bcast(spill.fits(size)):
            window = MPI.Win.Allocate_shared(size if node.rank == 0 else 0, 1, comm=node)
            return window, np.ndarray(shape, dtype, buffer=window.Shared_query(0)[0])  # type: ignore[arg-type]
        with contextlib.ExitStack() as stack:
            name = stack.enter_context(spill.new_file(size, shared=True)).name if node.rank == 0 else None
            array = spill.map_file(stack.enter_context(Path(node.bcast(name)).open("rb+")), shape, dtype)
            self.node.barrier()
        return None, array

    def share(self, name: str, array: np.ndarray | None) -> np.ndarray:
        """The root's array, once on each node."""
        if self.size == 1:
            assert array is not None
            return array
        shared = self.zeros(name, *self.broadcast(None if array is None else (array.shape, array.dtype)))
        if self.is_root:
            shared[...] = array
        if self.node.rank == 0 and self._leaders.size > 1:
            for message in _messages(shared):
                self._leaders.communicator.Bcast(message)
        self.node.barrier()
        return shared

    def sum_over_nodes(self, shared: np.ndarray) -> np.ndarray:
        """Wait until all ranks have added to an array from `zeros`, and give every node the total."""
        self.node.barrier()
        if self.node.rank == 0:
            self._leaders.sum(shared)
        self.node.barrier()
        return shared

    @contextlib.contextmanager
    def exclusive(self) -> Iterator[None]:
        """One rank of the node at a time. A file lock, since MPI's own may wait for a rank that is busy computing."""
        if self._lock is None:
            yield
            return
        fcntl.flock(self._lock, fcntl.LOCK_EX)
        try:
            yield
        finally:
            fcntl.flock(self._lock, fcntl.LOCK_UN)

    def _open_node_lock(self) -> IO[bytes] | None:
        if self.node.size == 1:
            return None
        with contextlib.ExitStack() as stack:
            name = None
            if self.node.rank == 0:
                local = "/dev/shm" if os.access("/dev/shm", os.W_OK) else None
                name = stack.enter_context(tempfile.NamedTemporaryFile(prefix="scgw-", dir=local)).name
            lock = Path(self.node.communicator.bcast(name)).open("rb+")  # noqa: SIM115
            self.node.barrier()
        return lock
