"""Identities that need no reference."""

import itertools

import numpy as np
import pytest

from scgw_kernel.analysis.specific_heat import specific_heat
from scgw_kernel.problem import SelfEnergy
from scgw_kernel.runtime.divided import Divided
from scgw_kernel.solver.dyson import Dyson
from tests.support import systems
from tests.support.systems import changed

HOT_HELIUM = changed(systems.HELIUM, solver={"beta": 3, "energy_tolerance": 1e-4})


@pytest.mark.parametrize("method", ["df", "thc"])
@pytest.mark.parametrize("values", [systems.HELIUM_NEON, systems.HYDROGEN_CHAIN], ids=["restricted", "unrestricted"])
@pytest.mark.parametrize("finite_size", ["exchange", "screened"])
def test_sigma_is_the_derivative_of_phi(solved, values, method, finite_size):
    run = solved(changed(values, solver={"method": method, "finite_size": finite_size}))
    solution = run.solution
    problem, grid, sigma = solution.problem, solution.grid, solution.progress.sigma
    dyson = Dyson(problem, grid, fixed_mu=solution.green.mu)
    # Scaling Σ moves G along a direction that has the crystal's symmetry.
    lower, upper = (
        dyson.solve(SelfEnergy(sigma.static * (1 + x), Divided.of(sigma.dynamic.local * (1 + 20 * x))))
        for x in (-1e-4, 1e-4)
    )
    with run.functional() as (functional, _):
        change = functional(upper, grid).phi - functional(lower, grid).phi
        middle = functional(solution.green, grid).sigma
    static = problem.expectation(middle.static, upper.density - lower.density)
    dynamic = problem.total(grid.trace_of_product(middle.dynamic.local, upper.time.local - lower.time.local))
    assert abs(dynamic) > 1e-6
    assert change == pytest.approx(static + dynamic, abs=1e-5 * abs(dynamic))


def test_a_mesh_equals_the_supercell_at_gamma(solved):
    cell = changed(systems.HELIUM, structure={"kmesh": [3, 1, 1]})
    lattice = np.array(cell["structure"]["lattice"])
    atoms = [["He", *(step * lattice[0])] for step in range(3)]
    supercell = changed(cell, structure={"lattice": (lattice * [[3], [1], [1]]).tolist(), "atoms": atoms, "kmesh": 1})
    small, large = solved(cell).result, solved(supercell).result
    assert large.energy.total == pytest.approx(3 * small.energy.total, abs=1e-7)
    assert large.mesh_gap_ev == pytest.approx(small.mesh_gap_ev, abs=1e-4)
    assert any("3 primitive cells" in warning for warning in large.warnings)


@pytest.mark.long
def test_all_starts_reach_one_solution(solved):
    results = [
        solved(changed(systems.BORON_NITRIDE, solver={"start": start})).result
        for start in ("hf", "lda", "pbe", "hcore")
    ]
    for first, second in itertools.combinations(results, 2):
        assert abs(first.start.mesh_gap_ev - second.start.mesh_gap_ev) > 0.01
        assert first.energy.total == pytest.approx(second.energy.total, abs=1e-6)
        assert first.mesh_gap_ev == pytest.approx(second.mesh_gap_ev, abs=2e-3)


def test_mu_does_not_drift_in_a_cold_gap(solved):
    neon = systems.molecule([["Ne", 0, 0, 0]], "gth-dzv", beta=1000, pseudo="gth-pade")
    first, second = (solved(changed(neon, solver={"start": start})).result for start in ("hf", "lda"))
    assert first.mu == pytest.approx(second.mu, abs=1e-6)
    assert first.energy.total == pytest.approx(second.energy.total, abs=1e-8)
    assert first.vbm_ev + 5 < 27.2114 * first.mu < first.cbm_ev - 5


