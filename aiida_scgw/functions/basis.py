"""Convergence with the basis set, and the best estimate with its error budget."""

import math
from collections.abc import Mapping
from typing import Any

from aiida import orm
from aiida.engine import calcfunction

from aiida_scgw.functions.basis_limit import basis_limit, best_estimate_of
from aiida_scgw.functions.convergence import failed_checks_of, point_of


@calcfunction
def compare_bases(missing: orm.List, **results: orm.Dict) -> dict[str, orm.Data]:
    """Gap and band edges of the largest basis, each with its change from the next largest as the error."""
    points = sorted((point_of(node.get_dict()) for node in results.values()), key=lambda point: point["orbitals"])

    def estimate(name: str) -> dict[str, float | None]:
        values = [point[name] for point in points[-2:]]
        return {
            "value": values[-1],
            "error": abs(values[1] - values[0]) if len(values) == 2 and None not in values else None,
        }

    study = {name: estimate(name) for name in ("gap", "vbm", "cbm")} | {"points": points, "missing": missing.get_list()}
    study["failed_checks"] = failed_checks_of(points)
    in_limit = points[-1]["gap"] - (points[-1]["gap_excess"] or 0.0)
    study["best_estimate"] = best_estimate_of(in_limit, points[-1]["total_error"], points)
    return {"study": orm.Dict(study), "gap": orm.Float(points[-1]["gap"])}


def anchor(mesh_study: Mapping[str, Any], point: Mapping[str, Any]) -> Mapping[str, Any] | None:
    """The point of a mesh study that has the same mesh, correction and scheme as one of a basis sweep."""

    def conditions(own: Mapping[str, Any]) -> tuple[Any, ...]:
        return own["kmesh"], own["finite_size"], own.get("scheme", "scgw"), own.get("screening", "rpa")

    return next((own for own in mesh_study["points"] if conditions(own) == conditions(point)), None)


@calcfunction
def best_estimate(basis_study: orm.Dict, mesh_study: orm.Dict) -> dict[str, orm.Data]:
    """The gap in the limit of the basis, plus what the mesh study gains from the sweep's mesh to its limit.

    The two corrections are taken to be additive, and the errors to be independent.
    """
    largest, limit = basis_study["points"][-1], basis_limit(basis_study["points"])
    common = anchor(mesh_study.get_dict(), largest)
    assert common is not None, "checked when the sweep is submitted"
    correction = mesh_study["gap"]["value"] - common["gap"]
    finest = [point for point in mesh_study["points"] if point["finite_size"] == mesh_study["finite_size"]][-1]
    if "converged" in mesh_study.get_dict():  # its gap is the finest mesh's, and not yet the limit
        correction -= finest.get("gap_excess") or 0.0
    # The error of the head's fit falls only as Nk^(−1/3), so neither a settled gap nor a fit in 1/Nk has removed it.
    budget = {
        "mesh": mesh_study["gap"]["error"],
        "head": finest["head_error"],
        "basis": limit.error,
        "continuation": largest["continuation_error"],
        # As in a run's own error bar, the mesh's error stands in for that of an interpolation too coarse to judge.
        "interpolation": largest["mesh_error"]
        if largest["interpolation_error"] is None
        else largest["interpolation_error"],
        "thc": largest["thc_error"],
    }
    if largest.get("screening") == "ladder":
        budget["ladder_window"] = largest["ladder_window_error"]
    value = max(0.0, largest["gap"] + limit.shift + correction)
    error = None if None in budget.values() else math.hypot(*budget.values())
    estimate = {"gap": {"value": value, "error": error}, "mesh_correction": correction, "budget": budget}
    best = None if largest.get("basis_shift") is None else {"gap_ev": value, "error_ev": error}
    estimate |= {"basis_correction": limit.shift, "best_estimate": best}
    estimate["failed_checks"] = failed_checks_of([*basis_study["points"], *mesh_study["points"]])
    return {"estimate": orm.Dict(estimate), "gap": orm.Float(value)}
