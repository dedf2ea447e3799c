"""Atoms, radicals and ions against PySCF, and the checks that a result is held to."""

import logging

import numpy as np
import pytest
from pyscf import dft, scf
from pyscf.gw import ugw_exact_df
from pyscf.pbc import scf as periodic_scf

from scgw_kernel.errors import InputError
from scgw_kernel.runtime.console import plain
from scgw_kernel.settings import Settings, parse
from scgw_kernel.stages.pipeline import announce
from scgw_kernel.system.system import System
from scgw_kernel.units import HARTREE_EV
from tests.support import systems
from tests.support.runs import Run, long_except
from tests.support.systems import changed

UNPAIRED = dict(H=1, He=0, Li=1, Be=0, B=1, C=2, N=3, O=2, F=1, Ne=0, Na=1, Mg=0, Al=1, Si=2, P=3, S=2, Cl=1, Ar=0)  # noqa: C408


def diatomic(first, second, bond, direction=(0, 0, 1)):
    return [[first, 0, 0, 0], [second, *(bond * np.array(direction) / np.linalg.norm(direction)).tolist()]]


def bent(centre, bond, angle):
    x, z = bond * np.sin(np.radians(angle / 2)), bond * np.cos(np.radians(angle / 2))
    return [[centre, 0, 0, 0], ["H", x, 0, z], ["H", -x, 0, z]]


# The atoms, the charge, and N↑ − N↓.
SPECIES = {element: ([[element, 0, 0, 0]], 0, unpaired) for element, unpaired in UNPAIRED.items()} | {
    "OH": (diatomic("O", "H", 0.97, (1, 2, 3)), 0, 1),
    "SH": (diatomic("S", "H", 1.341), 0, 1),
    "CH": (diatomic("C", "H", 1.12), 0, 1),
    "NO": (diatomic("N", "O", 1.151), 0, 1),
    "O2": (diatomic("O", "O", 1.208), 0, 2),
    "CH2": (bent("C", 1.078, 134), 0, 2),
    "NH2": (bent("N", 1.024, 103), 0, 1),
    "H2O+": (bent("O", 1.0, 109), 1, 1),
    "HF+": (diatomic("F", "H", 1.0), 1, 1),
    "O2-": (diatomic("O", "O", 1.35), -1, 1),
    "Ne+": ([["Ne", 0, 0, 0]], 1, 1),
    "OH-": (diatomic("O", "H", 0.964), -1, 0),
}


def open_shell(name, start="hf", basis="cc-pvdz"):
    atoms, charge, unpaired = SPECIES[name]
    moments = [unpaired] + [0] * (len(atoms) - 1)
    return {
        "structure": {"atoms": atoms} | ({"charge": charge} if charge else {}),
        "hamiltonian": {"basis": basis, "unrestricted": True, "moments": moments},
        "solver": {"scheme": "g0w0", "start": start},
        "spectra": {"plot_format": "none"},
    }


def in_pyscf(name, run):
    system = System.build(run.settings)
    system.cell.charge, system.cell.spin = SPECIES[name][1:]
    return system.cell, system.auxiliary.basis


def headline(result, caplog):
    with caplog.at_level(logging.INFO, "scgw_kernel"):
        announce(result)
    return "\n".join(record.getMessage() for record in caplog.records if record.levelno == logging.INFO)


@pytest.mark.parametrize("name", long_except(SPECIES, "O", "OH", "OH-"))
def test_the_ionisation_energy_is_pyscfs(tmp_path, name):
    run = Run(open_shell(name), tmp_path).solve()
    molecule, auxiliary = in_pyscf(name, run)
    mean_field = dft.UKS(molecule, xc="hf").density_fit(auxiliary).run(conv_tol=1e-10)
    gw = ugw_exact_df.UGWExactDF(mean_field)
    gw.eta = 1e-4
    gw.kernel()
    highest = max(
        levels[:count].max(initial=-np.inf) for levels, count in zip(gw.mo_energy, molecule.nelec, strict=True)
    )
    result = run.result
    assert result.start.energy == pytest.approx(mean_field.e_tot, abs=1e-6)
    assert result.vbm_ev == pytest.approx(HARTREE_EV * highest, abs=0.03)
    assert result.magnetisation == pytest.approx(molecule.spin, abs=1e-6) and not result.failed_checks


