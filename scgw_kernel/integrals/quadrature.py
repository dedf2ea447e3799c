"""A quadrature for products of two orbitals and a potential, good to about 1e-8 with or without core electrons.

Every function has a soft twin, without its steep Gaussians, that equals it outside the atomic spheres. Then

    ∫ f = ∫_cell soft(f) + Σ_atoms ∫_sphere (f − soft(f)),

with a uniform grid, thinned out in open space, for the first term and radial × Lebedev grids for the rest. Both
converge exponentially, as no sharp partition of space is needed.
"""

import functools
import itertools
from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.integrate import lebedev_rule

from scgw_kernel.arrays import batches
from scgw_kernel.axes.lattice import lattice_points
from scgw_kernel.axes.space_group import Crystal
from scgw_kernel.axes.symmetry import Group, SiteMap
from scgw_kernel.integrals.graded_grid import (
    WINDOW_BYTES,
    count_graded,
    distances_from_atoms,
    graded_grid,
    uniform_grid,
)
from scgw_kernel.runtime.team import Team
from scgw_kernel.settings.geometry import nearest_atoms
from scgw_kernel.system.gaussians import radials
from scgw_kernel.system.species import Species
from scgw_kernel.system.system import System
from scgw_kernel.units import BOHR_ANGSTROM


class Fineness(NamedTuple):
    steepness: float  # a Gaussian is steep above this over d², for the shortest bond d
    radius: float  # of a sphere, over d
    decay: float  # the uniform grid follows the soft products down to exp(−decay) in momentum
    radial_step: float
    extra_momentum: int  # what the neighbours add to the angular momentum at the rim of a sphere


# Steep Gaussians end within spheres that touch.
EXACT = Fineness(72.0, 0.5, 21.0, 0.18, 9)
QUICK = Fineness(40.0, 0.62, 13.0, 0.24, 9)
# Under THC's short cuts, for the sums of its fit and the steps of a mean field. It has the norm of every orbital of a
# nearly dependent quadruple-zeta basis to 1%. Two thirds of its points leave 30%, and a mean field can then collapse.
COARSE = Fineness(40.0, 0.62, 8.0, 0.32, 5)
# An atom with s functions alone still sits in its neighbours' field, which is not spherical.
LOWEST_MOMENTUM = 4
# The peak while the orbits of the points are found.
BYTES_PER_POINT = 200
LEBEDEV_ORDERS = np.array([*range(3, 32, 2), 35, 41, 47, 53, 59])


class Patch(NamedTuple):
    points: np.ndarray  # (P, 3) bohr
    weights: np.ndarray  # (P,) bohr³, of either sign
    soft: bool

    @classmethod
    def at(cls, points: np.ndarray) -> "Patch":
        return cls(points, np.ones(len(points)), False)


@dataclass(frozen=True)
class Quadrature:
    patches: list[Patch]
    soft_limit: float  # the steepest exponent of a soft function

    def __len__(self) -> int:
        return sum(len(patch.weights) for patch in self.patches)

    def share(self, team: Team, points: range | None = None) -> "Quadrature":
        """This rank's part of each patch, of all points or of those in a range that counts through the patches."""
        points, patches, first = points or range(len(self)), [], 0
        for patch in self.patches:
            inside = range(len(patch.weights))[max(0, points.start - first) : max(0, points.stop - first)]
            own, first = inside[team.part(len(inside))], first + len(patch.weights)
            patches.append(Patch(patch.points[own.start : own.stop], patch.weights[own.start : own.stop], patch.soft))
        return Quadrature(patches, self.soft_limit)

    def chunks(self, size: int) -> list[Patch]:
        return [
            Patch(patch.points[part], patch.weights[part], patch.soft)
            for patch in self.patches
            for part in batches(len(patch.weights), size)
        ]


def fineness_of(system: System) -> Fineness:
    return QUICK if system.takes_short_cuts else EXACT


