"""Convergence with the k-mesh, and extrapolation to the thermodynamic limit."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from aiida import orm
from aiida.engine import calcfunction


def point_of(result: Mapping[str, Any]) -> dict[str, Any]:
    """The figures of one result that the studies compare."""
    system, bands, thc = result["system"], result.get("bands") or {}, result.get("thc_error") or {}
    return {
        "kmesh": list(system["kmesh"]),
        "kpoints": int(np.prod(system["kmesh"])),
        "basis": system["basis"],
        "orbitals": system["orbitals"],
        "finite_size": result["finite_size"],
        "energy": result["energy"]["total"],
        "gap": result["gap_ev"],
        "vbm": (bands.get("vbm") or {}).get("energy_ev"),
        "cbm": (bands.get("cbm") or {}).get("energy_ev"),
        "continuation_error": result["gap_error_ev"] or 0.0,
        "interpolation_error": bands.get("interpolation_error_ev") or 0.0,
        "head_error": result.get("head_error_ev") or 0.0,
        "thc_error": thc.get("gap_ev") or 0.0,
    }


def by_mesh(results: Mapping[str, Any]) -> list[dict[str, Any]]:
    return sorted(
        (point_of(node.get_dict()) | {"label": label} for label, node in results.items()), key=lambda p: p["kpoints"]
    )


@calcfunction
def compare_meshes(quantity: orm.Str, tolerance: orm.Float, missing: orm.List, **results: orm.Dict) -> orm.Dict:
    """Whether the gap (eV) or the energy (Ha) has settled: the two finest meshes differ by less than the tolerance."""
    points = by_mesh(results)

    def estimate(name: str) -> dict[str, float | None]:
        return {
            "value": points[-1][name],
            "error": abs(points[-1][name] - points[-2][name]) if len(points) > 1 else None,
        }

    change = estimate(quantity.value)["error"]
    return orm.Dict(
        {
            "quantity": quantity.value,
            "converged": change is not None and change < tolerance.value,
            "finite_size": points[-1]["finite_size"],
            "gap": estimate("gap"),
            "energy": estimate("energy"),
            "points": points,
            "missing": missing.get_list(),
        }
    )


def fit_limit(kpoints: np.ndarray, values: np.ndarray, power: float) -> dict[str, Any]:
    """Fit value + slope·Nk^(−power) to meshes in rising order.

    The error is the larger of the standard error and the shift when the coarsest mesh is left out. Two meshes allow
    neither, and the error is then the whole distance extrapolated.
    """
    design = np.column_stack([np.ones(len(values)), kpoints**-power])
    limit, slope = np.linalg.lstsq(design, values, rcond=None)[0]
    residuals = values - design @ (limit, slope)
    error = abs(limit - values[-1])
    if len(values) > 2:
        standard = np.sqrt(residuals @ residuals / (len(values) - 2) * np.linalg.inv(design.T @ design)[0, 0])
        error = max(standard, abs(np.linalg.lstsq(design[1:], values[1:], rcond=None)[0][0] - limit))
    return {
        "value": float(limit),
        "error": float(error),
        "slope": float(slope),
        "power": power,
        "residuals": residuals.tolist(),
    }


@calcfunction
def extrapolate(finite_size: orm.Str, missing: orm.List, **results: orm.Dict) -> dict[str, orm.Data]:
    """The limits of gap and energy for each finite-size treatment; `finite_size` names the one that is returned.

    A gap without the head correction converges as Nk^(−1/3). The corrections remove that term, and leave 1/Nk.
    """
    points, fits = by_mesh(results), {}
    for treatment in sorted({point["finite_size"] for point in points}):
        own = [point for point in points if point["finite_size"] == treatment]
        kpoints, gaps, energies = (
            np.array([point[key] for point in own], float) for key in ("kpoints", "gap", "energy")
        )
        if len(set(kpoints)) > 1:
            fits[treatment] = {
                "gap": fit_limit(kpoints, gaps, 1.0 if treatment == "head" else 1 / 3),
                "energy": fit_limit(kpoints, energies, 1 / 3 if treatment == "none" else 1.0),
            }
    chosen = fits[finite_size.value]
    both = fits.keys() >= {"head", "exchange"}
    study = chosen | {
        "finite_size": finite_size.value,
        "fits": fits,
        "head_minus_exchange": fits["head"]["gap"]["value"] - fits["exchange"]["gap"]["value"] if both else None,
        "points": points,
        "missing": missing.get_list(),
    }
    return {"study": orm.Dict(study), "gap": orm.Float(chosen["gap"]["value"])}