@pytest.mark.parametrize("spin", [{}, {"unrestricted": True, "moments": [0.5]}], ids=["restricted", "unrestricted"])
@pytest.mark.parametrize("finite_size", ["exchange", "screened"])
def test_derivatives_of_the_grand_potential(solved, tmp_path, spin, finite_size):
    # This run only suggests a μ, and a start.
    centre = solved(changed(HOT_HELIUM, hamiltonian=spin, solver={"finite_size": finite_size}))
    mu, beta, step = centre.result.mu + 0.1, centre.result.beta, 1e-3

    def at(mu, temperature, start_from=tmp_path / f"{mu}-{1 / beta}"):
        solver = {"mu": mu, "beta": 1 / temperature, "energy_tolerance": 1e-10}
        return centre.again(tmp_path / f"{mu}-{temperature}", solver=solver).solve(start_from).result

    middle = at(mu, 1 / beta, centre.folder)
    assert middle.thermodynamics.entropy > 0.5 and middle.electrons > 2.01
    above, below, hot, cold = (
        at(mu + step, 1 / beta),
        at(mu - step, 1 / beta),
        at(mu, 1 / beta + step),
        at(mu, 1 / beta - step),
    )

    def slope(upper, lower):
        return (upper.thermodynamics.grand_potential - lower.thermodynamics.grand_potential) / (2 * step)

    assert -slope(above, below) == pytest.approx(middle.electrons, rel=1e-5)
    assert -slope(hot, cold) == pytest.approx(middle.thermodynamics.entropy, rel=1e-4)
    (heat,) = specific_heat([hot, cold])
    assert heat.from_energy == pytest.approx(heat.from_entropy, rel=1e-3)


@pytest.mark.parametrize("finite_size", ["screened", "head", "exchange", "none"])
def test_entropy_vanishes_in_a_cold_gap(solved, finite_size):
    result = solved(changed(systems.HELIUM_NEON, solver={"finite_size": finite_size})).result
    assert abs(result.thermodynamics.entropy) < 1e-5
    assert result.electrons == pytest.approx(10, abs=1e-9)


def test_head_correction_narrows_the_gap_by_the_screened_madelung_term(solved):
    bare = solved(systems.HELIUM_NEON)
    head = solved(changed(bare.values, solver={"finite_size": "head"})).result
    expected = 27.2114 * bare.solution.problem.madelung * (1 - head.dielectric.inverse_static)
    assert bare.result.mesh_gap_ev - head.mesh_gap_ev == pytest.approx(expected, rel=0.1)
    assert any("fitted to order 0" in warning for warning in head.warnings)


def test_stored_g_has_the_right_count_before_convergence(solved, tmp_path):
    run = solved(systems.HELIUM_NEON).again(tmp_path, solver={"max_iterations": 2}).solve()
    solution = run.solution
    problem = solution.problem
    assert not run.result.converged and run.result.thermodynamics is None
    assert problem.total(np.trace(solution.green.density, axis1=2, axis2=3)) == pytest.approx(10, abs=1e-9)
    rebuilt = Dyson(problem, solution.grid, fixed_mu=run.result.mu).solve(solution.progress.sigma)
    assert rebuilt.time.local == pytest.approx(solution.green.time.local, abs=1e-12)


def test_streaming_threads_and_small_batches_change_nothing(solved, tmp_path):
    for method in "df", "thc":
        # Drafts round differently in other batches, and only convergence washes that out.
        roomy = solved(changed(systems.HELIUM_NEON, solver={"method": method, "energy_tolerance": 1e-10}))
        tight = roomy.again(tmp_path / method, runtime={"memory_gb": 4e-4, "threads": 3}).solve()
        assert tight.energy == pytest.approx(roomy.energy, abs=1e-10)


def test_overlap_metric_approaches_the_coulomb_metric_as_the_fit_improves(solved):
    for name, values in (
        ("crystal", systems.HELIUM),
        ("molecule", changed(systems.HYDROGEN, hamiltonian={"auxbasis": None})),
    ):
        errors = []
        for ratio in 3.0, 1.6:
            coulomb, overlap = (
                solved(changed(values, hamiltonian={"metric": metric, "aux_ratio": ratio})).energy
                for metric in ("coulomb", "overlap")
            )
            errors.append(abs(overlap - coulomb))
        assert 1e-9 < errors[1] < min(errors[0], 0.02), name
