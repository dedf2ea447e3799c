"""Real Slurm and real PostgreSQL. `make test-services` starts them and runs this."""

import shutil
import subprocess
from pathlib import Path

import pytest
from aiida import orm
from aiida.engine import submit
from aiida.plugins import WorkflowFactory

from scgw_kernel.results import BLOCKS_FOLDER
from tests.plugin.conftest import builder_for, jobs_of, make_computer, report_of, wait_until
from tests.support import systems
from tests.support.systems import changed

# Heavy damping without DIIS makes the solver take a while.
SLOW = changed(systems.HELIUM_NEON, solver={"damping": 0.9, "diis_size": 1, "max_iterations": 1000})
TWO_RANKS = {"resources": {"num_machines": 1, "num_mpiprocs_per_machine": 2}}


@pytest.fixture(scope="module")
def slurm_code(profile, tmp_path_factory):
    cluster = make_computer("slurm", "core.slurm", tmp_path_factory.mktemp("slurm"))
    cluster.set_minimum_job_poll_interval(1)
    return orm.InstalledCode(computer=cluster, filepath_executable=shutil.which("scgw"), label="kernel").store()


def test_a_two_rank_job_meets_its_walltime_and_is_resumed(profile, finish, slurm_code, solved):
    assert profile.storage_backend == "core.psql_dos"
    node = finish(
        builder_for(
            WorkflowFactory("scgw.bands"), slurm_code, SLOW, solve_options=TWO_RANKS | {"max_wallclock_seconds": 12}
        )
    )
    assert node.is_finished_ok, report_of(node)
    solves = jobs_of(node, "solve")
    assert solves[0].exit_status == 410 and "on 2 rank(s)" in solves[0].outputs.retrieved.get_object_content(
        "aiida.out"
    )
    assert node.outputs.output_parameters["energy"]["total"] == pytest.approx(solved(SLOW).energy, abs=1e-9)


def test_a_job_that_slurm_kills_at_its_limit_is_resumed(daemon, slurm_code, solved):
    """Here the kernel is not told the limit, and Slurm has to end the job itself."""
    builder = builder_for(
        WorkflowFactory("scgw.bands"),
        slurm_code,
        changed(SLOW, runtime={"max_seconds": 1e6}),
        solve_options=TWO_RANKS | {"max_wallclock_seconds": 60},
    )
    node = submit(builder)

    def has_iterated():
        solves = jobs_of(node, "solve")
        return solves and solves[0].get_job_id() and "checkpoint" in solves[0].outputs.remote_folder.listdir()

    wait_until(has_iterated)
    job = jobs_of(node, "solve")[0]
    # Holding the ranks still stands in for a long calculation.
    subprocess.run(["scancel", "--full", "--signal=STOP", job.get_job_id()], check=True)
    wait_until(lambda: node.is_sealed)
    assert node.is_finished_ok, report_of(node)
    assert "DUE TO TIME LIMIT" in job.get_scheduler_stderr() and job.exit_status in (120, 410, 411)
    assert "Resuming after iteration" in jobs_of(node, "solve")[1].outputs.retrieved.get_object_content("aiida.out")
    assert node.outputs.output_parameters["energy"]["total"] == pytest.approx(solved(SLOW).energy, abs=1e-9)


def test_integrals_that_slurm_kills_are_resumed(daemon, slurm_code, solved):
    values = changed(systems.DIAMOND, solver={"method": "thc", "thc_accuracy": 2e-3})
    options = TWO_RANKS | {"max_wallclock_seconds": 60}
    node = submit(builder_for(WorkflowFactory("scgw.bands"), slurm_code, values, options=options))

    def has_blocks():
        jobs = jobs_of(node, "integrals")
        folder = jobs and jobs[0].get_job_id() and Path(jobs[0].get_remote_workdir(), BLOCKS_FOLDER)
        return folder and any(folder.glob("*-one-body-*.npz"))

    wait_until(has_blocks)
    subprocess.run(["scancel", "--full", "--signal=STOP", jobs_of(node, "integrals")[0].get_job_id()], check=True)
    wait_until(lambda: node.is_sealed)
    assert node.is_finished_ok, report_of(node)
    killed, resumed = jobs_of(node, "integrals")
    assert "DUE TO TIME LIMIT" in killed.get_scheduler_stderr()
    assert "Resuming the integrals" in resumed.outputs.retrieved.get_object_content("aiida.out")
    assert node.outputs.output_parameters["energy"]["total"] == pytest.approx(solved(values).energy, abs=1e-8)
