"""The screened correction: its lattice sums, its model, and that it derives from Φ."""

import shutil
import tomllib
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyscf.pbc import gto, tools

from scgw_kernel import api
from scgw_kernel.axes.imaginary import TimeGrid
from scgw_kernel.axes.lattice import lattice_points
from scgw_kernel.coulomb.lattice_sums import missed_logarithm
from scgw_kernel.finite_size.dispersion import OFFSET, Dispersion
from scgw_kernel.finite_size.long_range import LongRange, plasmon_filter
from scgw_kernel.finite_size.pole_fits import within_grid
from scgw_kernel.finite_size.zero_transfer import unscreened_kappa
from scgw_kernel.integrals.probes import shortest_image
from scgw_kernel.problem import Transfer
from scgw_kernel.settings import Settings, parse
from scgw_kernel.solver.dyson import Dyson
from scgw_kernel.system.system import System
from tests.support import systems
from tests.support.runs import Run
from tests.support.systems import changed

seeds = st.integers(0, 10**6)


def truncation(grid, half):
    first, last = grid.end_coefficients(np.concatenate([half, half[::-1]])[:, None, None])
    return last / first


def screened(values, **solver):
    return changed(values, solver={"finite_size": "screened", **solver})


def cell_and_tensor(seed):
    generator = np.random.default_rng(seed)
    factor = generator.normal(size=(3, 3))
    return np.diag([9.0, 12, 20]) + 2 * generator.uniform(-1, 1, size=(3, 3)), np.eye(3) + factor @ factor.T


def madelung(cell, kappa_squared, tensor):
    return 4 * np.pi * missed_logarithm(cell, kappa_squared, tensor).by_kappa / abs(np.linalg.det(cell))


@given(seed=seeds, kappa=st.floats(0.25, 1.5))
@settings(max_examples=15)
def test_lattice_sums_equal_the_plain_sums_over_images(seed, kappa):
    cell, tensor = cell_and_tensor(seed)
    volume, root = abs(np.linalg.det(cell)), np.sqrt(np.linalg.det(tensor))
    images = lattice_points(cell, 32 * np.sqrt(np.linalg.eigvalsh(tensor)[-1]) / kappa) @ cell
    r = np.sqrt(np.einsum("ix,xy,iy->i", images, np.linalg.inv(tensor), images))
    r = r[r > 0]
    yukawa = 4 * np.pi / (kappa**2 * volume) - (np.exp(-kappa * r) / r).sum() / root
    logarithm = np.log(kappa**2) + volume / root * ((1 + kappa * r) * np.exp(-kappa * r) / (2 * np.pi * r**3)).sum()
    assert madelung(cell, kappa**2, tensor) == pytest.approx(yukawa, abs=1e-11)
    assert missed_logarithm(cell, kappa**2, tensor).value == pytest.approx(logarithm, abs=1e-10)


@given(seed=seeds, epsilon=st.floats(1, 20))
@settings(max_examples=5)
def test_the_two_closed_limits(seed, epsilon):
    cell, tensor = cell_and_tensor(seed)
    reference = gto.M(a=cell, atom="He 0 0 0", unit="bohr", verbose=0, precision=1e-12)
    assert madelung(cell, 0, epsilon * np.eye(3)) == pytest.approx(
        tools.madelung(reference, np.zeros((1, 3))) / epsilon, abs=1e-9
    )
    assert madelung(cell, 400, tensor) == pytest.approx(4 * np.pi / (400 * reference.vol), rel=1e-10)


def dispersion_of(lengths, kmesh):
    structure = {"lattice": np.diag(lengths).tolist(), "atoms": [["He", 0, 0, 0]], "kmesh": kmesh}
    system = System.build(parse(Settings, changed(systems.HELIUM, structure=structure)))
    mesh = system.mesh
    momenta = np.array([system.cartesian(shortest_image(system.crystal, mesh.points[q])) for q in mesh.irreducible])
    problem = SimpleNamespace(mesh=mesh, lattice=system.crystal.lattice, coulomb=system.coulomb)
    return problem, [Transfer(0, 0, momentum, None, []) for momentum in momenta], momenta


@pytest.mark.parametrize("kmesh", [[8, 8, 6], [12, 6, 5]])
def test_the_fit_recovers_an_anisotropic_tensor(kmesh):
    problem, transfers, momenta = dispersion_of([3.0, 3.5, 4.5], kmesh)
    fit, tensor = Dispersion.design(problem, transfers), np.diag([4.0, 4.4, 3.5])
    q = momenta[fit.transfers]
    responses = 1 / (fit.squares / np.einsum("qx,xy,qy->q", q, tensor - (1 - OFFSET) * np.eye(3), q) + 2 * fit.squares)
    assert fit.tensor(responses - OFFSET)[0] == pytest.approx(
        tensor, abs=0.05
    )  # the fit is of first order in the anisotropy