@pytest.mark.parametrize("name", long_except(["O", "OH", "C"], "OH"))
def test_a_density_functional_gets_whole_occupations_too(tmp_path, name):
    run = Run(open_shell(name, "pbe0", "6-31g"), tmp_path).solve()
    molecule, auxiliary = in_pyscf(name, run)
    mean_field = dft.UKS(molecule, xc="pbe0").density_fit(auxiliary).run()
    assert run.result.start.energy == pytest.approx(mean_field.e_tot, abs=5e-5)
    assert not run.result.failed_checks


@pytest.mark.parametrize("name, gap", [("F", 10), ("N", 17), ("CH", 8)])
def test_a_radical_needs_no_moments_and_is_told_its_spin(tmp_path, name, gap):
    """In Hartree-Fock, the quartet of CH lies just below its true ground state."""
    result = Run(changed(open_shell(name, basis="6-31g"), hamiltonian={"moments": None}), tmp_path).solve().result
    assert result.magnetisation == pytest.approx(UNPAIRED.get(name, 1)) and result.mesh_gap_ev > gap
    (note,) = result.warnings
    assert f"multiplicity of {UNPAIRED.get(name, 1) + 1}" in note and not result.failed_checks
    assert "N_up - N_down" in plain(note), "as the command prints it"


def test_a_start_with_whole_occupations_and_a_small_gap_fails_no_check(tmp_path):
    result = Run(open_shell("C", "pbe", "6-31g"), tmp_path).solve().result
    assert 0.3 < result.start.mesh_gap_ev < 0.36 and not result.failed_checks
    assert "Raise solver.beta" in result.warnings[0]


@pytest.mark.parametrize(
    "labels, charge, words",
    [
        (["Mg2+"], 0, "add up to +2 e"),
        (["Li_+", "F1"], 0, "add up to +1 e"),
        (["O_-2"], -1, "add up to -2 e"),
        (["Mg2+"], 2, None),
        (["Mg2+", "O2-", "ghost-O2-"], 0, None),
        (["Mg2", "O1-2"], 0, None),
    ],
)
def test_an_ion_that_is_only_a_label_gets_a_note(labels, charge, words):
    values = systems.molecule([[label, 2 * place, 0, 0] for place, label in enumerate(labels)], "6-31g")
    notes = System.build(parse(Settings, changed(values, structure={"charge": charge}))).advice()
    assert [words in note for note in notes if "Labels" in note] == [True] * bool(words)


@pytest.mark.parametrize("name, scheme", [("O2", "g0w0"), ("Li", "scgw")])
def test_a_restricted_open_shell_is_told_what_to_set_and_is_no_metal(tmp_path, caplog, name, scheme):
    values = changed(open_shell(name, "pbe", "sto-3g"), hamiltonian={"unrestricted": None, "moments": None})
    run = Run(changed(values, solver={"scheme": scheme, "beta": 100}), tmp_path).solve()
    for result in run.result, run.spectra().result:
        assert result.is_metal is False
        assert any("unrestricted" in warning and "moments" in warning for warning in result.warnings)
        (failure,) = result.failed_checks
        assert "unrestricted" in failure and "moments" in failure and failure in result.warnings
    assert "FAILED CHECK" in (text := headline(run.result, caplog)) and "metal" not in text


def in_a_box(element, **hamiltonian):
    structure = {"lattice": (4.5 * np.eye(3)).tolist(), "atoms": [[element, 0, 0, 0]], "kmesh": [2, 1, 1]}
    values = systems.crystal(structure, "gth-dzv", None, beta=200, aux_ratio=3.0, **hamiltonian)
    return changed(values, solver={"scheme": "g0w0", "start": "lda"})


