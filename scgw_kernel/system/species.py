"""The kinds of atom in a structure."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from pyscf import gto

from scgw_kernel.errors import InputError
from scgw_kernel.settings import Settings
from scgw_kernel.settings.hamiltonian import POST_3D_ELEMENTS, choice_for
from scgw_kernel.settings.labels import element_of, is_ghost, kind_of
from scgw_kernel.system import basis_sets, core_sets
from scgw_kernel.system.basis_sets import Shell


@dataclass(frozen=True, eq=False)
class Species:
    """An element with its functions and its pseudopotential or effective core potential, if any."""

    element: str
    orbitals: list[Shell]
    fitting: list[Shell]
    pseudo: Any
    ecp: Any
    notes: tuple[str, ...] = ()  # what the user should know about these functions and potentials
    failed_checks: tuple[str, ...] = ()  # why they are likely to give a wrong number
    is_ghost: bool = False  # it has the functions alone: no nucleus, potential or electrons

    @property
    def symbol(self) -> str:
        """What PySCF calls such an atom."""
        return f"X-{self.element}" if self.is_ghost else self.element

    @property
    def charge(self) -> int:
        """The electrons that the neutral atom brings."""
        return sum(self.pseudo[0]) if self.pseudo else gto.charge(self.symbol) - (self.ecp[0] if self.ecp else 0)

    @property
    def has_rigid_3d(self) -> bool:
        """Whether a filled 3d shell is computed, with no function in the basis that lets it screen."""
        is_computed = self.element in POST_3D_ELEMENTS and gto.charge(self.element) - self.charge < 28
        return is_computed and not basis_sets.compact_f_shells(self.orbitals)

    @cached_property
    def atom(self) -> Any:
        """A PySCF Mole of one atom, for the shape of its orbitals."""
        return self._alone(self.orbitals)

    @cached_property
    def auxiliary_atom(self) -> Any:
        return self._alone(self.fitting)

    def _alone(self, shells: list[Shell]) -> Any:
        atom = [(self.symbol, (0, 0, 0))]
        return gto.Mole().build(False, False, atom=atom, basis={self.symbol: shells}, spin=None, verbose=0)


def species_of(settings: Settings) -> list[Species]:
    """One for each atom. Labels tell atoms apart only where they change the Hamiltonian; the others share an object."""
    hamiltonian = settings.hamiltonian
    if all(map(is_ghost, settings.structure.labels)):
        raise InputError("structure.atoms: all are ghosts, which have no nucleus; add a real atom")
    loaded: dict[tuple[str | None, ...], Species] = {}
    distinct: dict[str, Species] = {}

    def load(label: str) -> Species:
        tables = hamiltonian.basis, hamiltonian.auxbasis, hamiltonian.pseudo, hamiltonian.ecp, hamiltonian.drop_diffuse
        names = kind_of(label), *(choice_for(table, label) for table in tables)
        if names not in loaded:
            cores = core_sets.pseudopotential(hamiltonian, label), core_sets.effective_core(hamiltonian, label)
            cores = (None, None) if is_ghost(label) else cores
            orbitals = basis_sets.orbital_basis(hamiltonian, label, any(cores) or is_ghost(label))
            fitting = basis_sets.auxiliary_basis(hamiltonian, label, orbitals)
            kind = Species(element_of(label), orbitals, fitting, cores[0], cores[1], is_ghost=is_ghost(label))
            if hamiltonian.polarise_3d and kind.has_rigid_3d:
                kind = replace(kind, orbitals=basis_sets.with_3d_polarisation(orbitals, kind.element))
            loaded[names] = distinct.setdefault(repr(kind), kind)
        return loaded[names]

    return [load(label) for label in settings.structure.labels]