@given(seed=seeds, is_metal=st.booleans())
@settings(max_examples=10)
def test_the_models_derivatives(seed, is_metal):
    problem, transfers, _ = dispersion_of([3.0, 3.5, 4.5], [4, 3, 3])
    model, generator = LongRange.of(problem, transfers), np.random.default_rng(seed)
    squares, frequency, kappa_squared = model.dispersion.squares, np.array([5.0]), np.array([0.3 if is_metal else 0.01])
    responses = generator.uniform(-1 if is_metal else 1, 2, len(squares))
    epsilon, direction = (1 + responses + kappa_squared / squares)[:, None], generator.normal(size=(len(squares), 1))
    terms, step = model.terms(frequency, kappa_squared, epsilon), 1e-6

    def slope(in_frequency, in_kappa, in_epsilon):
        upper, lower = (
            model.terms(
                frequency * (1 + x * in_frequency), kappa_squared + x * in_kappa, epsilon + x * in_epsilon
            ).value
            for x in (step, -step)
        )
        return pytest.approx((upper - lower) / (2 * step), rel=1e-5, abs=1e-9)

    assert terms.by_kappa == slope(0, 1, 0)
    assert (terms.by_epsilon * direction).sum(axis=0) == slope(0, 0, direction)
    assert terms.by_beta == slope(-1, 0, 0)


def test_the_filter_brings_the_plasmon_inside_the_time_grid():
    grid = TimeGrid.build(100.0, 1000)
    kappa = (1 + grid.boson_frequencies**2) ** -0.5

    def tail(values):
        half = grid.boson_to_time @ values
        return truncation(grid, half)

    assert tail(plasmon_filter(grid.boson_frequencies)[0] * kappa) < 1e-9 and tail(kappa) > 1e-4


def test_a_scalar_with_a_jump_is_brought_inside_the_time_grid():
    grid = TimeGrid.build(50.0, 1000)
    smooth = 1 / (1 + grid.boson_frequencies**2)
    assert within_grid(smooth, grid) == pytest.approx(smooth, abs=1e-6)
    half = grid.boson_to_time @ within_grid(smooth * (grid.boson_frequencies > 0.55), grid)
    assert truncation(grid, half) < 1e-8


def test_kappa_equals_the_bubble_from_the_integrals(solved):
    """With local fields from all fitting functions at q = 0, over every k; and the limit of the probes' bubble."""
    run = solved(changed(systems.HELIUM_NEON, structure={"symmetry": False, "kmesh": [8, 1, 1]}))
    problem, grid, green = run.solution.problem, run.solution.grid, run.solution.green
    with run.functional() as (functional, integrals):
        constant = np.sqrt(4 * np.pi / np.linalg.det(problem.lattice)) * np.eye(problem.hcore.shape[-1])[..., None]
        bubble = 0
        for index, pair in enumerate(integrals.transfers[0].pairs):
            v, g = (
                np.concatenate([integrals.block(0, index)[:, :, :-1], constant], axis=2),
                problem.mesh.unfold(green.time.local, pair.right)[0],
            )
            bubble -= (
                2 * pair.weight / 8 * np.einsum("ijP,tik,klQ,tlj->tPQ", v.conj(), g[::-1], v, g, optimize=True).real
            )
        responses = functional.screened_interaction(green, grid).on_mesh.responses
        heads, bare = responses.bare_head, unscreened_kappa(problem, green, grid)
        squares = np.array([transfer.momentum @ transfer.momentum for transfer in integrals.transfers[1:4]])
    bubble = np.tensordot(grid.boson_to_frequency, bubble[: grid.half], 1)
    body = np.eye(bubble.shape[1] - 1) - bubble[:, :-1, :-1]
    local_fields = (bubble[:, -1:, :-1] @ np.linalg.solve(body, bubble[:, :-1, -1:]))[:, 0, 0]
    assert bare == pytest.approx(-bubble[:, -1, -1], abs=1e-12) and local_fields[0] > 1e-3 * bare[0] > 0
    assert responses.head[0] - heads[0] == pytest.approx(local_fields, abs=1e-9)
    assert np.polyfit(squares, -squares * heads[1:4, 0], 2)[-1] == pytest.approx(bare[0], rel=0.03)


def test_a_mean_field_has_no_kappa(solved):
    solution = solved(systems.HELIUM_NEON).solution
    green = Dyson(solution.problem, solution.grid).mean_field(solution.start.potential)
    kappa_squared = unscreened_kappa(solution.problem, green, solution.grid)
    assert np.abs(kappa_squared).max() < 1e-10


