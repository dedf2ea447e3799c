"""The equation of state. docs/workflows.md explains its errors."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import spglib
from aiida import orm
from aiida.engine import calcfunction
from ase.data import atomic_numbers

from aiida_scgw.functions.basis_limit import best_estimate_of
from aiida_scgw.functions.convergence import failed_checks_of, point_of
from aiida_scgw.functions.structure import with_volume_factor
from scgw_kernel.analysis.equation_of_state import Curve, Equilibrium, equilibrium, error_budget, total_error
from scgw_kernel.settings.geometry import SYMMETRY_TOLERANCE, ask_spglib

Points = Sequence[Mapping[str, Any]]
# A result is labelled by one of these, and then by its place in the list of factors.
ON_MESH, ON_OTHER_MESH = "volume_", "other_mesh_"
FIRST_CUBIC_GROUP = 195


def _point(result: Mapping[str, Any], volume: float) -> dict[str, Any]:
    """The free energy is the one whose slope is the pressure. It is also stationary, and so converges first."""
    thermodynamics, thc, bands = result["thermodynamics"], result["thc_error"] or {}, result["bands"]
    return point_of(result) | {
        "volume": volume,
        "free_energy": thermodynamics["free_energy"],
        "energy_error": math.hypot(thermodynamics["entropy_error"] / result["beta"], thc.get("energy") or 0.0),
        "edges": [(bands[edge] or {}).get("label") for edge in ("vbm", "cbm")],
        "orbitals_dropped": result["system"]["orbitals_dropped"],
    }


def _curve(points: Points) -> Curve:
    def column(key: str) -> np.ndarray:
        return np.array([point[key] for point in points], float)

    gaps = np.where(column("is_metal"), np.nan, column("gap"))
    gap_errors = np.linalg.norm([column(f"{name}_error") for name in ("thc", "convergence", "continuation")], axis=0)
    return Curve(
        points[0]["kpoints"], column("volume"), column("free_energy"), column("energy_error"), gaps, gap_errors
    )


def _known(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None


def _conventional_cell(structure: orm.StructureData) -> tuple[np.ndarray, bool]:
    """Its lengths in Å, and whether it is cubic. Atoms of one element count as alike."""
    numbers = [atomic_numbers[structure.get_kind(site.kind_name).symbol] for site in structure.sites]
    fractions = np.array([site.position for site in structure.sites]) @ np.linalg.inv(structure.cell)
    found = ask_spglib(spglib.get_symmetry_dataset, (structure.cell, fractions, numbers), symprec=SYMMETRY_TOLERANCE)
    if found is None:
        return np.array(structure.cell_lengths), False
    return np.linalg.norm(found.std_lattice, axis=1), found.number >= FIRST_CUBIC_GROUP


def _notes(points: Points, is_cubic: bool, has_other_mesh: bool) -> list[str]:
    """What the error bars do not tell."""

    def varies(key: str) -> bool:
        return any(point[key] != points[0][key] for point in points)

    notes = {
        "The cell is scaled as a whole. Its shape is not relaxed, so the bulk modulus is an upper bound.": not is_cubic,
        "The error of the mesh is unknown, since three volumes on another mesh are lacking.": not has_other_mesh,
        "Some volumes give a metal, so the gap is not fitted.": varies("is_metal"),
        "A band edge moves to another part of the zone, so the gap may have a kink; narrow volume_factors.": (
            varies("edges") and not varies("is_metal")
        ),
        "The volumes differ in how many orbitals are projected out, which can put a step in the energy; "
        "choose a less diffuse basis.": varies("orbitals_dropped"),
    }
    return [note for note, applies in notes.items() if applies]


def _doubt(volume: float, volumes: np.ndarray) -> str | None:
    if volumes.min() < volume < volumes.max():
        return None
    if math.isnan(volume):
        return "The energy has no minimum near these volumes; move volume_factors towards the lower energies."
    side = "larger" if volume >= volumes.max() else "smaller"
    return f"The minimum lies beyond the volumes, so the figures are extrapolated; add {side} volume_factors."


@calcfunction
def fit_equation_of_state(
    structure: orm.StructureData, volume_factors: orm.List, missing: orm.List, **results: orm.Dict
) -> dict[str, orm.Data]:
    """The Birch-Murnaghan fit of the free energy, and a parabola in ln V for the gap. `structure` has the factor 1."""
    given, factors = structure.get_cell_volume(), volume_factors.get_list()

    def points_of(series: str) -> list[dict[str, Any]]:
        places = sorted(range(len(factors)), key=factors.__getitem__)
        nodes = ((results.get(f"{series}{place}"), given * factors[place]) for place in places)
        return [_point(node.get_dict(), volume) for node, volume in nodes if node is not None]

    points, others = points_of(ON_MESH), points_of(ON_OTHER_MESH)
    curve, other_mesh = _curve(points), _curve(others) if len(others) == 3 else None
    best, budget = equilibrium(curve), error_budget(curve, other_mesh)
    nearest = points[int(np.argmin(curve.energies if math.isnan(best.volume) else abs(curve.volumes - best.volume)))]
    # Two meshes can give one gap by chance.
    budget["mesh"] = budget["mesh"]._replace(gap=np.maximum(budget["mesh"].gap, nearest["total_error"] or np.nan))
    errors, (lengths, is_cubic) = total_error(budget.values()), _conventional_cell(structure)
    lengths = lengths * (best.volume / given) ** (1 / 3)

    study: dict[str, Any] = {
        name: {"value": _known(value), "error": _known(error)}
        for name, value, error in zip(Equilibrium._fields, best, errors, strict=True)
    }
    in_limit = _known(best.gap - (nearest["gap_excess"] or 0.0))
    study |= {
        "best_estimate": None if in_limit is None else best_estimate_of(in_limit, _known(errors.gap), [nearest]),
        "lattice_constants": [
            {"value": _known(length), "error": _known(length * errors.volume / best.volume / 3)} for length in lengths
        ],
        "errors": {term: dict(zip(own._fields, map(_known, own), strict=True)) for term, own in budget.items()},
        "doubt": _doubt(best.volume, curve.volumes),
        "notes": _notes(points, is_cubic, other_mesh is not None),
        "nearest_volume": nearest["volume"],
        "points": points,
        "other_mesh_points": others,
        "missing": missing.get_list(),
        "failed_checks": failed_checks_of([*points, *others]),
    }
    outputs: dict[str, orm.Data] = {"study": orm.Dict(study)}
    if study["doubt"] is None:
        outputs["equilibrium_structure"] = with_volume_factor(structure, best.volume / given)
    return outputs
