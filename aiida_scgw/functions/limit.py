"""Extrapolation to the thermodynamic limit. docs/workflows.md has the laws."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from aiida import orm
from aiida.engine import calcfunction

from aiida_scgw.functions.basis_limit import best_estimate_of
from aiida_scgw.functions.convergence import by_mesh, failed_checks_of

Points = Sequence[Mapping[str, Any]]
# The powers of 1/Nk of what `screened` leaves: in theory, and as coarse meshes behave.
REMAINDER_POWER, SLOWER_POWER = 5 / 3, 1.0
# The share of a model's estimate that counts as its error, where the meshes cannot test it.
MODEL_ERROR = 0.15


def fit_limit(kpoints: np.ndarray, values: np.ndarray, power: float) -> dict[str, Any]:
    """Fit value + slope·Nk^(−power) to meshes in rising order.

    The error is the larger of the standard error and the shift when the coarsest mesh is left out. Two meshes allow
    neither, and the error is then the whole distance extrapolated.
    """
    design = np.column_stack([np.ones(len(values)), kpoints**-power])
    limit, slope = coefficients = np.linalg.lstsq(design, values, rcond=None)[0]
    residuals, spare = values - design @ coefficients, len(values) - design.shape[1]
    error = abs(slope * design[-1, 1])
    if spare > 0:
        standard = np.sqrt(residuals @ residuals / spare) * np.linalg.norm(np.linalg.pinv(design)[0])
        error = max(standard, abs(np.linalg.lstsq(design[1:], values[1:], rcond=None)[0][0] - limit))
    return {
        "value": float(limit),
        "error": float(error),
        "slope": float(slope),
        "power": power,
        "residuals": residuals.tolist(),
    }


def _column(points: Points, key: str) -> np.ndarray:
    return np.array([point[key] for point in points], float)


def _limit_of(points: Points, key: str) -> dict[str, Any]:
    """Less what the run's own model says that its correction misses, every treatment converges as `screened` does."""
    kpoints, values, excess = (_column(points, name) for name in ("kpoints", key, f"{key}_excess"))
    is_uncorrected_energy = key == "energy" and points[0]["finite_size"] == "none"
    if np.isnan(excess).any() or is_uncorrected_energy:
        # A single k-point has no model. No law is then better than the leading power, or good to less than its step.
        fit = fit_limit(kpoints, values - np.nan_to_num(excess), 1 / 3)
        return fit | {"error": max(fit["error"], abs(fit["value"] - values[-1]) / 2)}
    fit = fit_limit(kpoints, values - excess, SLOWER_POWER if key == "energy" else REMAINDER_POWER)
    rivals = [fit_limit(kpoints, values - excess, power)["value"] for power in (SLOWER_POWER, REMAINDER_POWER)]
    law = max(abs(rival - fit["value"]) for rival in rivals)
    # The model gives the free energy's excess. In a metal, the entropy has one too.
    share = 1.0 if points[-1]["is_metal"] else MODEL_ERROR
    return fit | {"error": math.hypot(max(fit["error"], law), share * excess[-1])}


def gap_limit(points: Points) -> dict[str, Any]:
    """With `doubt`: why these meshes do not fix the limit, or None if they do."""
    fit, finest = _limit_of(points, "gap"), points[-1]
    own = [finest[f"{name}_error"] or 0.0 for name in ("thc", "convergence", "continuation", "interpolation")]
    error, doubt = math.hypot(fit["error"], *own, finest.get("ladder_window_error") or 0.0), None
    if len({point["is_metal"] for point in points}) > 1:
        doubt = "some meshes give a metal, and some a gap"
    elif finest["is_metal"]:
        return fit | {"value": 0.0, "error": 0.0, "slope": 0.0, "doubt": None}
    elif len(points) < 3:
        doubt = "two meshes cannot test the law"
    elif finest["interpolation_error"] is None or finest["total_error"] is None:
        doubt = "even the finest mesh is too coarse to tell its own error"
    elif fit["error"] > max(point["total_error"] or 0.0 for point in points):
        doubt = "the meshes do not follow the law"
    if doubt:
        error = max(error, finest["total_error"] or 0.0, abs(fit["value"] - finest["gap"]))
    return fit | {"error": error, "doubt": doubt and f"{doubt}; add finer meshes"}


@calcfunction
def extrapolate(finite_size: orm.Str, missing: orm.List, **results: orm.Dict) -> dict[str, orm.Data]:
    """The limits of gap and energy for each finite-size treatment; `finite_size` names the one that is returned."""
    points, fits = by_mesh(results), dict[str, dict[str, Any]]()
    for treatment in sorted({point["finite_size"] for point in points}):
        own = [point for point in points if point["finite_size"] == treatment]
        if len({point["kpoints"] for point in own}) > 1:
            energy = None if own[0]["energy"] is None else _limit_of(own, "energy")
            fits[treatment] = {"gap": gap_limit(own), "energy": energy}

    def minus_exchange(name: str) -> float | None:
        both = fits.keys() >= {name, "exchange"}
        return fits[name]["gap"]["value"] - fits["exchange"]["gap"]["value"] if both else None

    chosen = fits[finite_size.value]
    finest = [point for point in points if point["finite_size"] == finite_size.value][-1:]
    study = chosen | {
        "best_estimate": best_estimate_of(chosen["gap"]["value"], chosen["gap"]["error"], finest),
        "finite_size": finite_size.value,
        "fits": fits,
        "head_minus_exchange": minus_exchange("head"),
        "screened_minus_exchange": minus_exchange("screened"),
        "points": points,
        "missing": missing.get_list(),
        "failed_checks": failed_checks_of(points),
    }
    return {"study": orm.Dict(study), "gap": orm.Float(chosen["gap"]["value"])}
