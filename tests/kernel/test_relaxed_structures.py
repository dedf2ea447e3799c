"""Structures that are near to a symmetry, and how spglib is called."""

import itertools
import re
import tomllib

import ase
import ase.build
import numpy as np
import pytest
import spglib
from click.testing import CliRunner
from scipy.spatial.transform import Rotation

from scgw_kernel import api
from scgw_kernel.analysis.band_path import band_path
from scgw_kernel.cli import main
from scgw_kernel.errors import InputError
from scgw_kernel.settings import Settings, parse
from scgw_kernel.settings.geometry import ask_spglib, primitive_cell
from scgw_kernel.settings.input_file import load_input
from scgw_kernel.system.system import System
from tests.support import systems
from tests.support.runs import write_input

PEROVSKITE = ase.Atoms("SrTiO3", [[0, 0, 0], [2, 2, 2], [2, 2, 0], [2, 0, 2], [0, 2, 2]], cell=[4] * 3, pbc=True)
# With the space groups of the International Tables.
CRYSTALS = {
    "diamond": (ase.build.bulk("Si"), "Fd-3m"),
    "a supercell whose lattice is less symmetric": (ase.build.bulk("Si", cubic=True).repeat((2, 1, 1)), "Fd-3m"),
    "wurtzite": (ase.build.bulk("ZnO", "wurtzite", a=3.25, c=5.2, u=0.38), "P6_3mc"),
    "perovskite": (PEROVSKITE, "Pm-3m"),
    "one atom": (ase.build.bulk("Al"), "Fm-3m"),
}


def relaxed(atoms, seed, noise=0.003):
    """Turned, shifted, slightly strained, and with each atom off its site."""
    generator, atoms = np.random.default_rng(seed), atoms.copy()
    strain = np.eye(3) + generator.uniform(-1, 1, (3, 3)) * noise / 20
    atoms.set_cell(atoms.cell @ Rotation.random(random_state=seed).as_matrix() @ strain, scale_atoms=True)
    atoms.positions += generator.uniform(-noise, noise, (len(atoms), 3)) + generator.normal(size=3)
    atoms.wrap()
    return atoms


def load(atoms, **keys):
    notes = []
    return load_input(atoms, {"structure": {"primitive": False} | keys}, notes.append), " ".join(notes)


def group_of(structure, types=None):
    lattice = np.array(structure.lattice)
    types = types or [structure.labels.index(label) for label in structure.labels]
    cell = lattice, structure.positions @ np.linalg.inv(lattice), types
    return ask_spglib(spglib.get_symmetry_dataset, cell, symprec=1e-7).international


def farthest_move(atoms, structure):
    shifts = np.vstack([structure.positions - atoms.positions, structure.lattice - atoms.cell.array])
    return np.linalg.norm(shifts, axis=1).max()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", CRYSTALS)
def test_the_note_names_the_group_and_a_tolerance_that_reaches_it(name, seed):
    ideal, symbol = CRYSTALS[name]
    atoms = relaxed(ideal, seed, noise=0.003 * (1 + seed))
    settings, notes = load(atoms)
    assert farthest_move(atoms, settings.structure) < 1e-11 and f"of {symbol}" in notes
    tolerance = float(re.search(r"structure\.tolerance = ([\d.]+)", notes)[1])
    settings, notes = load(atoms, tolerance=tolerance)
    assert group_of(settings.structure) == symbol and farthest_move(atoms, settings.structure) <= tolerance
    assert f"to {symbol}" in notes and "set structure.tolerance" not in notes


@pytest.mark.parametrize("name", CRYSTALS)
def test_no_atom_moves_further_than_the_tolerance(name):
    atoms = relaxed(CRYSTALS[name][0], seed=7, noise=0.02)
    for tolerance in 0.001, 0.008, 0.015, 0.03, 0.5:
        settings, _ = load(atoms, tolerance=tolerance)
        assert farthest_move(atoms, settings.structure) <= tolerance
        assert settings.structure.labels == atoms.get_chemical_symbols()
    assert group_of(settings.structure) == CRYSTALS[name][1]


def test_a_real_distortion_stays_while_the_noise_goes():
    polar = PEROVSKITE.copy()
    polar.positions[1, 2] += 0.15
    assert load(polar)[1] == ""
    assert group_of(load(relaxed(polar, 0), tolerance=0.02)[0].structure) == "P4mm"
    assert group_of(load(relaxed(polar, 0), tolerance=0.2)[0].structure) == "Pm-3m"


def test_labels_and_moments_keep_atoms_apart():
    atoms = ase.build.bulk("Fe", cubic=True)
    atoms.positions[1] += 0.004
    assert len(load(atoms, tolerance=0.01, primitive=True)[0].structure.atoms) == 1
    atoms.set_tags([1, 2])
    assert load(atoms, tolerance=0.01, primitive=True)[0].structure.labels == ["Fe1", "Fe2"]
    atoms.set_tags(0)
    atoms.set_initial_magnetic_moments([2, -2])
    settings, notes = load(atoms, tolerance=0.01, primitive=True)
    assert settings.hamiltonian.moments == (2, -2) and "to Pm-3m" in notes