@functools.lru_cache(maxsize=3)
def crystal_quadrature(
    system: System, reduced: bool, with_nuclei: bool = False, fineness: Fineness | None = None
) -> Quadrature:
    """With `reduced`, one point of each orbit: then only sums that are averaged over the group are right.

    With `with_nuclei`, the radial grids reach in far enough for the potential of a point charge.
    """
    crystal = system.crystal
    assert crystal is not None
    bond = nearest_atoms(crystal.lattice, crystal.sites @ crystal.lattice)[0]
    fineness = fineness or fineness_of(system)
    limit = fineness.steepness / bond**2
    group = crystal.group if reduced else Group.trivial()
    uniform = merge_orbits(*graded_grid(crystal, _soft_momentum(system, limit, fineness), fineness.decay), group)

    spheres = []
    for atom, multiplicity in zip(*distinct_atoms(crystal, group), strict=True):
        offsets, weights = _sphere(system.species[atom], bond, fineness, with_nuclei)
        offsets = offsets @ crystal.frame
        weights = weights * multiplicity * _own_share(crystal, atom, offsets, fineness.radius * bond, limit)
        spheres.append((crystal.sites[atom] + offsets @ np.linalg.inv(crystal.lattice), weights))
    points, weights = map(np.concatenate, zip(*spheres, strict=True))
    points, weights = merge_orbits(points, weights, group)
    atomic = points @ crystal.lattice
    return Quadrature(
        [
            Patch(uniform[0] @ crystal.lattice, uniform[1], True),
            Patch(atomic, weights, False),
            Patch(atomic, -weights, True),
        ],
        limit,
    )


def count_points(system: System) -> tuple[int, int]:
    """About the size of the whole quadrature, and the bytes that building it takes."""
    structure = system.settings.structure
    lattice = np.array(structure.lattice) / BOHR_ANGSTROM
    bond = nearest_atoms(lattice, structure.positions / BOHR_ANGSTROM)[0]
    fineness = fineness_of(system)
    momentum = _soft_momentum(system, fineness.steepness / bond**2, fineness)
    finest, kept = count_graded(lattice, structure.positions / BOHR_ANGSTROM, momentum, fineness.decay)
    spheres = (count * len(_sphere(kind, bond, fineness, False)[1]) for kind, count in Counter(system.species).items())
    return kept + 2 * sum(spheres), max(BYTES_PER_POINT * kept, WINDOW_BYTES * finest)


def _soft_momentum(system: System, limit: float, fineness: Fineness) -> float:
    """The highest momentum, in 1/bohr, of a product of two soft orbitals and a soft potential."""
    exponents = np.concatenate([r.exponents for kind in set(system.species) for r in radials(kind.atom)])
    return float(np.sqrt(4 * fineness.decay * (2 * exponents[exponents <= limit].max(initial=limit / 4) + limit)))


def distinct_atoms(crystal: Crystal, group: Group) -> tuple[np.ndarray, np.ndarray]:
    """One atom of each orbit, and the orbit's size."""
    return np.unique(SiteMap.of(group, crystal.sites).targets.min(axis=0), return_counts=True)


def _sphere(species: Species, bond: float, fineness: Fineness, with_nucleus: bool) -> tuple[np.ndarray, np.ndarray]:
    """Offsets from the nucleus and weights. The radii are r₀ sinh(x) at even steps in x."""
    factors = [radials(functions) for functions in (species.atom, species.atom, species.auxiliary_atom)]
    steepest = sum(max(r.exponents.max() for r in shells) for shells in factors)
    momentum = max(LOWEST_MOMENTUM, sum(max(r.l for r in shells) for shells in factors))
    if with_nucleus and not species.pseudo:
        steepest *= 1e7
    scale = 1 / np.sqrt(max(steepest, 3 * (fineness.steepness / bond**2)))
    step = fineness.radial_step
    steps = step * np.arange(1, np.arcsinh(fineness.radius * bond / scale) / step)
    offsets, weights = [], []
    for r, width in zip(scale * np.sinh(steps), step * scale * np.cosh(steps), strict=True):
        # Near the nucleus high momenta fade as r^l; further out the neighbours' functions bring in more of them.
        needed = np.interp(
            r / bond,
            [0.0, 0.01, 0.06, 0.35],
            [min(momentum, 6), min(momentum, 8) + 1, momentum + 3, momentum + fineness.extra_momentum],
        )
        directions, shares = lebedev_rule(int(LEBEDEV_ORDERS[np.searchsorted(LEBEDEV_ORDERS, needed - 1e-6)]))
        offsets.append(r * directions.T)
        weights.append(r * r * width * shares)
    return np.concatenate(offsets), np.concatenate(weights)


