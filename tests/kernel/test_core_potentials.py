"""Effective core potentials: which one is taken, reading them, and their matrices."""

import basis_set_exchange
import numpy as np
import pytest
from pyscf import gto
from pyscf.pbc.gto import ecp

from scgw_kernel.axes.spin import from_channels
from scgw_kernel.errors import InputError
from scgw_kernel.integrals import core_potentials
from scgw_kernel.runtime.backend import Backend
from scgw_kernel.settings import Settings, parse
from scgw_kernel.system.system import System
from tests.support import systems
from tests.support.runs import scgw, write_input
from tests.support.systems import HYDROGEN_IODIDE, changed


def build(values):
    return System.build(parse(Settings, values))


def iodide(**hamiltonian):
    return changed(HYDROGEN_IODIDE, hamiltonian=hamiltonian)


@pytest.mark.long
def test_energy_and_gap_of_a_molecule(solved):
    """From a separate plain implementation of the equations, with PySCF 2.15.1."""
    result = solved(HYDROGEN_IODIDE).result
    assert result.energy.total == pytest.approx(-297.39747174, abs=1e-6)
    assert (result.vbm_ev, result.mesh_gap_ev) == pytest.approx((-10.0015, 11.9965), abs=0.005)
    assert result.system.ecp == "def2-svp"


@pytest.mark.parametrize(
    "element, basis, name, electrons",
    [
        ("I", "def2-TZVP", "def2-tzvp", 25),
        ("I", "ma-def2-SVP", "def2-ecp", 25),
        ("Br", "def2-SVP", None, 35),
        ("Cl", "ccECP-cc-pVDZ", "ccecp", 7),
        ("Cl", "ccECP-He-cc-pVDZ", "ccecphe", 15),
        ("Cl", "LANL2DZ", "lanl2dz", 7),
        ("F", "LANL2DZ", None, 9),
        ("I", "cc-pVDZ-PP", "cc-pvdz-pp", 25),
        ("I", "x2c-SV(P)all", None, 53),
    ],
)
def test_a_basis_brings_its_potential(element, basis, name, electrons):
    system = build(systems.molecule([[element, 0, 0, 0]], basis))
    understood = system.settings.understood()
    assert understood["hamiltonian"].get("ecp") == (name and {element: name})
    assert system.electrons == system.cell.nelectron == electrons
    assert parse(Settings, understood).understood() == understood


def test_one_name_serves_the_elements_that_it_covers():
    assert build(iodide(ecp="def2-SVP")).cell.atom_charges().tolist() == [25, 1]


@pytest.mark.parametrize("form", ["nwchem", "gaussian94", "turbomole"])
def test_a_basis_file_brings_its_potential(form):
    text = basis_set_exchange.get_basis("def2-SVP", elements=["H", "I"], fmt=form)
    cell = build(iodide(basis="mine.txt", basis_files={"mine.txt": text})).cell
    expected = gto.M(atom="I 0 0 0; H 0 0 1.609", basis="def2-svp", ecp={"I": "def2-svp"}, verbose=0)
    spectra = (np.linalg.eigvalsh(own.intor("ECPscalar")) for own in (cell, expected))
    assert next(spectra) == pytest.approx(next(spectra), abs=1e-6)


def test_a_file_beside_the_input_may_hold_spin_orbit_terms(tmp_path):
    text = (
        "I nelec 46\nI ul\n2 1.5 -0.2\nI S\n2 3.5D0 83.0\n2 1.75 5.2\n"
        "I P  # with a coupling\n2 3.0 83.0 0.3\n2 1.2 3.4\nI D\n2 1.8 20.0\n"
    )
    (tmp_path / "I.ecp").write_text(text)
    values = iodide(basis={"I": "lanl2dz", "H": "sto-3g"}, ecp={"I": "I.ecp"}, spin_orbit=True)
    done = scgw("check", write_input(values, tmp_path))
    assert done.returncode == 0 and "8 electrons" in done.stderr, done.stderr
    ours = build(changed(values, hamiltonian={"basis_files": {"I.ecp": text}})).species[0].ecp
    assert ours == gto.basis.parse_ecp(text.replace("# with a coupling", ""))


