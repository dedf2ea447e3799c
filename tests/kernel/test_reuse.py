"""Nothing is reused once what it was made from has changed: the outcome is a fresh run's, or a refusal."""

import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from pyscf import dft, gto, scf

from scgw_kernel import errors
from scgw_kernel.api import load_spectra
from tests.support import systems
from tests.support.key_changes import CHANGES, DRESSED, EVERY_KEY, MAGNET, MOLECULE, before_and_after, figures_of
from tests.support.runs import Run, scgw, write_input
from tests.support.systems import changed


def run_in(folder, values, start_from=None):
    run = Run(values, folder)
    run.job.run(start_from)
    return run


def outcome_of(run):
    spectra = load_spectra(run.folder)
    with h5py.File(run.folder / "solution.h5") as file:
        has_screening = "screened" in file
    return figures_of(run.result.model_dump()) | {
        "has screening": has_screening,
        "plots": " ".join(sorted(path.name for path in run.folder.glob("*.svg"))),
        "spectral points": str(np.round(spectra.kpoints, 6).tolist()),
        "energies": len(spectra.energies),
        "window": float(np.ptp(spectra.energies)),
        "highest density": float(spectra.dos.max()),
        "highest peak": float(spectra.spectral_function.max()),
    }


@pytest.fixture(scope="module")
def fresh(tmp_path_factory):
    known = {}

    def run(values):
        if repr(values) not in known:
            known[repr(values)] = run_in(tmp_path_factory.mktemp("fresh"), values)
        return known[repr(values)]

    return run


def test_every_key_has_a_role_and_a_change_to_test_it_by():
    from scgw_kernel.settings.dependencies import ROLES

    assert sorted(CHANGES) == sorted(EVERY_KEY) == sorted(ROLES)


@pytest.mark.parametrize("key", EVERY_KEY)
def test_a_changed_key_in_a_finished_folder(fresh, tmp_path, key):
    before, after = before_and_after(key)
    folder = shutil.copytree(fresh(before).folder, tmp_path / "out")
    try:
        rerun = run_in(folder, after)
    except errors.MismatchError as refusal:
        named = "structure.atoms" if key in ("structure.primitive", "structure.tolerance") else key
        assert named in str(refusal) and CHANGES[key].matters
        assert outcome_of(Run(before, folder)) == outcome_of(fresh(before)), "nothing is lost"
        return
    except errors.PlatformError:
        assert key == "runtime.device"
        return
    expected = outcome_of(fresh(after))
    assert outcome_of(rerun) == pytest.approx(expected, abs=1e-4)
    assert (outcome_of(fresh(before)) != pytest.approx(expected, abs=1e-4)) == CHANGES[key].matters


LITHIUM_HYDRIDE = changed(
    systems.molecule([["Li", 0, 0, 0], ["H", 0, 0, 1.6]], "sto-3g", beta=20), solver={"scheme": "g0w0", "start": "pbe0"}
)


def test_a_start_from_another_temperature_is_computed_again_and_once(solved, tmp_path, caplog):
    hot, cold = solved(LITHIUM_HYDRIDE), solved(changed(LITHIUM_HYDRIDE, solver={"beta": 700}))
    assert abs(cold.result.start.mesh_gap_ev - hot.result.start.mesh_gap_ev) > 0.1
    before = hot.integrals_path.read_bytes()
    for expected in 1, 0:
        caplog.clear()
        with caplog.at_level("INFO", "scgw_kernel"):
            result = hot.again(tmp_path, solver={"beta": 700}).solve().result
        assert result.mesh_gap_ev == pytest.approx(cold.result.mesh_gap_ev, abs=1e-4)
        assert result.start.energy == pytest.approx(cold.result.start.energy, abs=1e-8)
        assert caplog.text.count("computing it again") == expected
    assert hot.integrals_path.read_bytes() == before


@pytest.mark.parametrize("method, ranks", [("df", 1), pytest.param("thc", 2, marks=pytest.mark.long)])
def test_a_crystals_start_is_computed_again(solved, tmp_path, method, ranks):
    solver = {"scheme": "g0w0", "method": method, "thc_accuracy": 1e-4}
    earlier = solved(changed(systems.HELIUM_NEON, solver=solver))
    values = changed(earlier.values, solver={"start": "pbe"})
    path = write_input(values, tmp_path)
    done = scgw("solve", path, "--out", tmp_path, "--integrals", earlier.integrals_path, ranks=ranks)
    assert done.returncode == 0, done.stderr
    result, expected = Run(values, tmp_path).result, solved(values).result
    assert result.start.energy == pytest.approx(expected.start.energy, abs=1e-5)
    assert result.mesh_gap_ev == pytest.approx(expected.mesh_gap_ev, abs=1e-3)