@pytest.mark.parametrize(
    "values",
    [
        pytest.param(changed(systems.HELIUM, structure={"kmesh": 4}), marks=pytest.mark.long),
        changed(systems.HELIUM_NEON, structure={"kmesh": [3, 2, 1]}),
        pytest.param(changed(systems.ALUMINIUM, structure={"kmesh": 3}), marks=pytest.mark.long),
    ],
    ids=["with corners of the zone", "no inversion", "metal"],
)
def test_symmetry_and_thc_change_nothing(solved, values):
    exact = solved(screened(values)).result
    plain = solved(changed(screened(values), structure={"symmetry": False})).result
    thc = solved(screened(values, method="thc", thc_accuracy=1e-4)).result
    assert exact.converged and plain.energy.total == pytest.approx(exact.energy.total, abs=1e-7)
    assert thc.energy.total == pytest.approx(exact.energy.total, abs=2e-5)
    assert np.array(plain.dielectric.long_range.tensor) == pytest.approx(
        np.array(exact.dielectric.long_range.tensor), abs=1e-5
    )


def test_two_equal_spins_give_the_restricted_result(solved):
    values = screened(systems.HELIUM)
    assert solved(changed(values, hamiltonian={"unrestricted": True})).energy == pytest.approx(
        solved(values).energy, abs=1e-8
    )


@pytest.mark.long
def test_the_gap_settles_and_the_error_bar_covers_what_is_left(solved):
    values = changed(systems.HELIUM, solver={"method": "thc", "energy_tolerance": 1e-6, "thc_accuracy": 1e-4})

    def on(mesh, finite_size):
        return solved(changed(values, structure={"kmesh": mesh}, solver={"finite_size": finite_size})).result

    limit = on(8, "screened").mesh_gap_ev
    assert abs(on(4, "screened").mesh_gap_ev - limit) < on(4, "screened").gap_total_error_ev < 0.3
    for result in on(4, "head"), on(4, "exchange"):
        distance = result.mesh_gap_ev - limit
        assert 0.3 < distance < result.gap_total_error_ev < 2 * distance, result.finite_size


def test_the_total_error_has_every_term(solved):
    values = changed(
        screened(systems.HELIUM, method="thc"), structure={"kmesh": 4}, spectra={"points": 10, "plot_format": "none"}
    )
    result = solved(values).spectra().result
    terms = dict(result.gap_errors.terms(result.screening))
    assert min(terms.values()) > 0 and result.gap_total_error_ev == pytest.approx(np.linalg.norm(list(terms.values())))
    assert (terms["thc"], terms["continuation"]) == (result.thc_error.gap_ev, result.gap_error_ev)
    assert solved(systems.HYDROGEN).result.gap_errors.mesh == 0 and result.head_error_ev is None


@pytest.mark.parametrize("part", [".", "unfinished-thc"])
def test_a_folder_of_format_1_resumes_with_its_own_correction(tmp_path, part):
    stored = shutil.copytree(Path(__file__).parents[1] / "formats" / "v1", tmp_path / "stored")
    assert "finite_size" not in tomllib.loads((stored / "input.toml").read_text())["solver"]
    before = api.load_result(stored)
    for _ in range(2):
        result = api.run(stored / "input.toml", stored / part)
        assert result.finite_size == "head" and result.mesh_gap_ev == pytest.approx(before.mesh_gap_ev, abs=0.01)
        # That release put a parabola through the path's ten points, and counted its step, which overshot, as the error.
        assert result.gap_ev == pytest.approx(before.gap_ev + before.bands.interpolation_error_ev, abs=0.05)
    asked = api.run(stored / "input.toml", stored / part, {"solver": {"finite_size": "screened"}})
    assert asked.finite_size == "screened" and asked.gap_total_error_ev > 0


@pytest.mark.parametrize("sections", [{"structure": {"kmesh": 4}}, {"hamiltonian": {"basis": "gth-dzvp"}}])
def test_a_rough_start_is_closer_and_ends_at_the_same_solution(solved, tmp_path, sections):
    earlier = solved(changed(screened(systems.HELIUM), structure={"kmesh": 3}))
    fresh = solved(changed(earlier.values, **sections))
    started = Run(changed(fresh.values, solver={"rough_start": True}), tmp_path, fresh.integrals_path).solve(
        earlier.folder
    )
    assert started.result.history[0].sigma_residual < fresh.result.history[0].sigma_residual
    assert started.energy == pytest.approx(fresh.energy, abs=1e-7)
