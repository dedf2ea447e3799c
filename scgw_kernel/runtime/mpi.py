"""All MPI ranks of a run, and the memory that those of a node share."""

import contextlib
import ctypes
import fcntl
import math
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from scgw_kernel.errors import PlatformError
from scgw_kernel.runtime import disks, spill
from scgw_kernel.runtime.launcher import launched_ranks
from scgw_kernel.runtime.team import Team, wait

# Ranks that fail alike do so within this time of each other.
MEETING_SECONDS = 3.0


class World(Team):
    """All ranks. Rank 0, the root, leads its node."""

    def __init__(self, communicator: Any = None, node: Any = None) -> None:
        super().__init__(communicator)
        self.node = Team(node)
        self._leaders = self.split(self.node.rank)
        self.nodes = self.broadcast(self._leaders.size)
        self._windows: dict[str, tuple[Any, np.ndarray]] = {}
        self._lock = self._open_node_lock()
        self._meetings = self.split(0)
        self._is_broken = False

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

    def meet(self, place: int) -> bool:
        """After an error: whether all ranks have come to this place with it, and so can still talk to each other."""
        if self.size > 1 and not self._is_broken:
            from mpi4py import MPI

            self._places = np.array([place, -place])  # MPI goes on using this if the others never come
            request = self._meetings.communicator.Iallreduce(MPI.IN_PLACE, self._places, MPI.MAX)
            self._is_broken = not wait([request], MEETING_SECONDS) or self._places.sum() != 0
        return not self._is_broken

    def is_cuda_aware(self) -> bool:
        """Whether MPI takes arrays on a GPU. Open MPI and MPICH can be asked; Cray's has a switch."""
        if self.size == 1:
            return False
        from mpi4py import MPI

        query = getattr(ctypes.CDLL(MPI.__file__), "MPIX_Query_cuda_support", None)
        return os.environ.get("MPICH_GPU_SUPPORT_ENABLED") == "1" or bool(query and query())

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
        spill.hold_in_common(sum(own.nbytes for window, own in self._windows.values() if window), self.node.size)
        if self.node.rank == 0:
            array[...] = 0
        self.node.barrier()
        return array

    def _allocate(self, shape: tuple[int, ...], dtype: Any) -> tuple[Any, np.ndarray]:
        """A window of shared memory and its array, or no window and a mapped file."""
        from mpi4py import MPI

        node, size = self.node.communicator, max(1, math.prod(shape)) * np.dtype(dtype).itemsize
        if node.bcast(spill.fits(size / node.size) and disks.window_fits(size)):
            window = MPI.Win.Allocate_shared(size if node.rank == 0 else 0, 1, comm=node)
            return window, np.ndarray(shape, dtype, buffer=window.Shared_query(0)[0])  # type: ignore[arg-type]
        with contextlib.ExitStack() as stack:
            name = stack.enter_context(spill.new_file(size, shared=True)).name if node.rank == 0 else None
            array = spill.map_file(stack.enter_context(Path(node.bcast(name)).open("rb+")), shape, dtype)
            self.node.barrier()
        return None, array

    def free_shared(self) -> None:
        """No array from `zeros` may be used after this."""
        while self._windows:
            if (window := self._windows.popitem()[1][0]) is not None:
                window.Free()
        spill.hold_in_common(0, 1)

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
                local = disks.SHARED_MEMORY if os.access(disks.SHARED_MEMORY, os.W_OK) else None
                name = stack.enter_context(tempfile.NamedTemporaryFile(prefix="scgw-", dir=local)).name
            lock = Path(self.node.communicator.bcast(name)).open("rb+")  # noqa: SIM115
            self.node.barrier()
        return lock
