"""The structure files of other electronic-structure codes."""

import json
import pickle

import ase.build
import ase.io
import numpy as np
import pytest
import spglib
from ase.geometry import cell_to_cellpar
from ase.io.jsonio import encode

from scgw_kernel.errors import InputError
from scgw_kernel.settings.geometry import ask_spglib
from scgw_kernel.settings.input_file import load_input

BOHR = 0.529177211


def load(path, text=None):
    """The settings for the cell as it is given, and all notes as one text."""
    if text is not None:
        path.write_text(text)
    notes = []
    keys = {"structure": {"primitive": False, "kmesh": 1}}
    return load_input(path, keys, notes.append), " ".join(notes)


def espresso(system, positions="crystal\nSi 0 0 0", more="", species="Si 28 Si.upf"):
    return (
        f"&CONTROL\n outdir = './a/b!', title=\"x\"\n/\n&System\n {system} ! ibrav = 99\n ecutwfc = 30\n/\n"
        f"ATOMIC_SPECIES\n{species}\nATOMIC_POSITIONS {positions}\n{more}\nK_POINTS automatic\n4 4 4 0 0 0\n"
    )


@pytest.mark.filterwarnings("ignore:FHI-aims IO is moving")
@pytest.mark.parametrize(
    "name, form, keywords",
    [
        ("pw.in", "espresso-in", {"pseudopotentials": {"Zn": "a", "O": "b"}}),
        ("geometry.in", "aims", {}),
        ("geometry.in.next_step", "aims", {"scaled": True}),
        ("run.in", "abinit-in", {"param": {"nsppol": 2}, "species": [30, 8]}),
        ("a.traj", "traj", {}),
        ("a.json", "json", {}),
        ("encoded.json", None, {}),
    ],
)
def test_what_ase_writes_for_each_code_comes_back(tmp_path, name, form, keywords):
    atoms = ase.build.bulk("ZnO", "wurtzite", a=3.25, c=5.2, u=0.38)
    atoms.rattle(0.1, seed=1)
    atoms.rotate(20, (1, 2, 3), rotate_cell=True)
    atoms.set_initial_magnetic_moments([2, 0, -2, 0])
    if form:
        ase.io.write(tmp_path / name, atoms, format=form, **keywords)
    settings, _ = load(tmp_path / name, None if form else encode(atoms))
    assert settings.structure.positions == pytest.approx(atoms.positions, abs=1e-6)
    assert np.array(settings.structure.lattice) == pytest.approx(atoms.cell.array, abs=1e-6)
    assert [label.rstrip("12") for label in settings.structure.labels] == atoms.get_chemical_symbols()
    assert settings.hamiltonian.moments == (2, 0, -2, 0)


# The space group of each lattice, and the Cartesian place of the point (0.1, 0.2, 0.4) in units of a, which
# pw.x 7.5 printed for celldm(2) to celldm(6) = 1.2, 1.5, 0.1, 0.2, 0.3.
BRAVAIS = {
    1: (221, [0.1, 0.2, 0.4]),
    2: (225, [-0.25, 0.3, 0.15]),
    3: (229, [-0.25, -0.05, 0.35]),
    -3: (229, [0.25, 0.15, -0.05]),
    4: (191, [0.0, 0.1732051, 0.6]),
    5: (166, [-0.2012461, -0.0387298, 0.4427189]),
    -5: (166, [0.382095, 0.2872266, 0.09749]),
    6: (123, [0.1, 0.2, 0.6]),
    7: (139, [-0.05, -0.15, 0.525]),
    8: (47, [0.1, 0.24, 0.6]),
    9: (65, [-0.05, 0.18, 0.6]),
    -9: (65, [0.15, 0.06, 0.6]),
    91: (65, [0.1, 0.36, 0.15]),
    10: (69, [0.15, 0.36, 0.375]),
    11: (71, [-0.25, -0.06, 0.525]),
    12: (10, [0.124, 0.238797, 0.6]),
    -12: (10, [0.22, 0.24, 0.5878775]),
    13: (12, [0.274, 0.238797, 0.225]),
    -13: (12, [0.07, 0.18, 0.5878775]),
    14: (2, [0.292, 0.2541042, 0.5873389]),
}