def test_one_iteration_is_defined_by_its_start(fresh, tmp_path):
    once = changed(DRESSED, solver={"max_iterations": 1})
    colder = changed(once, solver={"beta": 40})
    rerun = run_in(shutil.copytree(fresh(once).folder, tmp_path / "out"), colder)
    assert rerun.energy == pytest.approx(fresh(colder).energy, abs=1e-7)


@pytest.mark.parametrize(
    "values",
    [MAGNET, pytest.param(changed(systems.HYDROGEN_CHAIN, hamiltonian={"moments": [1, 1]}), marks=pytest.mark.long)],
    ids=["molecule", "crystal"],
)
def test_a_restart_ends_with_the_moments_that_were_asked_for(solved, tmp_path, values):
    opposed = changed(values, hamiltonian={"moments": [1, -1]})
    restarted = Run(opposed, tmp_path).solve(solved(values).folder).result
    assert restarted.moments[0] > 0.3 and restarted.moments == pytest.approx(solved(opposed).result.moments, abs=1e-4)


def test_moments_that_melted_come_back_on_cooling(solved, tmp_path):
    cold = changed(MAGNET, hamiltonian={"moments": [1, -1]})
    hot = solved(changed(cold, solver={"beta": 5}))
    assert hot.result.moments == pytest.approx([0, 0], abs=1e-3)
    cooled = hot.again(tmp_path, solver={"beta": 60}).solve(hot.folder).result
    assert cooled.moments == pytest.approx(solved(cold).result.moments, abs=1e-4)


def test_a_radical_that_was_averaged_by_heat_gets_its_spin_on_cooling(solved, tmp_path):
    cold = systems.molecule([["H", 0, 0, 0]], "6-31g", 200, unrestricted=True)
    assert Run(changed(cold, solver={"beta": 5}), tmp_path).solve().result.magnetisation == pytest.approx(0, abs=1e-3)
    cooled = Run(cold, tmp_path).solve().result
    assert cooled.mesh_gap_ev == pytest.approx(solved(cold).result.mesh_gap_ev, abs=1e-4) and not cooled.failed_checks


def test_a_finished_folder_says_that_it_does_not_use_another_to_start_from(solved, tmp_path, caplog):
    run = Run(MOLECULE, shutil.copytree(solved(MOLECULE).folder, tmp_path / "out"))
    for source, words in (tmp_path / "gone", "does not exist"), (tmp_path, "is not used"):
        with caplog.at_level("INFO", "scgw_kernel"):
            run.solve(source)
        assert words in caplog.text


def test_g0w0_ignores_a_solution_in_another_basis(solved, tmp_path):
    other = solved(changed(DRESSED, hamiltonian={"basis": "sto-3g"}))
    result = Run(MOLECULE, tmp_path).solve(other.folder).result
    assert result.mesh_gap_ev == pytest.approx(solved(MOLECULE).result.mesh_gap_ev, abs=1e-6)


def checkpoint(path, kind=scf.RHF, x2c=False, **molecule):
    mean_field = kind(gto.M(verbose=0, **molecule))
    mean_field = mean_field.sfx2c1e() if x2c else mean_field
    mean_field.chkfile = str(path)
    return Path(mean_field.run().chkfile)


def molecule_of(atom, basis, **hamiltonian):
    return changed(systems.molecule([[atom, 0, 0, 0]], basis, 300, **hamiltonian), solver={"scheme": "g0w0"})


@pytest.mark.parametrize(
    "theirs, ours, words",
    [
        ({"atom": "Xe", "basis": "def2-svp"}, molecule_of("Xe", "def2-svp"), "54 electrons"),
        ({"atom": "Xe", "basis": "lanl2dz", "ecp": "stuttgart"}, molecule_of("Xe", "lanl2dz"), "core potentials"),
        ({"atom": "Be", "basis": "6-31g", "charge": 2}, molecule_of("Be", "6-31g"), "same charge"),
        ({"atom": "Kr", "basis": "3-21g", "x2c": True}, molecule_of("Kr", "3-21g"), "relativistic"),
        ({"atom": "Li", "basis": "6-31g", "spin": 1}, molecule_of("Li", "6-31g"), "restricted open shell"),
    ],
    ids=["no ECP", "another ECP", "charge", "X2C", "ROHF"],
)
def test_a_mean_field_of_another_hamiltonian_is_refused(tmp_path, theirs, ours, words):
    with pytest.raises(errors.MismatchError, match=words):
        Run(ours, tmp_path / "out").job.integrals(checkpoint(tmp_path / "scf.chk", **theirs))


