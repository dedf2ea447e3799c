"""The converged gap from a series of meshes and a series of bases, with its budget of errors."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from aiida import orm
from aiida.engine import calcfunction

from aiida_scgw.functions.basis_limit import Point, basis_limit, in_complete_basis
from aiida_scgw.functions.convergence import failed_checks_of, point_of


class Step(NamedTuple):
    """A run, by its place on each series."""

    mesh: int
    basis: int

    @property
    def label(self) -> str:
        return f"mesh_{self.mesh}_basis_{self.basis}"

    @classmethod
    def of(cls, label: str) -> "Step":
        return cls(*map(int, label.split("_")[1::2]))


class Corners(NamedTuple):
    """The runs that the estimate is made of: gap(fine) + gap(large) − gap(anchor)."""

    fine: Step  # the finest mesh, in the cheapest basis
    large: Step  # the largest basis, on the finest mesh that it has
    anchor: Step  # that mesh, in the cheapest basis

    @classmethod
    def of(cls, steps: Any) -> "Corners":
        large = max(steps, key=lambda step: (step.basis, step.mesh))
        return cls(max(step for step in steps if step.basis == 0), large, Step(large.mesh, 0))


def budget_of(points: Mapping[Step, Point]) -> dict[str, float | None]:
    """The errors in eV; None where the runs so far cannot tell."""
    corners = Corners.of(points)
    fine, large, anchor = (points[step] for step in corners)
    used = (
        [large]
        if corners.fine == corners.anchor
        else [fine]
        if corners.large == corners.anchor
        else [fine, large, anchor]
    )
    if any(point["total_error"] is None for point in used):
        return {"mesh": None, "basis": None}

    # One basis has the model's error alone. This workflow is there to test that by a step.
    series = [points[Step(0, size)] for size in range(corners.large.basis + 1)]
    basis, transfer = basis_limit(series).error if len(series) > 1 else None, 0.0
    if len(used) == 3:
        # On the coarse mesh, the two bases differ in their errors of mesh and interpolation too.
        on_path, on_mesh = (large[key] - anchor[key] for key in ("gap", "mesh_gap"))
        transfer = math.hypot(large["mesh_error"] - anchor["mesh_error"], on_path - on_mesh)
    mesh, interpolation = used[0]["mesh_error"], used[0]["interpolation_error"]
    own = (point[f"{name}_error"] for point in used for name in ("thc", "convergence", "continuation"))
    return {
        "mesh": None if interpolation is None else math.hypot(mesh, interpolation),
        "basis": basis,
        "transfer": transfer,
        "numerics": math.hypot(*own, *(point.get("ladder_window_error") or 0.0 for point in used)),
    }


@calcfunction
def estimate_gap(accuracy: orm.Float, missing: orm.List, **results: orm.Dict) -> dict[str, orm.Data]:
    """The finest mesh's gap, plus what the largest basis gains on a coarse one, each with its correction for the basis.

    Errors add in quadrature.
    """
    points: dict[Step, Point] = {
        Step.of(label): point_of(node.get_dict()) | {"label": label} for label, node in results.items()
    }
    corners = Corners.of(points)
    fine, large, anchor = (points[step] for step in corners)
    # One mesh alone can close a gap that is there.
    before = points.get(Step(corners.fine.mesh - 1, 0), {})
    is_metal = bool(fine["is_metal"] and before.get("is_metal"))
    in_limit = in_complete_basis(fine) + in_complete_basis(large) - in_complete_basis(anchor)
    budget, value = budget_of(points), 0.0 if is_metal else max(0.0, in_limit - (fine["gap_excess"] or 0.0))
    known = [error for error in budget.values() if error is not None]
    error = math.hypot(*known) if len(known) == len(budget) else None
    study = {
        "best_estimate": None if is_metal else {"gap_ev": value, "error_ev": error},
        "gap": {"value": value, "error": error},
        "accuracy": accuracy.value,
        "is_met": is_metal or (error is not None and error <= accuracy.value),
        "is_metal": is_metal,
        "budget": {} if is_metal else budget,
        "basis_correction": in_limit - fine["gap"],
        "finite_size": fine["finite_size"],
        "points": [points[step] for step in sorted(points, key=lambda step: (step.basis, step.mesh))],
        "missing": missing.get_list(),
        "failed_checks": failed_checks_of(points.values()),
    }
    return {"study": orm.Dict(study), "gap": orm.Float(value)}
