"""Kills, signals, full disks, damaged files and changed settings."""

import contextlib
import os
import re
import resource
import shutil
import signal
import subprocess
import time

import h5py
import numpy as np
import psutil
import pytest

from scgw_kernel import errors
from scgw_kernel.api import load_result, load_solution
from scgw_kernel.gw.functional import Functional
from scgw_kernel.results import BLOCKS_FOLDER
from scgw_kernel.storage.files import owning
from tests.support import systems, warm
from tests.support.mpiexec import shared_memory_of
from tests.support.runs import Run, command, python, scgw, write_input
from tests.support.systems import changed

# Many short iterations, each of which depends on the history.
SLOW = changed(systems.HYDROGEN, solver={"damping": 0.93, "diis_size": 1, "max_iterations": 400})


# The command, with a solver that waits after its first iteration until the signal has come.
AWAITS_SIGNAL = """
import time
from scgw_kernel.cli import main
from scgw_kernel.runtime import launcher, signals
from scgw_kernel.stages import solve
log, signals.PATIENCE_SECONDS = solve._log_iteration, 1000
def log_and_wait(*arguments):
    log(*arguments)
    while launcher.launcher_rank() == 0 and not signals._State.received:
        time.sleep(0.01)
solve._log_iteration = log_and_wait
main()
"""


def start_solver(run, folder, ranks=1, program=None):
    arguments = "solve", write_input(run.values, folder.parent), "--out", folder, "--integrals", run.integrals_path
    return subprocess.Popen(
        command(*arguments, ranks=ranks, program=program), stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    )


def read_to_first_iteration(process):
    text = ""
    while not re.search("(?m)^iteration", text):
        line = process.stdout.readline()
        assert line, process.stderr.read()
        text += line
    return text


@pytest.mark.long
@pytest.mark.parametrize("ranks", [1, 2])
def test_twenty_kills_lose_at_most_one_iteration_each(solved, tmp_path, ranks):
    whole, folder, generator, reached = solved(SLOW), tmp_path / "out", np.random.default_rng(ranks), 0
    for kill in range(20):
        with start_solver(whole, folder, ranks) as process:
            text = read_to_first_iteration(process)
            family = warm.family(process.pid)
            time.sleep(generator.uniform(0, 0.04))
            for member in reversed(family):
                with contextlib.suppress(psutil.NoSuchProcess):  # the launcher ends the other ranks too
                    member.kill()
            text += process.stdout.read()
            shared_memory_of(process.pid).unlink(missing_ok=True)
        numbers = list(map(int, re.findall(r"(?m)^iteration +(\d+)", text)))
        assert numbers[0] > reached, "no finished iteration is done again"
        reached = numbers[-1]
        # Finishing a copy with DIIS keeps this quick. Its match is the DIIS run: the damped one stops 1e-8 Ha short.
        resumed = (
            whole.again(shutil.copytree(folder, tmp_path / str(kill)), solver={"damping": 0, "diis_size": 8})
            .solve()
            .result
        )
        assert resumed.energy.total == pytest.approx(solved(systems.HYDROGEN).energy, abs=1e-8)
        assert [step.energy for step in resumed.history[:reached]] == pytest.approx(
            [step.energy for step in whole.result.history[:reached]], abs=1e-11
        )
    assert whole.again(folder).solve().energy == pytest.approx(whole.energy, abs=1e-10)


def test_a_resumed_run_keeps_its_diis_history(solved, tmp_path):
    whole = solved(systems.HYDROGEN)
    whole.again(tmp_path, solver={"max_iterations": 3}).solve()
    resumed = whole.again(tmp_path).solve().result
    assert [step.energy for step in resumed.history] == pytest.approx(
        [step.energy for step in whole.result.history], abs=1e-12
    )
    assert whole.again(tmp_path).solve().result.history == resumed.history, "a finished run is not repeated"


@pytest.mark.parametrize("ranks", [1, 2])
def test_sigterm_stops_cleanly(solved, tmp_path, ranks):
    whole = solved(changed(SLOW, solver={"damping": 0.3}))
    with start_solver(whole, tmp_path / "out", ranks, python(AWAITS_SIGNAL)) as process:
        read_to_first_iteration(process)
        process.send_signal(signal.SIGTERM)
        stderr = process.communicate(timeout=60)[1]
    assert stderr.count("stopped by SIGTERM") == 1 and "Traceback" not in stderr
    assert ranks > 1 or process.returncode == errors.StoppedError.exit_code
    assert '"exit_code": 4' in (tmp_path / "out" / "failure.json").read_text()
    assert not load_result(tmp_path / "out").converged
    assert whole.again(tmp_path / "out").solve().energy == pytest.approx(whole.energy, abs=1e-10)


def test_the_time_limit_stops_after_an_iteration(solved, tmp_path):
    with pytest.raises(errors.StoppedError, match="after iteration 1"):
        solved(systems.HYDROGEN).again(tmp_path, runtime={"max_seconds": 0.01}).solve()
    assert load_result(tmp_path).iterations == 1


def test_a_full_disk_leaves_the_checkpoint_whole(solved, tmp_path, monkeypatch, caplog):
    monkeypatch.setenv("PYTHONDONTWRITEBYTECODE", "1")  # the limit would cut .pyc files short, for later imports too
    whole = solved(systems.HYDROGEN)
    before = whole.again(tmp_path, solver={"max_iterations": 2}).solve().result.history

    def limit_file_size():
        resource.setrlimit(resource.RLIMIT_FSIZE, (9000, 9000))

    path = write_input(whole.values, tmp_path)
    for stage in (
        ("solve", path, "--out", tmp_path, "--integrals", whole.integrals_path),
        ("integrals", path, "--out", tmp_path / "new"),
    ):
        done = scgw(*stage, preexec_fn=limit_file_size)
        assert done.returncode == errors.DiskError.exit_code, done.stderr
        assert "could not be written" in done.stderr and "Traceback" not in done.stderr
    assert not list(tmp_path.rglob("*.part"))
    assert len(before) == 2 and load_result(tmp_path).history == before
    with caplog.at_level("INFO", "scgw_kernel"):
        assert whole.again(tmp_path).solve().result.history[:2] == before
    assert "Resuming after iteration 2" in caplog.text
    assert load_result(tmp_path).energy.total == pytest.approx(whole.energy, abs=1e-11)