@pytest.mark.parametrize("ibrav", BRAVAIS)
def test_each_ibrav_gives_the_lattice_of_pw_x(tmp_path, ibrav):
    number, point = BRAVAIS[ibrav]
    text = espresso(f"ibrav={ibrav} celldm = 1.d1, 1.2, 1.5, 0.1, 0.2, 0.3, nat=1", "{crystal}\nSi 0.1 1/5 1/2-0.1")
    structure = load(tmp_path / "si.scf.in", text)[0].structure
    assert structure.positions[0] / (10 * BOHR) == pytest.approx(point, abs=1e-6)
    assert ask_spglib(spglib.get_symmetry_dataset, (structure.lattice, [[0, 0, 0]], [1])).number == number


def test_lengths_and_cosines_of_a_triclinic_cell(tmp_path):
    text = espresso("ibrav=14, A=4, B=5, C=6, cosAB=0.1, cosAC=0.2, cosBC=0.3, nat=1")
    expected = [4, 5, 6, *np.degrees(np.arccos([0.3, 0.2, 0.1]))]
    assert cell_to_cellpar(load(tmp_path / "a.in", text)[0].structure.lattice) == pytest.approx(expected)


@pytest.mark.parametrize(
    "system, cell_unit, unit, edge, place",
    [
        ("A=2", "alat", "(alat)", 8, 2),
        ("celldm(1)=2", "", "bohr", 8 * BOHR, BOHR),
        ("", "angstrom", "", 4, 4),
        ("", "{bohr}", "angstrom", 4 * BOHR, 1),
    ],
)
def test_the_units_of_espresso(tmp_path, system, cell_unit, unit, edge, place):
    cell = f"CELL_PARAMETERS {cell_unit}\n4 0 0\n0 4 0\n0 0 4"
    structure = load(tmp_path / "a.in", espresso(f"ibrav=0 nat=1 {system}", f"{unit}\nSi 1 0 0 0 0 1", cell))[
        0
    ].structure
    assert (structure.lattice[0][0], structure.positions[0, 0]) == pytest.approx((edge, place))


def test_espresso_gives_its_charge_species_and_moments(tmp_path):
    system = "ibrav=1 A=2.9 nat=2 tot_charge=-0.5 starting_magnetization(1)=0.25, starting_magnetization( 2 ) = -1"
    rest = "crystal\nFeDn .5 .5 .5\nFe1 0 0 0", "", "Fe1 56 a\nFeDn 56 a"
    settings, notes = load(tmp_path / "a.in", espresso(f"{system} nspin=2", *rest))
    # A quarter of eight valence electrons, and the four of Hund's rule.
    assert settings.structure.labels == ["Fe_dn", "Fe1"] and settings.hamiltonian.moments == (-4, 2)
    assert settings.structure.charge == -0.5 and "not used: ecutwfc, pseudopotentials, K_POINTS" in notes
    settings, notes = load(tmp_path / "a.in", espresso(system, *rest))
    assert not settings.hamiltonian.unrestricted and "starting_magnetization(1)" in notes
    total = espresso("ibrav=1 A=2.9 nat=2 nspin=2 tot_magnetization=5", *rest)
    assert load(tmp_path / "a.in", total)[0].hamiltonian.moments == (2.5, 2.5)
    with pytest.raises(InputError, match="non-collinear"):
        load(tmp_path / "a.in", espresso(f"{system} noncolin=.TRUE. angle1(2)=90", *rest))


PW_OUTPUT = """
     Program PWSCF v.7.4 starts on  1Jan2025
     bravais-lattice index     =            1
     number of atoms/cell      =            2
     number of electrons       =        15.50
     celldm(1)=   6.000000  celldm(2)=   0.000000  celldm(3)=   0.000000
     crystal axes: (cart. coord. in units of alat)
               a(1) = (   1.000000   0.000000   0.000000 )
               a(2) = (   0.000000   1.000000   0.000000 )
               a(3) = (   0.000000   0.000000   1.000000 )

     atomic species   valence    mass     pseudopotential
        Fe1            8.00    55.84500     Fe( 1.00)
        Fe2            8.00    55.84500     Fe( 1.00)

     site n.     atom                  positions (alat units)
         1        Fe1    tau(   1) = (   0.0000000   0.0000000   0.0000000  )
         2        Fe2    tau(   2) = (   0.5000000   0.5000000  -0.5000000  )

     atom   1 (R=0.357)  charge=  6.8193  magn=  1.5010
     atom   2 (R=0.357)  charge=  6.8197  magn= -1.4990
     total magnetization       =     0.00 Bohr mag/cell
"""
PW_STEP = """
CELL_PARAMETERS (alat=  6.00000000)
   0.9 0.0 0.0
   0.0 0.9 0.0
   0.0 0.0 0.9

ATOMIC_POSITIONS (crystal)
Fe1   0.0 0.0 0.0    0   0   0
Fe2   0.5 0.5 0.4
"""


