"""The kinds of atom in a structure."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from pyscf import gto

from scgw_kernel.settings import Hamiltonian, Settings
from scgw_kernel.settings.basis_formats.entries import Shell
from scgw_kernel.settings.hamiltonian import POST_3D_ELEMENTS, SEMICORE_D_SHELLS, TABLE_KEYS, check_new_job, choice_for
from scgw_kernel.settings.labels import is_ghost, kind_of
from scgw_kernel.system import basis_sets, coupling, fit_quality, pairing

# In all shells up to and with 3d, 4d and 5d.
ELECTRONS_UP_TO_D_SHELL = {3: 28, 4: 46, 5: 78}


@dataclass(frozen=True, eq=False)
class Species:
    """An element with its functions and its pseudopotential or effective core potential, if any."""

    element: str
    orbitals: list[Shell]
    fitting: list[Shell]
    pseudo: Any
    ecp: Any
    # What the user should know about these functions and potentials, and why they are likely to give a wrong number.
    notes: tuple[str, ...] = field(default=(), repr=False)
    failed_checks: tuple[str, ...] = field(default=(), repr=False)
    is_ghost: bool = False  # it has the functions alone: no nucleus, potential or electrons
    splits_a_shell: bool = False  # whether its potential has a part of a shell in the core, as 3s and 3p without 3d

    @property
    def symbol(self) -> str:
        """What PySCF calls such an atom."""
        return f"X-{self.element}" if self.is_ghost else self.element

    @property
    def charge(self) -> int:
        """The electrons that the neutral atom brings."""
        return sum(self.pseudo[0]) if self.pseudo else gto.charge(self.symbol) - (self.ecp[0] if self.ecp else 0)

    @property
    def core_electrons(self) -> int:
        """Those that a potential stands for. A ghost has none of its electrons computed."""
        return int(gto.charge(self.element)) - self.charge

    @property
    def has_rigid_semicore(self) -> bool:
        """Whether a filled d shell is computed, with no function in the basis that lets it screen."""
        if self.element not in SEMICORE_D_SHELLS:
            return False
        is_computed = self.core_electrons < ELECTRONS_UP_TO_D_SHELL[SEMICORE_D_SHELLS[self.element]]
        return is_computed and not basis_sets.compact_f_shells(self.orbitals, self.element)

    @property
    def is_unpolarised_metal(self) -> bool:
        """Whether `polarise_metals` would add a shell."""
        return not self.is_ghost and bool(basis_sets.missing_metal_polarisation(self.orbitals, self.element))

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
    hamiltonian, labels = settings.hamiltonian, settings.structure.labels
    check_new_job(hamiltonian, labels)

    def choices(label: str) -> tuple[str | None, ...]:
        return kind_of(label), *(choice_for(getattr(hamiltonian, key), label) for key in TABLE_KEYS)

    is_molecule = settings.structure.lattice is None
    loaded = {
        own: _load(hamiltonian, label, is_molecule)
        for own, label in {choices(label): label for label in labels}.items()
    }
    distinct: dict[str, Species] = {}
    for kind in loaded.values():
        same = distinct.get(repr(kind), kind)
        notes, failed_checks = same.notes + kind.notes, same.failed_checks + kind.failed_checks
        distinct[repr(kind)] = replace(kind, notes=_once(notes), failed_checks=_once(failed_checks))
    by_choices = {own: distinct[repr(kind)] for own, kind in loaded.items()}
    return [by_choices[choices(label)] for label in labels]


def _once(remarks: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(remarks))


def _load(hamiltonian: Hamiltonian, label: str, is_molecule: bool) -> Species:
    pair = pairing.pair_for(hamiltonian, label)
    orbitals = basis_sets.without_diffuse(hamiltonian, label, pair.basis.content)
    fitting = basis_sets.auxiliary_basis(hamiltonian, label, orbitals, is_molecule)
    kind = Species(pair.element, orbitals, fitting.content, pair.pseudo, pair.ecp, is_ghost=is_ghost(label))
    notes = [*pair.notes, *(remark for own in (pair.basis, pair.potential, fitting) if own for remark in own.remarks)]
    if kind.is_ghost:
        return replace(kind, notes=tuple(notes))

    failed_checks = pairing.doubts(hamiltonian, pair, replace(kind, orbitals=pair.basis.content).atom)
    if choice_for(hamiltonian.drop_diffuse, label):
        failed_checks = failed_checks or pairing.doubts_after_dropping(pair, kind.atom)
    if name := choice_for(hamiltonian.auxbasis, label):
        failed_checks += fit_quality.doubts(name, kind.element, kind.atom, kind.auxiliary_atom, kind.pseudo, kind.ecp)
    if hamiltonian.spin_orbit and not coupling.is_coupled(hamiltonian, pair.pseudo, pair.ecp):
        slight, serious = coupling.absence(pair.element, pair.potential_name)
        notes += slight
        failed_checks += serious
    failed_checks += (of_split_shell := pairing.doubts_of_split_shell(pair))
    kind = replace(kind, splits_a_shell=bool(of_split_shell))
    is_asked = hamiltonian.polarise_semicore or (hamiltonian.polarise_3d and kind.element in POST_3D_ELEMENTS)
    if is_asked and kind.has_rigid_semicore:
        orbitals = basis_sets.with_semicore_polarisation(orbitals, kind.element)
    if hamiltonian.polarise_metals:
        added = basis_sets.missing_metal_polarisation(orbitals, kind.element)
        orbitals = sorted(orbitals + added, key=lambda shell: shell[0])
    return replace(kind, orbitals=orbitals, notes=tuple(notes), failed_checks=tuple(failed_checks))
