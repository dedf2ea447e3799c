"""The quadratures and what is built on them, against PySCF's analytic integrals."""

import numpy as np
import pytest

from scgw_kernel.arrays import adjoint
from scgw_kernel.integrals import one_body
from scgw_kernel.integrals.local_matrices import local_matrices
from scgw_kernel.integrals.quadrature import count_points, crystal_quadrature
from scgw_kernel.integrals.relativity import atomic_relativity
from scgw_kernel.runtime.backend import Backend
from scgw_kernel.settings import Settings, parse
from scgw_kernel.system.system import System
from tests.support import systems
from tests.support.systems import changed

OFF_MESH = np.array([[0.0, 0.0, 0.0], [0.13, 0.0, 0.13], [0.1, 0.27, -0.4]])


def in_a_box(side, method):
    atoms = [["O", 0.3, 0.2, 0.1], ["H", 1.0571, 0.2, 0.6861], ["H", -0.4571, 0.2, 0.6861]]
    structure = {"lattice": (side * np.array([[1, 0, 0], [0, 1, 0.2], [0, 0, 1]])).tolist(), "atoms": atoms, "kmesh": 1}
    return System.build(parse(Settings, systems.crystal(structure, "gth-dzvp", None)), method)


def overlap_by_quadrature(system, momenta):
    def one(_):
        return lambda patch: np.ones((1, len(patch.points)))

    return local_matrices(system, system.cell, momenta, one, Backend())[:, 0]


@pytest.mark.parametrize("method, error", [("df", 3e-8), ("thc", 5e-5)])
def test_a_molecule_in_open_space(method, error):
    system = in_a_box(9.0, method)
    assert overlap_by_quadrature(system, OFF_MESH[:1]) == pytest.approx(
        one_body.overlap(system, OFF_MESH[:1]), abs=error
    )


def test_the_size_follows_the_atoms_and_not_the_volume():
    small, large = (in_a_box(side, "thc") for side in (6.0, 12.0))
    sizes = [sum(len(patch.weights) for patch in crystal_quadrature(own, False).patches) for own in (small, large)]
    assert sizes[1] < 2 * sizes[0]
    assert [count_points(small)[0], count_points(large)[0]] == pytest.approx(sizes, rel=0.3)


@pytest.mark.parametrize("values", [systems.BORON_NITRIDE, systems.SILICON], ids=["no inversion", "glide planes"])
def test_one_point_of_each_orbit_is_enough_at_any_k(values):
    system = System.build(parse(Settings, values))
    assert overlap_by_quadrature(system, OFF_MESH) == pytest.approx(one_body.overlap(system, OFF_MESH), abs=3e-8)


def test_the_atoms_relativity_is_close_to_the_crystals():
    values = {
        "structure": systems.fcc(5.658, ("Ge", 0), ("Ge", 0.25), kmesh=1),
        "hamiltonian": {"basis": "x2c-SV(P)all"},
    }
    plain, relativistic = (
        System.build(parse(Settings, changed(values, hamiltonian={"relativistic": kind}))) for kind in ("none", "sfx2c")
    )
    momentum = OFF_MESH[1:2]
    without, exact = (one_body.core_hamiltonian(system, momentum, Backend())[0] for system in (plain, relativistic))
    norms, vectors = np.linalg.eigh(one_body.overlap(plain, momentum)[0])
    vectors /= np.sqrt(norms)
    orbitals = vectors @ np.linalg.eigh(adjoint(vectors) @ exact @ vectors)[1][:, 28:]  # above the 3d shells
    change, model = (
        adjoint(orbitals) @ own @ orbitals for own in (exact - without, atomic_relativity(plain, momentum)[0])
    )
    assert np.linalg.norm(change - model) < 0.01 * np.linalg.norm(change)
