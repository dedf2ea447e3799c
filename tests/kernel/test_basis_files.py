"""Files of basis sets and potentials as users get them: every format, libraries, and files that are cut short."""

import functools
import random
import re
from pathlib import Path

import basis_set_exchange
import numpy as np
import pytest
from ase.data import chemical_symbols
from pyscf import gto
from pyscf.pbc.gto import pseudo as pseudo_library

from scgw_kernel.errors import InputError
from scgw_kernel.settings import Settings, parse
from scgw_kernel.settings.input_file import load_input
from scgw_kernel.system.species import species_of
from scgw_kernel.system.system import System
from tests.support.runs import write_input

FORMATS = ["nwchem", "gaussian94", "gaussian94lib", "psi4", "turbomole", "cp2k", "dalton", "molcas_library", "json"]
CP2K_DATA = Path(pseudo_library.__file__).parents[1]


def settings_for(element, files=(), **hamiltonian):
    hamiltonian["basis_files"] = dict(files)
    return parse(Settings, {"structure": {"atoms": [[element, 0, 0, 0]]}, "hamiltonian": hamiltonian})


def from_text(element, text, basis="mine", **hamiltonian):
    return species_of(settings_for(element, {"mine": text}, basis=basis, **hamiltonian))[0]


def exported(name, elements, form):
    return basis_set_exchange.get_basis(name, elements=elements, fmt=form)


def fingerprint(element, shells, ecp):
    """What does not depend on the order or the grouping of the functions."""
    atom = gto.M(atom=element, basis={element: shells}, ecp={element: ecp} if ecp else {}, spin=None, verbose=0)
    operators = ["int1e_ovlp", "int1e_kin", *["ECPscalar"] * bool(ecp)]
    return [atom.nao, atom.nelectron, *(np.linalg.norm(atom.intor(name)) for name in operators)]


@functools.cache
def pyscfs_reading(name, element):
    shells, _, potential = exported(name, [element], "nwchem").partition("\nECP\n")
    ecp = gto.basis.parse_ecp(potential.replace("END", "")) if potential else None
    return fingerprint(element, gto.basis.parse_nwchem.parse(shells, optimize=False), ecp)


