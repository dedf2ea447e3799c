"""The one estimate of the limit of the basis that all studies share. A point is as `point_of` gives it, in eV."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

Point = Mapping[str, Any]
# What is left beyond the largest basis, as a share of the step that led to it. For errors that fall as ζ⁻³, it is 0.42
# after triple zeta and 0.73 after quadruple.
SHARE_OF_LAST_STEP = 0.75


class BasisLimit(NamedTuple):
    shift: float  # from the gap of the largest basis
    error: float | None


def in_complete_basis(point: Point) -> float:
    """The gap of one run, with its own correction for the basis."""
    return point["gap"] + (point.get("basis_shift") or 0.0)


def basis_limit(series: Sequence[Point]) -> BasisLimit:
    """From runs that differ in their basis alone, from the smallest up.

    It is the largest basis's own correction and error. A small last step does not lower that error, since such series
    turn round. A step that the two runs' errors do not allow shows that the correction fails here, and raises it.
    """
    largest = series[-1]
    if (error := largest.get("basis_error")) is None:
        return BasisLimit(0.0, None)
    if len(series) > 1:
        step = abs(in_complete_basis(largest) - in_complete_basis(series[-2]))
        if step > math.hypot(error, series[-2].get("basis_error") or 0.0):
            error = max(error, SHARE_OF_LAST_STEP * step)
    return BasisLimit(largest["basis_shift"], error)


def best_estimate_of(gap: float, error: float | None, series: Sequence[Point]) -> dict[str, float | None] | None:
    """For a study that has found this `gap` and `error` in the largest basis of the series. None without a gap."""
    if series[-1].get("basis_shift") is None:
        return None
    limit = basis_limit(series)
    whole = None if error is None or limit.error is None else math.hypot(error, limit.error)
    return {"gap_ev": max(0.0, gap + limit.shift), "error_ev": whole}
