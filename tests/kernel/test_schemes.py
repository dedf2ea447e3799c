"""G₀W₀ and QSGW against PySCF and against exact sums over poles, and what they share with scGW."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyscf import dft
from pyscf.data.nist import BOHR
from pyscf.gw import ugw_ac

from scgw_kernel.api import load_result, load_spectra
from scgw_kernel.axes.imaginary import TimeGrid
from scgw_kernel.axes.real_part import RealPart
from scgw_kernel.solver import g0w0
from scgw_kernel.solver.quasiparticles import Frame
from scgw_kernel.system.system import System
from scgw_kernel.units import HARTREE_EV
from tests.support import systems
from tests.support.exact_poles import ExactPoles
from tests.support.runs import Run, scgw, write_input
from tests.support.systems import changed

GRID = TimeGrid.build(700.0, 10_000)
DIAMOND = changed(
    systems.DIAMOND,
    structure={"kmesh": [3, 1, 1]},
    hamiltonian={"pseudo": "gth-pbe"},
    solver={"start": "pbe", "beta": 700, "finite_size": "none", "energy_tolerance": 1e-6},
    spectra={"points": 12, "plot_format": "none"},
)
SMALL_WATER = changed(systems.WATER, hamiltonian={"basis": "6-31g", "auxbasis": "def2-svp-ri"}, solver={"beta": 300})
SOLID = changed(systems.HELIUM, structure={"kmesh": 3}, solver={"beta": 100, "finite_size": "screened", "start": "lda"})


def by(scheme, values, **solver):
    return changed(values, solver={"scheme": scheme, **solver})


@given(st.integers(0, 10**6), st.floats(0.04, 0.5))
def test_the_real_part_at_the_edges_equals_a_sum_over_poles(seed, gap):
    generator = np.random.default_rng(seed)
    poles = generator.choice([-1, 1], 60) * generator.uniform(1.5 * gap, 5, 60)
    weights, edges = generator.uniform(0, 0.004, 60) * np.abs(poles).clip(max=1) ** 2, np.array([-gap / 2, 0, gap / 2])
    real_part, sigma = RealPart.of(GRID, gap), GRID.free_propagator(poles) @ weights
    assert real_part.weights(edges) @ sigma == pytest.approx(1 / (edges[:, None] - poles) @ weights, abs=2e-5)
    assert real_part.slopes(edges) @ sigma == pytest.approx(-((edges[:, None] - poles) ** -2.0) @ weights, abs=1e-3)


@pytest.mark.parametrize("pole, has_rival", [(-0.42, True), (-0.9, False)])
def test_a_level_beside_one_pole_has_the_roots_of_a_quadratic(pole, has_rival):
    level, coupling = -0.4, 0.04
    roots, vectors = np.linalg.eigh([[level, coupling], [coupling, pole]])
    sigma = coupling**2 * GRID.free_propagator(np.array([pole]))[:, None]
    frame = Frame(np.array([-0.1]), np.array([True]), np.array([[level]]), sigma, GRID, RealPart.of(GRID, 0.2))
    found = g0w0.solve_levels(frame)
    assert (found.hamiltonian[0, 0], found.weights[0]) == pytest.approx((roots[1], vectors[0, 1] ** 2), abs=1e-6)
    assert found.rivals[0] == pytest.approx(roots[0] if has_rival else np.nan, abs=1e-6, nan_ok=True)


@pytest.mark.parametrize("start", ["pbe", "pbe0", "hf"])
def test_g0w0_equals_the_sum_over_poles(solved, start):
    run = solved(by("g0w0", SMALL_WATER, start=start))
    result, exact = run.result, ExactPoles(run.settings, start)
    assert result.start.energy == pytest.approx(exact.mean_field.e_tot, abs=1e-6)
    assert (result.converged, result.iterations, result.energy, result.thermodynamics) == (True, 1, None, None)
    density, orbitals = exact.mean_field.make_rdm1(), exact.mean_field.mo_coeff
    coulomb, exchange = exact.mean_field.get_jk(dm=density)
    sigma_x, v_xc = (orbitals.T @ own @ orbitals for own in (-exchange / 2, exact.mean_field.get_veff() - coulomb))
    levels = {level.band: level for level in result.levels}
    for band in 3, 4, 5, 6:
        own = levels[band]
        energy, sigma_c, weight = exact.g0w0(band, own.energy_ev / HARTREE_EV)
        expected = energy, exact.mean_field.mo_energy[band], v_xc[band, band], sigma_x[band, band], sigma_c
        reported = own.energy_ev, own.mean_field_ev, own.v_xc_ev, own.sigma_x_ev, own.sigma_c_ev
        assert reported == pytest.approx(HARTREE_EV * np.array(expected), abs=2e-3)
        assert own.weight == pytest.approx(weight, abs=3e-3) and own.rival_ev is None
    assert (result.vbm_ev, result.cbm_ev) == pytest.approx((levels[4].energy_ev, levels[5].energy_ev), abs=1e-9)


@pytest.mark.parametrize("mode, tolerance", [("a", 0.06), ("b", 0.001)])
def test_qsgw_equals_the_sum_over_poles_within_its_error(solved, mode, tolerance):
    """Mode A takes Σ_ij at energies among its poles, where even the exact sum moves by 0.02 eV with its broadening."""
    run = solved(by("qsgw", SMALL_WATER, qsgw_mode=mode, start="hf", energy_tolerance=1e-6))
    expected, result = HARTREE_EV * ExactPoles(run.settings, "hf").qsgw(mode, broadening=0.02)[4:6], run.result
    assert (result.vbm_ev, result.cbm_ev) == pytest.approx(expected, abs=tolerance)
    assert abs(result.mesh_gap_ev - np.ptp(expected)) < result.gap_errors.continuation < 10 * tolerance


def test_unrestricted_g0w0_equals_pyscfs(solved):
    triplet = changed(SMALL_WATER, hamiltonian={"unrestricted": True, "moments": [2, 0]})
    run = solved(by("g0w0", changed(triplet, structure={"atoms": [["N", 0, 0, 0], ["H", 0, 0, 1.04]]})))
    system = System.build(run.settings)
    system.cell.spin = 2
    gw = ugw_ac.UGWAC(dft.UKS(system.cell, xc="hf").density_fit(system.auxiliary.basis).run())
    gw.kernel()
    found = {(level.spin, level.band): level.energy_ev for level in run.result.levels}
    for place in (0, 4), (0, 5), (1, 2), (1, 3):
        assert found[place] == pytest.approx(HARTREE_EV * gw.mo_energy[place[0]][place[1]], abs=5e-3)


@pytest.mark.parametrize(
    "scheme, vbm, gap, tolerance", [("g0w0", 19.3762, 7.1947, 0.003), ("qsgw", 19.9046, 7.3539, 0.01)]
)
def test_diamond_equals_pyscfs_and_has_bands(solved, tmp_path, scheme, vbm, gap, tolerance):
    """The values are those of PySCF 2.15.1's krgw_ac and krqsgw."""
    run = solved(by("g0w0", DIAMOND)).again(tmp_path, solver={"scheme": scheme}).solve().spectra()
    result, data = run.result, load_spectra(tmp_path)
    assert (result.vbm_ev, result.mesh_gap_ev) == pytest.approx((vbm, gap), abs=tolerance)
    at_gamma = [level for level in result.levels if level.kpoint == (0, 0, 0)]
    assert not data.kpoints[0].any() and data.bands.shape == data.start_bands.shape
    top = np.abs(data.bands[0, 0] - at_gamma[3].energy_ev).argmin()
    assert (data.bands[0, 0, top], data.weights[0, 0, top]) == pytest.approx(
        (result.vbm_ev, at_gamma[3].weight), abs=2e-3
    )
    assert data.start_bands[data.start_bands < 1].max() == pytest.approx(0, abs=0.3)
    assert result.scheme == scheme and result.bands.nevanlinna_gap_ev is None and 0.5 < result.bands.vbm.weight < 1
    assert 0 < result.gap_error_ev == result.gap_errors.continuation < 0.02


