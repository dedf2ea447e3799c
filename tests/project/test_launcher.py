"""The launcher of the other tests is not upset by the jobs that they kill."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.mpiexec import shared_memory_of
from tests.support.runs import command

DIE = """
import os, shutil
from mpi4py import MPI
shutil.copyfile("/proc/self/maps", f"maps-{MPI.COMM_WORLD.rank}")
MPI.COMM_WORLD.barrier()
os.kill(os.getpid(), 9)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_ranks_start_under_the_process_id_of_a_killed_job(tmp_path):
    killed = subprocess.Popen(command(ranks=2, program=(sys.executable, "-c", DIE)), cwd=tmp_path)
    killed.wait(timeout=120)
    mapped = map(Path, re.findall(r"/dev/shm/mpich_shm\S+", (tmp_path / "maps-0").read_text()))
    left = {path for path in mapped if path.exists()}
    if not left:
        pytest.skip("this MPI leaves no shared memory behind")
    assert left == {shared_memory_of(killed.pid)}

    def inherit():
        shared_memory_of(killed.pid).rename(shared_memory_of(os.getpid()))

    heir = subprocess.Popen(command(ranks=2, program=(sys.executable, "-c", "import mpi4py.MPI")), preexec_fn=inherit)
    assert heir.wait(timeout=120) == 0
    # Some starts survive on the stale memory, but none of those removes it.
    assert not shared_memory_of(heir.pid).exists()