def test_a_cell_with_an_odd_count_and_a_narrow_band_is_told_what_to_set(tmp_path):
    result = Run(in_a_box("H"), tmp_path).solve().result
    assert any("unrestricted" in warning and "moments" in warning for warning in result.warnings)
    assert result.failed_checks


@pytest.mark.long
def test_an_open_shell_in_a_cell_chooses_its_orbitals_once_the_symmetry_is_off(tmp_path):
    values = changed(in_a_box("F", unrestricted=True, moments=[1]), structure={"kmesh": 1}, solver={"start": "hf"})
    (failure,) = Run(values, tmp_path / "cubic").solve().result.failed_checks
    assert "structure.symmetry = false" in failure
    lowered = Run(changed(values, structure={"symmetry": False}), tmp_path / "lowered").solve().result
    assert lowered.mesh_gap_ev > 10 and not lowered.failed_checks


def test_a_start_without_a_gap_is_named(tmp_path, caplog):
    """In the LDA, grey tin's bands are inverted at Γ, as those of InAs are."""
    tin = systems.crystal(systems.fcc(6.49, ("Sn", 0), ("Sn", 0.25), kmesh=2), "gth-szv-molopt-sr", None, aux_ratio=3.5)
    solver = {"scheme": "g0w0", "start": "lda", "beta": 300, "finite_size": "none", "method": "thc"}
    result = Run(changed(tin, hamiltonian={"pseudo": "gth-pbe"}, solver=solver), tmp_path).solve().result
    assert result.start.mesh_gap_ev == 0
    assert any("start is a metal" in warning and "pbe0" in warning for warning in result.warnings)
    assert "This is a metal" not in (text := headline(result, caplog)) and "FAILED CHECK" in text


def test_a_true_metal_fails_no_check(solved):
    result = solved(systems.ALUMINIUM).result
    assert result.is_metal and not result.failed_checks


def test_a_metal_that_the_mesh_misses_has_no_band_edges(tmp_path):
    """A divalent metal's bands overlap at the faces of the zone, which Γ alone does not show."""
    beryllium = systems.crystal(systems.fcc(3.2, ("Be", 0), kmesh=1), "gth-dzvp", None, aux_ratio=3.0)
    solver, spectra = {"scheme": "g0w0", "start": "lda", "finite_size": "none"}, {"points": 30, "plot_format": "none"}
    run = Run(changed(beryllium, solver=solver, spectra=spectra), tmp_path).solve()
    assert run.result.mesh_gap_ev > 0
    result = run.spectra().result
    assert result.is_metal and (result.vbm_ev, result.cbm_ev) == (None, None)


@pytest.mark.parametrize("scheme", ["scgw", "g0w0", "qsgw"])
def test_a_self_energy_that_vanishes(tmp_path, scheme):
    """With one spin full and the other empty nothing can screen, and the answer is Hartree-Fock's."""
    values = systems.molecule(diatomic("H", "H", 1.8), "sto-3g", 700, unrestricted=True, moments=[1, 1])
    run = Run(changed(values, solver={"scheme": scheme}, spectra={"plot_format": "none"}), tmp_path).solve().spectra()
    system = System.build(run.settings)
    system.cell.spin = 2
    up, down = scf.UHF(system.cell).density_fit(system.auxiliary.basis).run().mo_energy
    assert run.result.gap_ev == pytest.approx(HARTREE_EV * (down[0] - up[1]), abs=1e-4)
    assert run.result.magnetisation == pytest.approx(2)


def test_moments_that_are_lost_fail_a_check(tmp_path):
    values = changed(systems.HYDROGEN, hamiltonian={"unrestricted": True, "moments": [1, -1]})
    result = Run(values, tmp_path).solve().result
    assert result.moments == pytest.approx([0, 0], abs=1e-3)
    assert any("contradict hamiltonian.moments" in warning for warning in result.warnings) and result.failed_checks