def test_qsgw_forgets_its_start(solved, tmp_path):
    runs = [solved(by("qsgw", SMALL_WATER, start=start, energy_tolerance=1e-6)) for start in ("hf", "lda")]
    dressed = runs[0].again(tmp_path / "scgw", solver={"scheme": "scgw", "energy_tolerance": 1e-4}).solve()
    runs.append(runs[0].again(tmp_path / "qsgw").solve(dressed.folder))
    assert runs[0].result.start.mesh_gap_ev > runs[1].result.start.mesh_gap_ev + 5
    assert np.ptp([(run.result.vbm_ev, run.result.cbm_ev) for run in runs], axis=0).max() < 2e-3


@pytest.mark.long
def test_screened_is_the_usual_correction_for_a_sharp_green(solved, tmp_path):
    """It opens the gap by χ/ε∞, which falls as Nk^(−1/3), and by a term of the dipoles, which falls as 1/Nk.

    QSGW's first step shows that, since it takes Σ at the mean field's own energies.
    """
    remainders = []
    for mesh in 3, 6:
        run = solved(changed(by("qsgw", SOLID, method="thc", max_iterations=1), structure={"kmesh": mesh}))
        screened, bare = run.result, run.again(tmp_path / str(mesh), solver={"finite_size": "none"}).solve().result
        usual = HARTREE_EV * run.solution.problem.madelung / screened.dielectric.epsilon_infinity
        assert screened.dielectric.long_range.kappa_squared == 0 and screened.dielectric.epsilon_infinity > 1.05
        remainders.append(screened.mesh_gap_ev - bare.mesh_gap_ev - usual)
    assert remainders[1] == pytest.approx(remainders[0] / 8, abs=0.02 * usual)


