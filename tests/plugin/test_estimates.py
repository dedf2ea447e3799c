"""The arithmetic of the error budget, on made-up studies."""

import pytest
from aiida import orm

from aiida_scgw.functions.basis import best_estimate


def point(mesh, treatment, gap, head_error):
    errors = {"continuation_error": 0.0, "interpolation_error": 0.0, "thc_error": 0.0, "head_error": head_error}
    return {"kmesh": [mesh] * 3, "finite_size": treatment, "gap": gap} | errors


@pytest.mark.parametrize("treatment, error", [("head", 0.13), ("exchange", 0.05)])
def test_the_heads_error_counts_only_if_the_limit_rests_on_it(treatment, error):
    meshes = [point(3, "head", 2.0, 0.2), point(4, "exchange", 4.0, 0.0), point(4, "head", 1.8, 0.12)]
    mesh_study = {"finite_size": treatment, "gap": {"value": 1.7, "error": 0.03}, "points": meshes}
    basis_study = {"gap": {"value": 1.6, "error": 0.04}, "points": [point(3, "head", 1.6, 0.25)]}
    estimate = best_estimate(orm.Dict(basis_study), orm.Dict(mesh_study))["estimate"]
    assert estimate["gap"] == pytest.approx({"value": 1.3, "error": error})
