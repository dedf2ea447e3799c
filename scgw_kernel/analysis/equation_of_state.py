"""The equation of state from energies at a few volumes, with errors. It needs NumPy alone.

Birch and Murnaghan's third-order form is a cubic polynomial in V^(−2/3). So the fit is linear.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial

from scgw_kernel.units import EV_PER_CUBIC_ANGSTROM_GPA, HARTREE_EV

BIRCH_POWER = -2 / 3
# A cubic polynomial in this power of V is the stabilised jellium's form. It shows how much the choice matters.
OTHER_POWER = -1 / 3
# Vinet's form lies further from Birch's than that, so a multiple of the change is counted.
FORM_FACTOR = 2.0
# One more than the form has parameters, so that the points can contradict it.
FEWEST_VOLUMES = 5


class Curve(NamedTuple):
    """One k-mesh at several volumes. The errors are those that may differ from one volume to the next."""

    kpoints: int
    volumes: np.ndarray  # (V,) in Å³ per cell
    energies: np.ndarray  # (V,) in Ha per cell
    energy_errors: np.ndarray  # (V,)
    gaps: np.ndarray  # (V,) in eV; NaN where there is none
    gap_errors: np.ndarray  # (V,)


class Equilibrium(NamedTuple):
    """At the minimum of the energy. What does not exist is NaN."""

    volume: float  # Å³ per cell
    energy: float  # Ha per cell
    bulk_modulus: float  # GPa
    bulk_modulus_derivative: float  # dB/dP
    gap: float  # eV
    deformation_potential: float  # of the gap, by ln V, in eV
    pressure_coefficient: float  # of the gap, in meV/GPa


def energy_fit(volumes: np.ndarray, energies: np.ndarray, power: float = BIRCH_POWER) -> Polynomial:
    """The energy as a function of V^power."""
    return Polynomial.fit(volumes**power, energies, 3)


def gap_fit(volumes: np.ndarray, gaps: np.ndarray, degree: int = 2) -> Polynomial:
    """The gap as a function of ln V."""
    return Polynomial.fit(np.log(volumes), gaps, degree) if np.isfinite(gaps).all() else Polynomial([np.nan])


def equilibrium(curve: Curve, power: float = BIRCH_POWER, gap_degree: int = 2) -> Equilibrium:
    fit = energy_fit(curve.volumes, curve.energies, power)
    roots = map(complex, fit.deriv().roots())
    minima = [x.real for x in roots if not x.imag and x.real > 0 and fit.deriv(2)(x.real) > 0]
    if not minima:
        return Equilibrium(*[math.nan] * len(Equilibrium._fields))
    x = minima[0]  # a cubic has only one
    volume, second, third = x ** (1 / power), fit.deriv(2)(x), fit.deriv(3)(x)
    modulus = HARTREE_EV * EV_PER_CUBIC_ANGSTROM_GPA * second * (power * x) ** 2 / volume
    gap = gap_fit(curve.volumes, curve.gaps, gap_degree)
    slope = gap.deriv()(np.log(volume))
    derivative = 2 - power * (3 + x * third / second)
    return Equilibrium(
        *map(float, (volume, fit(x), modulus, derivative, gap(np.log(volume)), slope, -1e3 * slope / modulus))
    )


def error_budget(curve: Curve, other_mesh: Curve | None) -> dict[str, Equilibrium]:
    """The terms of each figure's error, which add in quadrature. One that is unknown is NaN.

    numerics  each point's own errors, as if they were independent
    scatter   the same for the distance of the points from the fits
    form      the change with another form of both fits
    mesh      from the `other_mesh` at three of the volumes
    """
    best = np.array(equilibrium(curve))

    def change(other: Curve) -> np.ndarray:
        return np.abs(np.array(equilibrium(other)) - best)

    def of_independent(energy_errors: np.ndarray, gap_errors: np.ndarray) -> np.ndarray:
        """The fit is not linear in large errors, so each point is moved both ways."""
        moves = [
            np.maximum(*(change(curve._replace(**{name: getattr(curve, name) + way})) for way in (step, -step)))
            for name, errors in (("energies", energy_errors), ("gaps", gap_errors))
            for step in np.diag(errors)
        ]
        return np.linalg.norm(moves, axis=0)

    def scatter(misfits: np.ndarray, parameters: int) -> np.ndarray:
        return np.full(len(misfits), np.linalg.norm(misfits) / np.sqrt(len(misfits) - parameters))

    terms = {
        "numerics": of_independent(curve.energy_errors, curve.gap_errors),
        "scatter": of_independent(
            scatter(curve.energies - energy_fit(curve.volumes, curve.energies)(curve.volumes**BIRCH_POWER), 4),
            scatter(curve.gaps - gap_fit(curve.volumes, curve.gaps)(np.log(curve.volumes)), 3),
        ),
        "form": FORM_FACTOR * np.abs(np.array(equilibrium(curve, OTHER_POWER, gap_degree=3)) - best),
        "mesh": np.full(len(best), np.nan),
    }
    if other_mesh is not None:
        # Under a law in 1/Nk, this multiple of the step between the meshes is left. No less than the step is counted.
        remainder = max(1, other_mesh.kpoints / abs(curve.kpoints - other_mesh.kpoints))
        terms["mesh"] = remainder * change(_as_on(other_mesh, curve))
    return {name: Equilibrium(*term.tolist()) for name, term in terms.items()}


def total_error(terms: Iterable[Equilibrium]) -> Equilibrium:
    return Equilibrium(*np.linalg.norm(list(terms), axis=0).tolist())


def _as_on(other_mesh: Curve, curve: Curve) -> Curve:
    """The curve, plus a parabola in ln V through the differences to the other mesh at the three volumes of that."""
    shared = np.abs(curve.volumes[:, None] - other_mesh.volumes).argmin(axis=0)
    powers = np.vander(np.log(curve.volumes / curve.volumes.mean()), 3)
    to_all = powers @ np.linalg.pinv(powers[shared])
    return curve._replace(
        energies=curve.energies + to_all @ (other_mesh.energies - curve.energies[shared]),
        gaps=curve.gaps + to_all @ (other_mesh.gaps - curve.gaps[shared]),
    )
