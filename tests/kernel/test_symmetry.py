"""The space group changes the cost and nothing else."""

import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from scgw_kernel.integrals.orbitals import Orbitals
from scgw_kernel.runtime.backend import Backend
from scgw_kernel.runtime.team import ALONE
from scgw_kernel.settings import Settings, parse
from scgw_kernel.storage.blocks import BlockFolder
from scgw_kernel.system.system import System
from tests.support import systems
from tests.support.runs import long_except
from tests.support.systems import changed, crystal, fcc


def hexagonal(a, c, sites, kmesh, digits=12):
    lattice = np.array([[a, 0, 0], [-a / 2, a * np.sqrt(3) / 2, 0], [0, 0, c]])
    atoms = [[symbol, *np.round(np.array(site) @ lattice, digits).tolist()] for symbol, *site in sites]
    return {"lattice": np.round(lattice, digits).tolist(), "atoms": atoms, "kmesh": kmesh}


def moved(values, rotation, shift, order=None):
    structure = values["structure"]
    atoms = [[symbol, *(rotation @ (np.array(position) + shift)).tolist()] for symbol, *position in structure["atoms"]]
    lattice = {"lattice": (np.array(structure["lattice"]) @ rotation.T).tolist()} if "lattice" in structure else {}
    return changed(values, structure={"atoms": [atoms[index] for index in order or range(len(atoms))], **lattice})


WURTZITE = [
    ("Ne", 1 / 3, 2 / 3, 0),
    ("Ne", 2 / 3, 1 / 3, 0.5),
    ("He", 1 / 3, 2 / 3, 0.375),
    ("He", 2 / 3, 1 / 3, 0.875),
]
PUCKERED = [("He", 1 / 3, 2 / 3, 0.04), ("He", 2 / 3, 1 / 3, -0.04)]


def cheap(structure):
    """Compact orbitals and few auxiliary functions: it is the structure type that matters here."""
    return crystal(structure, {"He": "gth-dzvp", "Ne": "gth-szv"}, None, aux_ratio=4.0, beta=20)


DIAMOND = cheap(fcc(4.0, ("He", 0), ("He", 0.25), kmesh=2))
# Each with the number of operations that the mesh and the moments leave.
CRYSTALS = {
    "diamond": (DIAMOND, 48),
    "zinc blende": (cheap(fcc(4.6, ("Ne", 0), ("He", 0.25), kmesh=2)), 24),
    "zinc blende, uneven mesh": (cheap(fcc(4.6, ("Ne", 0), ("He", 0.25), kmesh=[3, 1, 1])), 6),
    "rock salt": (cheap(fcc(4.08, ("Ne", 0), ("He", 0.5), kmesh=2)), 48),
    "wurtzite": (cheap(hexagonal(3.25, 5.36, WURTZITE, [1, 1, 2])), 12),
    "fluorite": (cheap(fcc(5.2, ("Ne", 0), ("He", 0.25), ("He", 0.75), kmesh=[3, 1, 1])), 12),
    "antiferromagnet": (systems.HYDROGEN_CHAIN, 16),
    "shifted origin": (moved(DIAMOND, np.eye(3), np.array([-2.31, 0.77, 5.4])), 48),
    "puckered layer, five digits": (cheap(hexagonal(3.86, 5.0, PUCKERED, [2, 2, 1], digits=5)), 12),
}


@pytest.mark.parametrize("name", long_except(CRYSTALS, "diamond", "zinc blende, uneven mesh", "antiferromagnet"))
def test_symmetry_on_and_off_agree(solved, name):
    values, operations = CRYSTALS[name]
    on, off = solved(values).result, solved(changed(values, structure={"symmetry": False})).result
    assert (on.system.operations, off.system.operations) == (operations, 1)
    assert on.converged and off.converged
    assert on.energy.total == pytest.approx(off.energy.total, abs=1e-7)
    assert on.mesh_gap_ev == pytest.approx(off.mesh_gap_ev, abs=1e-3)


def test_left_handed_and_skewed_cells(solved):
    a, b, c = np.array(systems.HELIUM["structure"]["lattice"])
    expected = solved(systems.HELIUM).energy
    for vectors in (b, a, c), (a, b + 2 * a, c - a + b):
        assert solved(
            changed(systems.HELIUM, structure={"lattice": np.array(vectors).tolist()})
        ).energy == pytest.approx(expected, abs=1e-7)


CHAIN_MOLECULE = systems.molecule([["H", 0, 0, 0], ["H", 0, 0.1, 0.8], ["He", 0.9, 0.3, 1.7]], "6-31g**")


@pytest.mark.long
@pytest.mark.parametrize("values", [systems.HELIUM_NEON, CHAIN_MOLECULE], ids=["crystal", "molecule"])
@settings(max_examples=2)
@given(seed=st.integers(1, 10**6))
def test_energy_is_invariant_under_rotation_translation_and_reordering(solved, values, seed):
    generator = np.random.default_rng(seed)
    order = generator.permutation(len(values["structure"]["atoms"])).tolist()
    other = moved(values, Rotation.random(rng=generator).as_matrix(), generator.normal(size=3) * 3, order)
    assert solved(other).energy == pytest.approx(solved(values).energy, abs=1e-7)


@given(mesh=st.tuples(*[st.integers(1, 4)] * 3), name=st.sampled_from(["diamond", "zinc blende", "wurtzite"]))
@settings(max_examples=12)
def test_distinct_pairs_cover_every_pair_once(mesh, name):
    kmesh = System.build(parse(Settings, changed(CRYSTALS[name][0], structure={"kmesh": mesh}))).mesh
    covered = np.zeros((len(kmesh), len(kmesh)), int)
    for q, star in zip(kmesh.irreducible, kmesh.star_sizes, strict=True):
        for pair in kmesh.pairs(q):
            for left, right in [(pair.left, pair.right), (pair.right, pair.left)][: 1 + pair.two_way]:
                orbit = set(zip(kmesh.images[:, left], kmesh.images[:, right], strict=True))
                assert len(orbit) == pair.weight * star
                covered[tuple(np.array(list(orbit)).T)] += 1
    assert (covered == 1).all()


@pytest.mark.parametrize("name", ["diamond", "fluorite", "wurtzite", "puckered layer, five digits"])
@given(mesh=st.tuples(*[st.integers(3, 5)] * 3), seed=st.integers(1, 10**6))
@settings(max_examples=3)
def test_orbitals_are_orthonormal_in_whichever_cell_the_atoms_lie(name, mesh, seed):
    structure, generator = CRYSTALS[name][0]["structure"], np.random.default_rng(seed)
    shifts = generator.integers(-1, 2, (len(structure["atoms"]), 3)) @ np.array(structure["lattice"])
    atoms = [
        [symbol, *(site + shift).tolist()] for (symbol, *site), shift in zip(structure["atoms"], shifts, strict=True)
    ]
    values = changed(CRYSTALS[name][0], structure={"atoms": atoms, "kmesh": mesh})
    with tempfile.TemporaryDirectory() as folder:
        journal = BlockFolder(Path(folder), "{}", ALONE, np.inf)
        orbitals = Orbitals.build(System.build(parse(Settings, values)), Backend(), journal)
    metric = orbitals.coefficients.conj().swapaxes(1, 2) @ orbitals.overlap @ orbitals.coefficients
    assert np.abs(metric - np.eye(metric.shape[-1])).max() < 1e-8