def test_the_output_of_espresso_gives_its_last_structure(tmp_path):
    settings, notes = load(tmp_path / "scf.out", PW_OUTPUT + "JOB DONE.\n")
    assert settings.structure.positions[1] == pytest.approx(np.array([3, 3, -3]) * BOHR) and "finish" not in notes
    assert (settings.structure.charge, settings.hamiltonian.moments) == (0.5, (1.5, -1.5))
    settings, notes = load(tmp_path / "relax.out", PW_OUTPUT + PW_STEP.replace("0.9", "0.95") + PW_STEP)
    assert settings.structure.positions[1] == pytest.approx(np.array([2.7, 2.7, 2.16]) * BOHR) and "finish" in notes
    with pytest.raises(InputError, match="ends within a structure"):
        load(tmp_path / "relax.out", PW_OUTPUT + PW_STEP[:-2])


def test_aims_has_charges_named_species_and_empty_sites(tmp_path):
    text = "# a comment\natom 0 0 0 O\n initial_charge -1\natom 0 0 1 H_b\n velocity 1 0 0\nempty 0 0 3 H\n"
    settings, notes = load(tmp_path / "geometry.in", text)
    assert settings.structure.labels == ["O", "H_b", "ghost-H"] and settings.structure.lattice is None
    assert settings.structure.charge == -1 and "not used: velocity" in notes
    (tmp_path / "control.in").write_text("xc pbe\ncharge -2.\n")
    assert "control.in, beside geometry.in, sets charge" in load(tmp_path / "geometry.in")[1]


CASTEP = """%BLOCK lattice_abc
bohr
6 6 10 ! lengths
90 90 120
%ENDBLOCK lattice_abc
%block POSITIONS_FRAC
Co:1 1/3 2/3 0.25 SPIN=1.5
Co   2/3 1/3 0.75 spin -1.5
%endblock positions_frac
kpoints_mp_grid 4 4 4
"""


def test_a_castep_cell(tmp_path):
    settings, notes = load(tmp_path / "co.cell", CASTEP)
    atoms = ase.build.bulk("Co", "hcp", a=6 * BOHR, c=10 * BOHR)
    assert np.array(settings.structure.lattice) == pytest.approx(atoms.cell.array)
    assert settings.structure.positions[0] == pytest.approx(np.array([1 / 3, 2 / 3, 0.25]) @ atoms.cell)
    assert settings.structure.labels == ["Co1", "Co"] and settings.hamiltonian.moments == (1.5, -1.5)
    assert "not used: KPOINTS_MP_GRID" in notes


@pytest.mark.parametrize(
    "geometry, parameters, place",
    [
        ("acell 3*10 rprim 0 .5 .5 .5 0 .5 .5 .5 0 xred 3*0 3*1/4", [50**0.5 * BOHR] * 3 + [60] * 3, [2.5 * BOHR] * 3),
        ("acell 3 3 5 Angstrom angdeg 90 90 120 xcart 0 0 0 1 1 1 angstrom", [3, 3, 5, 90, 90, 120], [1] * 3),
        ("acell *9 angdeg 3*60 xred 3*0 3*1/2", [9 * BOHR] * 3 + [60] * 3, [0, 0, 4.5 * 6**0.5 * BOHR]),
        (
            "scalecart 6 8 10 xcart 3*0 1.d0 sqrt(4) 3",
            [6 * BOHR, 8 * BOHR, 10 * BOHR, 90, 90, 90],
            [BOHR, 2 * BOHR, 3 * BOHR],
        ),
    ],
)
def test_an_abinit_input(tmp_path, geometry, parameters, place):
    text = f'ntypat 2 ZNUCL 31 33 ! natom 5\nnatom = 2 typat 2 1\n{geometry}\necut 8 Ha cellcharge -1\npseudos "a, b"\n'
    settings, notes = load(tmp_path / "gaas.abi", text)
    assert cell_to_cellpar(settings.structure.lattice) == pytest.approx(parameters)
    assert settings.structure.positions[1] == pytest.approx(place) and settings.structure.labels == ["As", "Ga"]
    assert settings.structure.charge == -1 and "not used: ecut, pseudos" in notes


