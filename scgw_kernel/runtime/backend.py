"""The array back end: NumPy on threads, or CuPy on streams. This is the only file that imports CuPy."""

import collections
import math
import operator
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np

from scgw_kernel.arrays import Array
from scgw_kernel.errors import PlatformError
from scgw_kernel.runtime import spill
from scgw_kernel.runtime.progress import progress

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

# Larger batches fall out of a core's cache, and run slower.
CPU_BATCH_BYTES = 4 << 20


class Backend:
    """NumPy, with one thread for each lane. BLAS is expected to run on one thread within a lane."""

    xp: Any = np

    def __init__(self, lanes: int = 1, memory: float = 1e9) -> None:
        self.lanes = lanes
        self.memory = memory  # bytes of workspace, for all lanes together

    def upload(self, array: np.ndarray) -> Array:
        return array

    def download(self, array: Array) -> np.ndarray:
        return array

    def large(self, shape: tuple[int, ...], dtype: Any) -> Array:
        """Zeros that may exceed the workspace."""
        return spill.zeros(shape, dtype)

    def kept(self, array: Array) -> Array:
        """An array that stays for long."""
        return spill.kept(array)

    def can_hold(self, size: float) -> bool:
        """Whether an array of this many bytes may be uploaded once and for all."""
        return True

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
        with ThreadPoolExecutor(self.lanes) as pool:
            for item in items:
                pending.append(pool.submit(self._run, function, item))
                yield from hand_over(keep=self.lanes)
            yield from hand_over(keep=0)

    def run(self, function: Callable[[Item], None], items: Iterable[Item], label: str = "") -> None:
        """With a label, which needs a list of items, progress is shown."""
        outcomes = self.map(function, items)
        collections.deque(progress(outcomes, operator.length_hint(items), label) if label else outcomes, maxlen=0)

    def add_up(self, function: Callable[[Item], list[Array]], items: Sequence[Item], label: str) -> list[Array]:
        """The sum over the items of each array that `function` returns."""
        terms = progress(self.map(function, items), len(items), label)
        totals = next(terms)
        for more in terms:
            for total, term in zip(totals, more, strict=True):
                total += term
        return totals

    def within(self, item_bytes: float) -> "Backend":
        """On the host, with as many lanes as the memory has room for items of this size."""
        return Backend(int(np.clip((self.memory + max(0, spill.room())) / item_bytes, 1, self.lanes)), self.memory)

    def on_host(self) -> "Backend":
        return Backend(self.lanes, self.memory)

    def _run(self, function: Callable[[Any], Outcome], item: Any) -> Outcome:
        return function(item)

    def _wait(self) -> None:
        """Let the calling thread's queued work finish."""


class CudaBackend(Backend):
    """CuPy on one device, with one asynchronous stream for each lane."""

    def __init__(
        self, lanes: int, memory: float = math.inf, share: float = 0.5, rank_on_node: int = 0, ranks_on_node: int = 1
    ) -> None:
        """The workspace is at most `memory` bytes, and at most this rank's part of `share` of the free memory."""
        try:
            import cupy

            devices = cupy.cuda.runtime.getDeviceCount()
        except (ImportError, RuntimeError) as error:
            raise PlatformError(
                f"runtime.device is 'gpu', but CuPy finds no CUDA device ({str(error).strip().splitlines()[0]}); "
                "install the 'gpu' extra and run on a node with a GPU, or set device = 'cpu'"
            ) from None
        if devices == 0:
            raise PlatformError("runtime.device is 'gpu', but no CUDA device is visible; ask for one, or use 'cpu'")
        self.xp = cupy
        self._device = rank_on_node % devices
        cupy.cuda.Device(self._device).use()
        sharing = -(-ranks_on_node // devices)
        super().__init__(lanes, min(memory, share * cupy.cuda.runtime.memGetInfo()[0] / sharing))
        self._streams = [cupy.cuda.Stream(non_blocking=True) for _ in range(lanes)]
        self._guard = threading.Lock()

    def upload(self, array: np.ndarray) -> Array:
        return self.xp.asarray(array)

    def download(self, array: Array) -> np.ndarray:
        return self.xp.asnumpy(array)

    def large(self, shape: tuple[int, ...], dtype: Any) -> Array:
        return self.xp.zeros(shape, dtype=dtype)

    def kept(self, array: Array) -> Array:
        return array

    def can_hold(self, size: float) -> bool:
        return size <= self.memory / 3

    def batch_size(self, item_bytes: float) -> int:
        return max(1, int(self.memory / self.lanes // item_bytes))

    def _run(self, function: Callable[[Any], Outcome], item: Any) -> Outcome:
        with self._guard:
            stream = self._streams.pop()
        try:
            # Leaving a `with Device` would return this new thread to GPU 0, and open a context there.
            self.xp.cuda.Device(self._device).use()
            with stream:
                outcome = function(item)
                stream.synchronize()
            return outcome
        finally:
            with self._guard:
                self._streams.append(stream)

    def _wait(self) -> None:
        self.xp.cuda.get_current_stream().synchronize()
