"""Convergence with the k-mesh."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from aiida import orm
from aiida.engine import calcfunction

from aiida_scgw.functions.basis_limit import best_estimate_of
from aiida_scgw.queries import wording


def point_of(result: Mapping[str, Any]) -> dict[str, Any]:
    """The figures of one result that the studies compare."""
    system, bands, thc = result["system"], result.get("bands") or {}, result.get("thc_error") or {}
    errors, model = result.get("gap_errors") or {}, (result.get("dielectric") or {}).get("long_range") or {}
    best = wording.best_estimate(result)
    return {
        "kmesh": list(system["kmesh"]),
        "kpoints": int(np.prod(system["kmesh"])),
        "basis": system["basis"],
        "orbitals": system["orbitals"],
        "finite_size": result["finite_size"],
        "scheme": result.get("scheme", "scgw"),
        "screening": result.get("screening", "rpa"),
        "energy": result["energy"] and result["energy"]["total"],
        "gap": result["gap_ev"],
        "vbm": (bands.get("vbm") or {}).get("energy_ev"),
        "cbm": (bands.get("cbm") or {}).get("energy_ev"),
        "continuation_error": result["gap_error_ev"] or 0.0,
        "interpolation_error": errors.get("interpolation", bands.get("interpolation_error_ev") or 0.0),
        "convergence_error": errors.get("convergence", 0.0),
        "ladder_window_error": errors.get("ladder_window", 0.0),
        "mesh_error": errors.get("mesh"),
        "total_error": result.get("gap_total_error_ev"),
        "mesh_gap": result["mesh_gap_ev"],
        "is_metal": wording.is_metal(result),
        "gap_excess": model.get("gap_excess_ev"),
        "energy_excess": model.get("energy_excess"),
        "head_error": result.get("head_error_ev") or 0.0,
        "thc_error": thc.get("gap_ev") or 0.0,
        "failed_checks": wording.checks_of_runs([result]),
        "best_estimate": best and best.model_dump(include={"gap_ev", "vbm_ev", "cbm_ev", "error_ev"}),
        "basis_shift": best and best.basis.gap_shift_ev,
        "basis_error": best and best.basis.errors.total,
    }


def failed_checks_of(points: Iterable[Mapping[str, Any]]) -> list[str]:
    """The failed checks of all the points of a study. The points of older studies have no such key."""
    return list(dict.fromkeys(check for point in points for check in point.get("failed_checks", ())))


def by_mesh(results: Mapping[str, Any]) -> list[dict[str, Any]]:
    return sorted(
        (point_of(node.get_dict()) | {"label": label} for label, node in results.items()), key=lambda p: p["kpoints"]
    )


@calcfunction
def compare_meshes(quantity: orm.Str, tolerance: orm.Float, missing: orm.List, **results: orm.Dict) -> orm.Dict:
    """Whether the gap (eV) or the energy (Ha) has settled: the two finest meshes differ by less than the tolerance."""
    points = by_mesh(results)

    def estimate(name: str) -> dict[str, float | None]:
        value = points[-1][name]
        return {
            "value": value,
            "error": abs(value - points[-2][name]) if len(points) > 1 and value is not None else None,
        }

    change, gap = estimate(quantity.value)["error"], estimate("gap")
    # Two meshes can agree by chance, or creep along together.
    gap["error"] = max(filter(None, (gap["error"], points[-1]["total_error"])), default=gap["error"])
    in_limit = points[-1]["gap"] - (points[-1]["gap_excess"] or 0.0)
    return orm.Dict(
        {
            "best_estimate": best_estimate_of(in_limit, gap["error"], points[-1:]),
            "quantity": quantity.value,
            "converged": change is not None and change < tolerance.value,
            "finite_size": points[-1]["finite_size"],
            "change": change,
            "gap": gap,
            "energy": estimate("energy"),
            "points": points,
            "missing": missing.get_list(),
            "failed_checks": failed_checks_of(points),
        }
    )
