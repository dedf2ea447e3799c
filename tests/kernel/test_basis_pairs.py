"""Whether a basis suits its atom and its potential, and the first guess that goes with them."""

import random
import re
from types import SimpleNamespace

import numpy as np
import pytest
from ase.data import chemical_symbols
from pyscf import gto, scf
from pyscf.pbc.gto import pseudo as pseudo_library

from scgw_kernel.errors import InputError
from scgw_kernel.mean_field.atomic_density import atomic_density
from scgw_kernel.settings import Settings, parse
from scgw_kernel.system.core_sets import has_coupling
from scgw_kernel.system.species import species_of
from scgw_kernel.system.system import System


def settings_for(*labels, **hamiltonian):
    atoms = [[label, 3 * place, 0, 0] for place, label in enumerate(labels)]
    return parse(Settings, {"structure": {"atoms": atoms}, "hamiltonian": hamiltonian})


def kind_of(element, **hamiltonian):
    return species_of(settings_for(element, **hamiltonian))[0]


def anonymous(name, element):
    """Keys that give a set's functions as a file, which tells nothing of what they were made for."""
    shells = gto.basis.load(name, element)
    rows = (f"{element} {'SPDFGHI'[l]}\n" + "".join(f"{' '.join(map(str, p))}\n" for p in own) for l, *own in shells)
    return {"basis": "mine", "basis_files": {"mine": "".join(rows)}}


@pytest.mark.filterwarnings("ignore:Function int1e_r")
@pytest.mark.parametrize("element, pseudo", [("Ne", None), ("Zn", None), ("Ar", "gth-pbe"), ("Xe", "ecp")])
def test_the_free_atom_has_the_orbitals_of_hartree_fock(element, pseudo):
    from scgw_kernel.system.free_atom import free_atom, overlaps

    keys = {None: {"basis": "def2-tzvp"}, "ecp": {"basis": "def2-tzvp"}, "gth-pbe": {"basis": "gth-tzvp"}}[pseudo]
    system = System.build(settings_for(element, pseudo=None if pseudo == "ecp" else pseudo, **keys))
    kind, field = system.species[0], scf.RHF(system.cell).run()
    atom = free_atom(element, kind.pseudo, kind.ecp)
    assert sum(subshells.electrons.sum() for subshells in atom) == system.electrons
    for subshells in atom:
        on_occupied = field.mo_coeff[:, field.mo_occ > 0].T @ overlaps(subshells, kind.atom)[:, :, 0]
        assert (on_occupied**2).sum(axis=0) == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("element, basis, electrons", [("Xe", "def2-mTZVP", 26), ("Sc", "qavg-vSZPs", 3)])
def test_a_valence_set_brings_the_potential_that_its_source_leaves_out(element, basis, electrons):
    assert kind_of(element, basis=basis).charge == electrons


@pytest.mark.parametrize(
    "element, name",
    [("Xe", "def2-mtzvp"), ("Kr", "cc-pvdz-pp"), ("Tm", "def2-svp"), ("O", "crenbl"), ("B", "ccecp-aug-cc-pv5z")],
)
def test_a_valence_set_is_known_by_its_functions_however_steep_they_are(element, name):
    with pytest.raises(InputError, match=f"no core functions for {element}: it holds only .* 1s orbital"):
        kind_of(element, **anonymous(name, element))


def test_a_set_that_lacks_an_occupied_shell_is_refused():
    keys = anonymous("cc-pvdz", "Zn")
    keys["basis_files"]["mine"] = keys["basis_files"]["mine"].partition("Zn D")[0]
    with pytest.raises(InputError, match=r"holds only 0\.0% of the free atom's 3d"):
        kind_of("Zn", **keys)
    with pytest.raises(InputError, match=r"drop_diffuse: it leaves Si only 0\.0% of the free atom's lowest p"):
        kind_of("Si", basis="gth-szv", pseudo="gth-pbe", drop_diffuse="p")


@pytest.mark.parametrize(
    "basis, last",
    [
        *((basis, 86) for basis in ("x2c-SV(P)all", "x2c-TZVPall-2c", "x2c-QZVPall", "def2-SVP", "CRENBL")),
        ("STO-3G", 38),
        ("3-21G", 54),
        ("dyall-v2z", 54),
        ("LANL2DZ", 57),
        (None, 56),
    ],
)
def test_published_pairs_pass(basis, last):
    for number in [*random.Random(str(basis)).sample(range(3, last), 3), 1, last]:
        failures = kind_of(chemical_symbols[number], basis=basis).failed_checks
        # CRENBL parts Te's 4d from 4s and 4p. That is a fault of the potential, and not of the pair.
        assert all(basis == "CRENBL" and "rest of that shell in its core" in failure for failure in failures)


@pytest.mark.parametrize("element, family, electrons", [("Zn", "gth-hf-rev", 12), ("Cu", "gth-hf-rev", 11)])
def test_a_family_of_pseudopotentials_gives_the_valence_of_the_basis(element, family, electrons):
    system = System.build(settings_for(element, basis="gth-dzvp-molopt-sr", pseudo=family))
    assert system.species[0].pseudo == pseudo_library.load(f"{family}-q{electrons}", element)
    assert any(f"with {electrons} valence electrons" in note for note in system.advice())