def sample_of_the_exchange(seed, count):
    """Sets for orbitals, each with two of its elements up to Ba. Every other one has a potential."""
    rng, chosen = random.Random(seed), []
    for name, data in sorted(basis_set_exchange.get_metadata().items()):
        numbers = [int(number) for number in data["versions"][data["latest_version"]]["elements"] if int(number) < 57]
        # The others are no sets for the electrons of an atom.
        is_usual = data["role"] == "orbital" and not re.search(r"ecp$|^(paw|pb\d|epc|dfo)|polariz|diffuse|ryd", name)
        if is_usual and len(numbers) > 2:
            elements = [chemical_symbols[number] for number in (rng.choice(numbers[:-1]), numbers[-1])]
            chosen.append((data["display_name"], elements, "scalar_ecp" in data["function_types"]))
    groups = [[own[:2] for own in chosen if own[2] == has_ecp] for has_ecp in (False, True)]
    return [own for group in groups for own in rng.sample(group, count // 2)]


@pytest.mark.parametrize("form", FORMATS)
def test_a_sample_of_the_exchanges_output_is_read_as_pyscf_reads_it(form):
    for name, elements in [*sample_of_the_exchange(form, 4), ("Grimme vDZP", ["H", "C"])]:
        text = exported(name, elements, form)
        if form == "dalton" and "\nECP\n" in text:
            with pytest.raises(InputError, match="Dalton's effective core potentials are not read"):
                from_text(elements[1], text)
            continue
        for element in elements:
            kind = from_text(element, text)
            assert fingerprint(element, kind.orbitals, kind.ecp) == pytest.approx(pyscfs_reading(name, element)), name


@pytest.mark.parametrize("form", FORMATS)
def test_a_file_that_is_cut_anywhere_is_refused_or_has_lost_nothing(form):
    name, element = ("cc-pVDZ", "C") if form == "dalton" else ("LANL2DZ", "Cl")
    text = exported(name, ["H", element], form)
    whole, refusals = from_text(element, text), 0
    line_ends = [match.end() for match in re.finditer("\n", text)]
    rng = random.Random(form)
    for size in [*rng.sample(line_ends, 25), *line_ends[-8:], *range(len(text) - 30, len(text))]:
        try:
            kind = from_text(element, text[:size])
        except InputError as error:
            assert "mine" in str(error)
            refusals += 1
        else:
            assert (kind.orbitals, kind.ecp) == (whole.orbitals, whole.ecp), text[size - 80 : size]
    assert refusals > 20


@pytest.mark.parametrize("form", FORMATS)
def test_a_whole_file_needs_no_last_line_break(form):
    text = exported("cc-pVDZ", ["H", "C"], form)
    assert from_text("C", text.rstrip()).orbitals == from_text("C", text).orbitals


@pytest.mark.parametrize("title, opening", [("ECP10MDF", ""), ("small core", "****\n")])
def test_a_potential_comes_along_whatever_its_title(title, opening):
    text = exported("cc-pVDZ-PP", ["Kr"], "gaussian94").replace("KR-ECP", title)
    kind = from_text("Kr", opening + (text.replace("-g potential", "") + opening if opening else text))
    assert fingerprint("Kr", kind.orbitals, kind.ecp) == pytest.approx(pyscfs_reading("cc-pVDZ-PP", "Kr"))


def test_the_blocks_of_an_nwchem_file_are_kept_apart():
    fitting = exported("def2-SVP-RIFIT", ["H"], "nwchem").replace("ao basis", "cd basis")
    text = fitting + exported("def2-SVP", ["H"], "nwchem")
    alone, both = from_text("H", text), from_text("H", text, auxbasis="mine")
    assert (alone.atom.nao, both.atom.nao, both.auxiliary_atom.nao) == (5, 5, 14)
    assert "auxiliary set for H, which is not used" in alone.notes[0] and not both.notes


@pytest.mark.parametrize("elements", [["H"], ["H", "I"]])
@pytest.mark.parametrize(
    "form, name", [("molpro", "Molpro"), ("crystal", "CRYSTAL"), ("gamess_us", "GAMESS"), ("orca", "ORCA")]
)
def test_a_format_that_is_not_read_is_named(form, name, elements):
    with pytest.raises(InputError, match=f"{name}'s .*format, which is not read. Get it in the NWChem"):
        from_text("H", exported("def2-SVP", elements, form))


@pytest.mark.parametrize(
    "text, words",
    [
        ("basis\nH S\n1.0 1.0\nend\ntask scf\n", "whole input of NWChem.*Copy its BASIS"),
        ("basis\nH1 S\n1.0 1.0\nend\n", "labelled atom H1.*Write H there"),
        ("ecp\nI1 nelec 28\nI1 ul\n2 1.0 0.0\nend\n", "labelled atom I1"),
        ("basis\n* library sto-3g\nend\n", "Give the set by its name$"),
    ],
)
def test_nwchem_text_that_is_whole_but_not_read_gets_its_own_remedy(text, words):
    with pytest.raises(InputError, match=words):
        from_text("H", text)


@pytest.mark.parametrize(
    "element, auxbasis, fails",
    [("H", "sto-3g", True), ("O", "6-31g", True), ("O", "cc-pvdz-ri", False), ("Al", "def2-universal-jfit", False)],
)
def test_an_auxiliary_basis_that_is_far_too_small_fails_a_check(element, auxbasis, fails):
    failures = System.build(settings_for(element, basis="cc-pvdz", auxbasis=auxbasis)).failed_checks
    assert [f"too small for {element}" in failure for failure in failures] == [True] * fails


def test_an_nwchem_block_of_spin_orbit_terms_is_named_as_unused():
    text = exported("LANL2DZ", ["Cl"], "nwchem") + "SO\nCl P\n2 1.0 0.1\nEND\n"
    assert "SO block, which is not read" in from_text("Cl", text).notes[0]


@pytest.mark.parametrize("form", ["nwchem", "psi4", "json"])
def test_cartesian_functions_get_a_note_where_they_differ(form):
    text = exported("6-31G*", ["H", "C"], form)
    carbon, hydrogen = (" ".join(System.build(settings_for(x, {"f": text}, basis="f")).advice()) for x in "CH")
    assert "Cartesian" in carbon and "Cartesian" not in hydrogen


@pytest.mark.parametrize(
    "form, titles",
    [("cp2k", ["STO-3G", "cc-pVDZ"]), ("turbomole", ["STO-3G", "cc-pVDZ"]), ("nwchem", "12"), ("gaussian94", "12")],
)
def test_one_set_of_a_library_is_chosen_or_all_are_listed(tmp_path, form, titles):
    first, second = (exported(name, ["H", "C"], form) for name in ("STO-3G", "cc-pVDZ"))
    (tmp_path / "My Sets").write_text(first.replace("$end", "") + second)

    def orbitals(name):
        values = {"structure": {"atoms": [["C", 0, 0, 0]]}, "hamiltonian": {"basis": name}}
        return species_of(load_input(write_input(values, tmp_path)))[0].atom.nao

    for name in "My Sets", "My Sets:other":
        with pytest.raises(InputError, match=f"It has {', '.join(titles)}; choose one"):
            orbitals(name)
    assert [orbitals(f"My Sets:{title}") for title in titles] == [5, 14]


@pytest.mark.parametrize("library, names", [("GTH_POTENTIALS", "GTH-PBE"), ("GTH_SOC_POTENTIALS", "GTH-PBE-SOC")])
def test_cp2ks_own_libraries_give_what_pyscf_has_by_name(tmp_path, library, names):
    hamiltonian = {
        "basis": f"{CP2K_DATA}/basis/BASIS_MOLOPT:DZVP-MOLOPT-SR-GTH",
        "pseudo": f"{CP2K_DATA}/pseudo/{library}:GTH-PBE",
    }
    valences = {"H": 1, "O": 6, "Zn": 12, "Ga": 13, "Pb": 4}
    atoms = [[element, 3 * place, 0, 0] for place, element in enumerate(valences)]
    settings = load_input(write_input({"structure": {"atoms": atoms}, "hamiltonian": hamiltonian}, tmp_path))
    for kind, (element, valence) in zip(species_of(settings), valences.items(), strict=True):
        assert kind.pseudo == pseudo_library.load(f"{names}-q{valence}", element)
        expected = fingerprint(element, gto.basis.load("gth-dzvp-molopt-sr", element), None)
        assert fingerprint(element, kind.orbitals, None) == pytest.approx(expected)


SILICON = "Si GTH-TEST-q4\n 2 2\n 0.44 1 -6.26\n 2\n 0.4356 2 8.95174 -2.70627\n 3.49378\n 0.4979 1 2.43127\n"


@pytest.mark.parametrize(
    "text, words",
    [
        (SILICON[: SILICON.index(" 0.4979")], "cut short"),
        (SILICON[: SILICON.index("2.43")], "cut short"),
        (SILICON + " 0.01\n", "need the word SOC"),
        (SILICON.replace("\n 2\n", "\n NLCC 1\n 0.3 1 40.0\n 2\n"), "non-linear core correction"),
        (SILICON + SILICON.replace("TEST", "OTHER"), "It has GTH-TEST-q4, GTH-OTHER-q4"),
        (SILICON.replace("Si", "Ge"), "no pseudopotential 'mine' for Si"),
    ],
)
def test_a_pseudopotential_file_that_will_not_do_is_refused(text, words):
    assert from_text("Si", SILICON, basis="gth-dzvp", pseudo="mine").charge == 4
    with pytest.raises(InputError, match=words):
        from_text("Si", text, basis="gth-dzvp", pseudo="mine")


@pytest.mark.parametrize(
    "element, name, same, pseudo",
    [
        ("F", "6-31G(d)", "6-31g*", None),
        ("O", "6-311+G(d)", "6-311+g*", None),
        ("H", "6-31++G(d,p)", "6-31++g**", None),
        ("He", "DZVP-MOLOPT-SR-GTH", "gth-dzvp-molopt-sr", "GTH-PBE-q2"),
        ("Si", "TZV2P-GTH-q4", "gth-tzv2p", "GTH-PBE"),
        ("Na", "TZVP-MOLOPT-PBE-GTH", "TZVP-MOLOPT-PBE-GTH-q9", "gth-pbe"),
        ("Na", "gth-tzvp-molopt-uzh", "TZVP-MOLOPT-PBE-GTH-q1", "gth-pbe-q1"),
    ],
)
def test_poples_and_cp2ks_names(element, name, same, pseudo):
    ours = species_of(settings_for(element, basis=name, pseudo=pseudo))[0].orbitals
    assert fingerprint(element, ours, None) == pytest.approx(fingerprint(element, gto.basis.load(same, element), None))
