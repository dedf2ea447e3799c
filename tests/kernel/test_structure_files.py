"""A structure file is read as the crystal that it describes, or is refused by name."""

import collections

import ase
import ase.build
import ase.io
import gemmi
import numpy as np
import pytest
import spglib
from ase.geometry import cell_to_cellpar, cellpar_to_cell

from scgw_kernel.errors import InputError
from scgw_kernel.settings.geometry import ask_spglib, nearest_atoms
from scgw_kernel.settings.structure_files import read_structure

CUBE, HEXAGONAL = [4.212] * 3 + [90] * 3, [3.189, 3.189, 5.185, 90, 90, 120]
SILICON, SALT = [5.431] * 3 + [90] * 3, ["Mg1 0 0 0", "O1 0.5 0.5 0.5"]
FCC = "0 .5 .5\n.5 0 .5\n.5 .5 0\n"
SHORT_OPERATIONS = "loop_\n_symmetry_equiv_pos_as_xyz\nx,y,z\n"


def cif(cell, symbol, sites, more="", columns=""):
    tags = [f"_cell_length_{x}" for x in "abc"] + [f"_cell_angle_{x}" for x in ("alpha", "beta", "gamma")]
    lines = ["data_x", *(f"{tag} {value}" for tag, value in zip(tags, cell, strict=True)), more]
    lines += [f"_symmetry_space_group_name_H-M '{symbol}'"] if symbol else []
    names = [f"_atom_site_{name}" for name in ("label", "fract_x", "fract_y", "fract_z", *columns.split())]
    return "\n".join([*lines, "loop_", *names, *sites, ""])


def read(tmp_path, text, notes=None):
    path = tmp_path / ("file.cif" if "_atom_site" in text else "file.xsf" if "PRIMVEC" in text else "file.vasp")
    path.write_text(text)
    section = read_structure(path, (notes if notes is not None else []).append)
    return ase.Atoms(
        [a[0] for a in section["atoms"]], [a[1:] for a in section["atoms"]], cell=section["lattice"], pbc=True
    )


def group_of(atoms):
    return ask_spglib(
        spglib.get_symmetry_dataset, (atoms.cell.array, atoms.get_scaled_positions(), atoms.numbers), 1e-4
    )


def formula(text, units):
    return f"_chemical_formula_sum '{text}'\n_cell_formula_units_Z {units}"


