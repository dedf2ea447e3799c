"""The charge and the spin that a file or an `Atoms` gives are used, or named as unused."""

import itertools

import ase
import ase.build
import numpy as np
import pytest
from ase.calculators.singlepoint import SinglePointCalculator
from scipy.spatial.transform import Rotation

from scgw_kernel.errors import InputError
from scgw_kernel.settings import Settings, parse
from scgw_kernel.settings.input_file import load_input
from tests.support.runs import write_input

HYDROXYL = "O 0 0 0\nH 0 0 0.97\n"
COLUMNS = "Properties=species:S:1:pos:R:3"


def load(folder, name, text, **changes):
    """The settings, and all notes as one text."""
    (folder / name).write_text(text)
    notes = []
    return load_input(folder / name, changes, notes.append), " ".join(notes)


def iron(column, *moments):
    rows = [f"Fe {x} {x} {x} {' '.join(map(str, np.ravel(own)))}" for x, own in zip((0, 1.43), moments, strict=True)]
    header = f'Lattice="2.86 0 0 0 2.86 0 0 0 2.86" {COLUMNS}:{column}:R:{np.size(moments[0])}'
    return "\n".join(["2", header, *rows])


@pytest.mark.parametrize(
    "comment, charge, moments, words",
    [
        (f"{COLUMNS} charge=-1", -1, None, None),
        (f'{COLUMNS} Total_Charge="1" multiplicity=3', 1, (2, 0), "multiplicity of 3"),
        ("charge=-1", -1, None, None),
        ("hydroxide, Charge: -1, mult = 1", -1, None, None),
        ("charge 1+ multiplicity 3", 1, (2, 0), "not held fixed"),
        ("-1 1", -1, None, "taken as its charge"),
        ("0 2", 0, (1, 0), "multiplicity of 2"),
        ("0 1", 0, None, "not used: the comment '0 1'"),
        ("spin=1", 0, (1, 0), "taken as a multiplicity of 2"),
        ("spin=2", 0, (1, 0), "taken as a multiplicity of 2"),
        ("multiplicity=1", 0, None, "odd in number"),
        ("the hydroxide anion", 0, None, "not used: the comment"),
        (f"{COLUMNS} charge=minus energy=-3.5", 0, None, "not used: energy, charge"),
        ("from the publication of 2020", 0, None, None),
        ("q=-1", 0, None, "not used: the comment 'q=-1'"),
        ("S = 1/2", 0, None, "not used: the comment"),
    ],
)
def test_the_comment_of_an_xyz_file(tmp_path, comment, charge, moments, words):
    settings, notes = load(tmp_path, "oh.xyz", f"2\n{comment}\n{HYDROXYL}")
    assert words in notes if words else not notes
    assert settings.hamiltonian.moments == moments and settings.hamiltonian.unrestricted == bool(moments)
    assert settings.structure.charge == charge


@pytest.mark.parametrize(
    "comment, angstroms, words",
    [
        ("units=bohr", 0.529177, "converted"),
        ("hydroxyl, coordinates in Bohr", 0.529177, "converted"),
        ("length_unit: nm", 10, "converted"),
        (f'Lattice="9 0 0 0 9 0 0 0 9" {COLUMNS} units="Bohr"', 0.529177, "converted"),
        ("hydroxyl (a.u.)", 1, "taken in Å"),
        ("units=au", 1, "taken in Å"),
        ("E = -75.4 a.u., r = 1.83 bohr, forces in Ha/bohr, moments in Bohr magnetons", 1, None),
        ("absorbs at 308 nm, units=angstrom", 1, None),
        ('pbc="T T T"', 1, "read as a molecule"),
        ("# CELL(abcABC): 9.0 9.0 9.0 90 90 90", 1, "read as a molecule"),
        (f'{COLUMNS} pbc="F F F"', 1, None),
    ],
)
def test_a_unit_or_a_cell_in_the_comment_is_used_or_named(tmp_path, comment, angstroms, words):
    settings, notes = load(tmp_path, "oh.xyz", f"2\n{comment}\n{HYDROXYL}")
    assert words in notes if words else not notes
    assert np.linalg.norm(np.subtract(*settings.structure.positions)) == pytest.approx(0.97 * angstroms, rel=1e-6)
    if "Lattice" in comment:
        assert np.linalg.det(settings.structure.lattice) == pytest.approx((9 * angstroms) ** 3, rel=1e-5)


