"""The arithmetic of the error budget, on made-up studies."""

import numpy as np
import pytest
from aiida import orm

from aiida_scgw.functions.basis import best_estimate
from aiida_scgw.functions.limit import gap_limit


def point(mesh, treatment, gap, head_error):
    errors = {"continuation_error": 0.0, "interpolation_error": 0.0, "thc_error": 0.0, "head_error": head_error}
    return {"kmesh": [mesh] * 3, "finite_size": treatment, "gap": gap} | errors


@pytest.mark.parametrize("treatment, error", [("head", 0.13), ("exchange", 0.05)])
def test_the_heads_error_counts_only_if_the_limit_rests_on_it(treatment, error):
    meshes = [point(3, "head", 2.0, 0.2), point(4, "exchange", 4.0, 0.0), point(4, "head", 1.8, 0.12)]
    mesh_study = {"finite_size": treatment, "gap": {"value": 1.7, "error": 0.03}, "points": meshes}
    largest = point(3, "head", 1.6, 0.25) | {"basis_shift": 0.05, "basis_error": 0.04}
    basis_study = {"gap": {"value": 1.6, "error": 0.01}, "points": [largest]}
    estimate = best_estimate(orm.Dict(basis_study), orm.Dict(mesh_study))["estimate"]
    assert estimate["gap"] == pytest.approx({"value": 1.35, "error": error})


def test_a_settled_mesh_study_still_lacks_what_its_correction_misses():
    meshes = [
        point(3, "exchange", 4.0, 0.0) | {"gap_excess": 2.0},
        point(4, "exchange", 3.5, 0.0) | {"gap_excess": 1.5},
    ]
    mesh_study = {"finite_size": "exchange", "gap": {"value": 3.5, "error": 1.5}, "points": meshes, "converged": False}
    basis_study = {"points": [meshes[0] | {"basis_shift": 0.05, "basis_error": 0.04}]}
    estimate = best_estimate(orm.Dict(basis_study), orm.Dict(mesh_study))["estimate"]
    assert estimate["best_estimate"]["gap_ev"] == pytest.approx(2.05)


@pytest.mark.parametrize("gap, shift, best", [(0.0, None, None), (0.1, -0.3, 0.0)])
def test_a_metal_has_no_best_estimate_and_no_gap_is_negative(gap, shift, best):
    run = point(3, "screened", gap, 0.0) | {"basis_shift": shift, "basis_error": shift and 0.1}
    mesh_study = {"finite_size": "screened", "gap": {"value": gap, "error": 0.0}, "points": [run]}
    estimate = best_estimate(orm.Dict({"points": [run]}), orm.Dict(mesh_study))["estimate"]
    assert estimate["gap"]["value"] == 0 and (estimate["best_estimate"] or {}).get("gap_ev") == best


def series(sides, finite_size="screened", remainder=7, power=3.5, share=0.95, **changes):
    """Gaps that tend to 2 eV, with a remainder that the law lacks, and only a `share` of the model's excess."""
    points = []
    for side in sides:
        excess = 12 / side - 0.2 / side**2 if finite_size == "exchange" else 0.0
        rest = remainder / side**power
        errors = {f"{name}_error": 0.001 for name in ("thc", "convergence", "continuation", "interpolation")}
        figures = {
            "kpoints": side**3,
            "gap": 2 + share * excess + rest,
            "gap_excess": excess,
            "total_error": excess + abs(rest),
        }
        points.append(errors | figures | {"finite_size": finite_size, "is_metal": False} | changes)
    return points


@pytest.mark.parametrize("finite_size", ["screened", "exchange"])
@pytest.mark.parametrize("sides", [(3, 4, 5), (4, 5, 6), (4, 6, 8, 12)])
def test_the_limits_error_covers_the_truth(finite_size, sides):
    limit = gap_limit(series(sides, finite_size))
    assert limit["doubt"] is None and abs(limit["value"] - 2) < limit["error"] < 0.4


@pytest.mark.parametrize("finite_size", ["screened", "exchange"])
def test_it_is_as_good_as_two_sigma_on_series_that_its_constants_were_not_chosen_for(finite_size):
    generator, misses = np.random.default_rng(0), []
    for _ in range(200):
        sides = sorted(generator.choice(range(3, 13), generator.integers(3, 6), replace=False))
        remainder, power, share = generator.uniform([-20, 3.1, 0.9], [20, 6, 1.1])
        limit = gap_limit(series(sides, finite_size, remainder, power, share))
        misses.append(abs(limit["value"] - 2) / limit["error"])
    assert np.quantile(misses, 0.95) < 1 and max(misses) < 2


def test_meshes_that_cannot_fix_a_limit_say_so():
    erratic = series((4, 5, 6))
    erratic[1]["gap"] += 0.5
    for points, words in (
        (series((4, 6)), "two meshes"),
        (erratic, "do not follow"),
        (series((2, 3, 4), interpolation_error=None), "too coarse"),
        ([*series((3,), is_metal=True, gap=0.0, total_error=None), *series((4, 5))], "metal"),
    ):
        limit = gap_limit(points)
        assert words in limit["doubt"] and limit["error"] >= points[-1]["total_error"]