def pymatgen(charge=0, first=None, second=None):
    sites = [
        {"species": [{"element": "Fe", "occu": 1} | (own or {})], "abc": [x] * 3, "properties": {"magmom": moment}}
        for x, moment, own in ((0, 2.001, first), (0.5, -1.999, second))
    ]
    return {"@class": "Structure", "charge": charge, "lattice": {"matrix": (3 * np.eye(3)).tolist()}, "sites": sites}


def test_the_json_of_pymatgen(tmp_path):
    settings, _ = load(tmp_path / "a.json", json.dumps({"energy": -1, "structure": pymatgen(charge=-1)}))
    assert settings.structure.positions[1] == pytest.approx([1.5] * 3)
    assert (settings.structure.charge, settings.hamiltonian.moments) == (-1, (2, -2))
    settings, notes = load(tmp_path / "a.json", json.dumps(pymatgen(5, {"oxidation_state": 2}, {"oxidation_state": 3})))
    assert settings.structure.charge == 0 and "oxidation states that add up to +5" in notes
    sites = [{"species": [{"element": "O", "occu": 1}], "xyz": [0, 0, z]} for z in (0, 1.2)]
    settings, _ = load(tmp_path / "a.json", json.dumps({"charge": 1, "spin_multiplicity": 2, "sites": sites}))
    assert (settings.structure.lattice, settings.structure.charge, settings.hamiltonian.moments) == (
        None,
        1,
        (0.5, 0.5),
    )


def outcar_step(edge, moment):
    vectors = "\n".join(f"{' '.join(map(str, row))} 0 0 0" for row in edge * np.eye(3))
    return (
        f"--- Iteration 1( 1) ---\n number of electron 15.0 magnetization 0.0001\n magnetization (x)\n\n"
        f"# of ion s p d tot\n---\n 1 0 0 {moment} {moment}\n 2 0 0 -{moment} -{moment}\n---\n"
        f" direct lattice vectors    reciprocal lattice vectors\n{vectors}\n\n"
        f" POSITION                                       TOTAL-FORCE (eV/Angst)\n ---\n"
        f" 0 0 0 0 0 0\n {edge / 2} {edge / 2} {edge / 2} 0 0 0\n ---\n"
        "  FREE ENERGIE OF THE ION-ELECTRON SYSTEM (eV)\n  ---\n  free  energy   TOTEN  = -1.0 eV\n\n"
        "  energy  without entropy= -1.0  energy(sigma->0) = -1.0\n"
    )


def test_an_outcar_gives_its_last_step(tmp_path):
    header = (
        " vasp.6.4.2\n" + " POTCAR:    PAW_PBE Fe 06Sep2000\n" * 2 + "   POMASS = 55.8; ZVAL   = 8.0 mass and valenz\n"
    )
    header += (
        "   ions per type =  2\n   ISPIN  = 2 spin polarized\n   ZVAL   =   8.00\n   NELECT = 15.0000 total number\n"
    )
    settings, notes = load(tmp_path / "OUTCAR", header + outcar_step(3.0, 1.0) + outcar_step(2.8, 1.5))
    assert settings.structure.positions[1] == pytest.approx([1.4] * 3) and "did not finish" in notes
    assert (settings.structure.charge, settings.hamiltonian.moments) == (1, (1.5, -1.5))


def test_a_vasprun_gives_its_last_step(tmp_path):
    def structure(edge, name=""):
        basis = "".join(f"<v>{' '.join(map(str, row))}</v>" for row in edge * np.eye(3))
        positions = '<varray name="positions"><v>0 0 0</v><v>.5 .5 .5</v></varray>'
        return f'<structure {name}><crystal><varray name="basis">{basis}</varray></crystal>{positions}</structure>'

    energy = '<energy><i name="e_fr_energy">-1</i><i name="e_0_energy">-1</i></energy>'
    steps = "".join(
        f"<calculation><scstep>{energy}</scstep>{structure(edge)}{energy}</calculation>" for edge in (3, 2.8)
    )
    text = (
        '<?xml version="1.0" encoding="ISO-8859-1"?>\n<modeling><kpoints></kpoints>'
        '<parameters><i name="NELECT">17</i>'
        '<i type="int" name="ISPIN">2</i><v name="MAGMOM">3 -3</v><i name="NUPDOWN">-1</i></parameters><atominfo>'
        f'<array name="atoms"><set>{"<rc><c>Fe</c><c>1</c></rc>" * 2}</set></array><array name="atomtypes" ><set>'
        "<rc><c>2</c><c>Fe</c><c>55.8</c><c>8.0</c><c>PAW</c></rc></set></array></atominfo>"
    )
    settings, _ = load(tmp_path / "vasprun.xml", text + structure(3, 'name="initialpos"') + steps + "</modeling>")
    assert settings.structure.positions[1] == pytest.approx([1.4] * 3)
    assert (settings.structure.charge, settings.hamiltonian.moments) == (-1, (3, -3))


