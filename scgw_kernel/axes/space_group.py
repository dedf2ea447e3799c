"""The space group of a crystal on a given mesh, from spglib."""

import warnings
from dataclasses import dataclass

import numpy as np
import spglib

from scgw_kernel.axes.kmesh import keeps_mesh
from scgw_kernel.axes.symmetry import Group, SiteMap

# Coordinates given to five digits are within this of their ideal positions.
TOLERANCE = 2e-4  # bohr


@dataclass(frozen=True)
class Crystal:
    """A structure that has its symmetry exactly."""

    lattice: np.ndarray  # (3, 3) rows, bohr
    sites: np.ndarray  # (A, 3) fractional
    types: np.ndarray  # (A,): atoms of one type may be exchanged
    group: Group
    symbol: str
    origin: np.ndarray  # (3,) fractional: the standard origin
    frame: np.ndarray  # (3, 3): the standard Cartesian axes, as rows
    primitive_cells: int  # how many primitive cells this one holds

    @property
    def volume(self) -> float:
        return float(abs(np.linalg.det(self.lattice)))

    @property
    def reciprocal(self) -> np.ndarray:
        return 2 * np.pi * np.linalg.inv(self.lattice).T

    def cartesian_rotation(self, operation: int) -> np.ndarray:
        return self.lattice.T @ self.group.rotations[operation] @ np.linalg.inv(self.lattice.T)


def find_symmetry(
    lattice: np.ndarray, positions: np.ndarray, types: np.ndarray, mesh: tuple[int, ...], use_space_group: bool
) -> Crystal:
    """Find the operations that keep the atoms and the mesh, and move the atoms (by at most TOLERANCE) onto them."""
    lattice = lattice * np.sign(np.linalg.det(lattice))  # PySCF needs a right-handed cell; −k is equivalent to k
    sites = positions @ np.linalg.inv(lattice)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        found = spglib.get_symmetry_dataset((lattice, sites, types), symprec=TOLERANCE)  # type: ignore[arg-type]
    assert found is not None, "spglib fails only on overlapping atoms, which the input check refuses"
    rotations = np.array(found.rotations, int)
    lattice, sites, translations = _idealise(lattice, sites, rotations, np.array(found.translations))
    shifts = np.abs(translations - np.rint(translations)).max(axis=1)
    is_translation = (rotations == np.eye(3)).all(axis=(1, 2))
    order = np.lexsort((shifts, ~is_translation))
    kept = [g for g in order if keeps_mesh(rotations[g], mesh)] if use_space_group else order[:1]
    origin = -np.linalg.solve(found.transformation_matrix, found.origin_shift)
    return Crystal(
        lattice=lattice,
        sites=sites - np.floor(sites + 1e-9),
        types=types,
        group=Group.with_time_reversal(rotations[kept], translations[kept]),
        symbol=found.international,
        origin=origin,
        frame=np.array(found.std_rotation_matrix),
        primitive_cells=int(is_translation.sum()),
    )


def _idealise(
    lattice: np.ndarray, sites: np.ndarray, rotations: np.ndarray, translations: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Average the metric and the positions over the group."""
    values, vectors = np.linalg.eigh(lattice @ lattice.T)
    ideal_values, ideal_vectors = np.linalg.eigh(
        (rotations.swapaxes(1, 2) @ lattice @ lattice.T @ rotations).mean(axis=0)
    )
    lattice = (ideal_vectors * ideal_values**0.5) @ ideal_vectors.T @ (vectors * values**-0.5) @ vectors.T @ lattice

    site_map = SiteMap.of(Group(rotations, translations, np.zeros(len(rotations), bool)), sites)
    rotated = sites @ rotations.swapaxes(1, 2) - site_map.shifts
    # These translations keep the centroid, and so form a group exactly.
    translations = (sites[site_map.targets] - rotated).mean(axis=1)
    averaged = np.zeros_like(sites)
    np.add.at(averaged, site_map.targets, (rotated + translations[:, None]) / len(rotations))
    return lattice, averaged, translations
