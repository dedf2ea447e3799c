"""A site's basis together with its potential: matching the two, and judging whether they belong together."""

import math
from dataclasses import dataclass
from typing import Any

from ase.data import atomic_numbers

from scgw_kernel.errors import InputError
from scgw_kernel.settings import Hamiltonian
from scgw_kernel.settings.basis_formats.entries import Entry
from scgw_kernel.settings.companions import companion_ecp
from scgw_kernel.settings.labels import element_of, is_ghost
from scgw_kernel.system import basis_sets, core_sets, coverage

POTENTIAL_REMEDY = (
    "Name that in hamiltonian.pseudo or hamiltonian.ecp, or choose an all-electron set such as x2c-TZVPall"
)
# By the electrons in a core: the subshell that it parts from its shell, and the first atomic number that fills it.
SPLITTING_CORES = {18: ("3d", 21), 36: ("4d", 39), 46: ("4f", 58), 54: ("4f", 58), 68: ("5d", 71)}


@dataclass(frozen=True)
class Pair:
    element: str
    basis_name: str
    basis: Entry
    potential_name: str | None = None
    potential: Entry | None = None
    notes: tuple[str, ...] = ()

    @property
    def pseudo(self) -> Any:
        return self.potential.content if self.potential and self.potential.role == "pseudo" else None

    @property
    def ecp(self) -> Any:
        return self.potential.content if self.potential and self.potential.role == "ecp" else None


def pair_for(settings: Hamiltonian, label: str) -> Pair:
    """A family of GTH basis sets or pseudopotentials gives the member with the other's valence, if it has one."""
    element, name = element_of(label), settings.basis_for(label)
    assert name is not None
    if is_ghost(label):
        return Pair(element, name, basis_sets.load(settings, "basis", name, element, _usual_valence(settings, label)))
    if (pseudo_name := settings.pseudo_for(label)) is None:
        return _with_ecp(settings, label, name)
    usual = _usual_valence(settings, label)
    basis = basis_sets.load(settings, "basis", name, element, usual)
    pseudo = core_sets.pseudopotential(settings, pseudo_name, element, _valence_of(settings, name, basis, element))
    if pseudo is None:
        raise InputError(
            f"hamiltonian.pseudo: there is no pseudopotential '{pseudo_name}' for {element}; choose a GTH one, such as "
            "gth-pbe, gth-pbe-soc, gth-pade, gth-hf-rev or a file of CP2K's, or give an effective core potential as "
            "hamiltonian.ecp"
        )
    note = (
        f"{element} takes the {pseudo_name} with {pseudo.valence} valence electrons, for which {name} was made, and "
        f"not the usual one with {usual}."
    )
    return Pair(element, name, basis, pseudo_name, pseudo, () if usual in (None, pseudo.valence) else (note,))


def _usual_valence(settings: Hamiltonian, label: str) -> int | None:
    """That of the site's pseudopotential, if its name alone settles it."""
    name = settings.pseudo_for(label)
    try:
        pseudo = core_sets.pseudopotential(settings, name, element_of(label), None) if name else None
    except InputError:
        return None  # the basis may settle it; any other fault comes up again then
    return pseudo.valence if pseudo else None


def _with_ecp(settings: Hamiltonian, label: str, name: str) -> Pair:
    element, ecp_name = element_of(label), settings.ecp_for(label)
    basis = basis_sets.load(settings, "basis", name, element)
    ecp = core_sets.effective_core(settings, ecp_name, element) if ecp_name else None
    if ecp_name and ecp is None and not isinstance(settings.ecp, str):
        raise InputError(
            f"hamiltonian.ecp: {ecp_name} has no potential for {element}; name another one for it, or none"
        )
    return Pair(element, name, basis, ecp_name if ecp else None, ecp)


def _valence_of(settings: Hamiltonian, name: str, basis: Entry, element: str) -> int | None:
    """The electrons that a basis says it was made for, by its name or by the potential that comes with it."""
    if basis.valence is None and (companion := companion_ecp(name, element, settings.basis_files)):
        try:
            ecp = core_sets.effective_core(settings, companion, element)
        except InputError:
            return None  # a file with several potentials does not tell
        return ecp.valence if ecp else None
    return basis.valence


