"""Continuation, band edges, band paths and plots."""

import h5py
import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.optimize import minimize_scalar

from scgw_kernel.analysis.band_edges import Frontier, Quasiparticle
from scgw_kernel.analysis.band_path import band_path
from scgw_kernel.analysis.nevanlinna import Continuation
from scgw_kernel.analysis.spectral_function import LocalGreen
from scgw_kernel.api import load_spectra
from scgw_kernel.axes.imaginary import TimeGrid
from scgw_kernel.axes.poles import Poles
from scgw_kernel.errors import InputError
from scgw_kernel.settings import Settings, parse
from scgw_kernel.units import HARTREE_EV
from tests.support import systems
from tests.support.systems import changed

seeds = st.integers(0, 10**6)


@pytest.fixture(scope="module")
def frequencies():
    return TimeGrid.build(700.0, 3000).frequencies


def known_spectrum(seed, frequencies):
    """Two quasiparticles around a gap, a continuum on either side, and noise."""
    generator = np.random.default_rng(seed)
    edges = generator.uniform(0.02, 0.08, 2) * (-1, 1)
    poles = np.concatenate([edges, -generator.uniform(0.3, 2, 100), generator.uniform(0.3, 3, 100)])
    weights = np.concatenate([[0.5, 0.3], generator.dirichlet(np.ones(200)) * 0.2])
    exact = (weights / (1j * frequencies[:, None] - poles)).sum(axis=1)
    return edges, exact + 1e-11 * exact**2 * generator.normal(size=len(exact))


@given(seed=seeds)
@settings(max_examples=15)
def test_poles_near_the_gap_are_recovered(frequencies, seed):
    edges, green = known_spectrum(seed, frequencies)
    continuation = Continuation.fit(frequencies, green[None])
    for edge in edges:
        peak = minimize_scalar(
            lambda e: -continuation.spectrum(np.array([e]), 1e-3).item(),
            bounds=(edge - 0.01, edge + 0.01),
            options={"xatol": 1e-9},
        )
        assert HARTREE_EV * abs(peak.x - edge) < 1e-3
    assert Poles.fit_many(frequencies, green[None])[0].strongest == pytest.approx((edges[0], 0.5), abs=1e-5)


@given(seed=seeds, noise=st.sampled_from([0, 1e-6, 1e-2]))
@settings(max_examples=9)
def test_spectrum_is_positive_and_normalised_even_from_bad_data(frequencies, seed, noise):
    green = known_spectrum(seed, frequencies)[1] * (
        1 + noise * np.random.default_rng(seed).normal(size=len(frequencies))
    )
    continuation = Continuation.fit(frequencies, green[None])
    assert np.count_nonzero(continuation.nodes >= 0) < len(frequencies), "the Pick criterion leaves some out"
    assert continuation.spectrum(np.linspace(-5, 5, 5001), 1e-4).min() >= 0
    area = quad(
        lambda angle: continuation.spectrum(np.tan([angle]), 0.1).item() / np.cos(angle) ** 2,
        -np.pi / 2,
        np.pi / 2,
        limit=200,
    )[0]
    assert area == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("poles", [[0.3], [-0.1, 0.2], [-0.5, -0.1, 0.05, 0.4]])
def test_a_few_exact_poles(frequencies, poles):
    def green(points):
        return (1 / (points[:, None] - np.array(poles))).mean(axis=1)

    points = np.linspace(-1, 1, 201) + 0.01j
    assert Continuation.fit(frequencies, green(1j * frequencies)[None]).green(points)[0] == pytest.approx(
        green(points), rel=1e-3, abs=1e-3
    )


def schur_in_high_precision(frequencies, green, points):
    """G at the points, from the plain recursion through all the frequencies given, in their order."""
    with mpmath.workprec(200):
        nodes = [mpmath.mpc(0, frequency) for frequency in frequencies]
        values = [1 - 2j / (1 / mpmath.mpc(own) - node + 1j) for own, node in zip(green, nodes, strict=True)]
        for j, node in enumerate(nodes):
            for later in range(j + 1, len(nodes)):
                step = (values[later] - values[j]) / (1 - values[later] * values[j].conjugate())
                values[later] = step * (nodes[later] + node) / (nodes[later] - node)
        continued = []
        for point in map(mpmath.mpc, points):
            theta = 0
            for node, phi in zip(nodes[::-1], values[::-1], strict=True):
                theta *= (point - node) / (point + node)
                theta = (phi + theta) / (1 + phi.conjugate() * theta)
            continued.append(complex(1 / (point + 1j * (1 + theta) / (1 - theta))))
    return np.array(continued)


@given(seed=seeds)
@settings(max_examples=5)
def test_doubles_are_enough_for_the_recursion(frequencies, seed):
    green, points = known_spectrum(seed, frequencies)[1], np.linspace(-1, 1, 41) + 0.005j
    fitted = Continuation.fit(frequencies, green[None])
    used = fitted.nodes[fitted.nodes >= 0]
    unclosed = Continuation(frequencies, fitted.nodes, fitted.parameters * (fitted.nodes >= 0))
    assert len(used) > 8
    expected = schur_in_high_precision(frequencies[used], green[used], points)
    assert unclosed.green(points)[0] == pytest.approx(expected, rel=1e-3)


