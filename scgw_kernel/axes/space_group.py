"""The space group of a crystal on a given mesh, from spglib."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import spglib

from scgw_kernel.axes.kmesh import keeps_mesh
from scgw_kernel.axes.symmetry import Group, SiteMap, match_sites
from scgw_kernel.errors import InputError
from scgw_kernel.settings.geometry import NO_SPACE_GROUP, ask_spglib, averaged_over_group, spglib_cell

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

    @property
    def volume(self) -> float:
        return float(abs(np.linalg.det(self.lattice)))

    @property
    def reciprocal(self) -> np.ndarray:
        return 2 * np.pi * np.linalg.inv(self.lattice).T

    def cartesian_rotation(self, operation: int) -> np.ndarray:
        return self.lattice.T @ self.group.rotations[operation] @ np.linalg.inv(self.lattice.T)


@dataclass(frozen=True)
class Symmetry:
    """The space group of a structure as it was given."""

    lattice: np.ndarray  # (3, 3) rows, bohr
    sites: np.ndarray  # (A, 3) fractional
    types: np.ndarray
    found: Any  # spglib's dataset, for the standard origin and axes
    symbol: str  # of the operations that keep the spins
    rotations: np.ndarray  # (G, 3, 3)
    translations: np.ndarray  # (G, 3)
    exchanges: np.ndarray  # (G,)

    @classmethod
    def of(cls, lattice: np.ndarray, positions: np.ndarray, types: np.ndarray) -> "Symmetry":
        lattice = lattice * np.sign(np.linalg.det(lattice))  # PySCF needs a right-handed cell; −k is equivalent to k
        sites = positions @ np.linalg.inv(lattice)
        found = _dataset(lattice, sites, types)
        rotations, translations = np.array(found.rotations, int), np.array(found.translations)
        keeps = np.zeros(len(rotations), bool)
        return cls(lattice, sites, types, found, found.international, rotations, translations, keeps)

    def with_exchanges(self, opposite: np.ndarray) -> "Symmetry":
        """Joined by any operations that take each atom to one of its `opposite` type (A,), which has the other spin."""
        parent = _dataset(self.lattice, self.sites, np.minimum(self.types, opposite))
        for rotation, translation in zip(parent.rotations, parent.translations, strict=True):
            if (self.types[match_sites(self.sites @ rotation.T + translation, self.sites)] == opposite).all():
                return replace(
                    self,
                    found=parent,
                    rotations=np.concatenate([self.rotations, rotation @ self.rotations]),
                    translations=np.concatenate([self.translations, self.translations @ rotation.T + translation]),
                    exchanges=np.repeat([False, True], len(self.rotations)),
                )
        return self

    @property
    def pure_translations(self) -> np.ndarray:
        """(G,): True for those, and for the identity."""
        return (self.rotations == np.eye(3)).all(axis=(1, 2))

    @property
    def primitive_cells(self) -> int:
        """How many primitive cells this one holds."""
        return int((self.pure_translations & ~self.exchanges).sum())

    def point_group(self, mesh: tuple[int, ...]) -> Group:
        """The distinct rotations that keep the mesh."""
        rotations = [r for r in np.unique(self.rotations, axis=0) if keeps_mesh(r, mesh)]
        rotations.sort(key=lambda rotation: -np.trace(rotation))  # the identity first
        return Group.with_time_reversal(np.array(rotations, int), np.zeros((len(rotations), 3)))

    def crystal(self, mesh: tuple[int, ...], use_space_group: bool) -> Crystal:
        """With the operations that keep the mesh, and the atoms moved (by at most TOLERANCE) onto their sites."""
        found, rotations = self.found, self.rotations
        lattice, sites, translations = _idealise(self.lattice, self.sites, rotations, self.translations)
        shifts = np.abs(translations - np.rint(translations)).max(axis=1)
        order = np.lexsort((shifts, ~self.pure_translations))
        kept = [g for g in order if keeps_mesh(rotations[g], mesh)] if use_space_group else order[:1]
        return Crystal(
            lattice=lattice,
            sites=sites - np.floor(sites + 1e-9),
            types=self.types,
            group=Group.with_time_reversal(rotations[kept], translations[kept], self.exchanges[kept]),
            symbol=self.symbol,
            origin=-np.linalg.solve(found.transformation_matrix, found.origin_shift),
            frame=np.array(found.std_rotation_matrix),
        )


def _dataset(lattice: np.ndarray, sites: np.ndarray, types: np.ndarray) -> Any:
    found = ask_spglib(spglib.get_symmetry_dataset, spglib_cell(lattice, sites, types, TOLERANCE), symprec=TOLERANCE)
    if found is None:
        raise InputError(NO_SPACE_GROUP)
    return found


def _idealise(
    lattice: np.ndarray, sites: np.ndarray, rotations: np.ndarray, translations: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    site_map = SiteMap.of(Group(rotations, translations, *np.zeros((2, len(rotations)), bool)), sites)
    return averaged_over_group(lattice, sites, rotations, translations, site_map.targets)