@pytest.mark.parametrize(
    "is_crystal, asked, found, fails",
    [
        (True, [5, -5, 0.6], [4.6, -4.6, 0], False),
        (True, [5, -5, 0], [4.6, 4.6, 0.4], True),
        (True, [2, 2, 0], [0.01, 0.01, 0], True),
        (False, [0, 1, 0], [1.1, -0.05, -0.05], False),
        (False, [3, 0, 0], [2, 0, 0], False),
        (False, [3, 0, 0], [1, 0, 0], True),
        (False, [1, 0, 0], [0, 0, 0], True),
        (False, [1, -1, 0], [-0.9, 0.9, 0], True),
    ],
)
def test_what_contradicts_the_moments(is_crystal, asked, found, fails):
    from scgw_kernel.analysis.sanity import check_moments

    structure = {"atoms": [["Fe", x, 0, 0] for x in (0, 1.5, 3.2)]}
    structure |= {"lattice": (5 * np.eye(3)).tolist()} if is_crystal else {}
    settings = parse(Settings, {"structure": structure, "hamiltonian": {"unrestricted": True, "moments": asked}})
    assert bool(check_moments(settings, found)) == fails


def test_g0w0_at_a_fixed_mu_starts_from_the_ion_and_says_that_it_is_charged(tmp_path):
    chlorine = changed(systems.molecule([["Cl", 0, 0, 0]], "6-31g", 700), solver={"scheme": "g0w0"})
    run = Run(changed(chlorine, solver={"mu": 0.2}), tmp_path / "mu").solve()
    system = System.build(run.settings)
    system.cell.charge, system.cell.spin = -1, 0
    expected = scf.RHF(system.cell).density_fit(system.auxiliary.basis).run().e_tot
    assert run.result.start.energy == pytest.approx(expected, abs=1e-6)
    assert "charge of -1.000" in run.result.failed_checks[0]
    ion = Run(changed(chlorine, structure={"charge": -1}), tmp_path / "ion").solve().result
    assert ion.vbm_ev == pytest.approx(run.result.vbm_ev, abs=1e-3)
    assert "charge of -1" in ion.warnings[0] and not ion.failed_checks and ion.system.charge == -1


@pytest.mark.long
def test_a_charged_cell_has_pyscfs_energy(tmp_path):
    values = changed(in_a_box("F"), structure={"kmesh": 1, "charge": -1}, solver={"start": "hf"})
    run = Run(values, tmp_path).solve()
    system = System.build(run.settings)
    system.cell.charge, system.cell.spin, system.cell.precision = -1, 0, 1e-8
    mean_field = periodic_scf.RHF(system.cell.build()).density_fit(system.auxiliary.basis).run()
    assert run.result.start.energy == pytest.approx(mean_field.e_tot, abs=1e-5)


def test_doping_is_the_run_at_its_own_mu(solved, tmp_path):
    doped = solved(changed(systems.HELIUM, structure={"charge": 0.02}, spectra={"points": 10, "plot_format": "none"}))
    result = doped.spectra().result
    assert result.electrons == pytest.approx(1.98, abs=1e-8) and not result.failed_checks
    assert result.is_metal and result.vbm_ev is None
    at_mu = solved(systems.HELIUM).again(tmp_path, solver={"mu": result.mu}).solve().result
    assert at_mu.electrons == pytest.approx(1.98, abs=1e-5)
    assert at_mu.energy.total == pytest.approx(result.energy.total, abs=1e-5)


@pytest.mark.parametrize("charge, words", [(0.5, "whole number"), (2, "leaves 0 electrons"), (-6, "no empty state")])
def test_a_charge_that_cannot_be(charge, words):
    with pytest.raises(InputError, match=words):
        System.build(parse(Settings, changed(systems.HYDROGEN, structure={"charge": charge})))
