"""`solver.screening = "ladder"`: against plain sums over poles, its identities, its limits, and every way to run it."""

import json
import shutil
import tomllib
from pathlib import Path

import numpy as np
import pytest

from scgw_kernel.api import load_result, load_solution
from scgw_kernel.contraction.exact.pair_kernel import ExactKernel
from scgw_kernel.contraction.thc.pair_kernel import PointKernel
from scgw_kernel.errors import InputError, LadderError
from scgw_kernel.finite_size.screened import Screened
from scgw_kernel.runtime import lifetime
from scgw_kernel.settings import Settings, parse
from scgw_kernel.solver import ladders
from scgw_kernel.solver.solution import Conditions
from scgw_kernel.stages.check import describe_job
from scgw_kernel.system import named_sets
from scgw_kernel.units import HARTREE_EV
from tests.support import strict_cupy, systems
from tests.support.exact_poles import ExactPoles
from tests.support.runs import Run, scgw, write_input
from tests.support.systems import changed


def with_ladders(values, **solver):
    return changed(values, solver={"scheme": "g0w0", "screening": "ladder"} | solver)


def levels_of(run):
    """In Ha."""
    return run.solution.progress.quasiparticles.levels["energy"]


def edges_of(run):
    return run.result.vbm_ev, run.result.cbm_ev


WATER = changed(systems.WATER, hamiltonian={"basis": "def2-SVP", "auxbasis": "def2-svp-ri"}, solver={"beta": 700})
NITRIDE = systems.crystal(systems.fcc(3.615, ("B", 0), ("N", 0.25), kmesh=[3, 1, 1]), beta=700)
# No inversion, and complex k-points.
SOLID = with_ladders(systems.HELIUM_NEON, finite_size="screened", ladder_window_ev=1000)
SELF_CONSISTENT = changed(SOLID, solver={"scheme": "qsgw", "energy_tolerance": 1e-7})
HELIUM = with_ladders(systems.HELIUM, ladder_window_ev=1000)
METHODS = pytest.mark.parametrize("method", ["df", "thc"])


@pytest.mark.parametrize("values, edge, gap", [(WATER, -11.8356, 16.2524), (NITRIDE, 11.7444, 15.2164)])
def test_against_a_separate_implementation(solved, values, edge, gap):
    """Its values are from exact sums over poles, on the integrals of PySCF 2.15.1."""
    result = solved(with_ladders(values, ladder_window_ev=1000)).result
    assert (result.vbm_ev, result.mesh_gap_ev) == pytest.approx((edge, gap), abs=0.005)
    assert result.scheme_name == "G₀W₀@HF with ladders" and result.gap_errors.ladder_window == 0
    assert any("ionisation" in warning for warning in result.warnings) == (values is WATER)


def test_w_within_a_window_is_that_of_the_plain_formulas(solved):
    run = solved(with_ladders(WATER, ladder_window_ev=20))
    plain = ExactPoles(run.settings, "hf")
    levels, orbitals, filled = plain.mean_field.mo_energy, plain.mean_field.mo_coeff, plain.filled
    vertices = orbitals.T @ plain.integrals @ orbitals
    one = np.eye(len(vertices))

    def bubble(holes, electrons, frequency, kernel=0.0):
        densities = np.sqrt(2) * vertices[:, holes][:, :, electrons].reshape(len(one), -1)
        hamiltonian = np.diag((levels[electrons] - levels[holes, None]).ravel()) - kernel
        resolvent = np.linalg.inv(hamiltonian - 1j * frequency * np.eye(len(hamiltonian)))
        return -2 * densities @ resolvent.real @ densities.T

    every = np.arange(filled), np.arange(filled, len(levels))
    v, c = (
        side[HARTREE_EV * abs(levels[side] - levels[side[end]]) < 20] for side, end in zip(every, (-1, 0), strict=True)
    )
    assert 1 < len(v) < filled and 1 < len(c) < len(every[1])
    static = np.linalg.inv(one - bubble(*every, 0))
    kernel = np.einsum("Pvw,PQ,Qcd->vcwd", vertices[:, v][:, :, v], static, vertices[:, c][:, :, c], optimize=True)
    with load_solution(run.folder).interaction() as w:
        ours, theirs = w.vertices(0, 0).reshape(len(levels) ** 2, -1), plain.integrals.reshape(len(one), -1).T
        for screened, frequency in list(zip(w.in_frequency(0), w.frequencies, strict=True))[::12]:
            gain = bubble(v, c, frequency, kernel.reshape(len(v) * len(c), -1)) - bubble(v, c, frequency)
            expected = theirs @ np.linalg.solve(one - bubble(*every, frequency) - gain, theirs.T)
            assert np.abs(ours @ screened @ ours.conj().T - expected).max() < 2e-6
    whole = solved(with_ladders(WATER, ladder_window_ev=1000)).result
    assert (
        run.result.ladder_window_ev == 20 and run.result.gap_total_error_ev >= run.result.gap_errors.ladder_window > 0
    )
    assert abs(run.result.mesh_gap_ev - whole.mesh_gap_ev) > 0.01


