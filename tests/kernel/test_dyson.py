"""The quick forms of Dyson's equation and of its transforms, against the plain ones."""

import numpy as np
import pytest
import scipy.linalg

from scgw_kernel.arrays import adjoint, hermitian_part, real_if
from scgw_kernel.axes.imaginary import TimeGrid
from scgw_kernel.axes.triangles import Triangles
from scgw_kernel.linear_algebra import invert_dissipative
from scgw_kernel.runtime.backend import Backend
from scgw_kernel.solver import dyson as dyson_module
from scgw_kernel.solver import dyson_at_k
from scgw_kernel.solver.dyson import Dyson, electron_count
from scgw_kernel.solver.dyson_at_k import DysonAtK
from scgw_kernel.solver.symmetry_blocks import uncoupled_orbitals
from tests.support import strict_cupy, systems
from tests.support.systems import changed

GRID = TimeGrid.build(30.0, 1000)
BOTH_KINDS = pytest.mark.parametrize("is_real", [True, False], ids=["real", "complex"])


def random_matrices(seed, shape, is_real):
    real, imaginary = np.random.default_rng(seed).normal(size=(2, *shape))
    return real_if(is_real, real + 1j * imaginary)


def causal_terms(seed, size, is_real):
    """Σ̃(τ) (2, T, n, n) with six poles, and a static Hamiltonian (2, n, n)."""
    vertices = 0.1 * random_matrices(seed, (2, 1, size, 6), is_real)
    dynamic = vertices * GRID.free_propagator(np.linspace(-3, 3, 6))[:, None] @ adjoint(vertices)
    return dynamic, 0.3 * hermitian_part(random_matrices(seed + 1, (2, size, size), is_real))


def triangles_of(is_real):
    return lambda size: Triangles(GRID, is_real, Backend().upload, size)


@BOTH_KINDS
def test_transforms_of_triangles_equal_those_of_whole_matrices(is_real):
    (dynamic, static), triangles = causal_terms(0, 5, is_real), triangles_of(is_real)(5)
    plain = GRID.to_frequency(dynamic) + static[:, None]
    parts = triangles.to_frequency(triangles.pack(dynamic), triangles.pack(static))
    assert triangles.join(parts) == pytest.approx(plain, abs=1e-13)
    assert np.stack(triangles.split(plain), axis=1) == pytest.approx(parts, abs=1e-13)
    assert triangles.largest(parts) == pytest.approx(np.abs(plain).max())


@BOTH_KINDS
@pytest.mark.parametrize("sizes, padding", [([45], 0), ([41], 3), ([25, 14, 2, 1], 0), ([22, 21], 2), ([4], 1)])
def test_dysons_equation_in_blocks_equals_one_plain_inverse(is_real, sizes, padding):
    count, mu = sum(sizes), 0.1
    labels = np.random.default_rng(0).permutation(np.repeat(np.arange(len(sizes)), sizes))
    is_coupled = np.pad(labels[:, None] == labels, (0, padding))
    dynamic, static = (is_coupled * term for term in causal_terms(1, count + padding, is_real))
    hamiltonian = (GRID.to_frequency(dynamic) + static[:, None])[..., :count, :count]
    inverse = (1j * GRID.frequencies[:, None, None] + mu) * np.eye(count) - hamiltonian
    plain = np.pad(np.linalg.inv(inverse), ((0, 0), (0, 0), (0, padding), (0, padding)))
    time, end = GRID.to_time(plain, is_real)

    quick = DysonAtK(dynamic, static, count, triangles_of(is_real), Backend(memory=1e6))
    green, trace = quick.in_time(mu)
    assert np.abs(quick.in_frequency(mu) - plain).max() < 1e-12
    assert np.abs(green - np.concatenate([time, end[:, None]], axis=1)).max() < 1e-12
    assert trace == pytest.approx(GRID.trace_of_product(dynamic, time), abs=1e-12)
    assert quick.log_determinant(mu) == pytest.approx(np.linalg.slogdet(inverse)[1], abs=1e-11)


