"""Converged results against other codes and published values."""

import pytest

from tests.support import systems

# green-mbpt 62dc93e with green-mbtools 1.0.0 and PySCF 2.14, gaps from its Nevanlinna peaks: diamond, silicon, the
# chain. A separate plain implementation of the equations with PySCF 2.15.1: hot diamond, aluminium.
CASES = {
    "diamond": (systems.DIAMOND, -11.04334558, -0.19651805, 17.1976),
    "hot diamond": (systems.HOT_DIAMOND, -10.51725393, -0.27651734, None),
    "silicon": (systems.SILICON, -7.64720774, -0.12646938, 6.8597),
    "antiferromagnet": (systems.HYDROGEN_CHAIN, -1.03668315, -0.02059649, 13.2507),
    "aluminium": (systems.ALUMINIUM, -2.06324762, -0.04632421, None),
}


@pytest.mark.parametrize("name", CASES)
def test_energy_and_gap(solved, name):
    values, total, correlation, gap = CASES[name]
    result = solved(values).result
    assert result.converged
    assert result.energy.total == pytest.approx(total, abs=1e-6)
    assert result.energy.correlation == pytest.approx(correlation, abs=3e-6)
    assert result.electrons == pytest.approx(round(result.electrons), abs=1e-9)
    assert gap is None or result.mesh_gap_ev == pytest.approx(gap, abs=0.005)


def test_ionisation_energy_of_water(solved):
    """GW100: Caruso et al., doi 10.1021/acs.jctc.6b00774. The energy is from the separate plain implementation."""
    result = solved(systems.WATER).result
    assert result.vbm_ev == pytest.approx(-12.591, abs=0.01)
    assert result.energy.total == pytest.approx(-76.39971898, abs=1e-6)


def test_metal_is_reported_as_one_with_or_without_symmetry(solved):
    run = solved(systems.changed(systems.ALUMINIUM, spectra={"points": 12, "plot_format": "none"})).spectra()
    assert (run.result.is_metal, run.result.gap_ev, run.result.vbm_ev, run.result.gap_error_ev) == (True, 0, None, None)
    plain = solved(systems.changed(systems.ALUMINIUM, structure={"symmetry": False}))
    assert plain.result.is_metal
    assert plain.energy == pytest.approx(run.energy, abs=1e-7)


def test_interpolation_is_exact_on_the_mesh_and_keeps_degeneracies(solved, tmp_path):
    import numpy as np

    from scgw_kernel.analysis.path_green import PathGreen, green_on_mesh
    from scgw_kernel.analysis.zone.model import ZoneModel
    from scgw_kernel.runtime.backend import Backend
    from scgw_kernel.system.system import System

    solution = solved(systems.SILICON).solution
    mesh = solution.problem.mesh
    off_mesh = np.array([[0.5, 0, 0.5], [0.17, 0, 0.17], [0.5, 0.5, 0.5]])  # X, along Δ, and L
    model = ZoneModel(solution, System.build(solution.settings), Backend())
    on_path = PathGreen(solution, model, np.concatenate([mesh.points, off_mesh]), Backend()).green()[0]
    on_mesh = green_on_mesh(solution, Backend())[0]
    for k, parent in enumerate(mesh.parent):
        assert on_path[k].levels == pytest.approx(on_mesh[parent].levels, abs=1e-9)
    gamma, x, delta, l = (on_path[index].levels for index in (0, -3, -2, -1))
    assert np.ptp(gamma[1:4]) < 1e-8 < gamma[1] - gamma[0]
    for pair in x[0:2], x[2:4], x[4:6], delta[2:4], l[2:4]:
        assert np.ptp(pair) < 1e-6
