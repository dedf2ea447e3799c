"""Bands anywhere in the zone: the model's Fourier series, the search for edges, masses, and tetrahedra."""

import itertools

import numpy as np
import pytest
import scipy.linalg
from ase.dft.dos import linear_tetrahedron_integration

from scgw_kernel.analysis.band_path import BandPath
from scgw_kernel.analysis.zone.bands import ZoneBands
from scgw_kernel.analysis.zone.dressing import StaticDressing
from scgw_kernel.analysis.zone.edges import Samples, find_direct_gap, find_edge, locate, masses_at
from scgw_kernel.analysis.zone.model import ABSENT, ZoneModel
from scgw_kernel.analysis.zone.search import ZoneSearch
from scgw_kernel.analysis.zone.summary import valence_electrons
from scgw_kernel.analysis.zone.tetrahedra import Tetrahedra, share_below
from scgw_kernel.arrays import adjoint
from scgw_kernel.axes.kmesh import KMesh, kept_by
from scgw_kernel.axes.symmetry import Group
from scgw_kernel.errors import InputError
from scgw_kernel.integrals import one_body
from scgw_kernel.mean_field.band_model import band_model
from scgw_kernel.runtime.backend import Backend
from scgw_kernel.settings import Settings, parse
from scgw_kernel.system.system import System
from tests.support import systems
from tests.support.runs import long_except
from tests.support.systems import changed

CRYSTALS = {
    "no inversion": systems.HELIUM_NEON,
    "antiferromagnet": changed(systems.ANTIFERROMAGNETS["rotation"], solver={"scheme": "g0w0"}),
    "glides": changed(systems.SILICON, solver={"scheme": "g0w0", "start": "pbe"}),
    "spinors": systems.HELIUM_XENON,
}
ANYWHERE = np.array([[0.11, 0.23, 0.37], [-0.4, 0.31, 0.05], [0.5, 0.2, 0.5]])
PATH = BandPath(np.outer(np.linspace(0, 0.5, 6), [1, 0, 0]), np.arange(6.0), {0: "GAMMA", 5: "X"})


@pytest.mark.parametrize("name", long_except(CRYSTALS, "no inversion", "antiferromagnet", "glides"))
def test_the_series_of_the_model_equals_its_integrals_at_any_k(solved, name):
    solution = solved(CRYSTALS[name]).solution
    system = System.build(solution.settings)
    model = ZoneModel(solution, system, Backend(2))
    direct = band_model(system, solution.problem, solution.green.density, solution.hartree, ANYWHERE, Backend())
    overlaps = system.spin.spread(one_body.overlap(system, ANYWHERE))
    levels = [[scipy.linalg.eigvalsh(own, s) for own in spins] for spins, s in zip(direct, overlaps, strict=True)]
    assert np.linalg.eigvalsh(model.frames(ANYWHERE).model) == pytest.approx(np.array(levels), abs=5e-6)

    states = ZoneBands(model, StaticDressing.of_start(solution), 0.0).states(ANYWHERE)
    coefficients = states.frames.coefficients(states.orbitals[:, 0])
    products = adjoint(coefficients) @ overlaps @ coefficients
    assert products == pytest.approx(np.broadcast_to(np.eye(model.size), products.shape), abs=1e-5)


def test_orbitals_that_are_projected_out_give_no_band(solved):
    solution = solved(
        changed(
            systems.HELIUM,
            hamiltonian={"overlap_threshold": 1e-2},
            structure=systems.fcc(2.0, ("He", 0), kmesh=2),
            solver={"scheme": "g0w0"},
        )
    ).solution
    problem = solution.problem
    model = ZoneModel(solution, System.build(solution.settings), Backend())
    energies = ZoneBands(model, StaticDressing.of_start(solution), 0.0).energies(
        problem.mesh.points[problem.mesh.irreducible]
    )
    assert problem.counts.min() < problem.counts.max()
    expected = np.where(problem.present, problem.diagonalise(problem.hcore + solution.start.potential)[0][0], ABSENT)
    assert energies[:, 0] == pytest.approx(expected, abs=1e-7)


def searched(energies, sign, count=8):
    """The edge of bands that are given as a function, in a cubic cell of 2π bohr with time reversal alone."""
    search, mesh = ZoneSearch(energies, np.eye(3), Group.trivial()), KMesh((count,) * 3, Group.trivial())
    momenta = np.vstack([PATH.points[[0, 5]], PATH.points, mesh.points[mesh.irreducible]])
    samples = Samples(momenta, energies(momenta), 1 / count)
    return search, samples, find_edge(search, samples, np.array([1]), samples.energies.shape[2], sign)


def valley(momenta, centre, inverse_masses):
    """Periodic and even, with the given curvature at ± centre."""
    steps = [np.sin(np.pi * (momenta - sign * centre)) / np.pi for sign in (1, -1)]
    steps = [
        step * np.sign(np.cos(np.pi * (momenta - sign * centre))) for step, sign in zip(steps, (1, -1), strict=True)
    ]
    return np.min([np.einsum("pi,ij,pj->p", step, inverse_masses, step) / 2 for step in steps], axis=0)