def test_an_antiferromagnet_regains_the_operations_that_exchange_its_spins():
    """In rutile MnF2 only those tie the two sublattices' fluorine together."""
    u = 0.305
    fluorine = [[u, u, 0], [-u, -u, 0], [0.5 + u, 0.5 - u, 0.5], [0.5 - u, 0.5 + u, 0.5]]
    atoms = ase.Atoms("Mn2F4", scaled_positions=[[0] * 3, [0.5] * 3, *fluorine], cell=[4.87, 4.87, 3.31], pbc=True)
    atoms.set_initial_magnetic_moments([5, -5, 0, 0, 0, 0])
    assert group_of(load(relaxed(atoms, 1), tolerance=0.02)[0].structure) == "P4_2/mnm"


def test_check_prints_a_structure_that_stays_as_it_is(tmp_path):
    relaxed(ase.build.bulk("Si", cubic=True), 2).write(tmp_path / "POSCAR")
    plain = CliRunner().invoke(main, ["check", str(tmp_path / "POSCAR"), "-s", "kmesh=1"])
    assert re.search(r"Fd-3m.*structure\.tolerance", plain.stderr)
    first = CliRunner().invoke(main, ["check", str(tmp_path / "POSCAR"), "-s", "tolerance=0.02"])
    assert "space group Fd-3m" in first.stderr and len(tomllib.loads(first.stdout)["structure"]["atoms"]) == 2
    (tmp_path / "again.toml").write_text(first.stdout)
    for more in [], ["-s", "tolerance=0.02"]:
        again = CliRunner().invoke(main, ["check", str(tmp_path / "again.toml"), *more])
        assert tomllib.loads(again.stdout) == tomllib.loads(first.stdout)


def test_the_note_for_inline_atoms_is_among_the_warnings_of_the_result(tmp_path):
    lattice = np.array(systems.HELIUM["structure"]["lattice"]) * [1, 1, 1.001]
    values = systems.changed(
        systems.HELIUM,
        structure={"lattice": lattice.tolist(), "kmesh": 1},
        solver={"scheme": "g0w0"},
        spectra={"path": [["A", [0, 0, 0]], ["B", [0.5, 0, 0]]], "points": 2, "energies": 5, "plot_format": "none"},
    )
    result = api.run(write_input(values, tmp_path), tmp_path / "out")
    assert any("Fm-3m" in warning and "structure.tolerance" in warning for warning in result.warnings)


def test_a_molecule_names_the_tolerance_as_unused():
    assert "tolerance is not used" in load(ase.build.molecule("H2O"), tolerance=0.01)[1]


def grid(side, count):
    points = np.array(list(itertools.product(range(side), repeat=3)))[:count]
    return ase.Atoms(f"He{count}", 3.0 * points, cell=[3.0 * side] * 3, pbc=True)


def test_a_large_incomplete_grid_is_refused_without_a_long_search(tmp_path, monkeypatch):
    """spglib's time grows with the atoms of the rarest type, since it tries a translation to each."""

    def guarded(function):
        def call(cell, *arguments, **keywords):
            assert np.unique(cell[2], return_counts=True)[1].min() <= 100
            return function(cell, *arguments, **keywords)

        return call

    for name in "get_symmetry_dataset", "standardize_cell":
        monkeypatch.setattr(spglib, name, guarded(getattr(spglib, name)))
    grid(13, 2000).write(tmp_path / "grid.xyz")
    done = CliRunner().invoke(main, ["check", str(tmp_path / "grid.xyz"), "-s", "memory_gb=8"])
    assert isinstance(done.exception, SystemExit) and "GB of memory" in done.stderr


@pytest.mark.parametrize("seed", range(4))
def test_splitting_the_types_of_a_large_cell_keeps_its_symmetry(seed):
    from scgw_kernel.settings.geometry import spglib_cell

    block = [grid(4, 64), grid(4, 60), grid(4, 63), ase.build.bulk("He", "hcp", 3.0).repeat((1, 1, 30))][seed]
    atoms = relaxed(block.repeat((2, 1, 1)), seed, noise=1e-5)
    plain = atoms.cell.array, atoms.get_scaled_positions(), atoms.numbers
    ours, theirs = (ask_spglib(spglib.get_symmetry_dataset, own, 1e-4) for own in (spglib_cell(*plain, 1e-4), plain))
    assert (ours.number, len(ours.rotations)) == (theirs.number, len(theirs.rotations))
    lattice, _, kinds = primitive_cell(plain[0], atoms.positions, atoms.get_chemical_symbols())
    assert kinds == ["He"] * len(set(theirs.mapping_to_primitive))
    assert abs(np.linalg.det(lattice)) / len(kinds) == pytest.approx(atoms.get_volume() / len(atoms))


@pytest.mark.parametrize("returns_none", ["true", "false"])
def test_spglib_may_fail_in_either_of_its_ways(monkeypatch, returns_none):
    """It is handed atoms in one place, on which it really fails."""
    monkeypatch.setenv("SPGLIB_OLD_ERROR_HANDLING", returns_none)
    settings = parse(Settings, systems.SILICON)

    def failing(function):
        return lambda cell, *rest, **keywords: function((cell[0], 0 * cell[1], cell[2]), *rest, **keywords)

    for name in "get_symmetry_dataset", "standardize_cell":
        monkeypatch.setattr(spglib, name, failing(getattr(spglib, name)))
    assert len(load_input(ase.build.bulk("Si", cubic=True)).structure.atoms) == 8
    with pytest.raises(InputError, match="spglib cannot determine"):
        band_path(settings)
    with pytest.raises(InputError, match="spglib cannot determine"):
        _ = System.build(settings).symmetry