@pytest.mark.parametrize(
    "comment, words",
    [
        ("multiplicity=3", "9 electrons cannot have"),
        ("multiplicity=0", "must be 1, 2, 3"),
        ("charge=1 total_charge=2", "both"),
        ("Charge=-1 charge=1", "both"),
        ("charge=0.5", "whole number"),
    ],
)
def test_a_comment_that_cannot_be_true_is_refused(tmp_path, comment, words):
    with pytest.raises(InputError, match=words):
        load(tmp_path, "oh.xyz", f"2\n{comment}\n{HYDROXYL}")


@pytest.mark.parametrize("suffix", [None, "extxyz", "traj", "json"])
@pytest.mark.parametrize(
    "atoms, charges, net",
    [
        (ase.build.molecule("H2O"), [0.3333, 0.3333, 0.3333], 1),
        (ase.build.molecule("H2O"), [-0.8, 0.4, 0.4], 0),
        (ase.build.bulk("MgO", "rocksalt", 4.2), [2, -2], 0),
        (ase.build.bulk("MgO", "rocksalt", 4.2), [1.7, -1.6], 0),
        (ase.build.bulk("Si"), [-0.05, -0.05], -0.1),
    ],
)
def test_initial_charges_count_where_they_add_up_to_a_net_charge(tmp_path, suffix, atoms, charges, net):
    source, notes = atoms.copy(), []
    source.set_initial_charges(charges)
    if suffix:
        source.write(source := tmp_path / f"a.{suffix}")
    settings = load_input(source, None, notes.append)
    assert ("net charge" if net else "not used: initial_charges") in " ".join(notes)
    assert settings.structure.charge == pytest.approx(net)


def test_an_atoms_object_gives_its_charge_and_multiplicity():
    atoms = ase.Atoms("O2", [[0, 0, 0], [0, 0, 1.3]], info={"charge": -1, "multiplicity": 2})
    settings = load_input(atoms)
    assert settings.hamiltonian.moments == (0.5, 0.5) and settings.structure.charge == -1


@pytest.mark.parametrize("in_file", [True, False])
def test_a_key_beats_the_file_with_a_note(tmp_path, in_file):
    (tmp_path / "oh.xyz").write_text(f"2\ncharge=1 multiplicity=3\n{HYDROXYL}")

    def with_charge(charge):
        key, notes = {"Charge": charge}, []
        path = write_input({"structure": {"file": "oh.xyz"} | (key if in_file else {})}, tmp_path)
        return load_input(path, {} if in_file else {"structure": key}, notes.append), " ".join(notes)

    settings, notes = with_charge(0)
    assert (settings.structure.charge, settings.hamiltonian.moments) == (0, None)
    assert "charge of 1, which is not used" in notes and "multiplicity of 3, which is not used" in notes
    settings, notes = with_charge(1)
    assert (settings.structure.charge, settings.hamiltonian.moments) == (1, (2, 0)) and "not used" not in notes


def test_the_charge_is_shared_among_the_primitive_cells():
    atoms = ase.build.bulk("Si", cubic=True)
    atoms.info["charge"] = -1
    settings = load_input(atoms)
    assert (len(settings.structure.atoms), settings.structure.charge) == (2, -0.25)
    assert parse(Settings, settings.understood()).structure.charge == -0.25
    assert load_input(atoms, {"structure": {"primitive": False}}).structure.charge == -1
    assert load_input(atoms, {"structure": {"charge": 2}}).structure.charge == 0.5


