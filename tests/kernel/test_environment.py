"""Sizing up a job, and the limits of the machine that it runs on."""

import importlib.metadata
import json
import os
import pty
import resource
import subprocess
import sys

import ase.build
import h5py
import numpy as np
import pytest

from scgw_kernel.api import load_solution
from scgw_kernel.errors import DiskError, FileFormatError, OutOfMemoryError, PlatformError
from scgw_kernel.integrals.quadrature import count_points, crystal_quadrature
from scgw_kernel.runtime import resources
from scgw_kernel.settings import Runtime, Settings, parse
from scgw_kernel.system.system import System
from tests.support import systems
from tests.support.runs import MPIEXEC, Run, scgw, write_input
from tests.support.systems import changed

SUPERCELL = ase.build.bulk("Al", cubic=True).repeat(5)
HUGE = {
    "a molecule in a box": {"lattice": (60.0 * np.eye(3)).tolist(), "atoms": [["H", 0, 0, 0], ["H", 0, 0, 0.74]]},
    "500 atoms": {"lattice": SUPERCELL.cell.tolist(), "atoms": [["Al", *xyz] for xyz in SUPERCELL.positions.tolist()]},
    "the finest mesh, without symmetry": systems.SILICON["structure"] | {"kmesh": 32, "symmetry": False},
}


@pytest.mark.parametrize("name", HUGE)
def test_a_huge_job_is_refused_within_a_gigabyte(tmp_path, name):
    path = write_input({"structure": HUGE[name], "runtime": {"memory_gb": 16}}, tmp_path)
    done = scgw("check", path, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (1 << 30, 1 << 30)))
    assert done.returncode in (OutOfMemoryError.exit_code, DiskError.exit_code)
    assert "this job needs about" in done.stderr


@pytest.mark.parametrize("values", [systems.SILICON, systems.BORON_NITRIDE, systems.HYDROGEN_CHAIN, systems.ARGON])
@pytest.mark.parametrize("kmesh", [3, [4, 4, 2]])
def test_the_formulas_count_what_is_built(values, kmesh):
    system = System.build(parse(Settings, changed(values, structure={"kmesh": kmesh})))
    pairs = [pair for q in system.mesh.irreducible for pair in system.mesh.pairs(q)]
    assert system.point_group_mesh.count_pairs() == (len(pairs), sum(1 + pair.two_way for pair in pairs))
    assert (system.orbital_count, system.electrons) == (system.cell.nao, system.cell.atom_charges().sum())
    built = sum(len(patch.weights) for patch in crystal_quadrature(system, reduced=False).patches)
    assert count_points(system)[0] == pytest.approx(built, rel=0.2)


@pytest.mark.long
def test_an_error_that_cannot_be_estimated_is_unknown(tmp_path):
    box = {"lattice": (3.0 * np.eye(3)).tolist(), "atoms": [["H", 0, 0, 0], ["H", 0, 0, 0.74]], "kmesh": [1, 1, 2]}
    values = changed(
        systems.crystal(box, "gth-szv"), spectra={"path": "GAMMA-Z", "points": 5, "energies": 11, "plot_format": "none"}
    )
    result = Run(values, tmp_path).solve().spectra().result
    assert result.bands.interpolation_error_ev is None
    assert any("too coarse" in warning and "unknown" in warning for warning in result.warnings)


@pytest.mark.parametrize("mode", ["r", "r+"])
def test_a_file_that_is_open_in_h5py_loads_and_resumes(solved, tmp_path, mode):
    run = solved(systems.HYDROGEN).again(tmp_path).solve()
    with h5py.File(tmp_path / "solution.h5", mode):
        assert load_solution(tmp_path).result.converged
        assert run.solve().result.converged


