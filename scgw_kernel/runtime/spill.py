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
import weakref
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any

import numpy as np
import psutil

from scgw_kernel.errors import DiskError
from scgw_kernel.runtime import disks

SMALLEST_BYTES = 5e5
RELEASE_SECONDS = 0.004
# glibc's M_TRIM_THRESHOLD and M_MMAP_THRESHOLD. By default it holds on to up to 64 MB of freed memory for each thread.
THRIFTY_MALLOC = {-1: 8 << 20, -3: 4 << 20}
# glibc raises the two by itself as far as these values, and cannot be told to take that up again.
USUAL_MALLOC = {-1: 64 << 20, -3: 32 << 20}

log = logging.getLogger(__name__)


@dataclass
class _Policy:
    limit: float = math.inf
    folder: Path | None = None
    has_spilled: bool = False
    common: float = 0.0  # bytes that all ranks of the node map
    sharers: int = 1
    open_files: tuple[int, int] | None = None  # the process's own limits, once spilling has raised them
    releaser: threading.Thread | None = None
    has_ended: threading.Event = field(default_factory=threading.Event)


# The resident size is a property of the process, and so is this.
_policy = _Policy()
_mapped: weakref.WeakSet[mmap.mmap] = weakref.WeakSet()
_guard = threading.Lock()
_libc = ctypes.CDLL(None)


def configure(limit: float, folder: Path | None) -> None:
    """Arrays go to `folder` when they would take the process beyond `limit` bytes."""
    if (limit, folder) != (_policy.limit, _policy.folder):
        _policy.limit, _policy.folder, _policy.has_spilled = limit, folder, False


def reset() -> None:
    """Keep all further arrays in memory, and undo what spilling has changed. Mapped arrays stay valid."""
    global _policy
    ended, _policy = _policy, _Policy()
    ended.has_ended.set()
    if ended.releaser:
        ended.releaser.join()
    with _guard:
        _mapped.clear()
    if ended.open_files:
        _tune_malloc(USUAL_MALLOC)
        with contextlib.suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, ended.open_files)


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
            f"{size / 1e9:.2f} GB fit neither in memory nor in {_policy.folder} ({error.strerror}); "
            "raise runtime.memory_gb, free some space, or point runtime.scratch at another disk"
        ) from None
    return file


def _begin_spilling() -> None:
    _policy.has_spilled = True
    log.info("The largest arrays do not fit in memory, and stream from disk, in %s", _policy.folder)
    for note in disks.memory_advice(_policy.folder or Path(tempfile.gettempdir())):
        log.warning("Warning: %s", note)
    _tune_malloc(THRIFTY_MALLOC)
    _policy.open_files = _policy.open_files or resource.getrlimit(resource.RLIMIT_NOFILE)
    with contextlib.suppress(ValueError, OSError):  # each mapping keeps its file open
        resource.setrlimit(resource.RLIMIT_NOFILE, (_policy.open_files[1],) * 2)


def _tune_malloc(options: dict[int, int]) -> None:
    if hasattr(_libc, "mallopt"):
        for option, value in options.items():
            _libc.mallopt(option, value)


def map_file(file: IO[bytes], shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    memory = mmap.mmap(file.fileno(), 0)
    with _guard:
        _mapped.add(memory)
        if _policy.releaser is None:
            _policy.releaser = threading.Thread(target=_keep_releasing, args=[_policy.has_ended], daemon=True)
            _policy.releaser.start()
    return np.frombuffer(memory, dtype, math.prod(shape)).reshape(shape)


def _release() -> bool:
    """The data stay in the file. Returns whether anything is mapped."""
    with _guard:
        mapped = list(_mapped)
    for memory in mapped:
        memory.madvise(mmap.MADV_DONTNEED)
    return bool(mapped)


def _keep_releasing(has_ended: threading.Event) -> None:
    while not has_ended.is_set():
        has_ended.wait(RELEASE_SECONDS if _release() else 10 * RELEASE_SECONDS)
