"""Distances and primitive cells, from plain arrays."""

import itertools
import warnings
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import numpy as np
from ase.geometry import minkowski_reduce

SYMMETRY_TOLERANCE = 1e-4  # Å

Kind = TypeVar("Kind", bound=Hashable)


def ask_spglib(function: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
    """Without the warnings about spglib's own error handling, which it gives on every call."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return function(*arguments, **keywords)


def tidy_numbers(values: np.ndarray) -> list[Any]:
    """Rounding removes the noise of a conversion, so that equal structures give equal inputs."""
    return (np.round(values, 12) + 0.0).tolist()


def nearest_atoms(lattice: Any, positions: Any) -> tuple[float, int, int]:
    """The shortest distance between two atoms, periodic images included, and their indices."""
    from scipy.spatial import cKDTree  # slow to import

    positions, shifts = np.asarray(positions, float), np.zeros((1, 3))
    if lattice is not None:
        reduced = minkowski_reduce(np.asarray(lattice, float))[0]
        positions = positions - np.rint(positions @ np.linalg.inv(reduced)) @ reduced
        shifts = np.array(list(itertools.product(range(-2, 3), repeat=3))) @ reduced
    distances, found = cKDTree((shifts[:, None] + positions).reshape(-1, 3)).query(positions, k=2)
    first = int(distances[:, 1].argmin())
    # Of two atoms in one place, either may come first.
    second = next((int(index) for index in found[first] % len(positions) if index != first), first)
    return float(distances[first, 1]), min(first, second), max(first, second)


def primitive_cell(
    lattice: np.ndarray, positions: np.ndarray, kinds: Sequence[Kind]
) -> tuple[np.ndarray, np.ndarray, list[Kind]] | None:
    """The lattice, Cartesian positions and kinds of the primitive cell, in the same frame; None if this is one."""
    import spglib

    distinct = list(dict.fromkeys(kinds))
    cell = lattice, positions @ np.linalg.inv(lattice), [distinct.index(kind) for kind in kinds]
    found = ask_spglib(spglib.standardize_cell, cell, to_primitive=True, no_idealize=True, symprec=SYMMETRY_TOLERANCE)
    if found is None or len(found[2]) == len(kinds):
        return None
    return found[0], found[1] @ found[0], [distinct[index] for index in found[2]]
