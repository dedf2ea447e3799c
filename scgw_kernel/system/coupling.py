"""Atoms whose spin-orbit coupling is asked for and absent, and which potentials would have it."""

from typing import Any

from ase.data import atomic_numbers
from pyscf.gto import basis as library

from scgw_kernel.settings import Hamiltonian
from scgw_kernel.settings.companions import companion_ecp
from scgw_kernel.system import named_sets, pairing
from scgw_kernel.system.core_sets import has_coupling

# From gallium on, the coupling moves a band edge by about 0.1 eV or more.
FIRST_HEAVY = 31
# From sodium on, it reaches 0.01 eV.
FIRST_NOTICEABLE = 11
# Each potential that may have spin-orbit terms, and the basis sets that may go with it.
STUTTGART_BASES = ("cc-pVTZ-PP", "def2-TZVP", "Stuttgart RSC 1997", "Stuttgart RLC")
CANDIDATES = (
    *((name.upper(), STUTTGART_BASES) for name in library.ALIAS if name.startswith("ecpds")),
    ("CRENBL", ("CRENBL",)),
)


def is_coupled(hamiltonian: Hamiltonian, pseudo: Any, ecp: Any) -> bool:
    return hamiltonian.relativistic == "x2c" or has_coupling(pseudo, ecp)


def coupled_choices(element: str) -> list[dict[str, str]]:
    """Keys of [hamiltonian] with which this element has spin-orbit terms: a GTH pseudopotential, and an ECP.

    One that splits a shell is left out, since the run would fail a check with it.
    """
    choices = []
    if has_coupling(named_sets.pseudopotential("gth-pbe-soc", element), None):
        bases = (name for name in ("gth-dzvp-molopt-sr", "gth-dzvp-molopt-uzh") if _has(name, element))
        candidates = ({"basis": basis, "pseudo": "gth-pbe-soc"} for basis in bases)
        choices += [keys for keys in candidates if _keeps_shells_whole(keys, element)][:1]
    for name, partners in CANDIDATES:
        if has_coupling(None, ecp := named_sets.effective_core(name, element)):
            for basis in partners:
                own = companion_ecp(basis.lower(), element, {})
                if own and _has(basis, element) and (named_sets.effective_core(own, element) or [None])[0] == ecp[0]:
                    keys = {"basis": basis, "ecp": name}
                    if _keeps_shells_whole(keys, element):
                        return [*choices, keys]
    return choices


def _keeps_shells_whole(keys: dict[str, str], element: str) -> bool:
    return not pairing.doubts_of_split_shell(pairing.pair_for(Hamiltonian.model_validate(keys), element))


def _has(basis: str, element: str) -> bool:
    entry = named_sets.basis("basis", basis.lower(), element, None)
    return entry is not None and any(shell[0] == 0 for shell in entry.content)


def remedy_for(element: str) -> str:
    choices = [" with ".join(f"{key} = '{name}'" for key, name in own.items()) for own in coupled_choices(element)]
    for_all = "relativistic = 'x2c' with an all-electron basis such as x2c-TZVPall-2c for every atom"
    return f"for {element}, choose {', or '.join([*choices, for_all])}"


def absence(element: str, potential_name: str | None) -> tuple[list[str], list[str]]:
    """The notes and the failed checks for an atom that has no coupling, although it is asked for."""
    source = f"{potential_name} has no such terms for it" if potential_name else "it has all electrons, without X2C"
    text = f"The spin-orbit coupling of {element} is left out, although it is asked for: {source}"
    if atomic_numbers[element] >= FIRST_HEAVY:
        return [], [f"{text}; {remedy_for(element)}."]
    return [f"{text}."] if atomic_numbers[element] >= FIRST_NOTICEABLE else [], []