# The text, and the cell's content, shortest distance in Å (from the closed form, or from gemmi) and space group.
ROCK_SALT, DIAMOND, WURTZITE = ("Mg4O4", 2.106, 225), ("Si8", 2.352, 227), ("Ga2N2", 1.948, 186)
READABLE = {
    "second origin": (cif(SILICON, "F d -3 m :2", ["Si1 0.125 0.125 0.125"]), DIAMOND),
    "second origin, as ICSD has it": (cif(SILICON, "F d -3 m Z", ["Si1 0.125 0.125 0.125"]), DIAMOND),
    "origin by its code": (
        cif(SILICON, "Fd-3m", ["Si .125 .125 .125"], "_space_group_IT_coordinate_system_code 2"),
        DIAMOND,
    ),
    "origin by Z": (cif(SILICON, "F d -3 m", ["Si1 0.125 0.125 0.125"], formula("Si", 8)), DIAMOND),
    "origin by multiplicity": (cif(SILICON, "Fd3m", ["Si1 0 0 0 8"], columns="symmetry_multiplicity"), DIAMOND),
    "origin by density": (cif(SILICON, "F 41/d -3 2/m", ["Si 0 0 0"], "_exptl_crystal_density_diffrn 2.33"), DIAMOND),
    "rhombohedral axes": (cif([4.746] * 3 + [57.23] * 3, "R -3 m :R", ["Bi1 0.234 0.234 0.234"]), ("Bi2", 3.073, 166)),
    "the same, by the cell": (cif([4.746] * 3 + [57.23] * 3, "R-3m", ["Bi1 0.234 0.234 0.234"]), ("Bi2", 3.073, 166)),
    "other axes": (
        cif([4.3, 10.47, 3.65, 90, 90, 90], "P b n m", ["Ge1 0.127 0.122 0.25", "S1 0.502 -0.150 0.25"]),
        ("Ge4S4", 2.442, 62),
    ),
    "Hall symbol": (cif(CUBE, None, SALT, "_space_group_name_Hall '-F 4 2 3'"), ROCK_SALT),
    "dotted names": (cif(CUBE, None, SALT, "_space_group.name_H-M_alt 'F m -3 m'"), ROCK_SALT),
    "no quotes": (cif(CUBE, None, SALT, "_symmetry_space_group_name_H-M F m -3 m"), ROCK_SALT),
    "number alone": (cif(CUBE, None, SALT, "_space_group_IT_number 225"), ROCK_SALT),
    "old symbol": (cif(CUBE, "F m 3 m", SALT), ROCK_SALT),
    "pymatgen's Z": (cif(CUBE, "Fm-3m", SALT, formula("Mg4 O4", 4)), ROCK_SALT),
    "one operation": (cif(CUBE, None, SALT, "_symmetry_equiv_pos_as_xyz x,y,z"), ("MgO", 3.648, 221)),
    "lettered labels": (cif(CUBE, "F m -3 m", ["MgA 0 0 0", "Oa 0.5 0.5 0.5"]), ROCK_SALT),
    "a label that the formula explains": (
        cif(CUBE, "Fm-3m", ["Mg 0 0 0", "Os .5 .5 .5"], formula("Mg O", 4)),
        ROCK_SALT,
    ),
    "a site listed twice": (cif(CUBE, "F m -3 m", [*SALT, "Mg2 0 0.5 0.5"]), ROCK_SALT),
    "three digits": (cif(HEXAGONAL, "P 63 m c", ["Ga1 0.333 0.667 0", "N1 0.333 0.666 0.377"]), WURTZITE),
    "four digits": (cif(HEXAGONAL, "P6(3)mc", ["Ga1 0.3333 0.6667 0", "N1 0.3333 0.6667 0.377(1)"]), WURTZITE),
    "four digits in P1": (
        cif(HEXAGONAL, "P 1", ["Ga .3333 .6667 0", "Ga .6667 .3333 .5", "N .3333 .6667 .377", "N .6667 .3333 .877"]),
        WURTZITE,
    ),
    "Fortran numbers": (f"MgO\n4.212d0\n{FCC}Mg O\n1 1\nDirect\n0 0 0\n0.5D+00 .5d0 5.D-1\n", ("MgO", 2.106, 225)),
    "symbols after positions": (f"x\n4.212\n{FCC}1 1\nS\nD\n0 0 0 T F T Mg\n.5 .5 .5 T T T O\n", ("MgO", 2.106, 225)),
    "velocities": (f"x\n4.212\n{FCC}Mg O\n1 1\nD\n0 0 0\n.5 .5 .5\n\n0 0 0\n0 0 0\n", ("MgO", 2.106, 225)),
}


@pytest.mark.parametrize("name", READABLE)
def test_files_of_other_programs(tmp_path, name):
    text, (content, nearest, number) = READABLE[name]
    atoms = read(tmp_path, text, notes := [])
    assert (atoms.get_chemical_formula(), group_of(atoms).number) == (content, number)
    assert nearest_atoms(atoms.cell.array, atoms.positions)[0] == pytest.approx(nearest, abs=5e-4)
    assert ["moved" in note for note in notes] == [True] * ("digits" in name)


@pytest.mark.parametrize(
    "text, words",
    [
        (cif(SILICON, "F d -3 m", ["Si1 0 0 0"]), "origin .* not stated.*8 atoms.*16 atoms"),
        (cif(CUBE, "F m -3 m", [*SALT, "Ca1 0 0 0"]), "Mg1 and Ca1 overlap"),
        (cif(CUBE, "P 1", SALT, formula("Mg O", 4)), "Z = 4"),
        (cif(CUBE, "F m -3 m", SALT, formula("H2 Mg O2", 4)), "formula 'H2 Mg O2'"),
        (cif(CUBE, "F m -3 m", SALT, "_cell_volume 18.7"), "volume"),
        (cif(CUBE, "F m -3 m", SALT, "_space_group_IT_number 221"), "also number 221"),
        (cif(CUBE, "F m -3 m", SALT, SHORT_OPERATIONS), "list of operations gives Pm-3m"),
        (cif(CUBE, None, SALT, SHORT_OPERATIONS + "y,z,x\n"), "not a group"),
        (cif(CUBE, "F m -3 m", SALT, "_cell_length_a 5"), "twice"),
        (cif(CUBE, "Q 9", SALT), "'Q 9' is unknown"),
        (cif(HEXAGONAL, "F m -3 m", SALT), "do not have the symmetry"),
        (cif(CUBE, "P m -3 m", ["Mg1 0 0 0 4"], columns="symmetry_multiplicity"), "multiplicity of 4"),
        (cif(CUBE, "P m -3 m", ["Mg1 0.02 0 0"]), "more than its digits explain"),
        (cif(CUBE, "P m -3 m", ["O1 0 0 0 2"], columns="attached_hydrogens"), "hydrogen"),
        (cif(CUBE, "P m -3 m", ["Wat1 0 0 0"]), "no single element"),
        (cif(CUBE, "P 1", SALT, "_space_group_symop_ssg_operation_algebraic x1,x2,x3,x4"), "modulated"),
        (f"x\n4.2\n{FCC}Mg O\n1 1\nD\n0 0 0\n0 .5 .5\n.5 .5 .5\n.5 0 0\n", "counts 2 atoms, and lists 4"),
        (f"x\n4.2\n{FCC}Mg O\n1 1\nD\n0 0 0 O\n.5 .5 .5 Mg\n", "marked O"),
        ("CRYSTAL\nPRIMVEC\n4 0 0\n0 4 0\n0 0 4\nPRIMCOORD\n1 1\n12 0 0 0\n8 2 2 2\n", "2 lines follow"),
    ],
)
def test_a_file_that_contradicts_itself_is_refused(tmp_path, text, words):
    with pytest.raises(InputError, match=rf"file\.\w+ .*{words}"):
        read(tmp_path, text)


