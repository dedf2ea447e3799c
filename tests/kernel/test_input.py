"""Input as people write and save it."""

import tomllib

import numpy as np
import pytest
import tomli_w
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st

from scgw_kernel.cli import main
from scgw_kernel.errors import InputError
from scgw_kernel.settings import Settings, parse
from scgw_kernel.settings.input_file import as_toml, load_input
from scgw_kernel.settings.structure_files import read_structure
from tests.support import systems
from tests.support.runs import write_input
from tests.support.systems import changed

CIF = """# Résumé
data_salt
_cell_length_a 4.0
_cell_length_b 4.0
_cell_length_c 4.0
_cell_angle_alpha 90
_cell_angle_beta 90
_cell_angle_gamma 90
loop_
_atom_site_label
_atom_site_fract_x
_atom_site_fract_y
_atom_site_fract_z
_atom_site_occupancy
Si1 0 0 0 1.0
C1 0.5 0.5 0.5 1.0
"""
POSCAR = "Résumé\n2.0\n2 0 0\n0 2 0\n0 0 2\nSi C\n1 1\nDirect\n0 0 0\n0.5 0.5 0.5\n"
XYZ = '2\nLattice="4 0 0 0 4 0 0 0 4" note="Résumé"\nSi 0 0 0\nC 2 2 2\n'
FILES = {"a b é.cif": CIF, "POSCAR": POSCAR, "cell.XYZ": XYZ}
EXPECTED = {"lattice": (4.0 * np.eye(3)).tolist(), "atoms": [["Si", 0, 0, 0], ["C", 2, 2, 2]]}
SAVERS = {
    "plain": str.encode,
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16 without a mark": lambda text: text.encode("utf-16-be"),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "code page": lambda text: text.encode("cp1252"),
    "upper-case element": lambda text: text.replace("Si", "SI").encode(),
    "lower-case element": lambda text: text.replace("Si", "si").encode(),
}


@pytest.mark.parametrize("saver", SAVERS)
@pytest.mark.parametrize("name", FILES)
def test_structure_files_as_people_save_them(tmp_path, name, saver):
    (tmp_path / name).write_bytes(SAVERS[saver](FILES[name]))
    assert load_input(write_input({"structure": {"file": name}}, tmp_path)) == parse(Settings, {"structure": EXPECTED})


@pytest.mark.parametrize("saver", SAVERS)
def test_toml_as_people_save_it(tmp_path, saver):
    (tmp_path / "in.toml").write_bytes(SAVERS[saver]("# Résumé\n" + tomli_w.dumps(systems.SILICON)))
    assert load_input(tmp_path / "in.toml") == parse(Settings, systems.SILICON)


def test_letter_case_and_short_forms():
    shouted = {
        "Structure": systems.SILICON["structure"] | {"kmesh": [3, 3, 3]},
        "HAMILTONIAN": {"Basis": "GTH-SZV", "pseudo": "GTH-Pade", "auxbasis": "DEF2-svp-RI"},
    }
    shouted["solver"] = systems.SILICON["solver"] | {"finite_size": "Exchange", "method": "DF"}
    assert parse(Settings, shouted) == parse(Settings, systems.SILICON)


def test_a_structure_alone_is_enough():
    settings = parse(Settings, {"structure": systems.SILICON["structure"] | {"kmesh": None}})
    understood = settings.understood()
    assert (understood["structure"]["kmesh"], understood["hamiltonian"]["basis"], settings.solver.finite_size) == (
        [4, 4, 4],
        "gth-dzvp",
        "screened",
    )


@pytest.mark.parametrize(
    "name, text, words",
    [
        ("a.cif", CIF.replace("0.5 1.0", "0.5 0.5"), "partial occupancy"),
        ("a.cif", CIF + CIF.replace("salt", "other"), "2 structures"),
        ("a.cif", CIF.replace("C1 0.5 0.5 0.5 1.0", "C1 0.5 0.5"), "not a valid CIF"),
        ("a.xyz", XYZ.replace('note="Résumé"', 'pbc="T T F"'), "slab or wire"),
        ("a.xyz", XYZ + XYZ, "one structure"),
        ("a.xyz", XYZ.replace("Si", "Qq"), "not an element"),
        ("POSCAR", POSCAR.replace("Si C\n", ""), "element symbols"),
        ("POSCAR", POSCAR[:-12], "not a valid POSCAR"),
        ("a.traj", "", "format of .* is unknown"),
    ],
)
def test_bad_structure_files(tmp_path, name, text, words):
    (tmp_path / name).write_text(text, encoding="utf-8")
    with pytest.raises(InputError, match=words):
        read_structure(tmp_path / name)