@pytest.mark.parametrize(
    "hamiltonian, words",
    [
        ({"ecp": "def2-svq"}, "neither a known potential nor a file"),
        ({"ecp": {"H": "def2-svp"}}, "no potential for H"),
        ({"ecp": "cc-pvdz"}, "no core functions for I"),
        ({"ecp": "cc-pvdz", "basis": "3-21g"}, "covers none"),
        ({"ecp": "crenbl", "basis": None}, "every atom has a pseudopotential"),
        ({"ecp": {"I": "crenbl"}, "pseudo": "gth-pbe"}, "pseudopotential gth-pbe too"),
        ({"relativistic": "x2c"}, "needs all electrons, and I has"),
        ({"ecp": {"I": "f"}, "basis_files": {"f": "I nelec 28\nI ul\n2 1.0 __import__('os')"}}, "holds no potential"),
        ({"ecp": {"I": "f"}, "basis_files": {"f": "I nelec 60\nI ul\n2 1.0 1.0"}}, "takes 60 electrons"),
    ],
)
def test_a_potential_that_does_not_suit_is_refused(hamiltonian, words):
    with pytest.raises(InputError, match=words):
        build(iodide(**hamiltonian))


@pytest.mark.parametrize("hamiltonian", [{}, {"basis": None, "spin_orbit": True}])
def test_an_old_pyscf_is_named_as_the_obstacle(monkeypatch, hamiltonian):
    monkeypatch.setattr("pyscf.__version__", "2.3.0")
    with pytest.raises(InputError, match=r"need PySCF 2\.15 or later, and this is 2\.3\.0\. aiida-pyscf"):
        build(iodide(**hamiltonian))


def test_matrices_of_a_crystal_equal_pyscfs():
    structure = systems.fcc(7.2, ("He", 0), ("Xe", 0.25), kmesh=1)
    hamiltonian = {"basis": {"He": "sto-3g", "Xe": "crenbl"}, "spin_orbit": True}
    system, momenta = build({"structure": structure, "hamiltonian": hamiltonian}), np.array([[1 / 3, 0, 0]])
    scalar, coupling = (ecp.ecp_int(system.cell, system.cartesian(momenta), name)[0] for name in ("ECPscalar", "ECPso"))
    channels = core_potentials.periodic_channels(system, momenta, Backend())[:, 0]
    assert channels[0] == pytest.approx(scalar, abs=1e-7)
    order = np.arange(len(coupling)).reshape(2, -1).T.ravel()
    ours = from_channels(channels) - np.kron(channels[0], np.eye(2))
    assert np.abs(coupling).max() > 1e-3 and ours == pytest.approx(coupling[np.ix_(order, order)], abs=1e-7)


@pytest.mark.parametrize(
    "atoms, basis",
    [
        ([["Na", 0, 0, 0], ["Cl", 2.36, 0, 0]], "lanl2dz"),
        ([["Cs", 0, 0, 0], ["F", 1.3, 1.4, 1.35]], "def2-svp"),
        ([["Ti", 0, 0, 0], ["O", 1, 1, 1.3]], "ccecp-cc-pvdz"),
    ],
)
def test_the_shells_resolve_a_close_neighbour(atoms, basis):
    box = {"atoms": atoms, "lattice": (40 * np.eye(3)).tolist(), "kmesh": 1, "symmetry": False}
    system = build({"structure": box, "hamiltonian": {"basis": basis}})
    ours = core_potentials.periodic_channels(system, np.zeros((1, 3)), Backend())[0, 0]
    assert ours == pytest.approx(system.cell.intor("ECPscalar"), abs=1e-9)


@pytest.mark.long
def test_a_crystal_of_far_atoms_has_the_atoms_energy_and_flat_bands(solved):
    atom = systems.molecule([["Xe", 0, 0, 0]], "lanl2dz", 100, auxbasis="def2-universal-jkfit")
    solid = changed(atom, structure=systems.fcc(16.0, ("Xe", 0), kmesh=1), solver={"finite_size": "exchange"})
    run = solved(changed(solid, spectra={"path": "GAMMA-X", "points": 3, "plot_format": "none"})).spectra()
    assert run.result.start.energy == pytest.approx(solved(atom).result.start.energy, abs=0.02)
    assert run.result.gap_ev == pytest.approx(run.result.mesh_gap_ev, abs=0.01)
