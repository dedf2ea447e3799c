"""W as a value: what `load_solution` gives, the vertices between bands, and the equations that they go into."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from scgw_kernel.api import load_solution
from scgw_kernel.contraction.exact import density_fitted
from scgw_kernel.errors import FileFormatError, MismatchError
from scgw_kernel.gw import equations
from tests.support import systems
from tests.support.plain_gw import PlainGW
from tests.support.systems import changed

ONE_SHOT = {"scheme": "g0w0", "finite_size": "screened"}
# By name: the input, and how closely the stored Σ is that of the stored G, in Ha.
RUNS = {
    "no inversion": (changed(systems.HELIUM_NEON, solver=ONE_SHOT), 1e-9),
    "no inversion, thc": (changed(systems.HELIUM_NEON, solver=ONE_SHOT | {"method": "thc"}), 1e-9),
    "dressed G": (changed(systems.HELIUM, solver={"finite_size": "screened"}), 1e-6),
    "the paper's head": (changed(systems.HELIUM, solver={"finite_size": "head"}), 1e-6),
    "antiferromagnet": (changed(systems.HYDROGEN_CHAIN, solver=ONE_SHOT), 1e-9),
    "spinors": (changed(systems.HELIUM_XENON, solver=ONE_SHOT | {"method": "thc"}), 1e-9),
    "molecule": (systems.HYDROGEN, 1e-7),
}


@pytest.mark.parametrize("name", RUNS)
def test_sigma_is_minus_g_times_w(solved, name):
    values, tolerance = RUNS[name]
    solution = load_solution(solved(values).folder)
    count = len(solution.kpoints)
    k, sigma = count - 1, 0
    with solution.interaction() as w:
        for source, q in itertools.product(range(count), repeat=2):
            if w.shifted(source, q) == k:
                v, g = w.vertices(source, q), solution.green(source)
                sigma -= np.einsum("ijP,tPQ,stjl,mlQ->stim", v, w.dynamic(q), g, v.conj(), optimize=True) / count
    assert np.abs(sigma).max() > 1e-3
    assert solution.to_frequency(sigma) == pytest.approx(solution.to_frequency(solution.self_energy(k)), abs=tolerance)


@pytest.mark.parametrize("name", ["no inversion", "no inversion, thc"])
def test_exchange_is_minus_gamma_times_the_instantaneous_w(solved, name):
    run = solved(RUNS[name][0])
    solution, problem = load_solution(run.folder), run.solution.problem
    exchange = 0
    with solution.interaction() as w:
        for q in range(3):
            v, density = w.vertices(-q % 3, q), solution.density(-q % 3)[0]
            exchange -= np.einsum("ijP,PQ,jl,mlQ->im", v, w.instantaneous(q), density, v.conj(), optimize=True) / 3
        assert w.in_frequency(1)[-1] == pytest.approx(w.instantaneous(1), abs=1e-3)
        assert np.trace(w.in_frequency(1)[0] - w.instantaneous(1)).real < -0.1
    with run.functional() as (functional, _):
        to_atomic = problem.overlap[0] @ problem.coefficients[0]
        hartree = to_atomic @ functional.hartree(run.solution.green.density)[0] @ to_atomic.conj().T
    assert hartree + exchange == pytest.approx(solution.static_self_energy(0)[0], abs=1e-9)


@pytest.mark.parametrize(
    "values, tolerance",
    [(systems.DIAMOND, 1e-6), (systems.HELIUM_NEON, 1e-6), (changed(systems.DIAMOND, solver={"method": "thc"}), 2e-3)],
    ids=["glide planes, real gauge", "no inversion", "thc"],
)
def test_vertices_of_different_pairs_give_pyscfs_integrals(solved, values, tolerance):
    """Between two different pairs, no phase that symmetry brings in can cancel."""
    run = solved(values)
    plain = PlainGW(run.settings)
    with load_solution(run.folder).interaction() as w:
        for q in range(len(plain.kpts)):
            points = range(len(plain.kpts))
            ours = np.array([w.vertices(k, q) for k in points])[..., np.diag(w.instantaneous(q)) == 1]
            theirs = np.array([plain.integrals(k, q) for k in points]).conj().transpose(0, 3, 2, 1)
            ours, theirs = (vertices.reshape(-1, vertices.shape[-1]) for vertices in (ours, theirs))
            assert np.abs(ours @ ours.conj().T - theirs @ theirs.conj().T).max() < tolerance


def test_w_needs_the_runs_own_integrals(solved, tmp_path):
    run = solved(systems.HYDROGEN)
    (tmp_path / "solution.h5").write_bytes((run.folder / "solution.h5").read_bytes())
    solution = load_solution(tmp_path)
    with pytest.raises(FileFormatError, match="give their file or folder"):
        solution.interaction()
    with pytest.raises(MismatchError, match="not what this solution was made from"):
        solution.interaction(solved(RUNS["dressed G"][0]).folder)
    with solution.interaction(run.folder) as w:
        assert w.in_frequency(0).shape[0] == len(w.frequencies)
    for use in (lambda: w.vertices(0, 0), lambda: w.instantaneous(0), lambda: w.dynamic(0)):
        with pytest.raises(ValueError, match="is closed"):
            use()


@pytest.mark.parametrize("name", ["no inversion", "no inversion, thc"])
def test_w_is_the_same_in_whatever_order_it_is_used(solved, name):
    run = solved(RUNS[name][0])
    green, grid = run.solution.green, run.solution.grid
    with run.functional() as (functional, _):
        w = functional.screened_interaction(green, grid)
        on_mesh, whole = w.on_mesh.at(1).copy(), w.at(1).copy()
        first, second = (functional.correlation(green, w, grid).local for _ in range(2))
        assert np.abs(whole - on_mesh).max() > 1e-3
        assert w.on_mesh.at(1) == pytest.approx(on_mesh, abs=1e-12) and w.at(1) == pytest.approx(whole, abs=1e-12)
        assert first == pytest.approx(second, abs=1e-12)
        assert first == pytest.approx(functional(green, grid).sigma.dynamic.local, abs=1e-12)


def test_the_exact_path_computes_each_bubble_once(solved, monkeypatch):
    run, calls, sum_bubble = solved(RUNS["no inversion"][0]), [], density_fitted.sum_bubble
    monkeypatch.setattr(density_fitted, "sum_bubble", lambda *given: calls.append(1) or sum_bubble(*given))
    with run.functional() as (functional, integrals):
        earlier = functional.screened_interaction(run.solution.green, run.solution.grid)
        functional(run.solution.green, run.solution.grid)
        assert len(calls) == len(integrals.transfers)
        with pytest.raises(RuntimeError, match="a later bubble"):
            earlier.at(0)


@given(seed=st.integers(0, 10**6))
def test_the_equations_against_their_formulas(seed):
    generator = np.random.default_rng(seed)
    times, n, functions = generator.integers(1, 6, 3)

    def random(*shape):
        return generator.normal(size=shape) + 1j * generator.normal(size=shape)

    v, a, b = random(n, n, functions), random(times, n, n), random(times, n, n)
    later, earlier = (-root @ root.conj().swapaxes(1, 2) for root in (a, b))
    bubble = equations.polarisation(v, a.conj().swapaxes(1, 2), b.swapaxes(1, 2))
    assert bubble == pytest.approx(-np.einsum("ijP,tik,klQ,tlj->tPQ", v.conj(), later, v, earlier))

    p, log_determinant = equations.screen(bubble)
    assert p == pytest.approx(bubble + bubble @ p, abs=1e-7)
    values = np.linalg.eigvalsh(bubble)
    assert equations.phi(bubble, log_determinant) == pytest.approx(0.5 * (np.log1p(-values) + values).sum(axis=1))

    sigma = equations.self_energy(np.einsum("ijP,tPQ->tijQ", v, p), earlier, v.conj().transpose(1, 2, 0))
    assert sigma == pytest.approx(-np.einsum("ijP,tPQ,tjl,mlQ->tim", v, p, earlier, v.conj()))

    frequencies, hamiltonian = generator.uniform(0.1, 5, times), earlier[None]
    inverse = (1j * frequencies + 0.3)[:, None, None] * np.eye(n) - hamiltonian
    assert equations.dyson(frequencies, 0.3, hamiltonian) @ inverse == pytest.approx(np.array([[np.eye(n)] * times]))