def test_a_file_that_another_program_writes_is_in_use(tmp_path):
    script = "import h5py, sys; f = h5py.File(sys.argv[1], 'w', libver='latest'); f.flush(); input('open\\n')"
    arguments = sys.executable, "-c", script, tmp_path / "solution.h5"
    with subprocess.Popen(arguments, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as writer:
        writer.stdout.readline()
        with pytest.raises(FileFormatError, match="is in use"):
            load_solution(tmp_path)
        writer.stdin.write(b"\n")


def in_slurm_task(line, terminal):
    """Run a line in a shell that has the variables of the first of four tasks."""
    slurm = {"SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "0"} | (
        {"PMI_SIZE": "4", "PMI_RANK": "0"} if terminal else {}
    )
    leader, follower = pty.openpty()
    try:
        return subprocess.run(
            ["bash", "-c", 'SLURM_TASK_PID=$$ exec bash -c "$0"', line],
            env=os.environ | slurm,
            capture_output=True,
            text=True,
            timeout=120,
            start_new_session=True,
            # A session's first terminal becomes its own.
            preexec_fn=(lambda: os.close(os.open(os.ttyname(follower), os.O_RDWR))) if terminal else None,
        )
    finally:
        os.close(leader)
        os.close(follower)


def test_runs_typed_into_an_interactive_allocation(solved, tmp_path):
    run = solved(systems.HYDROGEN)
    line = f"scgw solve {write_input(run.values, tmp_path)} --integrals {run.integrals_path} --out {tmp_path}"
    for terminal in True, False:
        assert "on 1 rank(s)" in in_slurm_task(f"{line}; exit $?", terminal).stdout
    assert "on 2 rank(s)" in in_slurm_task(f"{MPIEXEC} -n 2 {line}; exit $?", terminal=True).stdout
    # Tasks that srun started itself, and that MPI does not join, would each run the whole job.
    assert in_slurm_task(f"exec {line}", terminal=False).returncode == PlatformError.exit_code


@pytest.mark.parametrize("threads, is_warned", [("8", True), ("1", False)])
def test_more_threads_than_cores(tmp_path, threads, is_warned):
    done = scgw(
        *("integrals", write_input(systems.HYDROGEN, tmp_path), "--out", tmp_path),
        env=os.environ | {"OMP_NUM_THREADS": threads},
        preexec_fn=lambda: os.sched_setaffinity(0, [min(os.sched_getaffinity(0))]),
    )
    assert done.returncode == 0 and ("--cpus-per-task=8" in done.stdout) is is_warned


@pytest.mark.parametrize(
    "membership, files, slurm",
    [
        ("0::/job/step", {"job/memory.max": 1 << 30, "job/step/memory.max": "max"}, {}),
        ("5:memory:/job/step\n1:cpu:/\n0::/", {"memory/job/memory.limit_in_bytes": 1 << 30}, {}),
        ("0::/", {}, {"SLURM_MEM_PER_CPU": "256", "SLURM_CPUS_ON_NODE": "4"}),
        ("0::/", {}, {"SLURM_MEM_PER_NODE": "1024"}),
    ],
)
def test_the_memory_budget_finds_the_limit(tmp_path, monkeypatch, membership, files, slurm):
    for name, content in {"own": membership, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    monkeypatch.setattr(resources, "CGROUPS", tmp_path)
    monkeypatch.setattr(resources, "OWN_CGROUPS", tmp_path / "own")
    for name, value in slurm.items():
        monkeypatch.setenv(name, value)
    assert resources.memory_budget(Runtime()) == 0.8 * (1 << 30)


def test_the_thread_limit_reaches_the_wheels_blas():
    script = (
        "import json, numpy, threadpoolctl; from scgw_kernel.runtime.resources import single_threaded_blas\n"
        "with single_threaded_blas(): print(json.dumps(threadpoolctl.threadpool_info()))"
    )
    done = subprocess.run(
        [sys.executable, "-c", script], env=os.environ | {"OPENBLAS_NUM_THREADS": "2"}, capture_output=True
    )
    assert {pool["num_threads"] for pool in json.loads(done.stdout) if pool["user_api"] == "blas"} == {1}
    # Older releases do not know the names that the wheels of NumPy 2 and SciPy give their OpenBLAS.
    assert "threadpoolctl>=3.5" in importlib.metadata.requires("aiida-scgw")
