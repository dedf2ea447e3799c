#!/usr/bin/env python3
"""`mpiexec` for the tests and the benchmark: ranks on this machine, with no open port.

MPICH's default launcher listens on every interface, so this becomes `mpiexec.gforker`, which uses pipes. Under gforker,
MPICH 5.0 names its shared memory after the launcher's process id alone, and killed or aborted ranks leave it behind.
A later launcher with the same id would find the dead ranks' messages there, and fail in MPI_Init.
"""

import os
import shutil
import signal
import sys
from pathlib import Path


def shared_memory_of(launcher_pid: int) -> Path:
    """MPICH's name for it: the 32-bit FNV-1a hash of the job's name, then the node."""
    digest = 2166136261
    for byte in f"kvs_{launcher_pid}_0".encode():
        digest = (digest ^ byte) * 16777619 % 2**32
    return Path(f"/dev/shm/mpich_shm_{digest:x}_0")


def main() -> None:
    # The id is ours now, so the job that left this is gone.
    shared_memory_of(os.getpid()).unlink(missing_ok=True)
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)  # Python ignores it, and exec would pass that on
    launcher = shutil.which("mpiexec.gforker") or "mpiexec"
    os.execvp(launcher, [launcher, *sys.argv[1:]])


if __name__ == "__main__":
    main()
