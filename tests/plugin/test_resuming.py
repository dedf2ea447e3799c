"""Going on after a stop, a time grid that was too small, or a connection that dropped."""

import os
import shutil
import time
from pathlib import Path

import pytest
from aiida import orm
from aiida.engine import WorkChain
from aiida.plugins import CalculationFactory, WorkflowFactory
from aiida.transports.plugins.local import LocalTransport
from click.testing import CliRunner

from aiida_scgw.cli import main
from tests.plugin.conftest import builder_for, jobs_of
from tests.plugin.stand_ins import result_with, run_here, stored_job
from tests.support import systems, warm
from tests.support.runs import write_input
from tests.support.systems import changed

Base, Solve = WorkflowFactory("scgw.base"), CalculationFactory("scgw.solve")
# The kernel. In its third iteration it presses Ctrl-C for the user, once, and waits to be killed.
INTERRUPTING_KERNEL = """#!/usr/bin/env {python}
import os, pathlib, signal, time
from scgw_kernel.cli import main
from scgw_kernel.gw.functional import Functional

evaluate, calls, marker = Functional.__call__, [], pathlib.Path({marker!r})

def interrupting(*arguments, **options):
    calls.append(None)
    if len(calls) == 3 and not marker.exists():
        marker.touch()
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        os.kill({command}, signal.SIGINT)
        time.sleep(100)
    return evaluate(*arguments, **options)

Functional.__call__ = interrupting
main()
"""


@pytest.mark.long
def test_launch_given_again_resumes_and_its_label_means_the_latest_run(daemon, computer, solved, tmp_path):
    text = INTERRUPTING_KERNEL.format(
        python=warm.program("python"), marker=str(tmp_path / "pressed"), command=os.getpid()
    )
    (script := tmp_path / "kernel").write_text(text)
    script.chmod(0o755)
    code = orm.InstalledCode(computer=computer, filepath_executable=str(script), label="interrupting").store()
    source = write_input(changed(systems.HYDROGEN, solver={"start": "hf"}, spectra={"energies": 11}), tmp_path)

    def launch():
        done = CliRunner().invoke(main, ["launch", "bands", str(source), "-X", code.full_label, "--label", "stopped"])
        chains = orm.QueryBuilder().append(WorkflowFactory("scgw.bands")).all(flat=True)
        return done, max(chains, key=lambda chain: chain.pk)

    done, first = launch()
    assert "Aborted" in done.output and first.is_killed
    done, second = launch()
    assert done.exit_code == 0, done.output
    (job,) = jobs_of(second, "solve")
    assert "Resuming after iteration 2" in job.outputs.retrieved.get_object_content("aiida.out")
    assert second.outputs.output_parameters["energy"]["total"] == pytest.approx(
        solved(systems.HYDROGEN).energy, abs=1e-7
    )
    assert orm.load_node(label="stopped").pk == second.pk
    assert all(job.base.caching.is_created_from_cache for job in jobs_of(launch()[1]))


@pytest.fixture
def base(code, monkeypatch, tmp_path):
    """Runs `scgw.base` with jobs that end as they are told, each with a checkpoint. Returns the jobs."""
    integrals = orm.RemoteData(computer=code.computer, remote_path=str(tmp_path)).store()

    def run(*statuses, version=Solve.CACHE_VERSION, **sections):
        jobs = []

        def submit(chain, _, **inputs):
            nodes = {port: node for port, node in inputs.items() if isinstance(node, orm.Data)}
            (folder := tmp_path / f"{chain.node.pk}-{len(jobs)}" / "checkpoint").mkdir(parents=True)
            status = statuses[len(jobs)]
            jobs.append(stored_job(code, "solve", nodes, result_with(), status, chain.node, folder.parent, version))
            return jobs[-1]

        monkeypatch.setattr(WorkChain, "submit", submit)
        builder = builder_for(Base, code, changed(systems.HYDROGEN, **sections))
        builder.scgw.integrals_folder, builder.max_iterations = integrals, orm.Int(len(statuses))
        run_here(builder)
        return jobs

    return run


def parent_of(job):
    return job.inputs.parent_folder.creator if "parent_folder" in job.inputs else None


def test_a_new_work_chain_goes_on_from_the_last_job_with_what_the_handlers_changed(base):
    _, stopped = base(420, 410)
    (resumed,) = base(0)
    assert parent_of(resumed) == stopped and resumed.inputs.parameters["solver"]["damping"] == 0.5


def test_only_the_same_task_of_the_same_release_is_taken_up(base):
    (stopped,) = base(410, runtime={"max_seconds": 1})
    assert parent_of(base(410, solver={"beta": 51})[0]) is None
    assert parent_of(base(410, version=Solve.CACHE_VERSION - 1)[0]) == stopped, "[runtime] does not count"
    assert parent_of(base(420)[0]) is None, "the last try had another release's numbers"
    assert parent_of(base(0)[0]) is None, "the last try diverged"


def test_a_single_iteration_is_left_to_the_cache(base):
    assert [parent_of(base(400, solver={"max_iterations": 1})[0]) for _ in range(2)] == [None, None]


def test_a_checkpoint_that_cannot_be_read_is_left_behind(base):
    (stopped,) = base(411)
    assert [parent_of(job) for job in base(311, 0)] == [stopped, None]


@pytest.mark.parametrize("given, scales", [(1, [1, 12.25, 42.875]), (0.05, [0.05, 1, 12.25]), (500, [500, 1000])])
def test_a_time_grid_that_failed_is_never_tried_again(base, given, scales):
    """Given 1, the kernel tries 3.5 too."""
    jobs = base(421, 421, 421, solver={"cutoff_scale": given})
    assert [job.inputs.parameters["solver"]["cutoff_scale"] for job in jobs] == scales


@pytest.fixture
def solution(code, tmp_path, monkeypatch):
    """A finished job with its file, on a computer that is reached without any wait."""
    (folder := tmp_path / "job").mkdir()
    (folder / "solution.h5").touch()
    monkeypatch.setattr(time, "sleep", lambda _: None)
    return stored_job(code, "solve", {}, result_with(), folder=folder)


@pytest.mark.parametrize("failures", [1, 3, 1000])
@pytest.mark.parametrize(
    "method, fault",
    [("open", TimeoutError()), ("open", FileNotFoundError(2, "no agent")), ("listdir", EOFError()), ("isdir", False)],
)
def test_a_dropped_connection_does_not_mean_that_the_files_are_gone(solution, monkeypatch, failures, method, fault):
    calls, sound = [], getattr(LocalTransport, method)

    def unreliable(*arguments):
        calls.append(None)
        if len(calls) > failures:
            return sound(*arguments)
        if isinstance(fault, Exception):
            raise fault
        return fault

    monkeypatch.setattr(LocalTransport, method, unreliable)
    assert Solve.is_valid_cache(solution)
    if failures < 1000:
        calls.clear()
        Path(solution.outputs.remote_folder.get_remote_path(), "solution.h5").unlink()
        assert not Solve.is_valid_cache(solution), "the answer that comes in the end counts"


def test_a_deleted_folder_is_gone(solution):
    shutil.rmtree(solution.outputs.remote_folder.get_remote_path())
    assert not Solve.is_valid_cache(solution)