def _own_share(crystal: Crystal, atom: int, offsets: np.ndarray, radius: float, limit: float) -> np.ndarray:
    """Where spheres overlap, each takes a share by the size that its steep Gaussians may still have."""
    centres = (crystal.sites - crystal.sites[atom] + 0.5) % 1 - 0.5
    cells = lattice_points(crystal.lattice, 2 * radius + np.linalg.norm(centres @ crystal.lattice, axis=1).max())
    centres = (centres[:, None] + cells).reshape(-1, 3) @ crystal.lattice
    centres = centres[np.linalg.norm(centres, axis=1) < 2 * radius * (1 - 1e-6)]
    return 1 / np.exp(limit * (2 * offsets @ centres.T - (centres**2).sum(axis=1))).sum(axis=1)


def orbit_representatives(points: np.ndarray, group: Group) -> tuple[np.ndarray, np.ndarray]:
    """The index of one of each set of equivalent fractional points, and for every point which stands for it."""
    mixers = np.array([0x9E3779B97F4A7C15, 0xC2B2AE3D27D4EB4F, 0x165667B19E3779F9], np.uint64)
    resolution = 3 << 38
    keys = np.full(len(points), np.iinfo(np.uint64).max, np.uint64)
    for operation in group.spatial:
        images = points @ group.rotations[operation].T + group.translations[operation]
        digits = (np.rint(images * resolution) % resolution).astype(np.uint64)
        keys = np.minimum(keys, (digits * mixers).sum(axis=1))
    _, first, orbit = np.unique(keys, return_index=True, return_inverse=True)
    return first, orbit


def merge_orbits(points: np.ndarray, weights: np.ndarray, group: Group) -> tuple[np.ndarray, np.ndarray]:
    """Keep one of each set of equivalent fractional points, with the sum of their weights, wrapped into the cell.

    The points come out sorted by region, so that a chunk of them has few atoms in range.
    """
    first, orbit = orbit_representatives(points, group)
    points, weights = points[first] % 1, np.bincount(orbit, weights)
    order = np.lexsort(np.floor(4 * points).T)
    return points[order], weights[order]


def candidate_points(crystal: Crystal, steepest: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A coarse reduced grid with positive volumes, for orbital products with these largest exponents on each atom."""
    bond = nearest_atoms(crystal.lattice, crystal.sites @ crystal.lattice)[0]
    radius, inverse = 0.4 * bond, np.linalg.inv(crystal.lattice)
    # With more operations, fewer points are distinct, and a finer grid can be afforded.
    is_fine = len(crystal.group.spatial) >= 8
    uniform = uniform_grid(crystal, (80 if is_fine else 50) / bond)
    between = distances_from_atoms(crystal, uniform) > radius
    points, volumes = [uniform[between]], [np.full(between.sum(), crystal.volume / len(uniform))]
    for atom, multiplicity in zip(*distinct_atoms(crystal, crystal.group), strict=True):
        scale, step = min(1 / np.sqrt(steepest[atom]), radius / 4), 0.15 if is_fine else 0.25
        edges = scale * np.sinh(np.linspace(0, np.arcsinh(radius / scale), int(np.arcsinh(radius / scale) / step) + 2))
        for inner, outer in itertools.pairwise(edges):
            directions, shares = lebedev_rule(7 if outer < 0.02 * bond else 11 if outer < 0.15 * bond else 17)
            points.append(crystal.sites[atom] + (inner + outer) / 2 * directions.T @ crystal.frame @ inverse)
            volumes.append(multiplicity * (outer**3 - inner**3) / 3 * shares)
    return merge_orbits(np.concatenate(points), np.concatenate(volumes), crystal.group)
