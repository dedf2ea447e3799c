"""The fast ways to the spectra, each against the plain one."""

import numpy as np
import pytest

from scgw_kernel.analysis import nevanlinna
from scgw_kernel.analysis.active_space import ActiveSpace, ShortCut
from scgw_kernel.analysis.compressed_sigma import CompressedSigma
from scgw_kernel.analysis.path_green import PathGreen
from scgw_kernel.analysis.path_hamiltonian import LocalBasis
from scgw_kernel.analysis.spectral_function import LocalGreen
from scgw_kernel.analysis.zone.model import ZoneModel
from scgw_kernel.arrays import adjoint, hermitian_part
from scgw_kernel.axes.imaginary import TimeGrid
from scgw_kernel.integrals import quadrature
from scgw_kernel.mean_field.band_model import band_model
from scgw_kernel.mean_field.skeleton import Skeleton
from scgw_kernel.runtime.backend import Backend
from scgw_kernel.runtime.divided import Divided
from scgw_kernel.system.system import System
from scgw_kernel.units import HARTREE_EV
from tests.support import systems
from tests.support.runs import long_except

MEV = 1e-3 / HARTREE_EV
WINDOW = 15 / HARTREE_EV
CRYSTALS = {
    "no inversion": systems.HELIUM_NEON,
    "antiferromagnet": systems.ANTIFERROMAGNETS["rotation"],
    "spinors": systems.HELIUM_XENON,
}


@pytest.fixture(scope="module")
def grid():
    return TimeGrid.build(300.0, 10000)


def random_matrix(generator, rows, columns):
    return generator.normal(size=(rows, 2 * columns)).view(complex)


def random_sigma(grid, size):
    """Σ̃(τ) (T, n, n) with a continuum on either side of a gap."""
    generator = np.random.default_rng(0)
    poles = np.outer([-1, 1], np.geomspace(0.5, 20, 100)).ravel()
    couplings = 0.01 * random_matrix(generator, size, len(poles))
    return couplings * grid.free_propagator(poles)[:, None] @ adjoint(couplings)


def compressed(grid, in_time):
    return CompressedSigma.of(Divided.of(in_time[None, None]), grid, Backend())


@pytest.mark.parametrize("size", [1, 3, 24])
def test_a_compressed_sigma_is_short_and_close(grid, size):
    in_time = random_sigma(grid, size)
    sigma, exact = compressed(grid, in_time), grid.to_frequency(in_time)
    exact -= hermitian_part(exact[0])
    assert len(sigma.pairs) < 0.5 * len(grid.frequencies)
    assert sigma.at_frequencies(sigma.pairs[:, 0, 0]) == pytest.approx(exact, abs=2e-8)


def test_deep_and_steep_levels_can_be_left_out_of_the_inversion(grid):
    levels = np.array([-8, -3, -0.4, -0.05, 0.04, 0.2, 0.9, 3, 9])
    in_time, generator = random_sigma(grid, len(levels)), np.random.default_rng(1)
    dynamic = grid.to_frequency(in_time)
    inverse = 1j * grid.frequencies[:, None, None] * np.eye(9) - np.diag(levels) - dynamic + hermitian_part(dynamic[0])
    in_atomic = np.linalg.qr(random_matrix(generator, 9, 9))[0][:, None]
    plain = LocalGreen.of(grid.frequencies, np.linalg.inv(inverse), in_atomic)

    short_cut = ShortCut(grid.frequencies, compressed(grid, in_time), WINDOW)
    space = ActiveSpace(short_cut, levels, np.eye(9))
    short = space.green(space.projected(short_cut.sigma.pairs[:, 0, 0]), in_atomic)
    assert space.active == slice(2, 7)
    assert short.bands(range(3, 6)) == pytest.approx(plain.bands(range(3, 6)), abs=0.1 * MEV)
    assert short.in_levels[:, :7] == pytest.approx(plain.in_levels[:, :7], rel=1e-4)
    assert short.in_atomic == pytest.approx(plain.in_atomic, rel=3e-3)


def test_an_inverse_leaves_out_dependent_orbitals():
    generator = np.random.default_rng(0)
    functions, matrix = random_matrix(generator, 4, 6), random_matrix(generator, 6, 6)
    basis = LocalBasis.of(adjoint(functions) @ functions, 1e-8)
    assert basis.dropped.shape == (6, 2)
    plain = basis.vectors @ np.linalg.inv(basis.within(matrix)) @ adjoint(basis.vectors)
    assert basis.inverse(matrix) == pytest.approx(plain, abs=1e-12)


@pytest.mark.parametrize("broadening", [4e-3, 1e-5])
def test_a_continuation_is_fixed_by_a_few_energies(grid, monkeypatch, broadening):
    sigma = grid.to_frequency(random_sigma(grid, 4)).diagonal(axis1=1, axis2=2).T
    green = 1 / (1j * grid.frequencies - np.array([[-5], [-0.1], [0.2], [0.6]]) - sigma)
    continuation, energies = nevanlinna.Continuation.fit(grid.frequencies, green), np.linspace(-1, 1, 1001)
    fast = continuation.spectrum(energies, broadening)
    monkeypatch.setattr(nevanlinna, "MANY_POINTS", len(energies))
    assert fast == pytest.approx(continuation.spectrum(energies, broadening), rel=1e-5, abs=1e-6)


def edges_of(frontiers):
    return np.array([[frontier.below.energy, frontier.above.energy] for frontier in frontiers])


@pytest.mark.parametrize("name", long_except(CRYSTALS, "no inversion"))
def test_the_short_cut_keeps_the_edges_of_a_crystal(solved, name):
    solution = solved(CRYSTALS[name]).solution
    backend = Backend(2, memory=1e4)  # too little for all points at once
    sigma = CompressedSigma.of(solution.progress.sigma.dynamic, solution.grid, backend)
    short_cut = ShortCut(solution.grid.frequencies, sigma, WINDOW)
    momenta = np.array([[0, 0, 0], [0.2, 0, 0], [0.11, 0.23, 0.37]])
    model = ZoneModel(solution, System.build(solution.settings), backend)
    plain, short = (PathGreen(solution, model, momenta, backend, way).green()[-1] for way in (None, short_cut))
    for fast, slow in zip(short, plain, strict=True):
        assert fast.levels == pytest.approx(slow.levels, abs=1e-9)
        assert edges_of([fast.frontier]) == pytest.approx(edges_of([slow.frontier]), abs=0.5 * MEV)
        assert fast.in_atomic == pytest.approx(slow.in_atomic, rel=1e-2)


@pytest.mark.parametrize("name", long_except(CRYSTALS, "no inversion"))
def test_the_model_on_skeletons_is_that_on_all_points(solved, monkeypatch, name):
    solution = solved(CRYSTALS[name]).solution
    system, sizes = System.build(solution.settings, "thc"), []
    assert system.takes_short_cuts
    momenta = np.array([[0, 0, 0], [0.5, 0, 0], [0.2, 0, 0], [0.11, 0.23, 0.37]])

    def model():
        return band_model(system, solution.problem, solution.green.density, solution.hartree, momenta, Backend(2))

    def operator(skeleton, weights, plain=Skeleton.operator):
        sizes.append(skeleton.size / weights.shape[1])
        return plain(skeleton, weights)

    monkeypatch.setattr(Skeleton, "operator", operator)
    fast = model()
    assert min(sizes) < 0.3
    monkeypatch.setattr(quadrature, "EXACT", quadrature.QUICK)
    monkeypatch.setattr(System, "takes_short_cuts", False)
    assert fast == pytest.approx(model(), abs=0.1 * MEV)
