"""Distances, primitive cells and averages over a space group, from plain arrays."""

import itertools
import warnings
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import numpy as np
from ase.geometry import minkowski_reduce

SYMMETRY_TOLERANCE = 1e-4  # Å
# spglib is quick if some type has no more atoms than this.
FEW_ATOMS = 100
# An atom's surroundings are judged by this many neighbours.
NEIGHBOURS = 32
NO_SPACE_GROUP = (
    "structure: spglib cannot determine the space group; give a less skewed cell, or set structure.tolerance = 0.001"
)

Kind = TypeVar("Kind", bound=Hashable)


def ask_spglib(function: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
    """Call a function of spglib, or one that uses it. The answer is None if spglib fails.

    Its older releases return None themselves, and warn on every call that the later ones raise.
    """
    import spglib

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return function(*arguments, **keywords)
        except getattr(spglib, "SpglibError", ()):
            return None


def type_numbers(kinds: Sequence[Hashable]) -> np.ndarray:
    """Number the kinds from 0, in the order in which they first appear."""
    numbers = {kind: number for number, kind in enumerate(dict.fromkeys(kinds))}
    return np.array([numbers[kind] for kind in kinds])


def spglib_cell(
    lattice: np.ndarray, sites: np.ndarray, types: np.ndarray, tolerance: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The cell as spglib takes it, with fractional `sites` (A, 3). It has the same symmetry within `tolerance`.

    spglib tries a translation to each atom of the rarest type. On a large grid with holes each try fails late, and the
    search takes minutes. So that type is split by its atoms' surroundings, which no operation can change.
    """
    distinct, counts = np.unique(types, return_counts=True)
    if counts.min() <= FEW_ATOMS:
        return lattice, sites, types
    rarest = np.flatnonzero(types == distinct[counts.argmin()])
    distances = _neighbours(lattice, sites[rarest] @ lattice, NEIGHBOURS)[0]
    # Beyond two layers of cells, some images are missing.
    reach = 2 / np.linalg.norm(np.linalg.inv(minkowski_reduce(lattice)[0]), axis=0).max()
    spacings = np.minimum(distances, reach).mean(axis=1)
    order = np.argsort(spacings)
    # The spacings of equivalent atoms differ by about twice the tolerance at most.
    classes = np.cumsum(np.diff(spacings[order], prepend=-np.inf) > 10 * tolerance)
    split = np.array(types)
    split[rarest[order]] = distinct.max() + classes
    return lattice, sites, split


def tidy_numbers(values: np.ndarray) -> list[Any]:
    """Rounding removes the noise of a conversion, so that equal structures give equal inputs."""
    return (np.round(values, 12) + 0.0).tolist()


def _neighbours(lattice: Any, positions: Any, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The distances and indices (A, count) of the atoms nearest to each, with itself and periodic images included."""
    from scipy.spatial import cKDTree  # slow to import

    positions, shifts = np.asarray(positions, float), np.zeros((1, 3))
    if lattice is not None:
        reduced = minkowski_reduce(np.asarray(lattice, float))[0]
        positions = positions - np.rint(positions @ np.linalg.inv(reduced)) @ reduced
        shifts = np.array(list(itertools.product(range(-2, 3), repeat=3))) @ reduced
    # Few of the points are ever asked for, so the tree is built in the quickest way.
    tree = cKDTree((shifts[:, None] + positions).reshape(-1, 3), 128, compact_nodes=False, balanced_tree=False)
    distances, found = tree.query(positions, k=count)
    return distances, found % len(positions)


def nearest_atoms(lattice: Any, positions: Any) -> tuple[float, int, int]:
    """The shortest distance between two atoms, periodic images included, and their indices."""
    distances, found = _neighbours(lattice, positions, 2)
    first = int(distances[:, 1].argmin())
    # Of two atoms in one place, either may come first.
    second = next((int(index) for index in found[first] if index != first), first)
    return float(distances[first, 1]), min(first, second), max(first, second)


def primitive_cell(
    lattice: np.ndarray, positions: np.ndarray, kinds: Sequence[Kind]
) -> tuple[np.ndarray, np.ndarray, list[Kind]] | None:
    """The lattice, Cartesian positions and kinds of the primitive cell, in the same frame; None if this is one."""
    import spglib

    cell = spglib_cell(lattice, positions @ np.linalg.inv(lattice), type_numbers(kinds), SYMMETRY_TOLERANCE)
    found = ask_spglib(spglib.standardize_cell, cell, to_primitive=True, no_idealize=True, symprec=SYMMETRY_TOLERANCE)
    if found is None or len(found[2]) == len(kinds):
        return None
    kind_of_type = dict(zip(cell[2], kinds, strict=True))
    return found[0], found[1] @ found[0], [kind_of_type[number] for number in found[2]]


def averaged_over_group(
    lattice: np.ndarray, sites: np.ndarray, rotations: np.ndarray, translations: np.ndarray, targets: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The nearest lattice, sites and translations that have a group exactly. The lattice is strained, not rotated.

    The operations are x → R x + t on the fractional `sites` (A, 3), with R (G, 3, 3) and t (G, 3). Operation g takes
    site a near to site `targets[g, a]`. The metric M becomes the mean of RᵀMR, and each site that of its images.
    """
    values, vectors = np.linalg.eigh(lattice @ lattice.T)
    ideal_values, ideal_vectors = np.linalg.eigh(
        (rotations.swapaxes(1, 2) @ lattice @ lattice.T @ rotations).mean(axis=0)
    )
    lattice = (ideal_vectors * ideal_values**0.5) @ ideal_vectors.T @ (vectors * values**-0.5) @ vectors.T @ lattice

    rotated = sites @ rotations.swapaxes(1, 2)
    rotated -= np.rint(rotated + translations[:, None] - sites[targets])
    # These translations keep the centroid, and so form a group exactly.
    translations = (sites[targets] - rotated).mean(axis=1)
    averaged = np.zeros_like(sites)
    np.add.at(averaged, targets, (rotated + translations[:, None]) / len(rotations))
    return lattice, averaged, translations