def test_a_trajectory_gives_its_last_image(tmp_path):
    ase.io.write(tmp_path / "a.traj", [ase.build.bulk("Al", a=edge, cubic=True) for edge in (4.2, 4.0)])
    settings, notes = load(tmp_path / "a.traj")
    assert settings.structure.lattice[0][0] == 4.0 and "2 structures, of which the last" in notes


@pytest.mark.parametrize(
    "name, text, words",
    [
        ("a.in", espresso("ibrav=2 A=5 nat=2"), "nat = 2, and lists 1"),
        ("a.in", espresso("ibrav=4 A=5 nat=1"), "other lengths"),
        ("a.in", espresso("ibrav=2 A=5 celldm(1)=9 nat=1"), "both"),
        ("a.in", espresso("ibrav=0 A=5 nat=1"), "needs CELL_PARAMETERS"),
        ("a.in", espresso("ibrav=2 A=5 nat=1 space_group=227", "crystal_sg\nSi 8a"), "space_group"),
        ("a.in", espresso("ibrav=2 A=5 nat=1", "crystal\nSi 0 0 abs(1)"), "a number is needed"),
        ("a.in", espresso("ibrav=2 A=5 nat=1", "crystal\nGe 0 0 0"), "Ge is not among"),
        ("geometry.in", "lattice_vector 3 0 0\natom 0 0 0 H\n", "three lines of lattice_vector"),
        ("a.cell", CASTEP.replace("bohr", "mile"), "unit 'mile'"),
        ("a.cell", CASTEP.replace("SPIN=1.5", "MIXTURE:( 1 0.5)"), "partial occupancy"),
        ("a.abi", "znucl 14 acell1 3*9 acell2 3*10", "datasets differ in acell1"),
        ("a.abi", "znucl 14 acell 3*9 spgroup 227", "spgroup"),
        ("a.abi", "znucl 14 acell 3*9 natom 2 xred 0 0 0", "xred needs 6"),
        ("a.json", json.dumps(pymatgen(first={"occu": 0.5})), "partial occupancy"),
        ("a.json", json.dumps([pymatgen(), pymatgen()]), "2 structures"),
    ],
)
def test_a_file_that_is_not_one_whole_crystal_is_refused(tmp_path, name, text, words):
    with pytest.raises(InputError, match=f"{name} is not a valid .*{words}"):
        load(tmp_path / name, text)


@pytest.mark.parametrize("value", [None, float("nan"), float("inf")])
def test_a_coordinate_that_is_no_number_is_refused(tmp_path, value):
    structure = pymatgen()
    structure["sites"][1]["abc"] = [value, 0.3333, 0.5]
    with pytest.raises(InputError, match="finite"):
        load(tmp_path / "a.json", json.dumps(structure))


@pytest.mark.parametrize("name", ["a.traj", "a.pkl", "a.json", "a.pdb", "atoms.py"])
def test_an_unknown_file_is_told_what_is_read_and_is_not_opened_as_code(tmp_path, name, monkeypatch):
    content = pickle.dumps(ase.build.bulk("Si")) if name[2:] in ("traj", "pkl") else b"{not a structure}"
    (tmp_path / name).write_bytes(content)
    for function in "load", "loads":
        monkeypatch.setattr(pickle, function, lambda *_, **__: pytest.fail("unpickled"))
    with pytest.raises(InputError, match=r"Quantum ESPRESSO.*FHI-aims.*pymatgen"):
        load(tmp_path / name)


def test_an_input_file_may_have_any_suffix(tmp_path):
    text = '# from a file with &system and znucl\n[structure]\natoms = [["He", 0, 0, 0]]\n'
    assert load(tmp_path / "he.in", text)[0].structure.labels == ["He"]