def test_an_edge_off_the_path_is_found_with_its_mass_tensor():
    centre, axes = np.array([0.21, 0.33, -0.08]), np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    inverse_masses = axes / np.array([0.9, 0.5, 0.2]) @ axes.T

    def energies(momenta):
        # The valley at Γ is only 1 mHa higher. It lies on the sampled points, and so it looks like the lower one.
        conduction = np.minimum(valley(momenta, centre, inverse_masses), 1e-3 + valley(momenta, 0, np.eye(3)))
        return np.stack([-0.1 - valley(momenta, 0, 2 * np.eye(3)), 0.1 + conduction], axis=1)[:, None]

    search, samples, edge = searched(energies, 1)
    assert samples.energies[:, 0, 1].min() == pytest.approx(0.101)
    momentum, label = locate(edge.place.momentum, PATH, np.eye(3), Group.trivial())
    assert edge.energy == pytest.approx(0.1, abs=2e-7) and label is None
    assert momentum * np.sign(momentum[0]) == pytest.approx(centre, abs=5e-4)
    (mass,) = masses_at(search, edge, {"X": np.array([1.0, 0, 0])}, has_spinors=False)
    assert mass.principal == pytest.approx([0.9, 0.5, 0.2], rel=1e-3)
    assert np.abs(np.array(mass.axes) @ axes) == pytest.approx(np.eye(3), abs=1e-3)
    assert mass.along["X"] == pytest.approx(1 / inverse_masses[0, 0], rel=1e-3)
    assert find_direct_gap(search, samples, np.array([1]), 2).value == pytest.approx(0.201)


@pytest.mark.parametrize("place, label", [(0.0, "GAMMA"), (0.43, "GAMMA-X"), (0.5, "X")])
def test_an_edge_on_the_path_is_named(place, label):
    centre = np.array([place, 0, 0])
    _, _, edge = searched(lambda k: np.stack([-1 + 0 * k[:, 0], valley(k, centre, np.eye(3))], axis=1)[:, None], 1)
    momentum, found = locate(edge.place.momentum, PATH, np.eye(3), Group.trivial())
    assert found == label and momentum == pytest.approx(centre, abs=1e-3)


def test_warped_bands_have_masses_by_direction_and_no_tensor():
    """The k·p Hamiltonian of a cubic crystal's p-like edge, whose masses along [100] and [111] have closed forms."""
    l, m, n = 3.0, 1.5, 3.5

    def energies(momenta):
        k = momenta - np.rint(momenta)
        squares = (k**2).sum(axis=1)[:, None, None]
        matrices = m * squares * np.eye(3) + k[:, :, None] * k[:, None] * (n + (l - m - n) * np.eye(3))
        return np.column_stack([np.linalg.eigvalsh(-matrices), np.ones(len(k))])[:, None]

    search, momenta = ZoneSearch(energies, np.eye(3), Group.trivial()), PATH.points
    edge = find_edge(search, Samples(momenta, energies(momenta), 0.1), np.array([3]), 4, -1)
    masses = masses_at(search, edge, {"X": np.array([1.0, 0, 0]), "L": np.full(3, 3**-0.5)}, has_spinors=False)
    assert [(own.band, own.principal) for own in masses] == [(2, None), (1, None), (0, None)]
    assert [own.along["X"] for own in masses] == pytest.approx(0.5 / np.array([m, m, l]), rel=1e-4)
    assert [own.along["L"] for own in masses] == pytest.approx(1.5 / (l + 2 * m + np.array([-n, -n, 2 * n])), rel=1e-4)


def test_tetrahedra_equal_ases_and_keep_the_count():
    mesh, borders = KMesh((6, 6, 6), Group.trivial()), np.linspace(-4, 4, 801)
    # With these axes, the shortest diagonal is unique, so that ASE divides each cell in the same way.
    reciprocal = np.eye(3) - 0.15
    band = -np.cos(2 * np.pi * mesh.points) @ [1.0, 0.7, 1.3] + 0.3 * np.cos(2 * np.pi * mesh.points.sum(axis=1))
    value = 1 + 0.5 * band**2
    bands, values = band[mesh.irreducible, None, None], np.stack([np.ones(len(mesh)), value], 1)[mesh.irreducible]
    counts, weighted = Tetrahedra(mesh, reciprocal, 1).binned(bands, values[:, None, :, None], borders)[0]
    assert (counts.sum(), weighted.sum()) == pytest.approx((1, value.mean()))
    centres = (borders[1:] + borders[:-1]) / 2
    theirs = linear_tetrahedron_integration(np.linalg.inv(reciprocal).T, band.reshape(6, 6, 6, 1), centres)
    assert np.abs(counts - 0.01 * theirs).sum() < 2e-3


@pytest.mark.parametrize("corners", sorted(set(itertools.combinations_with_replacement((0.0, 0.4, 1.0), 4))))
def test_equal_corners_divide_by_no_zero(corners):
    energies = np.array([-0.1, 0.2, 0.7, 1.1])
    linear = np.random.default_rng(0).dirichlet(np.ones(4), 40000) @ corners
    with np.errstate(all="raise"):
        shares = share_below(np.tile(corners, (4, 1)), energies)
    assert shares == pytest.approx((linear < energies[:, None]).mean(axis=1), abs=0.01)


def test_a_dense_mesh_keeps_the_symmetry_and_has_a_limit():
    group = System.build(parse(Settings, systems.SILICON)).mesh.group
    assert kept_by(group, np.array([4, 6, 5])) == (6, 6, 6) and kept_by(Group.trivial(), np.array([4, 6, 5])) == (
        4,
        6,
        5,
    )
    for value, message in ([4, 4], "one number or three"), (100, "use a coarser one"), (0, "dos_kmesh"):
        with pytest.raises(InputError, match=message):
            parse(Settings, changed(systems.SILICON, spectra={"dos_kmesh": value}))


def test_valence_electrons_are_a_chemists():
    expected = {"H": 1, "He": 2, "O": 6, "Mg": 2, "Ti": 4, "Zn": 12, "Ga": 3, "Kr": 8, "Ce": 4, "W": 6, "Pb": 4}
    assert {element: valence_electrons(element) for element in expected} == expected
