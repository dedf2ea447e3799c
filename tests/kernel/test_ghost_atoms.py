"""Sites with basis functions and no nucleus, and the formula that leaves them out."""

import numpy as np
import pytest
from ase.data import chemical_symbols
from ase.formula import Formula
from pyscf import gto, scf
from pyscf.pbc import gto as periodic_gto
from pyscf.pbc import scf as periodic_scf

from scgw_kernel.analysis.projections import Projections
from scgw_kernel.errors import InputError
from scgw_kernel.settings import Settings, parse
from scgw_kernel.system.system import System
from tests.support import systems
from tests.support.systems import changed


def build(values):
    return System.build(parse(Settings, values))


@pytest.mark.parametrize("prefix", ["ghost-", "GHOST_", "ghost:", "Ghost", "X-", "x_", "X:", "X"])
def test_pyscfs_spellings_of_a_ghost_serve_for_every_element(prefix):
    from scgw_kernel.settings import labels

    assert gto.charge(f"{prefix}He2") == 0
    for element in chemical_symbols[1:]:
        assert labels.normal_label(f"{prefix}{element}2") == f"ghost-{element}2"
        assert labels.normal_label(f"{element.upper()}2") == f"{element}2"


@pytest.mark.parametrize(
    "ghost, hamiltonian, potentials",
    [
        ("ghost-He", {"basis": "cc-pvdz"}, {}),
        ("X-Ne", {"basis": "gth-dzv", "pseudo": "gth-pade"}, {"pseudo": {"He": "gth-pade"}}),
        ("X-Xe", {"basis": {"He": "6-31g", "Xe": "lanl2dz"}}, {}),
    ],
)
def test_a_molecule_with_a_ghost_has_pyscfs_energy(solved, ghost, hamiltonian, potentials):
    atoms = [["He", 0, 0, 0], [ghost, 0, 0, 1.0]]
    values = systems.molecule(atoms, beta=100, aux_ratio=1.6, **hamiltonian)
    result = solved(changed(values, solver={"scheme": "g0w0"})).result

    def energy(sites):
        sites = [(label, position) for label, *position in sites]
        return scf.RHF(gto.M(atom=sites, basis=hamiltonian["basis"], verbose=0, **potentials)).kernel()

    gain = energy(atoms[:1]) - energy(atoms)
    assert result.start.energy == pytest.approx(energy(atoms), abs=gain / 4)
    assert result.electrons == pytest.approx(2) and not any("spin-orbit" in line for line in result.warnings)


def test_a_crystal_with_a_ghost_has_pyscfs_energy_and_its_symmetry(solved):
    structure = systems.fcc(3.4, ("He", 0), ("ghost-He", 0.25), kmesh=1)
    values = systems.crystal(structure, "gth-dzv", None, beta=100, aux_ratio=1.6)
    run = solved(changed(values, solver={"scheme": "g0w0"}))
    sites = [(label, position) for label, *position in structure["atoms"]]
    cell = periodic_gto.M(a=structure["lattice"], atom=sites, basis="gth-dzv", pseudo={"He": "gth-pade"}, verbose=0)
    assert run.result.start.energy == pytest.approx(periodic_scf.RHF(cell).density_fit().kernel(), abs=2e-4)
    assert run.result.system.space_group == "F-43m"  # with two real atoms it is Fd-3m
    assert Projections.of(build(values)).labels == ["He1 s", "ghost-He2 s"]


def test_a_ghost_takes_its_own_entry_of_a_table_or_else_its_elements():
    atoms = [["H", 0, 0, 0], ["X-H", 0, 0, 1], ["X-He", 0, 0, 2]]
    system = build(systems.molecule(atoms, {"H": "6-31g", "ghost_H": "cc-pvdz", "He": "sto-3g", "X-O": "sto-3g"}))
    assert np.bincount(system.atom_of).tolist() == [2, 5, 1]
    assert parse(Settings, system.settings.understood()).understood() == system.settings.understood()


@pytest.mark.parametrize("label, words", [("ghost-He", "all are ghosts"), ("X", "such as .*'ghost-Si'")])
def test_ghosts_need_an_element_and_a_real_atom(label, words):
    with pytest.raises(InputError, match=words):
        build(systems.molecule([[label, 0, 0, 0]], "cc-pvdz"))


@pytest.mark.parametrize("formula", ["ZnS", "GaAs", "NaCl", "LiH", "HF", "H2O", "NH3", "CH4", "SiC", "SrTiO3", "XeF2"])
def test_a_formula_is_written_as_chemists_write_it(formula):
    from scgw_kernel.settings import labels

    assert labels.formula_of([*sorted(Formula(formula)), "ghost-Li"]) == formula


def test_a_formula_has_a_place_for_every_element():
    from scgw_kernel.settings import labels

    assert Formula(labels.formula_of(chemical_symbols[1:])).count() == dict.fromkeys(chemical_symbols[1:], 1)
