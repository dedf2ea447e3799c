"""Basis sets and potentials by the names that PySCF, the Basis Set Exchange and CP2K give them."""

import difflib
import re
import warnings
from dataclasses import replace
from typing import Any

import basis_set_exchange
from pyscf.gto import basis as library
from pyscf.pbc.gto import basis as periodic_library
from pyscf.pbc.gto import pseudo as pseudo_library

from scgw_kernel.errors import InputError
from scgw_kernel.settings.basis_formats.entries import Entry
from scgw_kernel.settings.basis_formats.exchange import entries_of
from scgw_kernel.settings.companions import exchange_names, short_name
from scgw_kernel.system.set_files import from_cp2k_libraries, is_cp2k_name

# PySCF would read a file of a set's name in the working folder first, with a parser that evaluates its text.
# No file name is as long as this padding, which is dropped from the name of a set.
PADDING = "-" * 300
POPLE_NAME = re.compile(r"(321|431|6311?)\+{0,2}g\((\d?[pdf])+(,(\d?[pdf])+)?\)")


def basis(key: str, name: str, element: str, valence: int | None) -> Entry | None:
    """None if the set lacks the element."""
    short = short_name(name)
    if match := re.fullmatch("gth(dzvp|tzvp|tzv2p)moloptuzh", short):
        usual = pseudopotential("gth-pbe", element)
        sets = [
            from_cp2k_libraries(f"{match[1]}-molopt-pbe-gth-q{count}", element, count)
            for count in (valence, usual and sum(usual[0]))
        ]
        return next(filter(None, sets), None)
    is_pyscfs = short in library.ALIAS or short in periodic_library.ALIAS
    if is_pyscfs and (entry := _from_pyscf(short, element)):
        return replace(entry, valence=_gth_valence(short, element)) if short in periodic_library.ALIAS else entry
    if short in exchange_names():
        for entry in from_exchange(exchange_names()[short], element):
            if entry.role == "orbitals":
                return replace(entry, remarks=())
    if POPLE_NAME.fullmatch(short):
        return _from_pyscf(short, element)
    if is_pyscfs or short in exchange_names():
        return None
    if is_cp2k_name(name):
        return from_cp2k_libraries(name, element, valence)
    gth = [f"gth-{alias[3:]}" for alias in periodic_library.ALIAS]
    near = difflib.get_close_matches(name, [*gth, *(full.lower() for full in exchange_names().values())], n=1)
    advice = f"did you mean '{near[0]}'?" if near else "see the Basis Set Exchange for names"
    raise InputError(f"hamiltonian.{key}: '{name}' is neither a known basis set nor a file beside the input; {advice}")


def from_exchange(name: str, element: str) -> list[Entry]:
    try:
        return entries_of(basis_set_exchange.get_basis(name, elements=[element]), element)
    except KeyError:
        return []


def _from_pyscf(short: str, element: str) -> Entry | None:
    load = periodic_library.load if short in periodic_library.ALIAS else library.load
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            shells = load(short + PADDING, element)
    except (RuntimeError, KeyError, FileNotFoundError):
        return None
    # Dyall's sets have Dirac's κ after l, which only spinors need.
    shells = [[l, *(row for row in rows if not isinstance(row, int))] for l, *rows in shells]
    return Entry("orbitals", shells) if shells else None


def _gth_valence(short: str, element: str) -> int | None:
    """PySCF's copies of CP2K's sets do not say what they were made for: gth-dzvp-molopt is its DZVP-MOLOPT-GTH."""
    parts = re.findall(r"aug|cc|molopt|sr|[sdtq]zv\d?p?x?", short.removeprefix("gth"))
    original = from_cp2k_libraries("-".join([*parts, "gth"]), element, None)
    return original.valence if original else None


def pseudopotential(name: str, element: str, valence: int | None = None) -> Any:
    """The member of a GTH family with this valence, or else its usual one. None if there is no such member."""
    if not re.fullmatch(r"gth[a-z0-9_-]+", name):
        return None
    if not re.search(r"q\d+$", name):
        if valence is None and name.endswith("-soc"):  # PySCF needs to be told the number of electrons
            valence = (usual := pseudopotential(name.removesuffix("-soc"), element)) and sum(usual[0])
        name += f"-q{valence}" if valence else ""
    # PySCF looks in CP2K's libraries for a name that is spelled as there, and in its own files for any other.
    spellings = [name] if re.search(r"q\d+$", name) else []
    for spelling in [*spellings, name + PADDING]:
        try:
            return pseudo_library.load(spelling, element)
        except (RuntimeError, KeyError, ValueError, IndexError):
            continue
    return None


def effective_core(name: str, element: str) -> Any:
    """None if the potential lacks the element."""
    short = short_name(name)
    if str(library.ALIAS.get(short)).endswith(".dat") and (ecp := library.load_ecp(short + PADDING, element)):
        return ecp
    if short in exchange_names():
        entries = from_exchange(exchange_names()[short], element)
        return next((entry.content for entry in entries if entry.role == "ecp"), None)
    if short in library.ALIAS:
        return None
    raise InputError(
        f"hamiltonian.ecp: '{name}' is neither a known potential nor a file beside the input; "
        "choose one such as def2-SVP, ccECP, LANL2DZ or CRENBL"
    )