@pytest.mark.parametrize("scheme", ["g0w0", "qsgw"])
def test_thc_and_two_spins_agree_with_the_exact_path(solved, scheme):
    exact = solved(by(scheme, SOLID)).result
    thc = solved(changed(by(scheme, SOLID, method="thc"), hamiltonian={"unrestricted": True})).result
    assert abs(thc.mesh_gap_ev - exact.mesh_gap_ev) < thc.gap_errors.thc < 0.1


@pytest.mark.long
@pytest.mark.parametrize("scheme", ["g0w0", "qsgw"])
def test_ranks_and_restarts_change_nothing(solved, tmp_path, scheme):
    run = solved(changed(by(scheme, SOLID, method="thc"), hamiltonian={"unrestricted": True}))
    options = "--out", tmp_path, "--integrals", run.integrals_path
    first = scgw("solve", write_input(changed(run.values, solver={"max_iterations": 2}), tmp_path), *options, ranks=3)
    assert (first.returncode == 0) == (scheme == "g0w0"), first.stderr
    second = scgw("solve", write_input(run.values, tmp_path), *options, ranks=2)
    assert second.returncode == 0 and "Resuming after iteration" in second.stdout, second.stderr
    result = load_result(tmp_path)
    # A run that may take only two iterations takes no sketches, so the serial one must be cut in the same place.
    run.again(tmp_path / "serial", solver={"max_iterations": 2}).solve()
    assert result.iterations == run.again(tmp_path / "serial").solve().result.iterations
    assert result.mesh_gap_ev == pytest.approx(run.result.mesh_gap_ev, abs=1e-5)


def test_a_folder_can_go_from_scheme_to_scheme(solved, tmp_path):
    one_shot, dressed = solved(by("g0w0", SOLID)), solved(SOLID)
    for expected in one_shot, dressed, one_shot:
        result = Run(expected.values, tmp_path, one_shot.integrals_path).solve().result
        assert result.scheme == expected.result.scheme
        assert result.mesh_gap_ev == pytest.approx(expected.result.mesh_gap_ev, abs=1e-3)
    other = one_shot.again(tmp_path, solver={"start": "hf"}).solve().result
    assert other.start.method == "hf" and other.start.mesh_gap_ev > one_shot.result.start.mesh_gap_ev + 5
    assert abs(other.mesh_gap_ev - one_shot.result.mesh_gap_ev) > 0.1


@pytest.mark.parametrize("scheme", ["g0w0", "qsgw"])
def test_aluminium_stays_close_to_free_electrons(solved, scheme):
    result = solved(by(scheme, systems.ALUMINIUM, start="lda", finite_size="screened", energy_tolerance=1e-6)).result
    assert result.converged and result.is_metal
    lowest = min(result.levels, key=lambda level: level.energy_ev)
    fermi_energy = HARTREE_EV * (3 * np.pi**2 * 12 / (4.05 / BOHR) ** 3) ** (2 / 3) / 2
    assert HARTREE_EV * result.mu - lowest.energy_ev == pytest.approx(fermi_energy, rel=0.25)
