"""What lies behind a folder: a disk, or this node's memory."""

import shutil
from pathlib import Path

import psutil

MEMORY_FILE_SYSTEMS = ("tmpfs", "ramfs", "devtmpfs")
# On Linux, MPI's shared windows are files in here.
SHARED_MEMORY = Path("/dev/shm")
# MPI needs some of it for its own messages.
WINDOW_SHARE = 0.5


def is_in_memory(folder: Path) -> bool:
    """Return whether files in this folder, which need not exist yet, would take memory."""
    kinds = {Path(mount.mountpoint): mount.fstype for mount in psutil.disk_partitions(all=True)}
    place = folder.resolve()
    return next((kinds[above] for above in (place, *place.parents) if above in kinds), None) in MEMORY_FILE_SYSTEMS


def memory_advice(folder: Path) -> list[str]:
    """Return a note if arrays that stream to this folder would stay in memory."""
    note = (
        f"{folder} is in memory (a tmpfs), so arrays that stream there spare none, and the job can exceed its budget. "
        "Point runtime.scratch at a disk."
    )
    return [note] if is_in_memory(folder) else []


def window_fits(size: int) -> bool:
    """MPI grants a window of any size, and a page beyond the room in `SHARED_MEMORY` is then a bus error."""
    return not SHARED_MEMORY.is_dir() or size <= WINDOW_SHARE * shutil.disk_usage(SHARED_MEMORY).free
