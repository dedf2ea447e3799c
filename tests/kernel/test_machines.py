"""Launchers, small shared memory, folders in memory, jobs beyond this machine, and what a run leaves behind."""

import contextlib
import logging
import os
import pty
import re
import resource
import shutil
import subprocess
import sys
import threading
import types
import warnings

import matplotlib
import numpy as np
import psutil
import pytest
from click.testing import CliRunner

from scgw_kernel import api, errors
from scgw_kernel.cli import main
from scgw_kernel.runtime import resources, spill, team
from tests.support import systems
from tests.support.runs import python, scgw, write_input
from tests.support.systems import changed

SMALL = changed(systems.HYDROGEN, spectra={"energies": 11})


def check(values, folder):
    return CliRunner().invoke(main, ["check", str(write_input(values, folder)), "--out", str(folder)])


@pytest.fixture(autouse=True)
def logging_put_back(monkeypatch):
    """The command sets up logging for its whole process."""
    log = logging.getLogger("scgw_kernel")
    monkeypatch.setattr(log, "handlers", [])
    level = log.level
    yield
    log.setLevel(level)


@pytest.fixture
def all_arrays_spill(monkeypatch):
    monkeypatch.setattr(spill, "SMALLEST_BYTES", 100)
    monkeypatch.setattr(resources, "PAGING_BYTES", 1e15)


def process_state():
    return {
        "open files": resource.getrlimit(resource.RLIMIT_NOFILE),
        "threads": set(threading.enumerate()),
        "environment": dict(os.environ),
        "warnings": warnings.filters[:],
        "numpy": (np.geterr(), np.get_printoptions(), np.random.get_state()[1].tolist()),  # noqa: NPY002
        "matplotlib": dict(dict.items(matplotlib.rcParams)),
    }


@pytest.mark.parametrize("solver, error", [({}, None), ({"start_iterations": 1}, errors.MeanFieldError)])
def test_nothing_of_a_run_that_spills_outlives_it(solved, tmp_path, request, caplog, solver, error):
    # This also does the imports, which set their own filters and variables.
    earlier = solved(SMALL).spectra()
    spill.reset()  # `Run` calls the stages outside `one_run`, so what an earlier test spilled is still in force
    request.getfixturevalue("all_arrays_spill")
    limits, path = resource.getrlimit(resource.RLIMIT_NOFILE), write_input(SMALL, tmp_path)
    resource.setrlimit(resource.RLIMIT_NOFILE, (limits[1] - 1, limits[1]))
    try:
        before = process_state()
        with pytest.raises(error) if error else contextlib.nullcontext(), caplog.at_level(logging.INFO):
            api.run(path, tmp_path / "out", {"runtime": {"memory_gb": 0.5}, "solver": solver})
        shutil.rmtree(tmp_path / "out")
        assert "stream from disk" in caplog.text
        assert api.load_solution(earlier.folder).result.converged
        after = process_state()
        assert after.pop("threads") <= before.pop("threads") and after == before
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)


@pytest.mark.parametrize("lacking, error", [("disk", errors.DiskError), ("memory", errors.OutOfMemoryError)])
def test_a_job_beyond_this_machine_is_still_sized_for_a_cluster(tmp_path, monkeypatch, lacking, error):
    def figures(done):
        return re.findall(r"Predicted (?:memory|disk): .*", done.stderr)

    values = changed(systems.SILICON, structure={"kmesh": 8}, solver={"method": "thc"}, runtime={"memory_gb": 64})
    roomy = check(values, tmp_path)
    if lacking == "disk":
        monkeypatch.setattr(shutil, "disk_usage", lambda _: types.SimpleNamespace(free=1e6))
    refused = check(changed(values, runtime={"memory_gb": 0.1 if lacking == "memory" else 64}), tmp_path)
    assert (roomy.exit_code, refused.exit_code) == (0, error.exit_code)
    assert len(figures(refused)) == 2 and figures(refused) == figures(roomy)
    assert "Predicted time" in refused.stderr and "Error: this job needs about" in refused.stderr


