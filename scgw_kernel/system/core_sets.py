"""GTH pseudopotentials and effective core potentials (ECPs), by name or from a file, in PySCF's nested-list form."""

import re
from pathlib import PurePath
from typing import Any

import basis_set_exchange
import numpy as np
from ase.data import atomic_numbers
from pyscf.gto import basis as library
from pyscf.pbc.gto import pseudo as pseudo_library

from scgw_kernel.errors import InputError
from scgw_kernel.settings import Hamiltonian
from scgw_kernel.settings.companions import exchange_names, short_name
from scgw_kernel.settings.hamiltonian import SHELL_LETTERS
from scgw_kernel.settings.labels import element_of
from scgw_kernel.system.basis_sets import read_formatted

# A term is r^(n − 2) exp(−α r²), for n below this.
POWERS = 7


def pseudopotential(settings: Hamiltonian, label: str) -> Any:
    name, element = settings.pseudo_for(label), element_of(label)
    if name is None:
        return None
    try:
        if re.fullmatch(r"gth[a-z0-9_-]+-soc", name):  # PySCF needs to be told the number of electrons
            return pseudo_library.load(f"{name}-q{sum(pseudo_library.load(name[:-4], element)[0])}", element)
        if re.fullmatch(r"gth[a-z0-9_-]+", name):
            return pseudo_library.load(name, element)
    except (RuntimeError, KeyError, ValueError, IndexError):
        pass
    raise InputError(
        f"hamiltonian.pseudo: there is no pseudopotential '{name}' for {element}; choose a GTH one, such as gth-pbe, "
        "gth-pbe-soc, gth-pade or gth-hf-rev, or give an effective core potential as hamiltonian.ecp"
    )


def effective_core(settings: Hamiltonian, label: str) -> Any:
    """[core electrons, [[l, terms by n], ...]], where a term is [α, factor] or [α, factor, spin-orbit factor]."""
    name, element = settings.ecp_for(label), element_of(label)
    if name is None:
        return None
    files = settings.basis_files
    ecp = _from_text(files[name], name, element) if name in files else _from_library(name, element)
    if not ecp and not isinstance(settings.ecp, str):
        raise InputError(f"hamiltonian.ecp: {name} has no potential for {element}; name another one for it, or none")
    if ecp and not 0 <= ecp[0] < atomic_numbers[element]:
        raise InputError(f"hamiltonian.ecp: {name} takes {ecp[0]} electrons from {element}; correct the file")
    return ecp or None


def has_coupling(pseudo: Any, ecp: Any) -> bool:
    """Whether either has spin-orbit terms."""
    if pseudo:
        return any(np.any(projector[3:]) for projector in pseudo[5:])
    return bool(ecp) and any(any(term[2:]) for _, by_power in ecp[1] for terms in by_power for term in terms)


def _from_library(name: str, element: str) -> Any:
    short = short_name(name)
    # No file name is as long as the padded one, so PySCF does not look in the working folder.
    if str(library.ALIAS.get(short)).endswith(".dat") and (ecp := library.load_ecp(short + "-" * 300, element)):
        return ecp
    if short in exchange_names():
        return _from_exchange(basis_set_exchange.get_basis(exchange_names()[short]), element)
    if short in library.ALIAS:
        return None
    raise InputError(
        f"hamiltonian.ecp: '{name}' is neither a known potential nor a file beside the input; "
        "choose one such as def2-SVP, ccECP, LANL2DZ or CRENBL"
    )


def _from_exchange(basis: dict[str, Any], element: str) -> Any:
    entry = basis["elements"].get(str(atomic_numbers[element]), {})
    if not (parts := entry.get("ecp_potentials")):
        return None
    local, channels = max(part["angular_momentum"][0] for part in parts), []
    for part in parts:
        by_power: list[list[list[float]]] = [[] for _ in range(POWERS)]
        for power, *term in zip(part["r_exponents"], part["gaussian_exponents"], part["coefficients"][0], strict=True):
            by_power[power].append([float(number) for number in term])
        channels.append([-1 if (l := part["angular_momentum"][0]) == local else l, by_power])
    return [entry["ecp_electrons"], sorted(channels, key=lambda channel: channel[0])]


def _from_text(text: str, name: str, element: str) -> Any:
    try:
        if re.search(r"(?im)^\s*[a-z]{1,2}\s+nelec\b", text):
            return _from_nwchem(text, element)
        if (basis := read_formatted(text)) and any("ecp_potentials" in own for own in basis["elements"].values()):
            return _from_exchange(basis, element)
    except (ValueError, IndexError):
        pass
    raise InputError(
        f"hamiltonian.ecp: the file {PurePath(name).name} holds no potential that can be read; "
        "save it in the NWChem, Gaussian or Turbomole format"
    )


def _from_nwchem(text: str, element: str) -> Any:
    """With PySCF's fourth column, the spin-orbit factor, which the Basis Set Exchange's reader refuses."""
    rows = [words for line in text.lower().splitlines() if (words := line.split("#")[0].split())]
    first = next((index for index, words in enumerate(rows) if words[:2] == [element.lower(), "nelec"]), None)
    if first is None:
        return None
    channels: list[list[Any]] = []
    for words in rows[first + 1 :]:
        if words[0] == element.lower():
            channels.append([["ul", *SHELL_LETTERS].index(words[1]) - 1, [[] for _ in range(POWERS)]])
        elif words[0][0].isalpha():
            break
        else:
            term = [float(word.replace("d", "e")) for word in words[1:]]
            if len(term) not in (2, 3) or not np.isfinite(term).all() or term[0] <= 0 or int(words[0]) < 0:
                raise ValueError("not a term")
            channels[-1][1][int(words[0])].append(term)
    if not channels:
        raise ValueError("no terms")
    return [int(rows[first][2]), sorted(channels, key=lambda channel: channel[0])]
