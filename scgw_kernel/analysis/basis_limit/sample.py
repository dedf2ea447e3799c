"""Quasi-random points that are dense near the atoms, with positive weights.

A projection needs a positive measure, which the quadrature of the integrals is not. It needs no precision, since the
functions are made orthonormal on the points themselves.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from ase.geometry import minkowski_reduce
from scipy.spatial import KDTree
from scipy.stats import gamma, qmc

from scgw_kernel.axes.lattice import lattice_points
from scgw_kernel.system.system import System

# N orbitals fit about N/P of any function on P points by chance.
POINTS_PER_ORBITAL = 24
FEWEST_POINTS, FEWEST_POINTS_PER_ATOM = 2048, 256
# Around each atom, r follows a gamma distribution of this shape and scale in bohr: one for the core, one for the
# valence, and one for the tails. Each comes with its share of the points, in quarters.
CLOUDS = (2.0, 0.35, 1), (3.0, 0.7, 2), (3.0, 1.7, 1)
# In bohr: beyond this, the clouds have under 0.1% of their points.
REACH = 20.0
# In bohr³ for each atom. In a denser crystal, points that fill the cell evenly take the place of the outer two clouds.
LARGEST_EVENLY_FILLED = 400.0


class Sample(NamedTuple):
    points: np.ndarray  # (P, 3), bohr
    weights: np.ndarray  # (P,), bohr³
    nearest_atoms: np.ndarray  # (P,)

    @classmethod
    def of(cls, system: System) -> "Sample":
        centres, crystal = system.cell.atom_coords(), system.crystal
        count = max(FEWEST_POINTS, POINTS_PER_ORBITAL * system.cell.nao)
        quarter = max(FEWEST_POINTS_PER_ATOM, count // len(centres)) // 4
        is_dense = crystal is not None and crystal.volume < LARGEST_EVENLY_FILLED * len(centres)
        clouds, parts, even_density = CLOUDS[:1] if is_dense else CLOUDS, [], 0.0
        for seed, (shape, scale, quarters) in enumerate(clouds):
            radial, polar, azimuthal = _quasi_random(quarters * quarter * len(centres), seed).T
            cosines, angles = 2 * polar - 1, 2 * np.pi * azimuthal
            sines = np.sqrt(1 - cosines**2)
            directions = np.stack([sines * np.cos(angles), sines * np.sin(angles), cosines], axis=1)
            offsets = gamma.ppf(radial, shape, scale=scale)[:, None] * directions
            parts.append(centres.repeat(quarters * quarter, axis=0) + offsets)
        if crystal and is_dense:
            parts.append(centres[0] + _quasi_random(3 * quarter * len(centres), len(CLOUDS)) @ crystal.lattice)
            even_density = len(parts[-1]) / crystal.volume
        points = np.concatenate(parts)

        def cloud_density(_: np.ndarray, r: np.ndarray) -> np.ndarray:
            radial = sum(quarters * gamma.pdf(r, shape, scale=scale) for shape, scale, quarters in clouds)
            return quarter * radial / (4 * np.pi * r**2)

        reach = REACH * clouds[-1][1] / CLOUDS[-1][1]
        wrapped, atoms = _with_images(system, points, 0.0)
        nearest = atoms.query(wrapped)[1] % len(centres)
        return cls(points, 1 / (even_density + sum_over_atoms(system, points, cloud_density, reach)), nearest)


def sum_over_atoms(
    system: System, points: np.ndarray, term: Callable[[np.ndarray, np.ndarray], np.ndarray], reach: float
) -> np.ndarray:
    """(P,): Σ term(atom's index, distance) over the atoms and their images within `reach`, and at least the nearest."""
    points, atoms = _with_images(system, points, reach)
    reach = max(reach, 1.001 * atoms.query(points)[0].max())
    pairs = KDTree(points).sparse_distance_matrix(atoms, reach, output_type="ndarray")
    return np.bincount(pairs["i"], term(pairs["j"] % len(system.species), pairs["v"]), len(points))


def _with_images(system: System, points: np.ndarray, reach: float) -> tuple[np.ndarray, KDTree]:
    """The points in one cell, and the atoms of the cells within `reach` of it, numbered cell by cell."""
    centres = system.cell.atom_coords()
    if system.crystal is None:
        return points, KDTree(centres)
    lattice = minkowski_reduce(system.crystal.lattice)[0]
    points, centres = (positions @ np.linalg.inv(lattice) % 1 @ lattice for positions in (points, centres))
    cells = lattice_points(lattice, reach + np.linalg.norm(lattice, axis=1).sum()) @ lattice
    return points, KDTree((cells[:, None] + centres).reshape(-1, 3))


def _quasi_random(count: int, seed: int) -> np.ndarray:
    """(count, 3) in the unit cube. Any stretch of Halton's sequence fills it evenly, so each atom can take one."""
    return qmc.Halton(3, seed=seed).random(count)
