"""v^q_P(r), the periodic Coulomb potential of each auxiliary Bloch sum, by the split of `coulomb_metric.py`."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import gamma, gammainc

from scgw_kernel.axes.lattice import lattice_points
from scgw_kernel.axes.space_group import Crystal
from scgw_kernel.coulomb.bulk import Coulomb
from scgw_kernel.integrals.capped_functions import CappedFunctions
from scgw_kernel.integrals.coulomb_metric import steep_moments
from scgw_kernel.integrals.quadrature import Patch
from scgw_kernel.runtime import spill
from scgw_kernel.system.gaussians import radials, solid_harmonics

POTENTIAL_DECAY = 27.0
SMALLEST_RADIUS = 1e-10


def split_exponent(crystal: Crystal, momenta: int, soft_limit: float) -> float:
    """η. Plane waves are paid for at every momentum, the real-space sum only once."""
    return float(min(soft_limit, max(6.0, 14 / momenta ** (1 / 3)) / crystal.volume ** (2 / 3)))


def constant_part(coulomb: Coulomb, auxiliary: Any, limit: float) -> np.ndarray:
    """(P,): at q = 0 the part in real space has a mean, which this takes out of each potential."""
    return -coulomb.strength / 4 * steep_moments(radials(auxiliary), limit)[1]


class Potentials:
    """At a fixed list of fractional momenta."""

    def __init__(
        self, crystal: Crystal, coulomb: Coulomb, auxiliary: Any, momenta: np.ndarray, soft_limit: float
    ) -> None:
        limit = split_exponent(crystal, len(momenta), soft_limit)
        self._near = NearPotentials(crystal, auxiliary, momenta, limit, soft_limit)
        self._far = [FarPotential(crystal, coulomb, auxiliary, momentum, limit) for momentum in momenta]

    def __call__(self, patch: Patch) -> np.ndarray:
        """(q, point, P), for points inside the cell."""
        values = self._near(patch)
        for own, far in zip(values, self._far, strict=True):
            own += far(patch.points)
        return values


class FarPotential:
    """The part in plane waves, at one momentum."""

    def __init__(self, crystal: Crystal, coulomb: Coulomb, auxiliary: Any, momentum: np.ndarray, limit: float) -> None:
        self._reciprocal = crystal.reciprocal
        self._momentum = momentum - np.rint(momentum)
        self._parts = CappedFunctions(auxiliary, limit)
        cutoff, offset = np.sqrt(4 * POTENTIAL_DECAY * limit), self._momentum @ crystal.reciprocal
        orders = lattice_points(crystal.reciprocal, cutoff + np.linalg.norm(offset))
        self._orders = orders[np.linalg.norm(orders @ crystal.reciprocal + offset, axis=1) <= cutoff]
        waves = self._orders @ crystal.reciprocal + offset
        self._amplitudes = spill.kept(coulomb.kernel(waves)[:, None] * self._parts.fourier(waves))
        self._constant = None if offset.any() else constant_part(coulomb, auxiliary, limit)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """(point, P), at any Cartesian points."""
        # A plane wave is a product of one factor for each axis, which spares nearly all the exponentials.
        highest, angles = np.abs(self._orders).max(initial=0), self._reciprocal @ points.T
        steps = np.arange(-highest, highest + 1) + self._momentum[:, None]
        factors = np.exp(1j * steps[:, :, None] * angles[:, None])
        plane_waves = factors[0, self._orders[:, 0] + highest]
        for axis in 1, 2:
            plane_waves *= factors[axis, self._orders[:, axis] + highest]
        values = self._parts.expand(plane_waves.T @ self._amplitudes)
        if self._constant is not None:
            values += self._constant
        return values


class NearPotentials:
    """The part in real space, at a fixed list of momenta."""

    def __init__(self, crystal: Crystal, auxiliary: Any, momenta: np.ndarray, limit: float, soft_limit: float) -> None:
        self._crystal, self._momenta, self._limit = crystal, momenta, limit
        self._reach = np.sqrt(POTENTIAL_DECAY / limit)
        self._centres, self._size = auxiliary.atom_coords(), auxiliary.nao
        shells = radials(auxiliary)
        self._shells = [[shell for shell in shells if shell.atom == atom] for atom in range(auxiliary.natm)]
        logarithms = np.linspace(np.log(SMALLEST_RADIUS), np.log(self._reach), 7000)
        r = np.exp(logarithms)
        # All that are capped have one exponent, so few of these differ.
        shape = functools.cache(lambda l, exponent: gammainc(l + 0.5, exponent * r * r) / r ** (l + 1))
        self._splines = {
            soft: self._tabulate(logarithms, shape, soft_limit if soft else np.inf) for soft in (False, True)
        }
        diameter = np.linalg.norm(np.array(list(itertools.product((-1, 1), repeat=3))) @ crystal.lattice, axis=1).max()
        self._cells = lattice_points(crystal.lattice, self._reach + diameter)

    def _tabulate(
        self, logarithms: np.ndarray, shape: Callable[[int, float], np.ndarray], cap: float
    ) -> list[CubicSpline]:
        """For each atom, in ln r, the potentials of its shells with exponents capped at `cap`, less those at η."""
        splines: dict[bytes, CubicSpline] = {}
        keys = [b"".join(s.exponents.tobytes() + s.coefficients.tobytes() for s in shells) for shells in self._shells]
        for key, shells in zip(keys, self._shells, strict=True):
            if key not in splines:
                columns = []
                for _, l, _, exponents, coefficients in shells:
                    steps = [shape(l, min(a, cap)) - shape(l, min(a, self._limit)) for a in exponents]
                    columns.append(np.pi * gamma(l + 0.5) * coefficients / exponents ** (l + 1.5) @ steps)
                splines[key] = CubicSpline(logarithms, np.transpose(columns))
        return [splines[key] for key in keys]

    def __call__(self, patch: Patch) -> np.ndarray:
        """(q, point, P), for points inside the cell."""
        count = len(patch.points)
        values = np.empty((len(self._momenta), count, self._size), complex)
        middle = patch.points.mean(axis=0)
        spread = np.linalg.norm(patch.points - middle, axis=1).max()
        for centre, shells, spline in zip(self._centres, self._shells, self._splines[patch.soft], strict=True):
            images = centre + self._cells @ self._crystal.lattice
            near = np.linalg.norm(images - middle, axis=1) < self._reach + spread
            vectors = patch.points - images[near, None]
            distances = np.sqrt(np.einsum("ipx,ipx->ip", vectors, vectors)).clip(SMALLEST_RADIUS)
            inside = distances < self._reach
            used = inside.any(axis=1)
            inside, vectors, distances = inside[used], vectors[used], distances[used]
            radial = np.zeros((len(shells), *distances.shape))
            radial[:, inside] = spline(np.log(distances[inside])).T
            directions = (vectors / distances[..., None]).reshape(-1, 3)
            angles = 2 * np.pi * self._momenta @ self._cells[near][used].T
            phases = np.concatenate([np.cos(angles), np.sin(angles)])
            for l, members in itertools.groupby(range(len(shells)), lambda index, shells=shells: shells[index].l):  # type: ignore[misc]
                indices = list(members)
                harmonics = solid_harmonics(l, directions).T.reshape(2 * l + 1, *distances.shape)
                terms = radial[indices[0] : indices[-1] + 1, None] * harmonics
                summed = (phases @ terms).reshape(-1, 2, len(angles), count).transpose(1, 2, 3, 0)
                target = values[:, :, shells[indices[0]].start : shells[indices[-1]].functions.stop]
                target.real, target.imag = summed
        return values