@pytest.mark.parametrize(
    "element, keys, words",
    [
        ("Zn", {"basis": "gth-dzvp-molopt-sr", "pseudo": "gth-pbe-q20"}, "20 valence electrons, .* made for 12"),
        ("Na", {"basis": "gth-dzvp", "pseudo": "gth-pade-q1"}, "1 valence electrons, .* made for 9"),
        ("I", {"basis": "lanl2dz", "ecp": "def2-svp"}, "25 valence electrons, .* made for 7"),
        ("I", {"basis": "def2-svp", "ecp": "lanl2dz"}, "7 valence electrons, .* made for 25"),
        ("I", {"basis": "def2-svp", "pseudo": "gth-pbe-q7"}, "7 valence electrons, .* made for 25"),
    ],
)
def test_a_potential_of_another_valence_is_refused(element, keys, words):
    with pytest.raises(InputError, match=words):
        kind_of(element, **keys)


@pytest.mark.parametrize(
    "element, name, potential",
    [("Zn", "gth-dzvp-molopt-sr", {"pseudo": "gth-pbe-q20"}), ("I", "lanl2dz", {"ecp": "def2-svp"})],
)
def test_shells_that_a_potential_leaves_are_missed_in_a_set_without_a_name(element, name, potential):
    with pytest.raises(InputError, match="valence electrons, and mine holds only"):
        kind_of(element, **anonymous(name, element), **potential)


def test_a_set_for_all_electrons_is_doubted_with_a_potential():
    assert "contracted for all electrons" in kind_of("Si", basis="def2-tzvp", pseudo="gth-pbe").failed_checks[0]
    assert kind_of("H", basis="def2-tzvp", pseudo="gth-pbe").failed_checks == ()


@pytest.mark.parametrize("key", ["basis", "auxbasis", "pseudo", "ecp", "drop_diffuse"])
def test_an_entry_for_a_label_that_no_atom_has_is_refused(key):
    name = {"pseudo": "gth-pbe", "ecp": "ccecp", "drop_diffuse": "s"}.get(key, "cc-pvdz")
    batch = {"basis": "cc-pvdz", key: {"H": name, "H2": name, "Mn": name, "Mn3": name}}
    assert len(System.build(settings_for("H1", "H2", **batch)).species) == 2
    mistyped = settings_for("H1", "H2", **batch | {key: {"H": name, "H3": name}})  # as an old file may have it
    with pytest.raises(InputError, match=f"hamiltonian.{key}: no atom has the label H3.* H1, H2"):
        System.build(mistyped)


def test_a_heavy_atom_without_its_coupling_fails_a_check():
    lead, tellurium = species_of(settings_for("Pb", "Te", basis="crenbl", spin_orbit=True))
    assert "coupling of Pb is left out" in lead.failed_checks[0] and "CRENBL" not in lead.failed_checks[0]
    assert not any("coupling" in failure for failure in tellurium.failed_checks)


@pytest.mark.parametrize("element", ["Pb", "Te", "Bi", "Au", "Cs", "Ga"])
def test_each_potential_that_is_recommended_has_the_coupling(element):
    with pytest.raises(InputError, match="no spin-orbit terms") as refusal:
        System.build(settings_for(element, basis="def2-svp", spin_orbit=True))
    choices = re.findall(r"basis = '(\S+)' with (\w+) = '(\S+)'", str(refusal.value))
    assert choices
    for basis, key, name in choices:
        kind = kind_of(element, basis=basis, spin_orbit=True, **{key: name})
        assert has_coupling(kind.pseudo, kind.ecp) and kind.failed_checks == ()


@pytest.mark.parametrize(
    "element, basis, by_momentum",
    [
        ("Ce", "crenbl", [2, 0, 1, 1]),
        ("Gd", "crenbl", [2, 0, 1, 7]),
        ("Eu", "crenbl", [2, 0, 0, 7]),
        ("Gd", "lcecp-0-svp", [4, 6, 0, 0]),  # its 54 electrons in the core are not xenon's
        ("Tb", "lcecp-1-svp", [4, 6, 1, 0]),
    ],
)
def test_the_first_guess_of_a_lanthanide_has_its_configuration(element, basis, by_momentum):
    system = System.build(settings_for(element, basis=basis))
    overlap = system.cell.intor("int1e_ovlp")
    as_they_are = SimpleNamespace(overlap=overlap[None], project=lambda operator: operator)
    populations = np.diag(np.linalg.solve(overlap, atomic_density(system, as_they_are)[0, 0]))
    momenta = ["spdfg".index(shell[-1]) for _, _, shell, _ in system.cell.ao_labels(fmt=False)]
    assert 2 * np.bincount(momenta, populations, 4)[:4] == pytest.approx(by_momentum, abs=1e-6)