def test_atoms_keep_the_order_that_ase_gives_them(tmp_path):
    """Lists of moments, and folders that are resumed, depend on it."""
    for name in "old symbol", "pymatgen's Z":
        ours = read(tmp_path, READABLE[name][0].replace("F m 3 m", "F m -3 m"))
        assert ours.positions == pytest.approx(ase.io.read(tmp_path / "file.cif").positions, abs=1e-12)


@pytest.mark.parametrize("form", ["cif", "vasp", "xsf"])
def test_what_ase_writes_comes_back(tmp_path, form):
    atoms = ase.build.bulk("ZnO", "wurtzite", a=3.25, c=5.2, u=0.38)
    atoms.write(tmp_path / f"written.{form}")
    ours = read(tmp_path, (tmp_path / f"written.{form}").read_text())
    assert ours.get_all_distances(mic=True) == pytest.approx(atoms.get_all_distances(mic=True), abs=1e-6)


def random_crystal(hall):
    """The cell, two general sites, and their images under spglib's own operations."""
    operations, generator = ask_spglib(spglib.get_symmetry_from_database, hall), np.random.default_rng(hall)
    rotations, translations = operations["rotations"], operations["translations"]
    while True:
        lattice = (np.diag([14.0, 17, 20]) + 3 * generator.normal(size=(3, 3))) * (1 + len(rotations) / 100)
        metric = (rotations.swapaxes(1, 2) @ lattice @ lattice.T @ rotations).mean(axis=0)
        cell, sites = cell_to_cellpar(np.linalg.cholesky(metric)).round(8), generator.random((2, 3)).round(6)
        images = np.concatenate([rotations @ site + translations for site in sites])
        if nearest_atoms(cellpar_to_cell(cell), images @ cellpar_to_cell(cell))[0] > 0.6:
            return cell, sites, images, rotations, translations


def triplet(rotation, translation):
    return ",".join(
        "".join(f"{'+-'[int(c < 0)]}{x}" for c, x in zip(row, "xyz", strict=True) if c) + f"+{round(12 * shift)}/12"
        for row, shift in zip(rotation, translation, strict=True)
    )


@pytest.mark.parametrize("way", ["symbol", "spglib's symbol", "Hall symbol", "operations"])
def test_random_crystals_in_every_setting_come_back(tmp_path, way):
    for hall in range(1, 531):
        kind = ask_spglib(spglib.get_spacegroup_type, hall)
        cell, sites, images, rotations, translations = random_crystal(hall)
        symbol, more = None, f"_space_group_name_Hall '{kind.hall_symbol}'".replace("=", '"')
        if way == "symbol":
            symbol, more = gemmi.find_spacegroup_by_ops(gemmi.symops_from_hall(more.split(" ", 1)[1][1:-1])).xhm(), ""
        elif way == "spglib's symbol":
            symbol, more = f"{kind.international_full}:{kind.choice}", ""
        elif way == "operations":
            more = "loop_\n_space_group_symop_operation_xyz\n" + "\n".join(map(triplet, rotations, translations))
        rows = [f"{element}1 {x} {y} {z}" for element, (x, y, z) in zip(("Si", "O"), sites, strict=True)]
        atoms = read(tmp_path, cif(cell, symbol, rows, more))
        assert collections.Counter(atoms.symbols) == {"Si": len(rotations), "O": len(rotations)}, kind
        assert atoms.cell.cellpar() == pytest.approx(cell, abs=1e-6), kind
        for ours, theirs in zip(np.split(atoms.get_scaled_positions(), 2), np.split(images, 2), strict=True):
            differences = ours[:, None] - theirs
            assert np.abs(differences - np.rint(differences)).max(axis=2).min(axis=0).max() < 1e-8, kind
