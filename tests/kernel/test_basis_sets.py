"""Basis sets by name and from files, and bases that are nearly dependent."""

from pathlib import Path

import basis_set_exchange
import numpy as np
import pytest
from ase.data import chemical_symbols
from pyscf import df, gto, scf
from pyscf.pbc.gto import pseudo

from scgw_kernel.errors import InputError, MismatchError
from scgw_kernel.integrals import one_body
from scgw_kernel.integrals.relativity import atomic_relativity
from scgw_kernel.runtime.backend import Backend
from scgw_kernel.settings import Settings, parse
from scgw_kernel.settings.hamiltonian import SPLIT_BY_GTH
from scgw_kernel.settings.input_file import load_input
from scgw_kernel.system.system import System
from tests.support import systems
from tests.support.runs import Run, write_input
from tests.support.systems import changed


def build(values):
    return System.build(parse(Settings, values))


def atom(symbol, **hamiltonian):
    return {"structure": {"atoms": [[symbol, 0, 0, 0]]}, "hamiltonian": hamiltonian}


@pytest.mark.long
def test_gth_dzvp_by_name_and_from_a_file_give_one_energy(solved, tmp_path):
    values = changed(systems.HYDROGEN, hamiltonian={"basis": "gth-dzvp", "pseudo": "gth-pbe"})
    (tmp_path / "Mine.basis").write_text((Path(gto.__file__).parents[1] / "pbc/gto/basis/gth-dzvp.dat").read_text())
    from_file = load_input(write_input(changed(values, hamiltonian={"basis": "Mine.basis"}), tmp_path))
    assert from_file.hamiltonian.basis_files
    assert solved(from_file.understood()).energy == pytest.approx(solved(values).energy, abs=1e-10)


@pytest.mark.parametrize("form", ["nwchem", "gaussian94", "turbomole", "cp2k"])
def test_file_formats(tmp_path, form):
    (tmp_path / "set.txt").write_text(basis_set_exchange.get_basis("x2c-SV(P)all", elements=["H", "Si"], fmt=form))
    from_file = System.build(load_input(write_input(atom("Si", basis={"si": "set.txt"}), tmp_path)))
    by_name = build(atom("Si", basis="X2C-sv(p)ALL"))
    assert np.linalg.eigvalsh(from_file.cell.intor("int1e_kin")) == pytest.approx(
        np.linalg.eigvalsh(by_name.cell.intor("int1e_kin"))
    )


def test_a_basis_file_cannot_run_code(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    attack = f"H S\n __import__('pathlib').Path('{tmp_path}/ran').touch() 1.0\n"
    for name in "set.nw", "631g":
        (tmp_path / name).write_text(attack)
    with pytest.raises(InputError, match="not a basis set"):
        System.build(load_input(write_input(atom("H", basis="set.nw"), tmp_path)))
    assert build(atom("H", basis="6-31g")).cell.nao == 2
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    "values, words",
    [
        (atom("Si", basis="gth-dzvp"), "needs a pseudopotential"),
        (atom("Si", basis="gth-dzvp", pseudo="gth-pbe", relativistic="sfx2c"), "needs all electrons"),
        (atom("Fe", basis="gth-szv", pseudo="gth-pbe"), "no functions for Fe"),
        (atom("Si", basis="def2-tzpv"), "did you mean 'def2-tzvp'"),
        (atom("Si", basis="gth-szv", pseudo="ccecp"), "no pseudopotential 'ccecp'"),
        (atom("Si", basis={"C": "sto-3g"}), "no entry for Si"),
        (atom("He", basis="sto-3g"), "no empty state"),
        (atom("H", basis="6-31g", unrestricted=True, moments=[3]), "too few for a moment"),
    ],
)
def test_a_basis_that_does_not_suit_is_refused(values, words):
    with pytest.raises(InputError, match=words):
        build(values)


def test_the_default_basis_covers_heavy_elements():
    assert (build(atom("I")).electrons, build(atom("Fe")).electrons, build(atom("Si")).cell.nao) == (7, 16, 13)


