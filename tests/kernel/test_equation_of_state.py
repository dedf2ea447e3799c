"""The fit of energies over volumes, against ASE's closed forms and against its own scatter under noise."""

import numpy as np
import pytest
from ase.eos import birchmurnaghan, vinet
from ase.units import GPa, Hartree

from scgw_kernel.analysis.equation_of_state import Curve, equilibrium, error_budget, total_error

VOLUMES = 40 * np.array([0.88, 0.94, 1.0, 1.06, 1.12])
EXACT = {"volume": 40.7, "bulk_modulus": 98.0, "bulk_modulus_derivative": 4.6}


def curve_of(form=birchmurnaghan, volumes=VOLUMES, volume=40.7, kpoints=64, error=0.0):
    energies = form(volumes, -200.0, 98.0 * GPa, 4.6, volume) / Hartree
    errors = np.full(len(volumes), error)
    return Curve(kpoints, volumes, energies, errors, 1.2 + 1.7 * np.log(volumes / 40.7), 10 * errors)


def test_the_fit_returns_the_parameters_of_the_closed_form():
    found = equilibrium(curve_of())
    assert {name: getattr(found, name) for name in EXACT} == pytest.approx(EXACT, rel=1e-6)
    assert (found.energy, found.gap, found.deformation_potential) == pytest.approx((-200 / Hartree, 1.2, 1.7))
    # Under 0.1 GPa the volume falls by the share 0.1/B.
    assert found.pressure_coefficient == pytest.approx(1e3 * 1.7 * np.log(1 - 0.1 / 98) / 0.1, rel=1e-3)


def test_the_errors_cover_a_curve_of_another_form():
    curve = curve_of(vinet)
    found, errors = (
        equilibrium(curve),
        total_error(error_budget(curve, curve_of(vinet, VOLUMES[::2], kpoints=27)).values()),
    )
    for name, exact in EXACT.items():
        assert 0 < abs(getattr(found, name) - exact) < getattr(errors, name) < 0.05 * exact


def test_the_errors_of_the_points_give_the_scatter_of_the_figures():
    curve, noise = curve_of(error=5e-5), np.random.default_rng(0).normal(size=(500, 2, 5))
    samples = [
        equilibrium(curve._replace(energies=curve.energies + 5e-5 * first, gaps=curve.gaps + 5e-4 * second))
        for first, second in noise
    ]
    assert list(error_budget(curve, None)["numerics"]) == pytest.approx(np.std(samples, axis=0), rel=0.15)


def test_noise_that_no_point_owns_up_to_is_counted():
    curve = curve_of()
    noisy = curve._replace(energies=curve.energies + 1e-4 * np.array([0, 1, 0, 0, 0]))
    budget = error_budget(noisy, None)
    assert budget["numerics"].volume == 0 and abs(equilibrium(noisy).volume - 40.7) < 2 * budget["scatter"].volume


@pytest.mark.parametrize("other", [27, 48, 125])
def test_the_error_of_the_mesh_reaches_its_limit(other):
    def on(kpoints, volumes):
        return curve_of(volumes=volumes, volume=40.7 + 20 / kpoints, kpoints=kpoints)

    error, distance = error_budget(on(64, VOLUMES), on(other, VOLUMES[::2]))["mesh"].volume, 20 / 64
    assert 0.95 * distance < error < 1.5 * distance
    assert np.isnan(total_error(error_budget(on(64, VOLUMES), None).values())).all()


def test_a_curve_without_a_minimum_and_a_metal_give_no_figures():
    curve = curve_of()
    assert np.isnan(equilibrium(curve._replace(energies=VOLUMES**-2.0 + VOLUMES ** (-2 / 3)))).all()
    metal = equilibrium(curve._replace(gaps=np.array([np.nan, 0.1, 0.2, 0.3, 0.4])))
    assert metal.volume == pytest.approx(40.7) and np.isnan([metal.gap, metal.pressure_coefficient]).all()