def test_only_orbitals_that_are_alike_share_a_continuation(frequencies):
    first, second = (known_spectrum(seed, frequencies)[1] for seed in (1, 2))
    shifted = 1 / (1 / first - 1e-5)  # by 0.3 meV
    diagonals, norms = np.array([first, second, first, shifted, second]), np.array([1, 1, 0.64, 1, 1])
    green = LocalGreen.of(frequencies, diagonals.T[:, :, None] * np.eye(5), np.diag(np.sqrt(norms))[:, None])
    energies = np.linspace(-0.1, 0.1, 401)
    plain = np.array([Continuation.fit(frequencies, own[None]).spectrum(energies, 1e-3)[0] for own in diagonals])
    assert green.spectrum(energies, 1e-3) == pytest.approx(norms[:, None] * plain, rel=1e-4, abs=1e-2)
    assert plain[3] != pytest.approx(plain[0], rel=1e-4, abs=1e-2)


def test_paths():
    def path(**spectra):
        return band_path(parse(Settings, changed(systems.SILICON, spectra=spectra)))

    assert len(path().points) == 100
    chosen = path(path="l-g-x|k-gamma", points=30)
    assert list(chosen.labels.values()) == ["L", "GAMMA", "X", "K", "GAMMA"]
    corners = chosen.distances[list(chosen.labels)]
    assert np.diff(corners) == pytest.approx(2 * np.pi / 5.431 * np.array([0.75**0.5, 1, 0, 1.125**0.5]))
    assert path(path=[["A", [0, 0, 0]], ["B", [0.5, 0, 0]]], points=6).points[:, 0] == pytest.approx(
        np.linspace(0, 0.5, 6)
    )
    with pytest.raises(InputError, match="no point 'M'"):
        path(path="GAMMA-M")


def test_spectra_of_an_antiferromagnet(solved):
    run = solved(
        changed(systems.HYDROGEN_CHAIN, spectra={"path": "GAMMA-X", "points": 7, "window_ev": 80, "energies": 4001})
    ).spectra()
    result, data = run.result, load_spectra(run.folder)
    assert result.gap_ev <= result.mesh_gap_ev + 1e-9 and result.gap_ev <= result.bands.direct_gap_ev + 1e-9
    assert result.gap_error_ev < 0.01 and 0.8 < result.bands.vbm.weight < 1
    step = data.energies[1] - data.energies[0]
    assert data.spectral_function.sum(axis=2) * step == pytest.approx(4, abs=0.03)
    below = data.energies < HARTREE_EV * result.mu
    assert data.dos[:, :, below].sum() * step == pytest.approx(2, abs=0.03)
    strongest = data.energies[below][data.spectral_function[:, :, below].argmax(axis=2)]
    assert strongest == pytest.approx(data.bands[:, :, 0], abs=step)
    with h5py.File(run.folder / "spectra.h5") as file:
        filled = file["orbital_spectral_function"][:, 0][:, :, below].sum(axis=2) * step
    assert filled[0, :2].sum() > 0.7 > 0.3 > filled[1, :2].sum(), "spin up sits on the first atom"
    assert all(
        (run.folder / f"{name}.png").read_bytes().startswith(b"\x89PNG") for name in ("bands", "dos", "convergence")
    )


@pytest.mark.parametrize("form, magic", [("svg", b"<?xml"), ("pdf", b"%PDF")])
def test_a_molecule_has_spectra_but_no_path(solved, form, magic):
    run = solved(changed(systems.HYDROGEN, spectra={"plot_format": form})).spectra()
    assert run.result.gap_ev == pytest.approx(run.result.mesh_gap_ev)
    assert run.result.start.gap_ev == pytest.approx(run.result.start.mesh_gap_ev)
    assert (run.folder / f"dos.{form}").read_bytes().startswith(magic) and not (run.folder / f"bands.{form}").exists()


@pytest.mark.parametrize("side", [-1, 1])
def test_an_edge_just_beyond_mu_keeps_its_own_peak(side):
    frequencies = TimeGrid.build(300, 1000).frequencies
    # The edge's fitted pole has crossed μ, and both of its neighbours lie within the window that is searched.
    edge, other = side * 0.0005, -side * 0.03
    values = np.eye(3) / (1j * frequencies[:, None, None] - np.array([edge, other, side * 0.02]))
    green = LocalGreen.of(frequencies, values, np.eye(3)[:, None])
    poles = Quasiparticle(-edge, 1.0), Quasiparticle(other, 1.0)
    vars(green)["frontier"] = Frontier(1, *poles[::-side])
    assert green.edge_peak(poles[0], side) == pytest.approx(edge, abs=1e-5)