@METHODS
@pytest.mark.parametrize("is_diagonalised", [True, False])
def test_without_a_kernel_it_is_the_rpa(solved, tmp_path, monkeypatch, method, is_diagonalised):
    run = solved(changed(SOLID, solver={"method": method}))
    rpa = solved(changed(run.values, solver={"screening": "rpa"}))
    monkeypatch.setattr(ladders.Summation, "diagonalises", lambda *_: is_diagonalised)
    monkeypatch.setattr(Screened, "static_madelung", lambda *_: 0.0)
    for kernel in ExactKernel, PointKernel:
        monkeypatch.setattr(kernel, "apply", lambda self, q, amplitudes: 0 * amplitudes)
    without = run.again(tmp_path).solve()
    sigma = [each.solution.progress.sigma.dynamic.local for each in (rpa, without, run)]
    assert np.abs(sigma[1] - sigma[0]).max() < 1e-9 and np.abs(sigma[2] - sigma[0]).max() > 1e-4
    assert edges_of(without) == pytest.approx(edges_of(rpa), abs=1e-8 * HARTREE_EV)


def test_a_mesh_equals_its_supercell(solved):
    cell = changed(HELIUM, structure={"kmesh": [3, 1, 1]})
    lattice = np.array(cell["structure"]["lattice"])
    atoms = [["He", *(step * lattice[0])] for step in range(3)]
    supercell = changed(cell, structure={"lattice": (lattice * [[3], [1], [1]]).tolist(), "atoms": atoms, "kmesh": 1})
    assert edges_of(solved(supercell)) == pytest.approx(edges_of(solved(cell)), abs=1e-4)
    assert parse(Settings, with_ladders(changed(supercell, solver={"ladder_window_ev": None}))).ladder_window_ev == (
        parse(Settings, with_ladders(systems.HELIUM)).ladder_window_ev
    )


@pytest.mark.parametrize("values", [SOLID, with_ladders(systems.HYDROGEN_CHAIN)], ids=["no inversion", "magnet"])
def test_symmetry_changes_nothing(solved, values):
    without = solved(changed(values, structure={"symmetry": False}))
    assert without.result.system.operations < solved(values).result.system.operations
    assert edges_of(without) == pytest.approx(edges_of(solved(values)), abs=1e-4)


def test_thc_and_the_separable_kernel_meet_the_exact_path(solved, tmp_path, monkeypatch):
    exact, tight = (solved(changed(SOLID, solver=keys)) for keys in ({}, {"method": "thc", "thc_accuracy": 1e-5}))
    rough = solved(changed(SOLID, solver={"method": "thc"}))
    assert edges_of(tight) == pytest.approx(edges_of(exact), abs=1e-3)
    assert abs(rough.result.mesh_gap_ev - exact.result.mesh_gap_ev) < rough.result.gap_errors.thc
    monkeypatch.setattr(ladders.Summation, "diagonalises", lambda *_: False)  # the route of a large mesh
    for place, run in enumerate((exact, rough)):
        assert edges_of(run.again(tmp_path / str(place)).solve()) == pytest.approx(edges_of(run), abs=1e-3)


