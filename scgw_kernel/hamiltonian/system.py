"""From the settings to PySCF's cell, with its symmetry and k-mesh."""

import logging
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from pyscf import gto
from pyscf.pbc import gto as periodic_gto
from pyscf.pbc import tools

from scgw_kernel.axes.kmesh import KMesh
from scgw_kernel.axes.space_group import Crystal, find_symmetry
from scgw_kernel.axes.symmetry import Group
from scgw_kernel.errors import InputError
from scgw_kernel.hamiltonian import basis_sets
from scgw_kernel.settings import Settings
from scgw_kernel.settings.structure import element_of
from scgw_kernel.units import BOHR_ANGSTROM

# Errors in S and H₀ are divided by the smallest overlap eigenvalue that is kept.
LATTICE_SUM_PRECISION = 1e-10

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class System:
    settings: Settings
    cell: Any  # a PySCF Cell, or a Mole for a molecule
    auxiliary: Any  # a Mole with the auxiliary functions on the same atoms
    crystal: Crystal | None
    mesh: KMesh

    @classmethod
    def build(cls, settings: Settings) -> "System":
        structure, hamiltonian = settings.structure, settings.hamiltonian
        labels = list(dict.fromkeys(structure.labels))
        orbitals = {label: basis_sets.orbital_basis(hamiltonian, label) for label in labels}
        fitting = {label: basis_sets.auxiliary_basis(hamiltonian, label, orbitals[label]) for label in labels}
        pseudos = {label: basis_sets.pseudopotential(hamiltonian, label) for label in labels}

        # Labels and moments tell atoms apart only where they change the Hamiltonian or the start.
        species = [repr((element_of(x), orbitals[x], fitting[x], pseudos[x])) for x in structure.labels]
        moments = hamiltonian.moments or (0.0,) * len(species)
        kinds = list(zip(species, moments, strict=True))
        names = [f"{element_of(x)}{species.index(kind) + 1}" for x, kind in zip(structure.labels, species, strict=True)]

        def by_name(table: dict[str, Any]) -> dict[str, Any]:
            return {name: table[x] for name, x in zip(names, structure.labels, strict=True) if table[x]}

        positions = structure.positions / BOHR_ANGSTROM
        crystal, cell = None, gto.Mole()
        if structure.lattice is not None:
            lattice, types = np.array(structure.lattice) / BOHR_ANGSTROM, np.array([kinds.index(k) for k in kinds])
            crystal = find_symmetry(lattice, positions, types, structure.mesh, structure.symmetry)
            positions = crystal.sites @ crystal.lattice
            cell = periodic_gto.Cell(a=crystal.lattice, precision=LATTICE_SUM_PRECISION)
        common = {"atom": list(zip(names, positions.tolist(), strict=True)), "unit": "bohr", "verbose": 0, "spin": None}
        cell.pseudo = by_name(pseudos) or None
        cell.build(False, False, basis=by_name(orbitals), **common)
        if cell.pseudo and not cell._pseudo:
            raise InputError(
                "hamiltonian.pseudo: this release of PySCF has no pseudopotentials for molecules; "
                "upgrade it, or give an all-electron basis"
            )
        auxiliary = gto.Mole().build(False, False, basis=by_name(fitting), **common)
        system = cls(
            settings, cell, auxiliary, crystal, KMesh(structure.mesh, crystal.group if crystal else Group.trivial())
        )
        system._check_electrons()
        return system

    def _check_electrons(self) -> None:
        if self.electrons >= 2 * self.cell.nao:
            raise InputError(
                f"hamiltonian.basis: {self.cell.nao} orbitals leave no empty state for {self.electrons} electrons, "
                "so there is no screening and no chemical potential; use a larger basis"
            )
        for atom, moment in enumerate(self.settings.hamiltonian.moments or ()):
            if abs(moment) > self.cell.atom_charge(atom):
                raise InputError(
                    f"hamiltonian.moments: atom {atom + 1} has {self.cell.atom_charge(atom)} electrons, "
                    f"too few for a moment of {moment:g}; lower it"
                )

    @property
    def electrons(self) -> int:
        return int(self.cell.atom_charges().sum())

    @property
    def spins(self) -> int:
        return 2 if self.settings.hamiltonian.unrestricted else 1

    def cartesian(self, momenta: np.ndarray) -> np.ndarray:
        """Fractional momenta in 1/bohr."""
        return momenta @ self.crystal.reciprocal if self.crystal else np.zeros_like(momenta)

    @cached_property
    def madelung(self) -> float:
        """χ of the supercell that the mesh stands for, in Ha."""
        return float(tools.madelung(self.cell, self.cartesian(self.mesh.points))) if self.crystal else 0.0

    def advice(self) -> list[str]:
        """What the user should know about a set-up that is allowed."""
        notes = []
        if self.crystal and self.crystal.primitive_cells > 1:
            notes.append(
                f"The cell holds {self.crystal.primitive_cells} primitive cells. "
                "The primitive cell with a finer mesh gives the same physics for much less."
            )
        if self.crystal and self.settings.solver.finite_size == "head" and not self.settings.uses_head:
            notes.append(
                "A single k-point has no q ≠ 0 to extrapolate from: only exchange gets a finite-size correction."
            )
        if self.spins == 2 and not any(self.settings.hamiltonian.moments or ()):
            notes.append("With no starting moments, the two spins stay equal; set hamiltonian.moments for a magnet.")
        if self.spins == 1 and self.electrons % 2 and not self.crystal:
            notes.append(
                "An odd number of electrons is spin-averaged here; set unrestricted and moments for a radical."
            )
        return notes