def test_only_rounding_counts_as_no_coupling():
    couplings = scipy.linalg.block_diag(*(np.ones((size, size)) for size in (20, 13, 2, 1)))
    assert [len(block) for block in uncoupled_orbitals(couplings + 3e-10)] == [3, 13, 20]
    couplings[0, 20] = couplings[20, 0] = 1e-8
    assert [len(block) for block in uncoupled_orbitals(couplings)] == [3, 33]


def test_the_blocks_of_a_crystal_change_nothing(solved, monkeypatch):
    solution = solved(changed(systems.DIAMOND, solver={"method": "thc", "finite_size": "screened"})).solution
    dyson, sizes, greens = Dyson(solution.problem, solution.grid), [], []
    find = dyson_at_k.uncoupled_orbitals
    monkeypatch.setattr(dyson_at_k, "uncoupled_orbitals", lambda given: sizes.append(len(find(given))) or find(given))
    monkeypatch.setattr("scgw_kernel.solver.symmetry_blocks.JOINED_SIZE", 1)
    for least in 1000, 1:
        monkeypatch.setattr(dyson_at_k, "LEAST_FOR_BLOCKS", least)
        greens.append(dyson.solve(solution.progress.sigma))
    assert min(sizes) > 1
    assert np.abs(greens[1].time.local - greens[0].time.local).max() < 1e-9
    assert greens[1].coupling == pytest.approx(greens[0].coupling, abs=1e-12)


@BOTH_KINDS
def test_the_inverse_stays_accurate_where_one_block_has_a_level_at_mu(is_real):
    """This is the worst case, at the lowest frequency of β = 10,000/Ha."""
    static = hermitian_part(random_matrices(2, (60, 60), is_real))
    mu = np.linalg.eigvalsh(static[:30, :30])[15]
    matrices = ((3e-4j + mu) * np.eye(60) - static)[None]
    assert np.abs(invert_dissipative(matrices, is_real) - np.linalg.inv(matrices)).max() < 1e-10


@BOTH_KINDS
def test_a_device_inverts_in_blocks_that_suit_cublas(monkeypatch, is_real):
    strict_cupy.install(monkeypatch.setitem)
    strict_cupy.counts.clear()
    matrices = 1j * np.eye(300) - hermitian_part(random_matrices(3, (1, 1, 300, 300), is_real))
    inverse = strict_cupy.asnumpy(invert_dissipative(strict_cupy.asarray(matrices), is_real))
    assert np.abs(inverse - np.linalg.inv(matrices)).max() < 1e-11 and strict_cupy.counts["largest inverse"] == 150


def test_newtons_method_and_the_bracket_find_the_same_mu(solved, monkeypatch):
    solution = solved(changed(systems.HELIUM_NEON, solver={"beta": 8})).solution
    problem, sigma = solution.problem, solution.progress.sigma
    dyson, searches, search = Dyson(problem, solution.grid), [], dyson_module.nearest_root
    monkeypatch.setattr(dyson_module, "nearest_root", lambda *given: searches.append(1) or search(*given))
    displaced = Dyson(problem, solution.grid, fixed_mu=solution.green.mu + 0.01).solve(sigma)
    by_newton = dyson.with_exact_count(sigma, displaced)
    assert not searches
    monkeypatch.setattr(dyson_module, "NEWTON_GAIN", np.inf)
    bracketed = dyson.with_exact_count(sigma, displaced)
    assert searches and by_newton.mu == pytest.approx(bracketed.mu, abs=1e-8)
    assert electron_count(problem, by_newton.density) == pytest.approx(problem.electrons, abs=1e-10)


def test_a_looser_tolerance_that_needs_no_step_still_gives_the_grand_potential(solved, tmp_path):
    converged = solved(systems.HELIUM_NEON)
    iterations = converged.result.iterations - 1
    assert converged.again(tmp_path, solver={"max_iterations": iterations}).solve().result.thermodynamics is None
    result = converged.again(tmp_path, solver={"energy_tolerance": 1e-4}).solve().result
    assert result.converged and result.iterations == iterations
    assert result.thermodynamics.free_energy == pytest.approx(converged.result.thermodynamics.free_energy, abs=1e-7)
