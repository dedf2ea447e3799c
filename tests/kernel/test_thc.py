"""Tensor hypercontraction against the exact path."""

import h5py
import numpy as np
import pytest

from scgw_kernel.arrays import adjoint
from scgw_kernel.gw.precision import DRAFT, Precision
from scgw_kernel.settings import Settings, parse
from scgw_kernel.stages import estimate
from scgw_kernel.system.system import System
from tests.support import systems
from tests.support.runs import long_except
from tests.support.systems import changed

MATERIALS = {
    "diamond": changed(systems.DIAMOND, solver={"finite_size": "head"}),
    "no inversion": systems.BORON_NITRIDE,
    "magnetic": systems.HYDROGEN_CHAIN,
    "all electrons": systems.ARGON,
}
# All electrons, with covalent bonds, and the solver's defaults but for the method and the temperature.
ALL_ELECTRON_DIAMOND = {
    "structure": systems.DIAMOND["structure"],
    "hamiltonian": {"basis": "sto-3g"},
    "solver": {"method": "df", "beta": 100},
}
# The factor in `thc_error` was chosen with the materials above in view. Do not adjust it to these.
UNSEEN = {"two noble gases": systems.HELIUM_NEON, "covalent with cores": ALL_ELECTRON_DIAMOND}


def with_thc(values, **solver):
    return changed(values, solver={"method": "thc", **solver})


@pytest.mark.parametrize("name", long_except(MATERIALS, "diamond", "magnetic"))
def test_default_accuracy(solved, name):
    exact, thc = solved(MATERIALS[name]).result, solved(with_thc(MATERIALS[name])).result
    assert (exact.system.method, thc.system.method, exact.thc_error) == ("df", "thc", None)
    assert thc.energy.total == pytest.approx(exact.energy.total, abs=0.25e-3 * exact.system.atoms)
    assert thc.mesh_gap_ev == pytest.approx(exact.mesh_gap_ev, abs=0.010)
    assert thc.dielectric.inverse_static == pytest.approx(exact.dielectric.inverse_static, abs=1e-3)
    assert thc.thermodynamics.free_energy == pytest.approx(
        exact.thermodynamics.free_energy, abs=0.25e-3 * exact.system.atoms
    )


@pytest.mark.parametrize("accuracy", [pytest.param(None, marks=pytest.mark.long), 3e-3], ids=["default", "with drafts"])
def test_all_electrons_and_the_default_solver_against_the_exact_path(solved, accuracy):
    run = solved(with_thc(ALL_ELECTRON_DIAMOND, thc_accuracy=accuracy))
    exact, thc = solved(ALL_ELECTRON_DIAMOND).result, run.result
    assert (exact.system.method, thc.system.method, thc.finite_size) == ("df", "thc", "screened")
    assert thc.electrons == pytest.approx(12) and run.settings.allows_rough == bool(accuracy)
    assert exact.converged and thc.converged and not thc.failed_checks
    assert thc.energy.total == pytest.approx(exact.energy.total, abs=0.25e-3 * exact.system.atoms)
    assert thc.mesh_gap_ev == pytest.approx(exact.mesh_gap_ev, abs=0.010)
    assert thc.dielectric.inverse_static == pytest.approx(exact.dielectric.inverse_static, abs=1e-3)


@pytest.mark.long
def test_a_tighter_setting_gets_closer_and_the_estimate_follows(solved):
    values = MATERIALS["no inversion"]
    loose, tight = (solved(with_thc(values, thc_accuracy=accuracy)).result for accuracy in (3e-2, 1e-4))
    loose_error, tight_error = (abs(result.energy.total - solved(values).energy) for result in (loose, tight))
    assert tight_error < min(loose_error / 20, 1e-5)
    assert tight.thc_error.energy < loose_error < 3 * loose.thc_error.energy


@pytest.mark.parametrize("name", long_except(MATERIALS | UNSEEN, "diamond", "magnetic", "two noble gases"))
def test_the_stated_errors_cover_the_true_ones(solved, name):
    values = (MATERIALS | UNSEEN)[name]
    exact, thc = solved(values).result, solved(with_thc(values)).result
    assert abs(thc.energy.total - exact.energy.total) < thc.thc_error.energy
    assert abs(thc.mesh_gap_ev - exact.mesh_gap_ev) < thc.thc_error.gap_ev


def test_the_screening_is_solved_in_a_smaller_space(solved):
    system = solved(with_thc(MATERIALS["diamond"])).result.system
    assert system.orbitals < system.screening_functions < 0.7 * system.auxiliary_functions


@pytest.mark.parametrize("values", [systems.HELIUM_NEON, systems.HYDROGEN_CHAIN], ids=["restricted", "unrestricted"])
@pytest.mark.parametrize("precision, error", [(DRAFT, 3e-5), (Precision(times=1e-6), 3e-7), (Precision(True), 1e-5)])
def test_lower_precision_against_the_full_one(solved, values, precision, error):
    run = solved(with_thc(values))
    green, grid = run.solution.green, run.solution.grid
    with run.functional() as (functional, _):
        full, lower = functional(green, grid), functional.with_precision(precision)(green, grid)
    assert 1e-12 < np.abs(grid.to_frequency(lower.sigma.dynamic.local - full.sigma.dynamic.local)).max() < error
    assert lower.phi == pytest.approx(full.phi, abs=error)


def test_hartree_on_the_points_against_the_exact_tensor(solved):
    """Each run has its own orbitals, so the two meet in the energy of the same density between atomic orbitals."""
    exact, thc = solved(MATERIALS["diamond"]), solved(with_thc(MATERIALS["diamond"]))
    problem, density = exact.solution.problem, exact.solution.green.density
    points = problem.mesh.irreducible
    change = adjoint(thc.solution.problem.coefficients[points]) @ (problem.overlap @ problem.coefficients)[points]
    energies = []
    for run, own in (exact, density), (thc, (change @ density @ adjoint(change)).real):
        with run.functional() as (functional, _):
            energies.append(0.5 * problem.expectation(functional.hartree(own)[None], own))
    assert energies[0] > 0.1 and energies[1] == pytest.approx(energies[0], abs=2e-5)


def test_no_table_over_pairs_is_stored(solved):
    with h5py.File(solved(with_thc(MATERIALS["diamond"])).integrals_path) as file:
        assert [("V" in group, len(group["pairs"])) for group in file["q"].values()] == [(False, 0)] * 3


def test_auto_keeps_the_exact_path_while_it_is_cheap():
    def choice(kmesh):
        values = changed(
            systems.SILICON, structure={"kmesh": kmesh}, hamiltonian={"basis": "gth-dzvp"}, solver={"method": "auto"}
        )
        return estimate.choose(System.build(parse(Settings, values))).method

    assert (choice(2), choice(8)) == ("df", "thc")
