"""From the settings to PySCF's cell, with its symmetry and k-mesh."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
from pyscf import gto
from pyscf.pbc import gto as periodic_gto

from scgw_kernel.axes.kmesh import KMesh
from scgw_kernel.axes.space_group import Crystal, Symmetry
from scgw_kernel.axes.spin import Spin
from scgw_kernel.axes.symmetry import Group
from scgw_kernel.coulomb.bulk import Coulomb
from scgw_kernel.errors import InputError
from scgw_kernel.settings import Settings
from scgw_kernel.settings.labels import charge_in
from scgw_kernel.system import heavy_atoms
from scgw_kernel.system.species import Species, species_of
from scgw_kernel.units import BOHR_ANGSTROM

# Errors in S and H₀ are divided by the smallest overlap eigenvalue that is kept.
LATTICE_SUM_PRECISION = 1e-10


@dataclass(frozen=True, eq=False)
class System:
    """What costs more than a moment in a large cell is built on first use, so that any job can be sized up at once."""

    settings: Settings
    species: list[Species]  # one for each atom
    method: Literal["df", "thc"] = "df"
    may_exchange_spins: bool = True

    @classmethod
    def build(cls, settings: Settings, method: Literal["df", "thc"] = "df") -> "System":
        heavy_atoms.require_recent_pyscf(settings)
        system = cls(settings, species_of(settings), method)
        heavy_atoms.require_terms(settings.hamiltonian, system.species)
        system._check_electrons()
        return system

    def _check_electrons(self) -> None:
        if self.electrons <= 0:
            raise InputError(
                f"structure.charge: {self.settings.structure.charge:g} leaves {self.electrons:g} electrons; lower it"
            )
        if self.electrons >= 2 * self.orbital_count:
            raise InputError(
                f"hamiltonian.basis: {self.orbital_count} orbitals leave no empty state for {self.electrons:g} "
                "electrons, so there is no screening and no chemical potential; use a larger basis"
            )
        solver = self.settings.solver
        if solver.screening == "ladder" and self.spins == 1 and self.electrons % 2 == 1 and solver.mu is None:
            raise InputError(
                f"solver.screening: 'ladder' needs a gap, and {self.electrons:g} electrons leave a level half filled; "
                "set solver.screening = 'rpa', or for a magnet hamiltonian.unrestricted and hamiltonian.moments"
            )
        for atom, moment in enumerate(self.settings.hamiltonian.moments or ()):
            if abs(moment) > self.species[atom].charge:
                raise InputError(
                    f"hamiltonian.moments: atom {atom + 1} has {self.species[atom].charge} electrons, "
                    f"too few for a moment of {moment:g}; lower it"
                )

    @cached_property
    def symmetry(self) -> Symmetry | None:
        """None for a molecule. Atoms differ if their species or their starting moments do.

        An operation may reverse all the moments, if it exchanges the spins too.
        """
        structure = self.settings.structure
        if structure.lattice is None:
            return None
        kinds = list(zip(self.species, self.settings.hamiltonian.moments or (0.0,) * len(self.species), strict=True))
        types = np.array([kinds.index(kind) for kind in kinds])
        found = Symmetry.of(np.array(structure.lattice) / BOHR_ANGSTROM, structure.positions / BOHR_ANGSTROM, types)
        opposite = [(kind, -moment) for kind, moment in kinds]
        if self.may_exchange_spins and opposite != kinds and set(opposite) == set(kinds):
            return found.with_exchanges(np.array([kinds.index(kind) for kind in opposite]))
        return found

    @cached_property
    def crystal(self) -> Crystal | None:
        structure = self.settings.structure
        return self.symmetry.crystal(structure.mesh, structure.symmetry) if self.symmetry else None

    @cached_property
    def mesh(self) -> KMesh:
        return KMesh(self.settings.structure.mesh, self.crystal.group if self.crystal else Group.trivial())

    @cached_property
    def spin(self) -> Spin:
        return Spin.of(self.mesh, self.crystal.lattice if self.crystal else None, self.spins, self.components)

    @cached_property
    def point_group_mesh(self) -> KMesh:
        """The same stars as `mesh`, from the rotations alone."""
        structure = self.settings.structure
        group = self.symmetry.point_group(structure.mesh) if self.symmetry and structure.symmetry else Group.trivial()
        return KMesh(structure.mesh, group)

    @cached_property
    def cell(self) -> Any:
        """A PySCF Cell, or a Mole for a molecule."""
        crystal = self.crystal
        cell = periodic_gto.Cell(a=crystal.lattice, precision=LATTICE_SUM_PRECISION) if crystal else gto.Mole()
        cell.pseudo = {name: kind.pseudo for name, kind in self._named if kind.pseudo} or None
        cell.ecp = {name: kind.ecp for name, kind in self._named if kind.ecp}
        self._fill(cell, {name: kind.orbitals for name, kind in self._named})
        if cell.pseudo and not cell._pseudo:
            raise InputError(
                "hamiltonian.pseudo: this release of PySCF has no pseudopotentials for molecules; "
                "upgrade it, or give an all-electron basis"
            )
        return cell

    @cached_property
    def auxiliary(self) -> Any:
        """A Mole with the auxiliary functions on the same atoms."""
        return self._fill(gto.Mole(), {name: kind.fitting for name, kind in self._named})

    @cached_property
    def _named(self) -> list[tuple[str, Species]]:
        return [(f"{kind.symbol}{self.species.index(kind) + 1}", kind) for kind in self.species]

    def _fill(self, cell: Any, basis: dict[str, Any]) -> Any:
        crystal = self.crystal
        positions = crystal.sites @ crystal.lattice if crystal else self.settings.structure.positions / BOHR_ANGSTROM
        atoms = [(name, position) for (name, _), position in zip(self._named, positions.tolist(), strict=True)]
        cell.build(False, False, atom=atoms, basis=basis, unit="bohr", verbose=0, spin=None)
        return cell

    @property
    def orbital_count(self) -> int:
        return sum(int(kind.atom.nao) for kind in self.species)

    @property
    def auxiliary_count(self) -> int:
        return sum(int(kind.auxiliary_atom.nao) for kind in self.species)

    @property
    def electrons(self) -> float:
        """In each cell."""
        return sum(kind.charge for kind in self.species) - self.settings.structure.charge

    @property
    def primitive_cells(self) -> int:
        return self.symmetry.primitive_cells if self.symmetry else 1

    @property
    def takes_short_cuts(self) -> bool:
        """Whether THC's own error hides those of the quick quadrature and of single precision."""
        return self.method == "thc" and self.settings.allows_rough

    @property
    def spins(self) -> int:
        return 2 if self.settings.hamiltonian.unrestricted else 1

    @property
    def components(self) -> int:
        return 2 if self.settings.hamiltonian.spin_orbit else 1

    @property
    def atom_of(self) -> np.ndarray:
        """(N,): the atom of each orbital."""
        return np.arange(len(self.species)).repeat([kind.atom.nao for kind in self.species])

    def cartesian(self, momenta: np.ndarray) -> np.ndarray:
        """Fractional momenta in 1/bohr."""
        return momenta @ self.crystal.reciprocal if self.crystal else np.zeros_like(momenta)

    @cached_property
    def coulomb(self) -> Coulomb:
        """Only a crystal has one. All integrals of a molecule are PySCF's."""
        assert self.crystal is not None
        return Coulomb(self.crystal.lattice, self.mesh.shape)

    @property
    def failed_checks(self) -> list[str]:
        """Why the basis sets or core potentials are likely to give a wrong number."""
        return [text for kind in dict.fromkeys(self.species) for text in kind.failed_checks]

    def advice(self) -> list[str]:
        """What the user should know about a set-up that is allowed, with the `failed_checks`."""
        notes = self.failed_checks + heavy_atoms.omissions(self.settings.hamiltonian, self.species)
        notes += [note for kind in dict.fromkeys(self.species) for note in kind.notes]
        if charge := self.settings.structure.charge:
            background = ", against a uniform background, which its energy and levels depend on" * bool(self.symmetry)
            notes.append(f"The system has a charge of {charge:+g} e{background}.")
        ions = [label for label in self.settings.structure.labels if charge_in(label)]
        if ions and (labelled := sum(map(charge_in, ions))) != charge:
            notes.append(
                f"Labels such as '{ions[0]}' are names, and set no charge. They add up to {labelled:+d} e, and the run "
                f"has structure.charge = {charge:g}; set that key for an ion."
            )
        if self.primitive_cells > 1:
            notes.append(
                f"The cell holds {self.primitive_cells} primitive cells. "
                "The primitive cell with a finer mesh gives the same physics for much less: set structure.primitive."
            )
        if (
            self.symmetry
            and self.settings.solver.finite_size in ("screened", "head")
            and not self.settings.corrects_screening
        ):
            notes.append(
                "A single k-point has no q ≠ 0 to extrapolate from: only exchange gets a finite-size correction."
            )
        is_radical = self.electrons % 2 == 1 and not self.symmetry
        if self.spins == 2 and not any(self.settings.hamiltonian.moments or ()) and not is_radical:
            notes.append("With no starting moments, the two spins stay equal; set hamiltonian.moments for a magnet.")
        if self.spins == 1 and is_radical:
            notes.append(
                "An odd number of electrons is spin-averaged here; set unrestricted and moments for a radical."
            )
        return notes