@pytest.mark.parametrize(
    "symbol, basis", [("H", "cc-pvdz"), ("Si", "x2c-TZVPall"), ("Zn", "def2-svp"), ("Be", "6-31g*")]
)
def test_even_tempered_functions_of_a_crystal_are_pyscfs(symbol, basis):
    system = build(changed(atom(symbol, basis=basis), structure=systems.fcc(4.0, (symbol, 0), kmesh=1)))
    expected = df.make_auxmol(system.species[0].atom, df.aug_etb(system.species[0].atom, 2.0))
    assert np.hstack(system.auxiliary.bas_exps()) == pytest.approx(np.hstack(expected.bas_exps()))


@pytest.mark.parametrize(
    "atoms, basis",
    [
        ([["H", 0, 0, 0], ["H", 0, 0, 0.74]], "6-31g"),
        ([["Ar", 0, 0, 0]], "cc-pvdz"),
        ([["Kr", 0, 0, 0]], "cc-pvdz-pp"),
        ([["Cl", 0, 0, 0], ["H", 0, 0, 1.275]], "lanl2dz"),
    ],
)
def test_even_tempered_functions_of_a_molecule_give_the_gap_of_exact_integrals(atoms, basis):
    system = build(systems.molecule(atoms, basis))
    exact, fitted = scf.RHF(system.cell), scf.RHF(system.cell).density_fit(auxbasis=system.auxiliary.basis)
    exact_gap, fitted_gap = (np.diff(own.run().mo_energy)[system.cell.nelectron // 2 - 1] for own in (exact, fitted))
    assert 27.211386 * fitted_gap == pytest.approx(27.211386 * exact_gap, abs=0.01)


def test_dropping_the_most_diffuse_shells():
    whole, trimmed = (
        build(atom("Si", basis="x2c-QZVPall", drop_diffuse=letters)).cell for letters in (None, {"Si": "sp"})
    )

    def smallest(cell, l):
        return sorted({e for shell in range(cell.nbas) if cell.bas_angular(shell) == l for e in cell.bas_exp(shell)})

    assert whole.nao - trimmed.nao == 4
    assert [smallest(trimmed, l)[0] for l in range(3)] == [
        smallest(whole, 0)[1],
        smallest(whole, 1)[1],
        smallest(whole, 2)[0],
    ]


def test_labelled_sites_can_have_their_own_basis():
    values = systems.molecule([["H1", 0, 0, 0], ["h2", 0, 0, 0.74]], {"H": "6-31g", "H2": "cc-pvdz"})
    assert np.diff(build(values).cell.aoslice_by_atom()[:, 2:]).ravel().tolist() == [2, 5]


def test_dependent_orbitals_are_projected_out_and_reported(solved):
    """The first set is the second with one function nearly repeated, which adds nothing."""
    shells = "He S\n 6.0 0.3\n 1.2 0.8\nHe S\n 0.3 1.0\n"

    def run(text):
        return solved(
            changed(
                systems.HELIUM, hamiltonian={"basis": "own", "basis_files": {"own": text}, "auxbasis": "def2-svp-ri"}
            )
        ).result

    repeated, plain = run(shells + "He S\n 0.3000001 1.0\n"), run(shells)
    assert repeated.system.orbitals_dropped == 1 and any(
        "linearly dependent" in warning for warning in repeated.warnings
    )
    assert repeated.energy.total == pytest.approx(plain.energy.total, abs=1e-6)


@pytest.mark.parametrize("method", ["df", "thc"])
def test_the_kept_rank_may_differ_between_k_points(solved, method):
    """A diffuse function is nearly dependent at some k only."""
    text = "He S\n 6.0 0.3\n 1.2 0.8\nHe S\n 0.3 1.0\nHe S\n 0.09 1.0\nHe S\n 0.06 1.0\n"
    values = changed(
        systems.HELIUM,
        hamiltonian={"basis": "own", "basis_files": {"own": text}, "overlap_threshold": 5e-3},
        solver={"method": method},
    )
    run = solved(changed(values, spectra={"points": 10, "plot_format": "none"}))
    assert np.ptp(run.solution.problem.counts) > 0
    assert run.result.electrons == pytest.approx(2, abs=1e-9) and abs(run.result.thermodynamics.entropy) < 1e-3
    assert run.energy == pytest.approx(
        solved(changed(values, structure={"symmetry": False}, solver={"method": "df"})).energy,
        abs=1e-7 if method == "df" else 1e-4,
    )
    assert run.spectra().result.gap_ev <= run.result.mesh_gap_ev + 1e-9


def test_relativity_in_a_singular_basis_is_close_to_that_of_the_free_atoms():
    """Lithium's diffuse functions are dependent to rounding in Li₂O."""
    structure = systems.fcc(4.619, ("O", 0), ("Li", 0.25), ("Li", 0.75), kmesh=1)
    momenta, matrices = np.array([[0, 1 / 6, 1 / 6]]), {}
    for kind in "none", "sfx2c":
        values = {"structure": structure, "hamiltonian": {"basis": "x2c-TZVPall", "relativistic": kind}}
        system = System.build(parse(Settings, values), "thc")
        matrices[kind] = one_body.core_hamiltonian(system, momenta, Backend())[0]
    weights, vectors = np.linalg.eigh(one_body.overlap(system, momenta)[0])
    assert weights[0] < 1e-12
    basis = vectors[:, weights > 1e-7] / np.sqrt(weights[weights > 1e-7])
    change, atoms = matrices["sfx2c"] - matrices["none"], atomic_relativity(system, momenta)[0]
    assert np.linalg.norm(basis.conj().T @ change @ basis, 2) > 0.5
    assert np.linalg.norm(basis.conj().T @ (change - atoms) @ basis, 2) < 0.02


def test_a_basis_that_is_singular_to_rounding_has_bands(solved):
    text = "".join(f"He S\n {exponent} 1.0\n" for exponent in (4.0, 0.8, 0.2, 0.09, 0.05, 0.03))
    values = changed(
        systems.HELIUM,
        hamiltonian={"basis": "own", "basis_files": {"own": text}},
        spectra={"points": 10, "plot_format": "none"},
    )
    result = solved(values).spectra().result
    assert result.system.smallest_overlap_eigenvalue < 1e-12
    assert 0.5 * result.mesh_gap_ev < result.gap_ev <= result.mesh_gap_ev + 1e-9


@pytest.mark.long
def test_a_near_singular_auxiliary_metric_is_stable_against_the_cutoff(solved):
    values = changed(systems.DIAMOND, structure={"kmesh": 1}, hamiltonian={"auxbasis": None, "aux_ratio": 1.6})
    tight, loose = (solved(changed(values, hamiltonian={"aux_threshold": cutoff})).result for cutoff in (1e-11, 1e-8))
    assert loose.system.auxiliary_dropped > tight.system.auxiliary_dropped
    assert any("auxiliary metric is nearly singular" in warning for warning in loose.warnings)
    assert tight.energy.total == pytest.approx(loose.energy.total, abs=1e-5)


def test_a_pyscf_checkpoint_serves_as_the_start(solved, tmp_path):
    def checkpoint(distance):
        mean_field = scf.RHF(gto.M(atom=f"H 0 0 0; H 0 0 {distance}", basis="6-31g", verbose=0))
        mean_field.chkfile = str(tmp_path / f"{distance}.chk")
        return Path(mean_field.run().chkfile), mean_field

    path, mean_field = checkpoint(0.74)
    run = Run(systems.HYDROGEN, tmp_path / "same")
    run.job.integrals(path)
    assert run.solve().result.start.method == "external"
    assert run.result.start.mesh_gap_ev == pytest.approx(27.211386 * np.diff(mean_field.mo_energy)[0], abs=1e-5)
    assert run.energy == pytest.approx(solved(systems.HYDROGEN).energy, abs=1e-8)
    with pytest.raises(MismatchError, match="another basis or geometry"):
        Run(systems.HYDROGEN, tmp_path / "other").job.integrals(checkpoint(0.8)[0])


@pytest.mark.parametrize(
    "symbol, basis, is_rigid",
    [
        *((symbol, "x2c-QZVPall", True) for symbol in ("Ga", "Ge", "As", "Se", "Br", "Kr")),
        ("Ga", "def2-SVP", True),
        ("Ga", None, True),  # its f shell has steep primitives, but of little weight
        ("As", None, False),  # the 3d shell is in the pseudopotential
        ("As", "cc-pwCVTZ-PP", False),
        *((symbol, "x2c-SV(P)all", True) for symbol in ("Cu", "Zn", "Cd", "In", "Xe")),
        *((symbol, "x2c-TZVPall", False) for symbol in ("Zn", "In", "Pb")),
    ],
)
def test_a_rigid_d_shell_is_reported_or_gets_two_f_shells(symbol, basis, is_rigid):
    given, polarised = (build(atom(symbol, basis=basis, polarise_semicore=key)) for key in (False, True))
    assert any("filled d shell" in note for note in given.advice()) == is_rigid
    assert not any("filled d shell" in note for note in polarised.advice())
    assert polarised.cell.nao - given.cell.nao == 14 * is_rigid


@pytest.mark.parametrize(
    "symbol, basis, added",
    [
        ("Li", "x2c-TZVPall", 5),
        ("K", "x2c-TZVPall", 7),
        ("Ca", "x2c-SV(P)all", 14),
        ("Li", None, 0),
        ("Na", "sto-3g", 0),
    ],
)
def test_a_metal_gets_the_shell_that_its_salts_need(symbol, basis, added):
    given, polarised = (build(atom(symbol, basis=basis, polarise_metals=key)) for key in (False, True))
    assert polarised.cell.nao - given.cell.nao == added
    assert given.species[0].is_unpolarised_metal == bool(added) and not polarised.species[0].is_unpolarised_metal


def test_the_key_for_3d_leaves_other_elements_as_they_are():
    given, polarised = (build(atom("Zn", basis="x2c-SV(P)all", polarise_3d=key)) for key in (False, True))
    assert polarised.cell.nao == given.cell.nao


def test_the_list_of_split_shells_is_that_of_pyscfs_potentials():
    def is_split(symbol):
        _, p, d, f, *_ = *pseudo.load("gth-pbe", symbol)[0], 0, 0, 0
        return (d > 0 and p < 6) or (f > 0 and d < 10)

    assert set(filter(is_split, chemical_symbols[1:87])) == SPLIT_BY_GTH


@pytest.mark.parametrize(
    "symbol, basis, is_split",
    [("Zn", None, True), ("In", None, True), ("Cd", "lanl2dz", True), ("Cd", "def2-SVP", False), ("Ti", None, False)],
)
def test_a_potential_that_splits_a_shell_fails_a_check(symbol, basis, is_split):
    assert any("rest of that shell" in check for check in build(atom(symbol, basis=basis)).failed_checks) == is_split


def test_the_added_shells_let_the_3d_shell_screen():
    """The sum over states for Ga³⁺, whose outermost shell is 3d, against a nearly complete set of f functions."""

    def polarisability(shells):
        ion = gto.M(atom="Ga", basis={"Ga": shells}, charge=3, verbose=0)
        field = scf.RHF(ion).run()
        dipoles = field.mo_coeff[:, :14].T @ ion.intor("int1e_r")[0] @ field.mo_coeff[:, 14:]
        return 4 * (dipoles**2 / (field.mo_energy[14:] - field.mo_energy[:14, None])).sum()

    given, polarised = (build(atom("Ga", basis="def2-TZVP", polarise_3d=key)).species[0] for key in (False, True))
    complete = [shell for shell in given.orbitals if shell[0] < 3] + [[3, [0.15 * 2.2**n, 1]] for n in range(7)]
    assert polarisability(given.orbitals) < 0.7 * polarisability(complete)
    assert polarisability(polarised.orbitals) == pytest.approx(polarisability(complete), rel=0.05)
