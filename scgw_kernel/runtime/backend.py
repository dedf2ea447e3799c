"""Where arrays live and who works on them: NumPy, on the threads of some ranks. `cuda.py` does the same for CuPy."""

import collections
import contextlib
import operator
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor, wait
from typing import Any, TypeVar

import numpy as np

from scgw_kernel.arrays import Array, on_host
from scgw_kernel.runtime import spill
from scgw_kernel.runtime.mpi import World
from scgw_kernel.runtime.progress import progress

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

# Larger batches fall out of a core's cache, and run slower.
CPU_BATCH_BYTES = 4 << 20


class Backend:
    """NumPy, with one thread for each lane. BLAS is expected to run on one thread within a lane."""

    xp: Any = np
    # Work on fewer bytes than this is not worth a call of its own.
    least_bytes = 0.0

    def __init__(self, lanes: int = 1, memory: float = 1e9, world: World | None = None) -> None:
        self.lanes = lanes
        self.memory = memory  # bytes of workspace, for all lanes together
        self.world = world or World()
        self._adding = threading.Lock()

    def upload(self, array: Array) -> Array:
        """To where the lanes compute, if it is not there yet."""
        return on_host(array)

    def download(self, array: Array) -> np.ndarray:
        return on_host(array)

    def beside(self, target: Array, values: Array) -> Array:
        """The values on the host or on the device, as the target is."""
        return self.download(values) if isinstance(target, np.ndarray) else self.upload(values)

    def constant(self, array: np.ndarray) -> Array:
        """`upload`, for a small array that never changes. It is uploaded only once if there is room."""
        return array

    def large(self, shape: tuple[int, ...], dtype: Any) -> Array:
        """Zeros that may exceed the workspace, and so may not be where the lanes compute.

        Read parts of them through `upload`, and write with `store` or `add`.
        """
        return spill.zeros(shape, dtype)

    def held(self, array: np.ndarray) -> Array:
        """Uploaded for good if there is room. Read parts of it through `upload`."""
        return array

    def lasting(self, shape: tuple[int, ...], dtype: Any) -> Array:
        """`large`, for what outlasts an evaluation of Σ[G], as G, Σ and the DIIS history do.

        An iteration reads these only a few times, so they leave room on a device for the arrays that it reads often.
        """
        return spill.zeros(shape, dtype)

    def kept(self, array: Array) -> Array:
        """An array that exists already, moved to where a `lasting` one would be."""
        if isinstance(array, np.ndarray):
            return array
        moved = spill.zeros(array.shape, array.dtype)
        for index in np.ndindex(array.shape[:-3]):
            moved[index] = self.download(array[index])
        return moved

    def store(self, target: Array, place: Any, values: Array) -> None:
        target[place] = self.beside(target, values)

    def add(self, target: Array, place: Any, values: Array) -> None:
        """Several lanes may add to the same place, which is given by slices."""
        values, part = self.beside(target, values), target[place]
        with self._adding:
            part += values
            self._wait()

    def swap(
        self, sends: Mapping[int, Array], shapes: Mapping[int, tuple[int, ...]], target: Array
    ) -> dict[int, Array]:
        """Send arrays to ranks, and return those that come from ranks, which are bound for `target`."""
        own = self.world.rank
        received = {rank: self._buffer(shape, target) for rank, shape in shapes.items() if rank != own}
        leaving = {rank: self._sendable(array) for rank, array in sends.items() if rank != own}
        self._wait()
        self.world.swap(leaving, received)
        return received | ({own: sends[own]} if own in sends else {})

    def batch_size(self, item_bytes: float) -> int:
        """How many items one lane should take at a time."""
        return max(1, int(min(self.memory / self.lanes, CPU_BATCH_BYTES) // item_bytes))

    def map(self, function: Callable[[Item], Outcome], items: Iterable[Item]) -> Iterator[Outcome]:
        """Run `function` on the lanes, and yield the outcomes in order.

        `items` is drawn in the calling thread one step ahead of the lanes, so that reading overlaps with computing.
        """
        pending: collections.deque[Future[Outcome]] = collections.deque()

        def hand_over(keep: int) -> Iterator[Outcome]:
            while len(pending) > keep:
                outcome = pending.popleft().result()
                yield outcome
                self._wait()  # before the outcome's memory goes back to its stream

        self._wait()
        with self._pool() as pool:
            try:
                for item in items:
                    pending.append(pool.submit(self._run, function, item))
                    yield from hand_over(keep=self.lanes)
                yield from hand_over(keep=0)
            finally:
                wait([future for future in pending if not future.cancel()])

    def run(self, function: Callable[[Item], None], items: Iterable[Item], label: str = "") -> None:
        """With a label, which needs a list of items, progress is shown."""
        outcomes = self._map_without_reading(function, items)
        collections.deque(progress(outcomes, operator.length_hint(items), label) if label else outcomes, maxlen=0)

    def gather(self, function: Callable[[Item], Outcome], items: Sequence[Item]) -> list[Outcome]:
        """All ranks call this. Each takes its share of the items, and gets all outcomes, which should be small."""
        mine = items[self.world.part(len(items))]
        shares = self.world.collect(lambda: list(self._map_without_reading(function, mine)))
        return [outcome for share in shares for outcome in share]

    def within(self, item_bytes: float) -> "Backend":
        """The same, with as many lanes as the memory has room for items of this size, and at least one."""
        lanes = int(np.clip((self.memory + max(0, spill.room())) / item_bytes, 1, self.lanes))
        return Backend(lanes, self.memory, self.world)

    def able_to_hold(self, item_bytes: float) -> "Backend":
        """This back end, or the host's if a device's workspace is too small for one item."""
        return self

    def on_host(self) -> "Backend":
        return self

    def _buffer(self, shape: tuple[int, ...], target: Array) -> Array:
        return np.empty(shape, target.dtype)

    def _sendable(self, array: Array) -> Array:
        return np.ascontiguousarray(self.download(array))

    def _map_without_reading(self, function: Callable[[Item], Outcome], items: Iterable[Item]) -> Iterator[Outcome]:
        """With one lane and the items at hand there is nothing to overlap, and a thread costs more than small work."""
        if self.lanes == 1 and self.xp is np and isinstance(items, Sequence):
            return map(function, items)
        return self.map(function, items)

    def _pool(self) -> contextlib.AbstractContextManager[Executor]:
        return ThreadPoolExecutor(self.lanes)

    def _run(self, function: Callable[[Any], Outcome], item: Any) -> Outcome:
        return function(item)

    def _wait(self) -> None:
        """Let the calling thread's queued work finish."""