@pytest.mark.parametrize(
    "theirs, ours",
    [
        ({"atom": "Xe", "basis": "lanl2dz", "ecp": "lanl2dz"}, molecule_of("Xe", "lanl2dz")),
        ({"atom": "Ne", "basis": "gth-dzv", "pseudo": "gth-pbe"}, molecule_of("Ne", "gth-dzv", pseudo="gth-pbe")),
        ({"atom": "Kr", "basis": "3-21g", "x2c": True}, molecule_of("Kr", "3-21g", relativistic="sfx2c")),
        (
            {"atom": "N", "basis": "6-31g", "spin": 3, "kind": scf.UHF},
            molecule_of("N", "6-31g", unrestricted=True, moments=[3]),
        ),
    ],
    ids=["ECP", "GTH", "X2C", "UHF"],
)
def test_a_mean_field_of_the_same_hamiltonian_gives_our_own_result(tmp_path, theirs, ours):
    run = Run(ours, tmp_path / "out")
    run.job.integrals(path := checkpoint(tmp_path / "scf.chk", **theirs))
    run.job.integrals(path)
    own = Run(ours, tmp_path / "own").solve()
    assert run.solve().result.start.method == "external" and not run.result.failed_checks
    assert run.result.vbm_ev == pytest.approx(own.result.vbm_ev, abs=0.03)  # ours is density-fitted
    with pytest.raises(errors.MismatchError, match="another start"):
        own.job.integrals(path)


def in_a_field(molecule):
    mean_field, hcore = scf.RHF(molecule), scf.hf.get_hcore(molecule) + 0.01 * molecule.intor("int1e_r")[2]
    mean_field.get_hcore = lambda *_: hcore
    return mean_field


@pytest.mark.parametrize(
    "kind, fails",
    [
        (lambda molecule: scf.RHF(molecule).set(max_cycle=1), True),
        (in_a_field, True),
        (lambda molecule: scf.RHF(molecule).sfx2c1e(), True),
        (lambda molecule: scf.RHF(molecule).density_fit(), False),
        (lambda molecule: dft.RKS(molecule, xc="bhandhlyp"), False),
    ],
    ids=["unconverged", "field", "X2C", "fitted", "hybrid"],
)
def test_hartree_fock_that_is_not_of_this_input_fails_a_check(tmp_path, kind, fails):
    values = changed(systems.molecule([["F", 0, 0, 0], ["H", 0, 0, 0.92]], "sto-3g", 300), solver={"scheme": "g0w0"})
    run = Run(values, tmp_path / "out")
    run.job.integrals(checkpoint(tmp_path / "scf.chk", kind, atom="F 0 0 0; H 0 0 0.92", basis="sto-3g"))
    result = run.solve().result
    assert ["not the Hartree-Fock solution" in failure for failure in result.failed_checks] == [True] * fails
    assert result.warnings == result.failed_checks
    assert "and not 'hf'" in run.again(run.folder, solver={"start": "hf"}).solve().result.warnings[-1]


def as_of_format_4(path, change):
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 4
        report = json.loads(file.pop("report")[()])
        file["report"] = json.dumps(report | {"format_version": 4, "failed_checks": [], "warnings": []})
        change(file)


@pytest.mark.parametrize("auxbasis, words", [(None, "new output folder"), ("sto-3g", "too small"), ("def2-svp-ri", "")])
def test_a_molecule_of_an_earlier_release_is_held_to_the_present_auxiliary_basis(tmp_path, auxbasis, words):
    run = Run(changed(systems.HYDROGEN, hamiltonian={"auxbasis": auxbasis}, solver={"scheme": "g0w0"}), tmp_path)
    as_of_format_4(run.integrals().integrals_path, lambda file: None)
    result = run.solve().result
    assert [words in failure for failure in result.failed_checks] == [True] * bool(words)
    assert result.warnings == result.failed_checks


def test_an_averaged_start_of_an_earlier_release_is_cured_by_a_new_folder_and_says_so(tmp_path):
    def average_the_spins(file):
        file["start/potential"][...] = file["start/potential"][()].mean(axis=0)

    run = Run(molecule_of("H", "6-31g", auxbasis="def2-svp-ri", unrestricted=True, moments=[1]), tmp_path).integrals()
    as_of_format_4(run.integrals_path, average_the_spins)
    assert ["use a new output folder" in failure for failure in run.solve().result.failed_checks] == [True, True]


def test_integrals_that_an_earlier_release_got_wrong_are_refused(tmp_path):
    def lose_the_lowest_level(file):
        levels, states = np.linalg.eigh(file["orbitals/hcore"][0])
        file["orbitals/hcore"][0] -= levels[0] * np.outer(states[:, 0], states[:, 0].conj())

    def forget_the_core_potential(file):
        file["system/electrons"][()] = 54

    values = changed(systems.HELIUM, hamiltonian={"basis": "6-31g", "pseudo": None, "relativistic": "sfx2c"})
    run = Run(values, tmp_path).integrals()
    as_of_format_4(run.integrals_path, lambda file: None)
    run.integrals()
    for change, words in (lose_the_lowest_level, "lowest level at Γ"), (forget_the_core_potential, "54 electrons"):
        as_of_format_4(run.integrals_path, change)
        for stage in run.job.integrals, run.job.solve:
            with pytest.raises(errors.MismatchError, match=words):
                stage()
