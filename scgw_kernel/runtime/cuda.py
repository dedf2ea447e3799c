"""The back end of one GPU. This is the only file that imports CuPy."""

import contextlib
import math
from collections.abc import Callable
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import Any

import numpy as np

from scgw_kernel.arrays import Array
from scgw_kernel.errors import PlatformError
from scgw_kernel.runtime.backend import Backend, Outcome
from scgw_kernel.settings import Runtime

# Of the device's budget. The rest holds arrays for as long as they fit.
WORKSPACE_SHARE = 0.5


def device_count() -> int:
    try:
        import cupy

        devices: int = cupy.cuda.runtime.getDeviceCount()
    except (ImportError, RuntimeError) as error:
        raise PlatformError(
            f"runtime.device is 'gpu', but CuPy finds no CUDA device ({str(error).strip().splitlines()[0]}); "
            "install the 'gpu' extra and run on a node with a GPU, or set device = 'cpu'"
        ) from None
    if devices == 0:
        raise PlatformError("runtime.device is 'gpu', but no CUDA device is visible; ask for one, or use 'cpu'")
    return devices


class CudaBackend(Backend):
    """Each lane is a thread with a stream. They last as long as this does, since CuPy has handles for each thread."""

    least_bytes = 2.5e8

    def __init__(self, runtime: Runtime, host: Backend, device: int | None = None) -> None:
        """The ranks of a node take its devices in turn, unless `device` names one."""
        devices, node = device_count(), host.world.node
        import cupy

        self.xp, self._host = cupy, host
        self.device = node.rank % devices if device is None else device
        cupy.cuda.Device(self.device).use()
        self._arrays = cupy.get_default_memory_pool()
        # What the pool has kept from earlier work is free as well.
        free = runtime.device_share * (cupy.cuda.runtime.memGetInfo()[0] + self._arrays.free_bytes())
        self.budget = min(free, 1e9 * (runtime.device_memory_gb or math.inf)) / -(-node.size // devices)
        super().__init__(runtime.streams, WORKSPACE_SHARE * self.budget, host.world)
        self.is_cuda_aware = host.world.is_cuda_aware() if runtime.cuda_aware_mpi is None else runtime.cuda_aware_mpi
        self._threads = ThreadPoolExecutor(self.lanes, initializer=self._begin_lane)

    def _begin_lane(self) -> None:
        self.xp.cuda.Device(self.device).use()  # a new thread is on GPU 0
        self.xp.cuda.Stream(non_blocking=True).use()

    @property
    def name(self) -> str:
        return str(self.xp.cuda.runtime.getDeviceProperties(self.device)["name"].decode())

    def upload(self, array: Array) -> Array:
        return self.xp.asarray(array) if isinstance(array, np.ndarray) else array

    def download(self, array: Array) -> np.ndarray:
        return array if isinstance(array, np.ndarray) else self.xp.asnumpy(array)

    def large(self, shape: tuple[int, ...], dtype: Any) -> Array:
        fits = self._has_room(math.prod(shape) * np.dtype(dtype).itemsize)
        return self.xp.zeros(shape, dtype=dtype) if fits else self._host.large(shape, dtype)

    def held(self, array: np.ndarray) -> Array:
        return self.upload(array) if self._has_room(array.nbytes) else array

    def _has_room(self, size: float) -> bool:
        return bool(self._arrays.used_bytes() + size <= self.budget - self.memory)

    def batch_size(self, item_bytes: float) -> int:
        return max(1, int(self.memory / self.lanes // item_bytes))

    def on_host(self) -> Backend:
        return self._host

    def _buffer(self, shape: tuple[int, ...], target: Array) -> Array:
        is_direct = self.is_cuda_aware and not isinstance(target, np.ndarray)
        return self.xp.empty(shape, dtype=target.dtype) if is_direct else super()._buffer(shape, target)

    def _sendable(self, array: Array) -> Array:
        is_direct = self.is_cuda_aware and not isinstance(array, np.ndarray)
        return self.xp.ascontiguousarray(array) if is_direct else super()._sendable(array)

    def _pool(self) -> contextlib.AbstractContextManager[Executor]:
        return contextlib.nullcontext(self._threads)

    def _run(self, function: Callable[[Any], Outcome], item: Any) -> Outcome:
        outcome = function(item)
        self._wait()
        return outcome

    def _wait(self) -> None:
        self.xp.cuda.get_current_stream().synchronize()
