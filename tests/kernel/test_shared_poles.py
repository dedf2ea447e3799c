"""The continuation on shared poles and the equation of the bands, against self-energies whose poles are known."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.integrate
from scipy.optimize import brentq

from scgw_kernel.analysis.causal_sigma import long_range_warnings, with_causal_long_range
from scgw_kernel.analysis.zone.equation import solve_bands
from scgw_kernel.arrays import hermitian_part
from scgw_kernel.axes.imaginary import TimeGrid
from scgw_kernel.axes.shared_poles import SharedPoles
from scgw_kernel.units import HARTREE_EV
from tests.support import systems
from tests.support.crystal_poles import CrystalPoles, compared_with_poles
from tests.support.systems import changed

EDGE = 0.03  # Ha from μ
ENERGIES = np.linspace(-0.55, 0.55, 45)
CONTINUUM = np.linspace(-6, 6, 24000)


@pytest.fixture(scope="module")
def grid():
    return TimeGrid.build(700.0, 10000)


def residues(holes, particles):
    """On `CONTINUUM`: decays that set in beyond three halves of the gap, and a broad plasmon on either side."""
    beyond = (np.abs(CONTINUUM) - 3 * EDGE).clip(0)
    return np.where(CONTINUUM < 0, holes, particles) * beyond**3 * np.exp(-beyond / 0.3) * (CONTINUUM[1] - CONTINUUM[0])


def exact_sigma(weights, energies):
    return (weights / (energies[:, None] + 2e-3j - CONTINUUM)).sum(axis=1)


def continued(poles, in_time):
    return poles.functions(ENERGIES) @ poles.to_residues @ poles.to_moments @ in_time


@pytest.mark.parametrize("noise", [0, 2e-5])
def test_an_element_that_is_not_the_typical_one_lies_within_its_error(grid, noise):
    kernel, own = grid.free_propagator(CONTINUUM), residues(7.0, 2.0)
    poles = SharedPoles.of(grid, kernel @ residues(4.0, 4.0), (-EDGE, EDGE))
    in_time = kernel @ own
    in_time += noise * np.sqrt(np.abs(in_time)) * np.random.default_rng(0).normal(size=len(in_time))
    sigma, exact = continued(poles, in_time), exact_sigma(own, ENERGIES)
    errors = poles.error(poles.functions(ENERGIES), sigma.imag)
    assert np.all(np.abs(sigma.real - exact.real) < errors + 2e-6)
    assert np.abs(sigma - exact).max() < 0.05 * np.abs(exact.imag).max()
    assert HARTREE_EV * errors[np.abs(ENERGIES) <= EDGE].max() < 2e-3


def test_rounding_does_not_reach_the_real_axis(grid):
    in_time = grid.free_propagator(CONTINUUM) @ residues(4.0, 4.0)
    first, second = (
        continued(SharedPoles.of(grid, own, (-EDGE, EDGE)), own) for own in (in_time, in_time.astype(np.float32))
    )
    assert HARTREE_EV * np.abs(first - second).max() < 1e-3


def test_a_metal_has_a_fermi_liquids_slope():
    warm = TimeGrid.build(100.0, 1000)
    weights = 3 * (CONTINUUM**2 + (np.pi / 100) ** 2) * np.exp(-np.abs(CONTINUUM) / 0.3) * (CONTINUUM[1] - CONTINUUM[0])
    in_time, near = warm.free_propagator(CONTINUUM) @ weights, np.abs(ENERGIES) < 0.15
    sigma = continued(SharedPoles.of(warm, in_time, (0.0, 0.0)), in_time)
    assert sigma.real[near] == pytest.approx(exact_sigma(weights, ENERGIES).real[near], rel=0.02, abs=1e-5)


def test_each_pole_is_causal_and_has_unit_weight(grid):
    poles = SharedPoles.of(grid, grid.free_propagator(CONTINUUM) @ residues(4.0, 4.0), (-EDGE, EDGE))
    place = np.searchsorted(poles.positions, 0.4)
    energies = np.linspace(0.1, 0.8, 2001)
    density = -poles.functions(energies)[:, place].imag / np.pi
    assert density.min() >= 0 and scipy.integrate.trapezoid(density, energies) == pytest.approx(1)
    transform = scipy.integrate.trapezoid(density / (0.2j - energies), energies)
    assert poles.functions(np.array([0.2j]))[0, place] == pytest.approx(transform)


@pytest.mark.parametrize("splitting", [0.0, 1e-7, 0.02], ids=["degenerate", "nearly so", "apart"])
def test_the_bands_solve_the_nonlinear_equation(splitting):
    """With poles outside of the bands, they are eigenvalues of the larger matrix that has the poles as levels."""
    generator, poles = np.random.default_rng(0), np.array([-1.6, -1.2, 1.3, 2.0])
    couplings = 0.12 * generator.normal(size=(4, 3, 6)).view(complex)
    # Two copies of three levels, which are coupled only if they are split.
    moments = np.kron(np.eye(2), couplings @ couplings.conj().swapaxes(1, 2))
    moments += splitting * hermitian_part(generator.normal(size=(4, 6, 12)).view(complex)) / 5
    levels = np.tile([-0.4, -0.1, 0.3], 2) + np.repeat([0, splitting], 3)

    def curves(energies):
        return 1 / (energies[..., None] - poles) + 1 / poles, -1 / (energies[..., None] - poles) ** 2

    def hamiltonian(energy):
        return np.diag(levels) + np.tensordot(curves(np.array(energy))[0], moments, 1)

    found = solve_bands(levels[None], moments[None], curves)
    for band in range(6):
        energy = brentq(lambda e, band=band: np.linalg.eigvalsh(hamiltonian(e))[band] - e, -0.6, 0.6, xtol=1e-12)
        slope = np.diff([np.linalg.eigvalsh(hamiltonian(energy + step))[band] for step in (-1e-5, 1e-5)])[0] / 2e-5
        assert found.energies[0, band] == pytest.approx(energy, abs=1e-7)
        assert found.weights[0, band] == pytest.approx(1 / (1 - slope), abs=1e-3)
    assert found.orbitals[0].conj().T @ found.orbitals[0] == pytest.approx(np.eye(6), abs=1e-10)


def test_silicons_bands_lie_within_their_errors_of_the_exact_poles(solved):
    run = solved(changed(systems.SILICON, solver={"scheme": "g0w0", "start": "pbe"}))
    poles = CrystalPoles(run)
    assert poles.in_time() == pytest.approx(run.solution.progress.sigma.dynamic.local[0], abs=1e-7)
    found = compared_with_poles(poles)
    assert found.coverage >= 0.8 and abs(found.width_miss_ev) < 0.2
    assert found.median_error_ev < 0.5 and found.edge_miss_ev < 5e-3


def test_the_long_range_term_is_made_causal(solved):
    solution = solved(changed(systems.HELIUM, solver={"finite_size": "screened", "energy_tolerance": 1e-4})).solution
    grid, progress, green = solution.grid, solution.progress, solution.green.time.local
    assert not long_range_warnings(solution)
    assert "earlier release" in long_range_warnings(replace(solution, progress=progress._replace(constant=None)))[0]

    # Two poles of opposite sign are replaced by poles of one sign, and Σ̃ changes by G times the difference.
    frequencies = grid.boson_frequencies
    constant = -0.1 / (1 + frequencies**2) + 0.01 / (1 + (frequencies / 0.3) ** 2)
    progress.sigma.dynamic.local[...] = -green * grid.boson_at_all_times(constant)[:, None, None]
    mended = with_causal_long_range(replace(solution, progress=progress._replace(constant=constant)))
    in_time = -(mended.progress.sigma.dynamic.local / green)[0, 0, : grid.half, 0, 0].real
    assert in_time.max() < 1e-8 < 1e-4 < grid.boson_at_all_times(constant).max()
    assert grid.boson_to_frequency @ in_time == pytest.approx(constant, abs=5e-3)