SLAB = {"lattice": np.diag([3.0, 3.0, 20.0]).tolist(), "atoms": [["He", 0, 0, 0]], "kmesh": [2, 2, 1]}


@pytest.mark.parametrize(
    "sections, words",
    [
        ({"structure": {"kmseh": 2}}, "structure: unknown key 'kmseh'; did you mean 'kmesh'"),
        ({"solvr": {"beta": 2}}, "did you mean 'solver'"),
        ({"structure": {"atoms": [["He", 0, 0, 0], ["He", 0, 1.5, 1.5]]}}, "overlap"),
        ({"structure": {"lattice": [[1, 0, 0], [2, 0, 0], [0, 0, 3]]}}, "singular"),
        ({"structure": {"kmesh": [2, 0, 2]}}, "structure.kmesh[1]"),
        ({"structure": {"kmesh": 2.5}}, "structure.kmesh"),
        ({"structure": {"kshift": [0.5, 0.5, 0.5]}}, "Γ-centred"),
        ({"structure": {"kmesh": [2, 2, 2, 1, 1, 1]}}, "no shift"),
        ({"structure": {"lattice": None}}, "needs a 'lattice'"),
        ({"structure": {"file": "He.cif"}}, "one or the other"),
        ({"structure": SLAB, "solver": {"finite_size": "head"}}, "slab or wire"),
        ({"solver": {"beta": float("nan")}}, "solver.beta"),
        ({"solver": {"beta": -1}}, "solver.beta"),
        ({"solver": {"beta": True}}, "solver.beta"),
        ({"solver": {"start": "b3lyp"}}, "'hf', 'lda', 'pbe', 'pbe0' or 'hcore'"),
        ({"hamiltonian": {"moments": [1]}}, "unrestricted = true"),
        ({"hamiltonian": {"unrestricted": True, "moments": [1, 1]}}, "each of the 1 atoms"),
        ({"runtime": {"memory_gb": 0.01}}, "GB of memory"),
    ],
)
def test_impossible_input_is_refused_with_the_key(tmp_path, sections, words):
    done = CliRunner().invoke(main, ["check", str(write_input(changed(systems.HELIUM, **sections), tmp_path))])
    assert isinstance(done.exception, SystemExit) and done.exit_code in (2, 7)
    assert words in done.stderr
    # A job beyond this machine may suit another, so its input is still printed.
    assert bool(done.stdout) == (done.exit_code == 7)


def test_a_job_that_does_not_fit_on_disk_is_refused(tmp_path, monkeypatch):
    import shutil

    monkeypatch.setattr(shutil, "disk_usage", lambda _, usage=shutil.disk_usage(tmp_path): usage._replace(free=1000))  # noqa: B008
    done = CliRunner().invoke(main, ["check", str(write_input(systems.HELIUM, tmp_path))])
    assert done.exit_code == 11 and "GB on disk" in done.stderr


def test_check_prints_an_input_that_means_the_same(tmp_path):
    done = CliRunner().invoke(main, ["check", str(write_input(systems.HELIUM_NEON, tmp_path))])
    assert done.exit_code == 0 and "Predicted memory" in done.stderr
    assert parse(Settings, tomllib.loads(done.stdout)).understood() == parse(Settings, systems.HELIUM_NEON).understood()


anything = st.recursive(
    st.none()
    | st.booleans()
    | st.integers(-3, 10**12)
    | st.floats()
    | st.text(max_size=5)
    | st.sampled_from(["He", "hf", "gth-szv"]),
    lambda inner: st.lists(inner, max_size=4) | st.dictionaries(st.sampled_from(["He", "x", ""]), inner, max_size=2),
    max_leaves=12,
)
keys = [(name, key) for name, section in Settings.model_fields.items() for key in section.annotation.model_fields]


@pytest.mark.parametrize("section, key", keys)
@given(value=anything)
def test_any_value_is_refused_cleanly_or_survives_a_round_trip(section, key, value):
    try:
        settings = parse(Settings, changed(systems.HELIUM, **{section: {key: value}}))
    except InputError as error:
        assert section in str(error) or key in str(error) or "hamiltonian" in str(error)
    else:
        assert parse(Settings, tomllib.loads(as_toml(settings))).understood() == settings.understood()
