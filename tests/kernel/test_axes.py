"""The time grid, the chemical potential, DIIS and the head fit, against closed forms."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from scgw_kernel.axes import ir_tables
from scgw_kernel.axes.half_mesh import HalfMesh
from scgw_kernel.axes.imaginary import TimeGrid
from scgw_kernel.axes.thin_grid import ThinGrid
from scgw_kernel.finite_size.head import HeadFit, logarithmic_slope
from scgw_kernel.integrals.probes import shortest_image
from scgw_kernel.problem import Transfer
from scgw_kernel.settings import Settings, parse
from scgw_kernel.solver.chemical_potential import balance, occupations
from scgw_kernel.solver.mixing import Diis, Trial
from scgw_kernel.system.system import System
from tests.support import systems

levels = st.floats(-9, 9)


@pytest.fixture(scope="module")
def grid():
    return TimeGrid.build(100.0, 1000)


def in_time(grid, level):
    return grid.free_propagator(np.array([level]))[:, :, None]


@given(level=levels)
def test_transforms_of_a_pole(grid, level):
    in_frequency = 1 / (1j * grid.frequencies - level)
    assert grid.to_frequency(in_time(grid, level)).ravel() == pytest.approx(in_frequency, abs=2e-7)
    time, end = grid.to_time(in_frequency[:, None, None])
    assert time == pytest.approx(in_time(grid, level), abs=1e-8)
    assert -end.item() == pytest.approx(occupations(level, grid.beta), abs=2e-8)


@given(first=levels, second=levels)
def test_trace_of_two_poles(grid, first, second):
    if abs(first - second) > 1e-3:
        expected = (occupations(first, grid.beta) - occupations(second, grid.beta)) / (first - second)
        assert grid.trace_of_product(in_time(grid, first), in_time(grid, second)) == pytest.approx(expected, abs=1e-8)


@given(energy=st.floats(0.2, 9))
def test_bosonic_sum_and_slope(grid, energy):
    values = energy / (grid.boson_frequencies**2 + energy**2)
    assert grid.boson_sum @ values == pytest.approx(0.5 / np.tanh(grid.beta * energy / 2), abs=1e-7)
    slope = -2 * values**2 * grid.boson_frequencies**2 / energy
    assert logarithmic_slope(values, grid) == pytest.approx(slope, abs=5e-3 * np.abs(slope).max())


@given(level=st.floats(-9, 9).filter(lambda level: abs(level) > 0.05), accuracy=st.sampled_from([1e-4, 1e-6]))
def test_a_few_times_give_a_pole_at_all(grid, level, accuracy):
    thin, pole = ThinGrid.of(grid, accuracy), level * in_time(grid, level)
    assert len(thin.early) < grid.half
    rebuilt = grid.to_frequency(np.tensordot(thin.to_all, pole[thin.chosen], 1)).ravel()
    assert rebuilt == pytest.approx(level / (1j * grid.frequencies - level), abs=20 * accuracy)
    bosonic = -(pole + pole[::-1])[thin.early, 0, 0]
    expected = 2 * level**2 * np.tanh(grid.beta * level / 2) / (grid.boson_frequencies**2 + level**2)
    assert thin.boson_to_frequency @ bosonic == pytest.approx(expected, abs=40 * accuracy)


def test_truncation_sees_a_pole_beyond_the_cutoff(grid):
    (first, last), (wide_first, wide_last) = (grid.end_coefficients(in_time(grid, level)) for level in (5.0, 60.0))
    assert last / first < 1e-8 < 1e-6 < wide_last / wide_first


@given(level=st.floats(0.3, 2))
def test_resampling_keeps_the_spectrum(grid, level):
    for target, tolerance in (TimeGrid.build(100.0, 300), 1e-5), (TimeGrid.build(30.0, 300), 1e-3):
        assert grid.resample(in_time(grid, level), target) == pytest.approx(in_time(target, level), abs=tolerance)


@given(gap=st.floats(0.01, 3), beta=st.floats(1, 5000), ratio=st.integers(1, 5))
def test_mu_of_two_levels(gap, beta, ratio):
    mu, _ = balance(np.array([0.0, gap]), np.ones(2), np.array([2.0, 2.0 * ratio]), 2, beta)
    assert 2 * occupations(-mu, beta) + 2 * ratio * occupations(gap - mu, beta) == pytest.approx(2, abs=1e-10)
    if beta * gap > 60:
        assert mu == pytest.approx(gap / 2 - np.log(ratio) / (2 * beta), abs=1e-10)


def test_diis_solves_a_linear_problem_that_plain_iteration_cannot():
    generator = np.random.default_rng(1)
    matrix, constant = 2 * generator.normal(size=(4, 4)), generator.normal(size=4)
    mixer, x = Diis(6), np.zeros(4)
    for _ in range(8):
        mixer.add(Trial((matrix @ x + constant,), matrix @ x + constant - x))
        (x,) = mixer.extrapolate()
    assert x == pytest.approx(np.linalg.solve(np.eye(4) - matrix, constant), abs=1e-8)


@pytest.mark.parametrize(
    "stretch, kmesh, power, order",
    [(1.0, 6, 2, 2), (1.0, [2, 2, 1], 2, 1), (1.3, [6, 6, 5], 2, 2), (1.0, 4, 1, 1), (1.3, [6, 6, 5], 1, 1)],
)
def test_head_fit_recovers_the_direction_average(stretch, kmesh, power, order):
    structure = {"lattice": np.diag([4, 4, 4 * stretch]).tolist(), "atoms": [["He", 0, 0, 0]], "kmesh": kmesh}
    system = System.build(parse(Settings, systems.changed(systems.HELIUM, structure=structure)))
    mesh = system.mesh
    momenta = np.array([system.cartesian(shortest_image(system.crystal, mesh.points[q])) for q in mesh.irreducible])
    problem = type("Problem", (), {"mesh": mesh, "lattice": system.crystal.lattice})
    fit = HeadFit.design(problem, [Transfer(0, 0, momentum, None, []) for momentum in momenta], power)
    lengths = np.linalg.norm(momenta, axis=1).clip(1e-9)
    head = np.polynomial.polynomial.polyval(lengths**power, [-0.8, 0.9, -0.5][: order + 1])
    head += (stretch - 1) * 0.2 * ((momenta[:, 2] / lengths) ** 2 - 1 / 3)
    assert (fit.order, fit.anisotropic) == (order, stretch != 1)
    assert fit.limit(head[:, None]) == pytest.approx(-0.8, abs=1e-9)
    assert fit.limit(head[:, None] - 0.21) == pytest.approx(-1.0), "a metal's ε⁻¹ stops at zero"


@given(shape=st.tuples(*[st.integers(1, 9)] * 3), seed=st.integers(0, 100))
@settings(max_examples=25)
def test_products_on_the_half_mesh_equal_those_by_fft(shape, seed):
    structure = {"lattice": [[4, 0, 0], [0.3, 5, 0], [0.2, 0.1, 6]], "atoms": [["He", 0, 0, 0]], "kmesh": list(shape)}
    mesh = System.build(parse(Settings, systems.changed(systems.HELIUM, structure=structure))).mesh
    half, fields = HalfMesh.of(mesh), np.random.default_rng(seed).normal(size=(2, *shape, 3))

    def planes(field):
        values = np.fft.fftn(field, axes=(0, 1, 2))[tuple(mesh.addresses[half.points].T)]
        return np.stack([values.real, values.imag], axis=1)

    first, second = (half.to_cells(half.weights[:, None, None] * planes(field)) for field in fields)
    assert half.to_planes(first * second) == pytest.approx(planes(fields[0] * fields[1]), abs=1e-10)


def test_a_grid_that_is_not_shipped_is_built_cached_and_rebuilt_if_damaged(tmp_path, monkeypatch):
    shipped, load = ir_tables.load_tables(100), ir_tables.load_tables.__wrapped__
    monkeypatch.setattr(ir_tables, "SHIPPED", tmp_path / "none")
    monkeypatch.setenv("SCGW_CACHE", str(tmp_path))
    (tmp_path / ir_tables.file_name(100)).write_bytes(b"PK\x03\x04")
    built = load(100)
    monkeypatch.delattr(ir_tables, "build_tables")
    for own, cached, expected in zip(built, load(100), shipped, strict=True):
        assert (own == cached).all() and own == pytest.approx(expected, abs=1e-5)
