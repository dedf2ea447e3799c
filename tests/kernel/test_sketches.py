"""The short cuts that shorten a run and must not move its end: sketches, and the quick parts of the integrals."""

import numpy as np
import pytest
from pyscf import gto

from scgw_kernel.integrals import one_body
from scgw_kernel.integrals.capped_functions import CappedFunctions, DistinctFunctions, fourier
from scgw_kernel.results import Iteration
from scgw_kernel.runtime.backend import Backend
from scgw_kernel.runtime.team import ALONE
from scgw_kernel.settings import Settings, parse
from scgw_kernel.solver import sketches
from scgw_kernel.storage.blocks import BlockFolder
from scgw_kernel.system.gaussians import radials, with_primitives
from scgw_kernel.system.system import System
from tests.support import systems
from tests.support.systems import changed

CRYSTAL = changed(systems.HELIUM_NEON, solver={"method": "thc", "thc_accuracy": 2e-3, "finite_size": "screened"})


def without_sketches(run, folder, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(sketches, "FEWEST_ITERATIONS", np.inf)
        return run.again(folder).solve().result


@pytest.mark.parametrize("scheme, tolerance", [("scgw", 1e-4), ("scgw", 1e-7), ("qsgw", 1e-5)])
def test_sketches_end_where_whole_evaluations_do(solved, tmp_path, monkeypatch, scheme, tolerance):
    run = solved(changed(CRYSTAL, solver={"scheme": scheme, "energy_tolerance": tolerance}))
    sketched, plain = run.result, without_sketches(run, tmp_path, monkeypatch)
    kinds = [record.is_sketch for record in sketched.history]
    assert kinds[0] and 1 <= kinds.count(False) < plain.iterations
    assert not any(record.is_sketch for record in plain.history)
    allowed = sketched.gap_errors.convergence + plain.gap_errors.convergence
    assert sketched.mesh_gap_ev == pytest.approx(plain.mesh_gap_ev, abs=allowed) and allowed < 0.02
    assert sketched.dielectric.inverse_static == pytest.approx(plain.dielectric.inverse_static, abs=10 * tolerance)
    if scheme == "scgw":
        assert sketched.energy.total == pytest.approx(plain.energy.total, abs=5 * tolerance)
        assert sketched.thermodynamics.free_energy == pytest.approx(plain.thermodynamics.free_energy, abs=5 * tolerance)


def test_the_last_iteration_that_is_allowed_is_whole_and_a_restart_goes_on(solved, tmp_path):
    tight = solved(changed(CRYSTAL, solver={"scheme": "scgw", "energy_tolerance": 1e-7}))
    short = tight.again(tmp_path, solver={"max_iterations": 6}).solve()
    assert not short.result.converged
    assert not short.result.history[-1].is_sketch and len(list(tmp_path.glob("checkpoint*/*.h5"))) == 2
    assert tight.again(tmp_path).solve().energy == pytest.approx(tight.energy, abs=3e-7)


def test_sketches_alone_are_never_precise():
    def record(residual, is_sketch):
        figures = dict.fromkeys(["energy", "seconds", "mu", "energy_change", "mu_change"], 0.0)
        return Iteration(sigma_residual=residual, green_change=residual / 2, is_sketch=is_sketch, **figures)

    assert sketches.error_of_sketches([record(0.0, True)]) == np.inf
    assert sketches.error_of_sketches([record(1.0, True), record(0.1, False)]) == 0
    history = [record(0.1, False), record(3e-3, True), record(1e-3, True)]
    assert sketches.error_of_sketches(history) == pytest.approx(2 * 0.1 * (0.05 + 1.5e-3))


@pytest.mark.parametrize("limit", [0.01, 0.7, 40.0, 1e9])
def test_capped_functions_against_capping_each_primitive(limit):
    auxiliary = gto.M(atom="O 0 0 0; H 0.3 0.5 0.8", basis="def2-universal-jkfit", spin=1)
    capped = with_primitives(auxiliary, lambda l, a: (np.minimum(a, limit), np.minimum(1, limit / a) ** (l + 1.5)))
    waves = np.random.default_rng(0).normal(size=(30, 3)) * min(1, 2 * limit**0.5)
    plain = fourier(radials(capped), capped.atom_coords(), waves)
    parts, distinct = CappedFunctions(auxiliary, limit), DistinctFunctions.of(auxiliary, limit)
    assert parts.expand(parts.fourier(waves)) == pytest.approx(plain, rel=1e-10, abs=1e-12)
    fewer = CappedFunctions(distinct.auxiliary, limit)
    assert fewer.expand(fewer.fourier(waves))[:, distinct.source] * distinct.factors == pytest.approx(plain, abs=1e-10)
    assert (distinct.auxiliary.nao < auxiliary.nao) == (limit < 1)


def test_the_free_atoms_x2c_against_the_crystals_own():
    values = {
        "structure": systems.fcc(4.21, ("Mg", 0), ("O", 0.5), kmesh=2),
        "hamiltonian": {"basis": "x2c-SV(P)all", "relativistic": "sfx2c"},
        "solver": {"thc_accuracy": 3e-3},
    }
    point, levels = np.array([[0.5, 0.0, 0.0]]), []
    for method in "thc", "df":
        system = System.build(parse(Settings, values), method)
        root = np.linalg.inv(np.linalg.cholesky(one_body.overlap(system, point)[0]))
        levels.append(np.linalg.eigvalsh(root @ one_body.core_hamiltonian(system, point, Backend())[0] @ root.conj().T))
    assert levels[0][:10] == pytest.approx(levels[1][:10], abs=2e-4)


def test_the_blocks_of_earlier_steps_are_deleted_and_not_missed(tmp_path):
    computed = []

    def run():
        journal = BlockFolder(tmp_path, "label", ALONE, np.inf)

        def work():
            first = journal.once("first", lambda: computed.append("first") or {"x": 2})
            return journal.each("second", 2, lambda share: ({"x": first("x") + index} for index in share))

        second = journal.last_of(("first", "second"), 2, work)
        return journal.once("third", lambda: {"x": second("x", 1)})("x")

    assert run() == run() == 3 and computed == ["first"] and not list(tmp_path.glob("*/*first*"))
    next(tmp_path.glob("*/*second-1*")).write_bytes(b"damaged")
    assert run() == 3 and computed == ["first", "first"]