@pytest.mark.parametrize("column", ["initial_magmoms", "magmoms", "magmom"])
@pytest.mark.parametrize("is_bare", [True, False])
def test_moments_keep_the_magnetic_cell(tmp_path, column, is_bare):
    (path := tmp_path / "fe.extxyz").write_text(iron(column, 2, -2))
    source = path if is_bare else write_input({"structure": {"file": path.name, "primitive": True}}, tmp_path)
    hamiltonian = load_input(source).hamiltonian
    assert hamiltonian.unrestricted and hamiltonian.moments == (2, -2)
    path.write_text(iron(column, 2, 2))
    assert load_input(source).hamiltonian.moments == (2,)


def test_the_noise_of_computed_moments_takes_no_symmetry_away():
    atoms = ase.build.bulk("NiO", "rocksalt", 4.17).repeat((2, 1, 1))
    atoms.calc = SinglePointCalculator(atoms, magmoms=[1.702, 0.004, -1.698, -0.001])
    assert load_input(atoms).hamiltonian.moments == (1.7, 0, -1.7, 0)


@pytest.mark.parametrize("seed", range(5))
def test_collinear_moments_may_lie_along_any_axis(tmp_path, seed):
    axis = Rotation.random(random_state=seed).apply([0, 0, 1])
    text = iron("initial_magmoms", (2.5 * axis).round(4), (-1.5 * axis).round(4))
    first, second = load(tmp_path, "fe.xyz", text)[0].hamiltonian.moments
    assert (abs(first), first * second) == pytest.approx((2.5, -3.75), abs=1e-3)


def test_non_collinear_moments_are_refused_and_the_remedies_work(tmp_path):
    text = iron("initial_magmoms", [0, 0, 2], [0, 2, 0])
    with pytest.raises(InputError, match=r"fe\.xyz has non-collinear.*hamiltonian\.moments.*unrestricted = false"):
        load(tmp_path, "fe.xyz", text)
    for keys, moments in ({"moments": [1, -1]}, (1, -1)), ({"unrestricted": False}, None), ({"spin_orbit": True}, None):
        settings, notes = load(tmp_path, "fe.xyz", text, hamiltonian=keys)
        assert settings.hamiltonian.moments == moments and "moments, which are not used" in notes


def test_columns_and_neighbouring_files_are_named_as_unused(tmp_path):
    assert "not used: forces" in load(tmp_path, "a.xyz", iron("forces", [0, 0, 1], [0, 0, -1]))[1]
    assert "columns after the first 4" in load(tmp_path, "a.xyz", "1\n\nHe 0 0 0 0.5\n")[1]
    (tmp_path / "INCAR").write_text("ISPIN = 2; MAGMOM = 2*3.0\n# NELECT = 17\n")
    poscar = "Fe\n2.86\n1 0 0\n0 1 0\n0 0 1\nFe\n2\nDirect\n0 0 0\n.5 .5 .5\n"
    assert "INCAR, beside POSCAR, sets MAGMOM, and is not read" in load(tmp_path, "POSCAR", poscar)[1]


def test_ghosts_stay_ghosts_and_have_no_electrons_or_moment(tmp_path):
    settings, _ = load(tmp_path, "a.xyz", "3\nmultiplicity=2\nH 0 0 0\nX-Li 0 0 2\nghost-He 0 0 4\n")
    assert settings.structure.labels == ["H", "ghost-Li", "ghost-He"] and settings.hamiltonian.moments == (1, 0, 0)


