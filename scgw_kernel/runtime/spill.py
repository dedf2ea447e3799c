"""Large arrays: in memory while the budget lasts, and in mapped files beyond it.

A mapped array is an ordinary `ndarray`. A thread keeps handing its pages back to the operating system, so that only
those in use count against the process. Code that treats such an array must work on parts of it, as a temporary of its
whole size would be in memory again.
"""

import contextlib
import ctypes
import logging
import math
import mmap
import os
import resource
import tempfile
import threading
import time
import weakref
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np
import psutil

from scgw_kernel.errors import DiskError

SMALLEST_BYTES = 5e5
RELEASE_SECONDS = 0.004
# glibc's M_TRIM_THRESHOLD and M_MMAP_THRESHOLD. By default it holds on to up to 64 MB of freed memory for each thread.
THRIFTY_MALLOC = {-1: 8 << 20, -3: 4 << 20}

log = logging.getLogger(__name__)


@dataclass
class _Policy:
    limit: float = math.inf
    folder: Path | None = None
    has_spilled: bool = False
    common: float = 0.0  # bytes that all ranks of the node map
    sharers: int = 1


# The resident size is a property of the process, and so is this.
_policy = _Policy()
_mapped: weakref.WeakSet[mmap.mmap] = weakref.WeakSet()
_guard = threading.Lock()
_libc = ctypes.CDLL(None)


def configure(limit: float, folder: Path | None) -> None:
    """Arrays go to `folder` when they would take the process beyond `limit` bytes."""
    if (limit, folder) != (_policy.limit, _policy.folder):
        _policy.limit, _policy.folder, _policy.has_spilled = limit, folder, False


def hold_in_common(size: float, ranks: int) -> None:
    """Of memory that several ranks share, each is charged its part, whichever pages it has touched."""
    _policy.common, _policy.sharers = size, ranks


def room() -> float:
    """The bytes that may still be taken."""
    _release()
    if _policy.limit < 2 * psutil.Process().memory_info().rss and hasattr(_libc, "malloc_trim"):
        _libc.malloc_trim(0)
    taken = psutil.Process().memory_info()
    touched = min(_policy.common, getattr(taken, "shared", 0))
    return _policy.limit - (taken.rss - touched) - _policy.common / _policy.sharers


def fits(size: float) -> bool:
    return size < SMALLEST_BYTES or size <= room()


def zeros(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if fits(size):
        return np.full(shape, 0, dtype)  # untouched pages would not count as taken
    with new_file(size) as file:
        return map_file(file, shape, dtype)


def zeros_like(array: np.ndarray) -> np.ndarray:
    return zeros(array.shape, array.dtype)


def kept(array: np.ndarray) -> np.ndarray:
    """An array that exists already, moved to disk if the budget is spent."""
    if array.nbytes < SMALLEST_BYTES or room() >= 0:
        return array
    moved = zeros_like(array)
    moved[...] = array
    return moved


def new_file(size: int, shared: bool = False) -> IO[bytes]:
    """A file of zeros that ends with its last mapping. A shared one has a name until it is closed."""
    if not _policy.has_spilled:
        _begin_spilling()
    try:
        file = (tempfile.NamedTemporaryFile if shared else tempfile.TemporaryFile)(prefix=".spill-", dir=_policy.folder)
        # Space that is not reserved would run out inside a memory access, which ends the process without a word.
        if hasattr(os, "posix_fallocate"):
            os.posix_fallocate(file.fileno(), 0, size)
        file.truncate(size)
    except OSError as error:
        raise DiskError(
            f"{size / 1e9:.2f} GB fit neither in the memory budget nor in {_policy.folder} ({error.strerror}); "
            "raise runtime.memory_gb, free some space, or point runtime.scratch at another disk"
        ) from None
    return file


def _begin_spilling() -> None:
    _policy.has_spilled = True
    log.info("The memory budget is spent: the largest arrays now stream from disk, in %s", _policy.folder)
    if hasattr(_libc, "mallopt"):
        for option, value in THRIFTY_MALLOC.items():
            _libc.mallopt(option, value)
    with contextlib.suppress(ValueError, OSError):  # each mapping keeps its file open
        resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)


def map_file(file: IO[bytes], shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    memory = mmap.mmap(file.fileno(), 0)
    with _guard:
        _mapped.add(memory)
        if not any(thread.name == __name__ for thread in threading.enumerate()):
            threading.Thread(target=_keep_releasing, name=__name__, daemon=True).start()
    return np.frombuffer(memory, dtype, math.prod(shape)).reshape(shape)


def _release() -> bool:
    """The data stay in the file. Returns whether anything is mapped."""
    with _guard:
        mapped = list(_mapped)
    for memory in mapped:
        memory.madvise(mmap.MADV_DONTNEED)
    return bool(mapped)


def _keep_releasing() -> None:
    while True:
        time.sleep(RELEASE_SECONDS if _release() else 10 * RELEASE_SECONDS)