def doubts(settings: Hamiltonian, pair: Pair, functions: Any) -> list[str]:
    """Why the pair may give a wrong number. It is refused if it surely does. `functions` is a Mole of the one atom."""
    made_for = _valence_of(settings, pair.basis_name, pair.basis, pair.element)
    if pair.potential is None:
        return _doubts_with_all_electrons(pair, made_for, functions)
    key, valence = pair.potential.role, pair.potential.valence
    leaves = f"{pair.potential_name} leaves {pair.element} {valence} valence electrons"
    remedy = "Choose a basis and a potential that were made for each other"
    if made_for not in (None, valence):
        raise InputError(f"hamiltonian.{key}: {leaves}, and {pair.basis_name} was made for {made_for}. {remedy}")
    if worst := _worst(coverage.weights(pair.element, functions, pair.pseudo, pair.ecp)):
        fault = f"{leaves}, and {pair.basis_name} holds only {worst}. {remedy}"
        if worst.is_refused:
            raise InputError(f"hamiltonian.{key}: {fault}")
        return [f"The basis may not suit the potential: {fault}."]
    # An uncontracted set suits any potential.
    is_contracted = functions.npgto_nr() > functions.nao
    has_core = valence != atomic_numbers[pair.element]
    if made_for is None and has_core and is_contracted and coverage.holds_core(pair.element, functions):
        return [f"The basis {pair.basis_name} is contracted for all electrons, and {leaves}. {remedy}."]
    return []


def _doubts_with_all_electrons(pair: Pair, made_for: int | None, functions: Any) -> list[str]:
    name, element = pair.basis_name, pair.element
    lacks_core = f"hamiltonian.basis: {name} has no core functions for {element}"
    is_for_potential = made_for is not None or any("gth" in own.lower() for own in pair.basis.names)
    if is_for_potential and atomic_numbers[element] > 2:
        raise InputError(
            f"{lacks_core}: it is made for a pseudopotential or an effective core potential. {POTENTIAL_REMEDY}"
        )
    weights = coverage.weights(element, functions, None, None)
    if weights[0].is_refused and atomic_numbers[element] > 2:
        raise InputError(
            f"{lacks_core}: it holds only {weights[0]}, so it is made for a pseudopotential or an effective core "
            f"potential. {POTENTIAL_REMEDY}"
        )
    if worst := _worst(weights):
        fault = f"{name} holds only {worst} in {element}. Check that the set is whole, and meant for all electrons"
        if worst.is_refused:
            raise InputError(f"hamiltonian.basis: {fault}")
        return [f"The basis {fault}."]
    return []


def doubts_after_dropping(pair: Pair, functions: Any) -> list[str]:
    """The same, for the functions that `drop_diffuse` leaves of a sound pair."""
    if (worst := _worst(coverage.weights(pair.element, functions, pair.pseudo, pair.ecp))) is None:
        return []
    fault = f"leaves {pair.element} only {worst}; drop fewer shells, or use a larger basis"
    if worst.is_refused:
        raise InputError(f"hamiltonian.drop_diffuse: it {fault}")
    return [f"The key hamiltonian.drop_diffuse {fault}."]


def doubts_of_split_shell(pair: Pair) -> list[str]:
    """Exchange within a shell is strong, and GW needs it whole. A potential has it from a density functional."""
    if pair.potential is None or pair.potential.valence is None:
        return []
    number = atomic_numbers[pair.element]
    shell, first_with_it = SPLITTING_CORES.get(number - pair.potential.valence, ("", math.inf))
    if number < first_with_it:
        return []
    return [
        f"The potential {pair.potential_name} has {pair.element}'s {shell} electrons in the valence, and the rest of "
        "that shell in its core. In ZnS that lowers the gap by 1 eV. Choose a potential with a smaller core, or all "
        "electrons, as the protocols do: hamiltonian.basis = 'x2c-SV(P)all' and hamiltonian.relativistic = 'sfx2c'."
    ]


def _worst(weights: list[coverage.Weight]) -> coverage.Weight | None:
    doubtful = [weight for weight in weights if weight.is_doubtful]
    return min(doubtful, key=lambda weight: (not weight.is_refused, weight.value), default=None)