def magnetic_cif(cell, operations, centrings, sites, moments):
    tags = [f"_cell_length_{x}" for x in "abc"] + [f"_cell_angle_{x}" for x in ("alpha", "beta", "gamma")]
    lines = ["#\\#CIF_2.0", "data_x", *(f"{tag} {value}" for tag, value in zip(tags, cell, strict=True))]
    lines += ["loop_", "_parent_propagation_vector.id", "_parent_propagation_vector.kxkykz", "k1 [1/2 1/2 1/2]"]
    for name, listed in ("operation", operations), ("centering", centrings):
        lines += ["loop_", f"_space_group_symop_magn_{name}.id", f"_space_group_symop_magn_{name}.xyz"]
        lines += [f"{number} {text}" for number, text in enumerate(listed, start=1)]
    lines += ["loop_", "_atom_site_label", *(f"_atom_site_fract_{x}" for x in "xyz"), *sites]
    lines += ["loop_", "_atom_site_moment.label", *(f"_atom_site_moment.crystalaxis_{x}" for x in "xyz"), *moments]
    return "\n".join([*lines, ""])


def test_nickel_oxide_in_a_magnetic_cif_has_alternating_planes(tmp_path):
    steps = [step for step in itertools.product(range(4), repeat=3) if sum(step) % 2 == 0]
    centrings = [f"x+{i}/4,y+{j}/4,z+{k}/4,{'+-'[(i + j + k) // 2 % 2]}1" for i, j, k in steps]
    text = magnetic_cif([8.35] * 3 + [90] * 3, ["x, y, z, +1"], centrings, ["Ni 0 0 0", "O .25 0 0"], ["Ni 1. 1. -2."])
    whole = load(tmp_path, "nio.mcif", text, structure={"primitive": False})[0]
    planes = np.cos(2 * np.pi * whole.structure.positions.sum(axis=1) / 8.35)
    assert np.array(whole.hamiltonian.moments) == pytest.approx(whole.hamiltonian.moments[0] * planes, abs=1e-9)
    reduced = load(tmp_path, "nio.cif", text)[0]
    assert sorted(reduced.hamiltonian.moments) == pytest.approx([-(6**0.5), 0, 0, 6**0.5], abs=1e-4)


@pytest.mark.parametrize(
    "operation, moment, outcome",
    [
        # A moment is an axial vector: inversion keeps it, and a mirror reverses it unless it is along the normal.
        ("-x,-y,-z,+1", "0 0 3", (3, 3)),
        ("-x,-y,-z,-1", "0 0 3", (3, -3)),
        ("x,y,-z,+1", "0 0 3", (3, 3)),
        ("x,y,-z,+1", "3 0 0", (3, -3)),
        # The axes a and b are at 120°, so that a + b is a unit vector, which this mirror contains.
        ("y,x,z,+1", "3 3 0", (3, -3)),
        ("y,x,z,+1", "3 0 0", "non-collinear"),
        ("x,y,z,-1", "0 0 3", "symmetry of its site"),
        ("x,y,z+1/3,+1", "0 0 3", "not a group"),
    ],
)
def test_magnetic_operations_act_on_axial_vectors(tmp_path, operation, moment, outcome):
    text = magnetic_cif(
        [5, 5, 7, 90, 90, 120], ["x,y,z,+1", operation], ["x,y,z,+1"], ["Mn1 .1 .35 .2"], [f"Mn1 {moment}"]
    )
    if isinstance(outcome, str):
        with pytest.raises(InputError, match=outcome):
            load(tmp_path, "a.mcif", text)
    else:
        assert load(tmp_path, "a.mcif", text)[0].hamiltonian.moments == pytest.approx(outcome)


@pytest.mark.parametrize("cation, excess", [("Mg2+", None), ("Al3+", "add up to +1")])
def test_oxidation_states_in_a_cif_are_no_net_charge(tmp_path, cation, excess):
    cell = "".join(
        f"_cell_length_{x} 3\n_cell_angle_{y} 90\n" for x, y in zip("abc", ("alpha", "beta", "gamma"), strict=True)
    )
    columns = "".join(f"_atom_site_{name}\n" for name in ("type_symbol", "fract_x", "fract_y", "fract_z"))
    settings, notes = load(tmp_path, "a.cif", f"data_x\n{cell}loop_\n{columns}{cation} 0 0 0\nO2- .5 .5 .5\n")
    assert (excess in notes if excess else not notes) and settings.structure.charge == 0