def test_a_damaged_checkpoint_falls_back_to_the_one_before(solved, tmp_path):
    whole = solved(systems.HYDROGEN)
    whole.again(tmp_path, solver={"max_iterations": 3}).solve()
    os.truncate(tmp_path / "checkpoint" / "iteration-00003.h5", 3000)
    assert whole.again(tmp_path).solve().energy == pytest.approx(whole.energy, abs=1e-11)


def test_two_runs_cannot_share_a_folder(tmp_path):
    with owning(tmp_path / "out"):
        done = scgw("run", write_input(systems.HYDROGEN, tmp_path), "--out", tmp_path / "out")
    assert done.returncode == errors.FolderBusyError.exit_code
    assert [path.name for path in (tmp_path / "out").iterdir()] == [".lock"]


def make_foreign(path):
    with h5py.File(path, "w") as file:
        file["x"] = 1


def edit(path, change):
    with h5py.File(path, "r+") as file:
        change(file)


@pytest.mark.parametrize(
    "damage, words",
    [
        (lambda path: os.truncate(path, 5000), "truncated"),
        (lambda path: path.write_text("hello"), "not an HDF5 file"),
        (make_foreign, "foreign"),
        (lambda path: edit(path, lambda file: file.attrs.update(format_version=99)), "newer"),
        (lambda path: edit(path, lambda file: file.attrs.update(format="scgw-integrals")), "an scgw-integrals file"),
        (lambda path: edit(path, lambda file: file.pop("green")), "damaged"),
        (lambda path: path.unlink(), "does not exist"),
    ],
)
def test_bad_files_are_named_as_such(solved, tmp_path, damage, words):
    damage(path := shutil.copy(solved(systems.HYDROGEN).folder / "solution.h5", tmp_path / "solution.h5"))
    with pytest.raises(errors.FileFormatError, match=words):
        load_solution(path)


@pytest.mark.parametrize("solver", [{"beta": 12}, {"beta": 60}, {"cutoff_scale": 4}, {"finite_size": "none"}])
def test_a_restart_converts_temperature_grid_and_correction(solved, tmp_path, solver):
    earlier = solved(systems.HELIUM)
    fresh = earlier.again(tmp_path / "fresh", solver=solver).solve().result
    restarted = earlier.again(tmp_path / "restarted", solver=solver).solve(earlier.folder).result
    assert restarted.start.method == "solution"
    assert restarted.history[0].sigma_residual < max(fresh.history[0].sigma_residual, 0.5 * ("finite_size" in solver))
    assert restarted.energy.total == pytest.approx(fresh.energy.total, abs=1e-7)


def test_a_restart_converts_to_other_integrals_of_the_same_orbitals(solved, tmp_path):
    earlier = solved(systems.HELIUM_NEON)
    result = (
        Run(changed(earlier.values, structure={"symmetry": False}), tmp_path)
        .solve(earlier.folder / "solution.h5")
        .result
    )
    assert result.history[0].sigma_residual < 1e-5


@pytest.mark.parametrize(
    "sections, key",
    [
        ({"structure": {"kmesh": 1}}, "structure.kmesh"),
        ({"structure": {"atoms": [["He", 0.1, 0, 0]]}}, "structure.atoms"),
        ({"hamiltonian": {"basis": "gth-dzvp"}}, "hamiltonian.basis"),
    ],
)
def test_a_restart_refuses_another_system_by_name(solved, tmp_path, sections, key):
    earlier = solved(systems.HELIUM)
    before = earlier.result
    with pytest.raises(errors.MismatchError, match=key):
        Run(changed(earlier.values, **sections), earlier.folder).solve()
    with pytest.raises(errors.MismatchError, match=key):
        Run(changed(earlier.values, **sections), tmp_path).solve(earlier.folder)
    assert earlier.result == before


def test_too_small_a_time_grid_is_an_error(solved, tmp_path):
    with pytest.raises(errors.TimeGridError, match="cutoff_scale"):
        solved(systems.HELIUM_NEON).again(tmp_path, solver={"cutoff_scale": 0.01}).solve()


@pytest.mark.parametrize("factor", [np.nan, 1e6])
def test_divergence_has_its_own_error_and_keeps_the_last_good_result(solved, tmp_path, monkeypatch, factor):
    run, evaluate, calls = solved(systems.HYDROGEN), Functional.__call__, []

    def diverging(self, green, grid, **options):
        evaluation = evaluate(self, green, grid, **options)
        calls.append(None)
        return (
            evaluation._replace(sigma=evaluation.sigma._replace(static=evaluation.sigma.static * factor))
            if len(calls) > 2
            else evaluation
        )

    monkeypatch.setattr(Functional, "__call__", diverging)
    with pytest.raises(errors.DivergedError, match="damping"):
        run.again(tmp_path).solve()
    assert load_result(tmp_path).iterations == 2


def test_a_mean_field_that_does_not_converge(tmp_path):
    with pytest.raises(errors.MeanFieldError, match="start_damping"):
        Run(changed(systems.HYDROGEN, solver={"start_iterations": 1}), tmp_path).integrals()
    assert [path.name for path in tmp_path.iterdir()] == [BLOCKS_FOLDER]
