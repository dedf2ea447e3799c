"""Starting from a bare structure, in Python and on the command line, and the primitive cell."""

import logging
import signal
import tomllib

import ase.build
import numpy as np
import psutil
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from scgw_kernel import api, errors
from scgw_kernel.settings import Settings, parse
from scgw_kernel.settings.input_file import load_input
from scgw_kernel.storage.files import owning
from tests.support import systems
from tests.support.runs import scgw, write_input
from tests.support.systems import changed

CONVENTIONAL = ase.build.bulk("He", "fcc", a=3.0, cubic=True)
SETTINGS = changed(systems.HELIUM, structure={"lattice": None, "atoms": None}, spectra={"points": 10, "energies": 11})


def callers_state():
    log = logging.getLogger("scgw_kernel")
    return (
        [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM, signal.SIGALRM)],
        (log.level, log.handlers[:], logging.root.level, logging.root.handlers[:]),
        {pool["filepath"]: pool["num_threads"] for pool in threadpool_info()},
    )


def test_atoms_give_their_primitive_cells_result_and_the_caller_is_left_alone(solved, tmp_path):
    expected = solved(systems.HELIUM).result
    with threadpool_limits(2):
        before = callers_state()
        result = api.run(CONVENTIONAL, out=tmp_path, settings=SETTINGS)
        assert callers_state() == before
    assert result == api.load_result(tmp_path) and result.system == expected.system and result.gap_ev > 0
    assert result.mesh_gap_ev == pytest.approx(expected.mesh_gap_ev, abs=1e-5)


def test_failures_are_typed_and_a_run_resumes(tmp_path, monkeypatch):
    path = write_input(systems.HYDROGEN, tmp_path)
    with pytest.raises(errors.NotConvergedError):
        api.run(path, tmp_path / "out", {"solver": {"max_iterations": 2}})
    begun = api.load_result(tmp_path / "out").history
    # The time limit counts from the call, and not from the start of this process.
    monkeypatch.setattr(psutil.Process, "create_time", lambda _: 0.0)
    assert api.run(str(path), tmp_path / "out", {"runtime": {"max_seconds": 1e6}}).history[:2] == begun
    with pytest.raises(errors.MismatchError):
        api.run(path, tmp_path / "out", {"hamiltonian": {"basis": "cc-pvdz"}})
    with pytest.raises(errors.InputError, match="did you mean 'beta'"):
        api.run(path, tmp_path / "out", {"solver": {"betta": 2}})
    with pytest.raises(errors.InputError, match="a list cannot be run"):
        api.run([])
    with owning(tmp_path / "out"), pytest.raises(errors.FolderBusyError):
        api.run(path, tmp_path / "out")


def test_the_command_runs_a_bare_file(solved, tmp_path):
    CONVENTIONAL.write(tmp_path / "He.cif")
    keys = [f"--set={key}={value}" for section in SETTINGS.values() for key, value in section.items()]
    done = scgw("run", tmp_path / "He.cif", *keys, "--set", "spectra.plot_format=none", "--out", tmp_path / "out")
    assert done.returncode == 0, done.stderr
    assert api.load_result(tmp_path / "out").energy.total == pytest.approx(solved(systems.HELIUM).energy, abs=1e-7)


def test_only_the_new_ways_to_start_reduce_the_cell(tmp_path):
    CONVENTIONAL.write(tmp_path / "POSCAR")
    named = write_input({"structure": {"file": "POSCAR"}}, tmp_path)

    def atoms(*arguments):
        done = scgw("check", *arguments, "--set", "kmesh=1")
        assert done.returncode == 0, done.stderr
        return len(tomllib.loads(done.stdout)["structure"]["atoms"])

    assert (atoms(named), atoms(named, "-s", "structure.primitive=true")) == (4, 1)
    assert (atoms(tmp_path / "POSCAR"), atoms(tmp_path / "POSCAR", "-s", "primitive=false")) == (1, 4)


@pytest.mark.parametrize("moments, tags, left", [([2] * 4, 0, 1), ([2, -2, 2, -2], 0, 2), ([2] * 4, [1, 0, 0, 0], 4)])
def test_moments_and_labels_limit_the_reduction(moments, tags, left):
    atoms = ase.build.bulk("Ni", cubic=True)
    atoms.set_initial_magnetic_moments(moments)
    atoms.set_tags(tags)
    settings = load_input(atoms)
    assert len(settings.structure.atoms) == left and settings.hamiltonian.unrestricted
    assert sorted(settings.hamiltonian.moments * (4 // left)) == sorted(moments)
    assert abs(np.linalg.det(settings.structure.lattice)) == pytest.approx(atoms.get_volume() * left / 4)
    assert parse(Settings, settings.understood()).understood() == settings.understood()