def test_a_window_that_holds_the_edges_alone(solved):
    """Most momenta then have no pair, and no product of two bands to fit."""
    narrow = changed(SOLID, solver={"ladder_window_ev": 1e-3})
    exact, thc = (solved(changed(narrow, solver=keys)) for keys in ({}, {"method": "thc", "thc_accuracy": 1e-5}))
    assert edges_of(thc) == pytest.approx(edges_of(exact), abs=1e-3)
    assert any("below its default" in warning for warning in exact.result.warnings)
    assert abs(exact.result.mesh_gap_ev - solved(SOLID).result.mesh_gap_ev) > 0.01
    assert exact.result.gap_errors.ladder_window is None and exact.result.gap_total_error_ev is None


@pytest.mark.parametrize("window", [1e-3, 1000])
def test_the_loosest_thc_still_has_points_for_the_kernel(solved, window):
    """Its lower rank may miss more than all of the products."""
    values = changed(SOLID, solver={"ladder_window_ev": window})
    loose = solved(changed(values, solver={"method": "thc", "thc_accuracy": 0.1})).result
    assert abs(loose.mesh_gap_ev - solved(values).result.mesh_gap_ev) < loose.gap_errors.thc


def test_no_point_of_the_kernel_lies_on_a_node(solved):
    """Both edges are at K, where the threefold axis makes the hole vanish on the line through lithium."""
    lattice = np.array([[3.0, 0, 0], [-1.5, 1.5 * np.sqrt(3), 0], [0, 0, 3.2]])
    atoms = [["Li", 0, 0, 0], ["H", *([1 / 3, 2 / 3, 0.4] @ lattice).tolist()]]
    structure = {"lattice": lattice.tolist(), "atoms": atoms, "kmesh": [3, 3, 1]}
    hydride = systems.crystal(structure, {"Li": "gth-szv", "H": "gth-dzv"}, None, beta=200, aux_ratio=3.5)
    values = with_ladders(hydride, finite_size="screened", ladder_window_ev=0.01)
    loose = solved(changed(values, solver={"method": "thc", "thc_accuracy": 0.03})).result
    assert abs(loose.mesh_gap_ev - solved(values).result.mesh_gap_ev) < loose.gap_errors.thc


def test_a_molecule_is_warned_of_a_start_with_a_small_gap(solved):
    warnings = solved(with_ladders(systems.HYDROGEN, start="pbe")).result.warnings
    assert any("screens too much. Use solver.start = 'hf'" in warning for warning in warnings)


@METHODS
def test_two_equal_spins_are_the_restricted_run(solved, method):
    restricted = changed(SOLID, solver={"method": method})
    collinear = solved(changed(restricted, hamiltonian={"unrestricted": True}))
    assert edges_of(collinear) == pytest.approx(edges_of(solved(restricted)), abs=1e-4)


@METHODS
def test_spinors_without_the_coupling_are_the_restricted_run(solved, tmp_path, monkeypatch, method):
    values = with_ladders(systems.HELIUM_XENON, method=method, thc_accuracy=5e-4, finite_size="screened", beta=100)
    restricted = solved(changed(values, hamiltonian={"spin_orbit": False}))
    load = named_sets.pseudopotential

    def uncoupled(*arguments):
        head, projectors = load(*arguments)[:5], load(*arguments)[5:]
        return [*head, *((*shell[:3], *(0 * np.array(shell[3:])).tolist()) for shell in projectors)]

    monkeypatch.setattr(named_sets, "pseudopotential", uncoupled)
    monkeypatch.setattr("scgw_kernel.system.coupling.has_coupling", lambda *_: True)
    spinors = Run(values, tmp_path).solve()
    assert levels_of(spinors).shape[-1] == 2 * levels_of(restricted).shape[-1]
    assert edges_of(spinors) == pytest.approx(edges_of(restricted), abs=1e-4)


