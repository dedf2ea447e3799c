"""The back end of one GPU. Only this file and `devices.py` import CuPy."""

import contextlib
import copy
import math
import threading
import weakref
from collections.abc import Callable
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import Any

import numpy as np

from scgw_kernel.arrays import Array
from scgw_kernel.runtime import devices, lifetime
from scgw_kernel.runtime.backend import Backend, Outcome
from scgw_kernel.settings import Runtime

# Of the device's budget. The rest holds arrays for as long as they fit.
WORKSPACE_SHARE = 0.5
# `lasting` arrays go to the device only while at most this share of that rest is taken.
LASTING_SHARE = 0.5


def on_own_device(runtime: Runtime, host: Backend) -> "CudaBackend":
    """All ranks call this together. Those of a node take the GPUs that they see in turn."""
    world = host.world
    visible = world.together(devices.bus_ids)
    device = world.node.rank % len(visible)
    sharers = world.node.collect(lambda: visible[device]).count(visible[device])
    return world.together(lambda: CudaBackend(runtime, host, device, sharers))


class CudaBackend(Backend):
    """Each lane is a thread with a stream. They last until the run ends, since CuPy has handles for each thread."""

    least_bytes = 2.5e8

    def __init__(self, runtime: Runtime, host: Backend, device: int = 0, sharers: int = 1) -> None:
        """`sharers` is the number of ranks that divide this device's memory."""
        import cupy
        import cupyx

        self.xp, self._host, self.device, self._errstate = cupy, host, device, cupyx.errstate
        self._arrays = cupy.get_default_memory_pool()
        self._constants: dict[int, Array] = {}  # by the identity of the array on the host
        self._turns = threading.Semaphore(runtime.streams)  # one for each lane that may work
        with devices.failures_named(device):
            self._earlier_device = cupy.cuda.runtime.getDevice()
            cupy.cuda.Device(device).use()
            self._earlier_limit, self._others_bytes = self._arrays.get_limit(), self._arrays.used_bytes()
            self._threads = ThreadPoolExecutor(runtime.streams, initializer=self._begin_lane)
            lifetime.at_end(self.close)
            devices.try_out(cupy)
            # What the pool has kept from earlier work is free as well.
            free = cupy.cuda.runtime.memGetInfo()[0] + self._arrays.free_bytes()
        self.budget = min(runtime.device_share * free, 1e9 * (runtime.device_memory_gb or math.inf)) / sharers
        if self._earlier_limit:
            self.budget = min(self.budget, self._earlier_limit - self._others_bytes)
        # The pool keeps freed blocks for each stream. At its limit, it hands them back before it takes more.
        self._arrays.set_limit(size=self._others_bytes + math.ceil(self.budget))
        super().__init__(runtime.streams, WORKSPACE_SHARE * self.budget, host.world)
        self.is_cuda_aware = host.world.is_cuda_aware() if runtime.cuda_aware_mpi is None else runtime.cuda_aware_mpi

    def close(self) -> None:
        """End the lanes, and leave CuPy as it was found."""
        self._threads.shutdown()
        self._constants.clear()
        self.xp.cuda.Device(self.device).use()
        self._arrays.set_limit(size=self._earlier_limit)
        self._arrays.free_all_blocks()
        # Choosing a device opens a context on it. Every thread starts on GPU 0, which may be another rank's.
        if self._host.world.size == 1:
            self.xp.cuda.Device(self._earlier_device).use()

    def _begin_lane(self) -> None:
        self.xp.cuda.Device(self.device).use()  # a new thread is on GPU 0
        self.xp.cuda.Stream(non_blocking=True).use()

    @property
    def name(self) -> str:
        return str(self.xp.cuda.runtime.getDeviceProperties(self.device)["name"].decode())

    def upload(self, array: Array) -> Array:
        """`cupy.asarray` would stage a copy in pinned memory, which its pool keeps, outside the host's budget."""
        if not isinstance(array, np.ndarray):
            return array
        on_host, on_device = np.asarray(array, order="C"), self.xp.empty(array.shape, dtype=array.dtype)
        on_device.set(on_host)
        self._wait()  # the copy may still be reading `on_host`
        return on_device

    def constant(self, array: np.ndarray) -> Array:
        if id(array) not in self._constants:
            if not self._has_room(array.nbytes):
                return self.upload(array)
            self._constants[id(array)] = self.upload(array)
            weakref.finalize(array, self._constants.pop, id(array), None)
        return self._constants[id(array)]

    def large(self, shape: tuple[int, ...], dtype: Any) -> Array:
        fits = self._has_room(math.prod(shape) * np.dtype(dtype).itemsize)
        return self.xp.zeros(shape, dtype=dtype) if fits else self._host.large(shape, dtype)

    def held(self, array: np.ndarray) -> Array:
        return self.upload(array) if self._has_room(array.nbytes) else array

    def lasting(self, shape: tuple[int, ...], dtype: Any) -> Array:
        fits = self._has_room(math.prod(shape) * np.dtype(dtype).itemsize, LASTING_SHARE)
        return self.xp.zeros(shape, dtype=dtype) if fits else self._host.lasting(shape, dtype)

    def kept(self, array: Array) -> Array:
        return self.upload(array) if self._has_room(array.nbytes, LASTING_SHARE) else array

    def _has_room(self, size: float, share: float = 1.0) -> bool:
        return bool(self._arrays.used_bytes() - self._others_bytes + size <= share * (self.budget - self.memory))

    def batch_size(self, item_bytes: float) -> int:
        return max(1, int(self.memory / self.lanes // item_bytes))

    def within(self, item_bytes: float) -> Backend:
        fewer = copy.copy(self)
        fewer.lanes = int(np.clip(self.memory / item_bytes, 1, self.lanes))
        fewer._turns = threading.Semaphore(fewer.lanes)
        return fewer

    def able_to_hold(self, item_bytes: float) -> Backend:
        return self if item_bytes <= self.memory else self._host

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
        # Otherwise CuPy ignores a factorisation that fails, and returns whatever the solver left. It is per thread.
        with self._turns, self._errstate(linalg="raise"):
            outcome = function(item)
        self._wait()
        return outcome

    def _wait(self) -> None:
        self.xp.cuda.get_current_stream().synchronize()
