"""The restart handlers, with the real kernel made to fail."""

from pathlib import Path

import pytest
from aiida import orm
from aiida.engine import run_get_node
from aiida.manage.caching import disable_caching
from aiida.plugins import WorkflowFactory

from tests.plugin.conftest import builder_for, jobs_of, report_of, split
from tests.support import systems, warm
from tests.support.systems import changed

Bands, Base, Integrals = (WorkflowFactory(f"scgw.{name}") for name in ("bands", "base", "base_integrals"))
HYDROGEN = changed(systems.HYDROGEN, solver={"energy_tolerance": 1e-8})

# The kernel, with the next fault of a list injected into each job.
FAULTY_KERNEL = """#!/usr/bin/env {python}
import os, pathlib, signal, sys
sys.path.append({root!r})
from tests.support import strict_cupy
strict_cupy.install()
from scgw_kernel.cli import main
from scgw_kernel.gw.functional import Functional

plan = pathlib.Path({plan!r})
fault, *rest = plan.read_text().split() or ["none"]
plan.write_text(" ".join(rest))
if fault == "die_at_once":
    os.kill(os.getpid(), signal.SIGKILL)
evaluate, calls = Functional.__call__, []

def faulty(self, green, grid, **options):
    calls.append(None)
    evaluation = evaluate(self, green, grid, **options)
    if len(calls) == 3 and fault == "kill":
        os.kill(os.getpid(), signal.SIGKILL)
    if len(calls) == 2 and fault == "memory":
        raise MemoryError
    if len(calls) == 2 and fault == "nan":
        evaluation.sigma.static[:] = float("nan")
    return evaluation

Functional.__call__ = faulty
main()
"""


@pytest.fixture(scope="module")
def integrals(finish, code):
    structure, parameters = split(changed(HYDROGEN, solver={"start_iterations": 1}))
    builder = Integrals.get_builder()
    builder.scgw.code, builder.scgw.structure, builder.scgw.parameters = code, structure, orm.Dict(parameters)
    return finish(builder)


@pytest.fixture
def base(finish, computer, integrals, tmp_path):
    def run(faults="", restarts=8, clean=False, **sections):
        (tmp_path / "plan").write_text(faults)
        (script := tmp_path / "kernel").write_text(
            FAULTY_KERNEL.format(
                python=warm.program("python"), root=str(Path(__file__).parents[2]), plan=str(tmp_path / "plan")
            )
        )
        script.chmod(0o755)
        code = orm.InstalledCode(
            computer=computer, filepath_executable=str(script) if faults else warm.program("scgw")
        ).store()
        builder = builder_for(Base, code, changed(HYDROGEN, **sections))
        builder.scgw.integrals_folder, builder.max_iterations = integrals.outputs.remote_folder, orm.Int(restarts)
        builder.clean_workdir = orm.Bool(clean)
        return finish(builder)

    return run


def statuses(node):
    return [job.exit_status for job in jobs_of(node)]


def test_a_mean_field_that_fails_is_retried(integrals):
    assert integrals.is_finished_ok and statuses(integrals) == [422, 0]
    assert "did not converge the mean field" in report_of(integrals)
    assert "Resuming the integrals" in jobs_of(integrals)[1].outputs.retrieved.get_object_content("aiida.out")


def test_kill_sudden_death_and_lack_of_memory(base, solved):
    node = base("kill die_at_once memory")
    assert node.is_finished_ok and statuses(node) == [411, 411, 430, 0], report_of(node)
    first, dead, third, last = jobs_of(node)
    assert "output_parameters" not in dead.outputs, "the parent's files are not taken for its own"
    assert third.inputs.parent_folder.uuid == first.outputs.remote_folder.uuid
    assert last.inputs.parameters["solver"]["diis_size"] == 4
    assert "Resuming after iteration 3" in last.outputs.retrieved.get_object_content("aiida.out")
    assert node.outputs.output_parameters["energy"]["total"] == pytest.approx(solved(systems.HYDROGEN).energy, abs=1e-7)


def test_a_retry_on_a_gpu_takes_less_of_its_memory(base):
    node = base("memory", runtime={"device": "gpu"})
    assert node.is_finished_ok and statuses(node) == [430, 0], report_of(node)
    assert jobs_of(node)[1].inputs.parameters["runtime"]["device_share"] == 0.25


def test_divergence_time_grid_and_the_iteration_limit(base, solved):
    node = base("none nan", solver={"cutoff_scale": 0.05, "max_iterations": 4})
    assert node.is_finished_ok and statuses(node)[:3] == [421, 420, 400], report_of(node)
    assert jobs_of(node)[-1].inputs.parameters["solver"]["damping"] == 0.5
    assert jobs_of(node)[2].outputs.output_parameters["converged"] is False
    assert node.outputs.output_parameters["energy"]["total"] == pytest.approx(solved(systems.HYDROGEN).energy, abs=1e-7)


def test_walltime_resumes_and_giving_up_returns_what_there_is(base):
    node = base(restarts=2, clean=True, runtime={"max_seconds": 0.01})
    assert node.exit_status == 401 and statuses(node) == [410, 410]
    assert (node.outputs.output_parameters["iterations"], node.outputs.output_parameters["converged"]) == (2, False)
    assert "checkpoint" in node.outputs.remote_folder.listdir(), "a failed run is not cleaned"


def test_one_iteration_is_accepted_as_g0w0(base):
    node = base(solver={"max_iterations": 1}, clean=True)
    assert node.is_finished_ok and node.outputs.output_parameters["iterations"] == 1
    assert node.outputs.remote_folder.is_empty


def test_a_final_failure_is_not_retried(base):
    node = base(hamiltonian={"basis": "cc-pvdz"})
    assert node.exit_status == 300 and statuses(node) == [312] and "hamiltonian.basis" in node.exit_message


@pytest.mark.long
def test_cleaning_precedes_the_end_of_the_run_and_may_fail(daemon, code, monkeypatch):
    builder = builder_for(Bands, code, changed(HYDROGEN, spectra={"plot_format": "none"}))
    builder.clean_workdir, builder.metadata.label = orm.Bool(True), "to be cleaned"
    clean, had_ended = orm.RemoteData._clean, []

    def unreliable(folder):
        had_ended.append(orm.load_node(label=builder.metadata.label).is_terminated)
        if folder.creator.process_type.endswith("spectra"):
            raise EOFError("the connection dropped")
        clean(folder)

    monkeypatch.setattr(orm.RemoteData, "_clean", unreliable)
    with disable_caching():
        node = run_get_node(builder).node
    assert node.is_finished_ok and had_ended == [False] * 3, report_of(node)
    assert node.outputs.integrals_folder.is_empty and node.outputs.solution_folder.is_empty
    assert "Cleaned 2 of 3" in report_of(node) and "the connection dropped" in report_of(node)
