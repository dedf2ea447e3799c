"""The space group that a relaxed structure is near to, and the structure that has it exactly."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from scgw_kernel.settings.geometry import SYMMETRY_TOLERANCE, ask_spglib, averaged_over_group, spglib_cell, type_numbers
from scgw_kernel.settings.structure import Structure

# Å. A distortion up to this may be the noise of a relaxation; those of ferroelectrics are about 0.1.
NEAR = 0.05
# spglib measures from an atom to the image of another, under an operation that it takes from a third and a fourth.
SEARCH_FACTOR = 4


@dataclass(frozen=True)
class SymmetricCell:
    lattice: np.ndarray  # (3, 3) rows, Å
    positions: np.ndarray  # (A, 3) Cartesian, Å, in the given order and frame
    moved: float  # Å: the farthest that an atom or the tip of a lattice vector has moved
    symbol: str
    primitive_atoms: int
    operations: int  # of the primitive cell

    def is_above(self, other: "SymmetricCell") -> bool:
        """Whether it has more operations for each atom."""
        return self.operations * other.primitive_atoms > other.operations * self.primitive_atoms


def higher_symmetry(structure: Structure, moments: tuple[float, ...], tolerance: float) -> SymmetricCell | None:
    """The most symmetric crystal that is found within `tolerance` (Å); None if there is none above the given one.

    Atoms are equivalent only if their labels and moments agree. An operation may reverse all the moments.
    """
    if (present := symmetry_within(structure, moments, SYMMETRY_TOLERANCE)) is None:
        return None
    # All tolerances up to NEAR try the same precisions, so that the one which a note names finds the note's group.
    doublings = int(np.ceil(np.log2(SEARCH_FACTOR * max(tolerance, NEAR) / SYMMETRY_TOLERANCE)))
    best = present
    for precision in SYMMETRY_TOLERANCE * 2.0 ** np.arange(doublings, 0, -1):
        found = symmetry_within(structure, moments, precision)
        if found and found.moved <= tolerance and found.is_above(best):
            best = found
        # A finer precision finds no more than this one, unless this one is so coarse that it confuses atoms.
        if found and not found.is_above(best) and precision < 2 * SEARCH_FACTOR * NEAR:
            break
    return None if best is present else best


@functools.lru_cache(maxsize=64)
def symmetry_within(structure: Structure, moments: tuple[float, ...], precision: float) -> SymmetricCell | None:
    """The crystal, averaged over the group that spglib finds at this `precision` (Å); None if that fails.

    The average is taken in the primitive cell, because a supercell's lattice may lack some of the rotations.
    """
    lattice, positions = np.array(structure.lattice), structure.positions
    types = type_numbers(list(zip(structure.labels, moments, strict=True)))
    if (found := _dataset(lattice, positions @ np.linalg.inv(lattice), types, precision)) is None:
        return None
    repeats = np.rint(lattice @ np.linalg.inv(found.primitive_lattice))
    _, firsts, site_of = np.unique(found.mapping_to_primitive, return_index=True, return_inverse=True)
    if round(abs(np.linalg.det(repeats))) * len(firsts) != len(positions):
        return None

    # Each atom is a copy of one site of the primitive cell, in the cell at `offsets`.
    primitive = np.linalg.solve(repeats, lattice)
    fractions = positions @ np.linalg.inv(primitive)
    offsets = np.rint(fractions - fractions[firsts][site_of])
    sites = np.array([(fractions - offsets)[site_of == site].mean(axis=0) for site in range(len(firsts))])

    labels, spins = np.array(structure.labels)[firsts], np.array(moments)[firsts]
    if (group := _operations(primitive, sites, labels, spins, precision)) is None:
        return None
    primitive, sites, _ = averaged_over_group(primitive, sites, *group)
    if (exact := _dataset(primitive, sites, types[firsts], SYMMETRY_TOLERANCE)) is None:
        return None
    # The average may have more symmetry than was imposed on it, as when it makes two lengths equal.
    if (own := _operations(primitive, sites, labels, spins, SYMMETRY_TOLERANCE)) is None or len(own[0]) < len(group[0]):
        return None
    ideal_lattice, ideal_positions = repeats @ primitive, (sites[site_of] + offsets) @ primitive
    shifts = np.vstack([ideal_lattice - lattice, ideal_positions - positions])
    moved = float(np.linalg.norm(shifts, axis=1).max())
    return SymmetricCell(ideal_lattice, ideal_positions, moved, exact.international, len(sites), len(own[0]))


def _dataset(lattice: np.ndarray, sites: np.ndarray, types: np.ndarray, precision: float) -> Any:
    import spglib

    return ask_spglib(spglib.get_symmetry_dataset, spglib_cell(lattice, sites, types, precision), symprec=precision)


def _operations(
    lattice: np.ndarray, sites: np.ndarray, labels: np.ndarray, moments: np.ndarray, precision: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """The operations that keep the labels, and keep or reverse all the moments.

    They are given as rotations (G, 3, 3), translations (G, 3), and the site to which each takes each site (G, A).
    """
    types = type_numbers(list(zip(labels, np.abs(moments), strict=True)))
    if (found := _dataset(lattice, sites, types, precision)) is None:
        return None
    rotations, translations = np.array(found.rotations), np.array(found.translations)
    targets = np.empty((len(rotations), len(sites)), int)
    for operation, images in enumerate(sites @ rotations.swapaxes(1, 2) + translations[:, None]):
        differences = images[:, None] - sites
        distances = np.linalg.norm((differences - np.rint(differences)) @ lattice, axis=2)
        targets[operation] = np.where(types[:, None] == types, distances, np.inf).argmin(axis=1)
    kept = (moments[targets] == moments).all(axis=1) | (moments[targets] == -moments).all(axis=1)
    return rotations[kept], translations[kept], targets[kept]
