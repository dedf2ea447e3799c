"""Integrals and one evaluation of Σ[G] against PySCF and against the equations written out plainly."""

import numpy as np
import pytest
from pyscf import dft
from pyscf.pbc import scf as periodic_scf
from pyscf.pbc.gw import krpa

from scgw_kernel.api import load_solution
from scgw_kernel.arrays import adjoint
from scgw_kernel.integrals import one_body
from scgw_kernel.runtime.backend import Backend
from scgw_kernel.settings import Settings, parse
from scgw_kernel.solver.dyson import Dyson
from scgw_kernel.system.system import System
from tests.support import systems
from tests.support.plain_gw import PlainGW
from tests.support.runs import Run


@pytest.fixture(scope="module")
def run(solved):
    return solved(systems.HELIUM_NEON)


@pytest.fixture(scope="module")
def plain(run):
    return PlainGW(run.settings)


def in_atomic_orbitals(problem, matrices, operator):
    sides = problem.overlap @ problem.coefficients if operator else problem.coefficients
    return np.array([side @ problem.mesh.unfold(matrices, k)[0] @ adjoint(side) for k, side in enumerate(sides)])


@pytest.fixture(scope="module")
def hartree_fock(run):
    """The mean-field G, what the functional makes of it, and the transfers."""
    solution = run.solution
    green = Dyson(solution.problem, solution.grid).mean_field(solution.start.potential)
    with run.functional() as (functional, integrals):
        return green, functional(green, solution.grid), integrals.transfers


def test_hartree_and_exchange(run, plain):
    problem, density = run.solution.problem, run.solution.green.density
    assert not problem.mesh.is_real
    coulomb, exchange = plain.hartree_fock.get_jk(dm_kpts=2 * in_atomic_orbitals(problem, density, operator=False))
    with run.functional() as (functional, _):
        hartree, static = functional.hartree(density)[None], functional.static(density)
    assert in_atomic_orbitals(problem, hartree, operator=True) == pytest.approx(coulomb, abs=2e-8)
    assert in_atomic_orbitals(problem, static - hartree, operator=True) == pytest.approx(-exchange / 2, abs=2e-8)
    assert run.result.start.energy == pytest.approx(plain.hartree_fock.e_tot, abs=1e-7)


def test_phi_of_hartree_fock_is_the_rpa_correlation_energy(run, plain, hartree_fock):
    green, evaluation, _ = hartree_fock
    rpa = krpa.KRPA(plain.hartree_fock)
    rpa.fc = False
    rpa.kernel(nw=60)
    static = 0.5 * run.solution.problem.expectation(evaluation.sigma.static, green.density)
    assert abs(rpa.e_corr) > 0.01
    assert evaluation.phi - static == pytest.approx(rpa.e_corr, abs=1e-8)


def test_self_energy_equals_the_plain_formula(run, plain):
    solution = run.solution
    with run.functional() as (functional, _):
        fast = functional(solution.green, solution.grid).sigma.dynamic.local
    expected = plain.self_energy(
        in_atomic_orbitals(solution.problem, solution.green.time.local, operator=False), solution.grid
    )
    assert np.abs(expected).max() > 0.01
    assert in_atomic_orbitals(solution.problem, fast, operator=True) == pytest.approx(expected, abs=2e-8)


def test_head_equals_a_sum_over_states(run, plain, hartree_fock):
    _, evaluation, transfers = hartree_fock
    mesh, grid = run.solution.problem.mesh, run.solution.grid
    for index in 0, 8, 16:
        expected = plain.inverse_dielectric(mesh.irreducible[1], transfers[1].momentum, grid.boson_frequencies[index])
        assert 1 + evaluation.head[1, index] == pytest.approx(expected, abs=1e-7)
    assert evaluation.head[1, 0] < -0.01
    assert (evaluation.head > -1).all() and (evaluation.head < 1e-12).all()


def test_public_loader_gives_matrices_that_solve_dyson(run, plain):
    solution = load_solution(run.folder)
    for k, hcore in enumerate(plain.hartree_fock.get_hcore()):
        assert solution.hcore(k) == pytest.approx(hcore, abs=2e-8)
        sigma = solution.static_self_energy(k)[0] + solution.to_frequency(solution.self_energy(k))[0]
        inverse = (1j * solution.frequencies + solution.result.mu)[:, None, None] * solution.overlap(k) - hcore - sigma
        assert solution.to_frequency(solution.green(k))[0] == pytest.approx(np.linalg.inv(inverse), abs=1e-6)


@pytest.mark.parametrize("relativistic", ["none", "sfx2c"])
def test_all_electron_core_hamiltonian_off_the_mesh(relativistic):
    values = {
        "structure": systems.fcc(4.4, ("Ne", 0), kmesh=1),
        "hamiltonian": {"basis": "3-21g", "relativistic": relativistic},
    }
    system, momenta = System.build(parse(Settings, values)), np.array([[0.25, 0, 0.5]])
    reference = periodic_scf.KRHF(system.cell, system.cartesian(momenta)).density_fit()
    expected = (reference.sfx2c1e() if relativistic == "sfx2c" else reference).get_hcore()
    assert one_body.core_hamiltonian(system, momenta, Backend()) == pytest.approx(
        np.reshape(expected, (1, 9, 9)), abs=3e-7
    )


@pytest.mark.parametrize("start, functional", [("lda", "lda,vwn"), ("pbe", "pbe,pbe")])
def test_kohn_sham_start_of_a_radical(tmp_path, start, functional):
    values = systems.molecule(
        [["Li", 0, 0, 0]], "6-31g", beta=700, auxbasis="def2-universal-jkfit", unrestricted=True, moments=[1]
    )
    run = Run(systems.changed(values, solver={"start": start}), tmp_path).integrals()
    reference = dft.UKS(System.build(run.settings).cell, xc=functional).density_fit("def2-universal-jkfit")
    reference.grids.level = 4
    with run.functional() as (_, integrals):
        assert integrals.report().start.energy == pytest.approx(reference.kernel(), abs=1e-6)


def test_kohn_sham_start_of_a_crystal(tmp_path, plain):
    from pyscf.pbc import dft as periodic_dft

    run = Run(systems.changed(systems.HELIUM_NEON, solver={"start": "pbe"}), tmp_path).integrals()
    reference = periodic_dft.KRKS(plain.cell, plain.kpts, xc="pbe,pbe")
    reference.with_df, reference.grids = plain.fitting, periodic_dft.gen_grid.BeckeGrids(plain.cell)
    reference.grids.level = 3
    with run.functional() as (_, integrals):
        assert integrals.report().start.energy == pytest.approx(
            reference.kernel(plain.hartree_fock.make_rdm1()), abs=3e-4
        )


def test_a_start_whose_charge_sloshes_converges(tmp_path):
    values = systems.molecule([["Ti", 0, 0, 0], ["O", 1.35, 0.93, 0], ["O", -1.35, 0.93, 0]], "6-31g", beta=700)
    run = Run(systems.changed(values, solver={"start": "lda", "start_iterations": 35}), tmp_path).integrals()
    system = System.build(run.settings)
    expected = dft.RKS(system.cell, xc="lda,vwn").density_fit(system.auxiliary.basis)
    expected.grids.level = 4
    with run.functional() as (_, integrals):
        assert integrals.report().start.energy == pytest.approx(expected.kernel(), abs=1e-5)