@METHODS
def test_qsgw_is_self_consistent_on_any_ranks_and_across_restarts(solved, tmp_path, method):
    run = solved(changed(SELF_CONSISTENT, solver={"method": method}))
    options = "--out", tmp_path, "--integrals", run.integrals_path
    first = scgw("solve", write_input(changed(run.values, solver={"max_iterations": 2}), tmp_path), *options, ranks=2)
    assert first.returncode == 3, first.stderr
    second = scgw("solve", write_input(run.values, tmp_path), *options, ranks=2)
    assert second.returncode == 0 and "Resuming after iteration 2" in second.stdout, second.stderr
    assert load_result(tmp_path).mesh_gap_ev == pytest.approx(run.result.mesh_gap_ev, abs=1e-3)

    # The RPA's solution in the same folder is a start, and no result.
    plain = run.again(tmp_path / "plain", solver={"screening": "rpa"}).solve().result
    after = run.again(tmp_path / "plain").solve().result
    assert after.mesh_gap_ev == pytest.approx(run.result.mesh_gap_ev, abs=1e-3) and after.screening == "ladder"
    assert plain.mesh_gap_ev > after.mesh_gap_ev + 0.01
    assert plain.dielectric.epsilon_infinity < after.dielectric.epsilon_infinity


def test_a_run_of_an_earlier_release_counts_as_the_rpa(tmp_path):
    folder = shutil.copytree(Path(__file__).parents[1] / "formats" / "v4", tmp_path / "stored")
    values = changed(tomllib.loads((folder / "input.toml").read_text()), solver={"scheme": "qsgw"})
    stored = Run(values, folder).solution
    present = Conditions.of(parse(Settings, changed(values, solver={"screening": "ladder"})), stored.problem)
    assert "solver.screening" in stored.progress.conditions.differences(present)


@METHODS
def test_on_the_stand_in_for_cupy(solved, tmp_path, monkeypatch, method):
    run = solved(changed(SELF_CONSISTENT, solver={"method": method}))
    strict_cupy.install(monkeypatch.setitem)
    with lifetime.one_run():
        on_gpu = run.again(tmp_path, runtime={"device": "gpu", "streams": 2}).solve()
    assert edges_of(on_gpu) == pytest.approx(edges_of(run), abs=1e-5)


@pytest.mark.parametrize(
    "values, words",
    [
        (with_ladders(systems.HELIUM, scheme="scgw"), "scGW does not have"),
        (with_ladders(changed(systems.HELIUM, structure={"charge": 0.5})), "fractional"),
        (with_ladders(systems.ALUMINIUM, scheme="qsgw"), "half filled"),
    ],
)
def test_what_has_no_meaning_is_refused_by_the_check(tmp_path, values, words):
    with pytest.raises(InputError, match=words):
        describe_job(parse(Settings, values), tmp_path)


STRETCHED = changed(systems.HYDROGEN, structure={"atoms": [["H", 0, 0, 0], ["H", 0, 0, 1.6]]}, solver={"beta": 300})
CARBON = systems.molecule([["C", 0, 0, 0]], "6-31g", beta=200)
METAL = changed(systems.HYDROGEN_CHAIN, structure=systems.fcc(2.6, ("H", 0), kmesh=2), hamiltonian={"moments": [0]})


@pytest.mark.parametrize(
    "values, words",
    [
        (with_ladders(STRETCHED, start="pbe"), "unstable: an exciton lies at -.*'qsgw' or solver.start = 'hf'"),
        (with_ladders(systems.HYDROGEN, beta=5), "raise solver.beta"),
        (with_ladders(METAL), "as a metal does"),
        (with_ladders(METAL, scheme="qsgw"), "as a metal does.*gap, begin with a converged run"),
        (with_ladders(CARBON), "partly filled level.*hamiltonian.unrestricted = true"),
    ],
    ids=["unstable", "hot", "metal", "metal in QSGW from HF", "open shell"],
)
def test_a_state_without_a_stable_gap_stops_the_run(tmp_path, values, words):
    with pytest.raises(LadderError, match=words):
        Run(values, tmp_path).solve()
    assert not (tmp_path / "result.json").exists()


def test_all_ranks_stop_at_an_instability(tmp_path):
    done = scgw("run", write_input(with_ladders(STRETCHED, start="pbe"), tmp_path), "--out", tmp_path, ranks=2)
    assert done.returncode == LadderError.exit_code and done.stderr.count("unstable") == 1
    assert json.loads((tmp_path / "failure.json").read_text())["exit_code"] == LadderError.exit_code