@pytest.fixture
def mounts(tmp_path, monkeypatch):
    """A disk, a tmpfs on it, and a disk within that."""
    kinds = {tmp_path: "ext4", tmp_path / "memory": "tmpfs", tmp_path / "memory" / "disk": "xfs"}
    (tmp_path / "memory" / "disk").mkdir(parents=True)
    (tmp_path / "link").symlink_to(tmp_path / "memory")
    table = [types.SimpleNamespace(mountpoint=str(place.resolve()), fstype=kind) for place, kind in kinds.items()]
    monkeypatch.setattr(psutil, "disk_partitions", lambda all: table)


@pytest.mark.parametrize("name, is_noted", [("memory", True), ("link", True), ("memory/disk", False), (".", False)])
def test_check_notices_a_scratch_folder_in_memory(tmp_path, mounts, name, is_noted):
    done = check(changed(SMALL, runtime={"scratch": str(tmp_path / name)}), tmp_path)
    assert done.exit_code == 0 and ("tmpfs" in done.stderr) is is_noted


def test_a_run_warns_once_it_spills_to_a_folder_in_memory(tmp_path, mounts, all_arrays_spill, caplog):
    api.run(write_input(changed(SMALL, spectra={"plot_format": "none"}), tmp_path), tmp_path / "memory" / "out")
    assert "is in memory (a tmpfs)" in caplog.text


SMALL_SHARED_MEMORY = """
import mmap, shutil, types
from scgw_kernel.runtime.mpi import World
shutil.disk_usage = lambda _: types.SimpleNamespace(free=64 << 20)
world = World.detect()
for name, megabytes in ("small", 1), ("large", 65):
    array = world.zeros(name, (megabytes, 1 << 17), float)
    array[-1, world.rank] = world.rank + 1
    world.barrier()
    is_file = isinstance(getattr(getattr(array.base, "base", None), "obj", None), mmap.mmap)
    assert array[-1].sum() == 3 and is_file == (name == "large"), name
world.free_shared()
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux has /dev/shm")
def test_a_window_beyond_dev_shm_becomes_a_mapped_file():
    done = scgw(ranks=2, program=python(SMALL_SHARED_MEMORY))
    assert done.returncode == 0, done.stderr


class SlowPeer:
    """A communicator and a clock. The peer arrives at the fifth second, and then each poll moves one kilobyte."""

    rank, size = 0, 2

    def __init__(self):
        self.now, self.sleeps = 0.0, []

    def Isend(self, buffer, *_):
        left = [buffer.nbytes]

        def poll():
            self.now += 0.01
            left[0] -= 1000 * (self.now > 5)
            return left[0] < 0

        return types.SimpleNamespace(Test=poll)

    Irecv = Isend


def test_a_rank_sleeps_until_its_peer_arrives_and_not_during_the_transfer(monkeypatch):
    peer = SlowPeer()
    clock = types.SimpleNamespace(monotonic=lambda: peer.now, sleep=lambda _: peer.sleeps.append(peer.now))
    monkeypatch.setattr(team, "time", clock)
    team.Team(peer).swap({1: np.ones(10**5)}, {1: np.empty(10**5)})
    assert peer.now > 15 and len(peer.sleeps) > 100 and max(peer.sleeps) < 5.1


@pytest.mark.parametrize("variables", [{}, {"PMI_SIZE": "4"}, {"PMIX_RANK": "0"}], ids=["plain", "pmi2", "pmix"])
@pytest.mark.parametrize("has_terminal", [False, True], ids=["srun", "srun --pty"])
def test_all_tasks_behind_a_wrapper_start_mpi(tmp_path, variables, has_terminal):
    ask = "from scgw_kernel.runtime.launcher import launched_ranks; print(launched_ranks())"
    (tmp_path / "wrapper.sh").write_text(f"'{sys.executable}' -c '{ask}'\nexit $?\n")
    leader, follower = pty.openpty()

    def answer(rank):
        # A session's first terminal becomes its own. Slurm gives one to the first task alone.
        take_terminal = (lambda: os.close(os.open(os.ttyname(follower), os.O_RDWR))) if rank == 0 else None
        return subprocess.check_output(
            ["bash", "-c", "SLURM_TASK_PID=$$ exec bash wrapper.sh"],
            env=os.environ | variables | {"SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": str(rank)},
            cwd=tmp_path,
            text=True,
            start_new_session=True,
            preexec_fn=take_terminal if has_terminal else None,
        ).strip()

    with open(leader), open(follower):  # noqa: PTH123
        assert answer(0) == answer(3) != "None"
