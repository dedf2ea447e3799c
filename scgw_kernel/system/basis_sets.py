"""Basis sets, by name or from a file, in PySCF's nested-list form."""

import difflib
import math
import re
import warnings
from pathlib import PurePath
from typing import Any

import basis_set_exchange
from ase.data import atomic_numbers
from basis_set_exchange import readers
from pyscf.gto import basis as library
from pyscf.pbc.gto import basis as periodic_library
from pyscf.pbc.gto import pseudo as pseudo_library

from scgw_kernel.errors import InputError
from scgw_kernel.settings import Hamiltonian
from scgw_kernel.settings.companions import companion_ecp, exchange_names, short_name
from scgw_kernel.settings.hamiltonian import SHELL_LETTERS, choice_for
from scgw_kernel.settings.labels import element_of

# [l, [exponent, c1, c2, ...], ...]
Shell = list[Any]
# In 1/bohr². Up to Kr, the f functions that serve the valence shell have smaller exponents than this.
LEAST_3D_EXPONENT = 1.1
FILE_FORMATS = ("nwchem", "gaussian94", "turbomole", "dalton", "molcas", "json")


def orbital_basis(settings: Hamiltonian, label: str, has_core_potential: bool) -> list[Shell]:
    name, element = settings.basis_for(label), element_of(label)
    assert name is not None
    shells = _load(settings, "basis", name, element)
    if not has_core_potential and _lacks_core(settings, name, element, shells):
        raise InputError(
            f"hamiltonian.basis: {name} has no core functions for {element}: it is made for a pseudopotential or an "
            "effective core potential. Name that in hamiltonian.pseudo or hamiltonian.ecp, or choose an all-electron "
            "set such as x2c-TZVPall"
        )
    for letter in choice_for(settings.drop_diffuse, label) or "":
        shells = _without_most_diffuse(shells, SHELL_LETTERS.index(letter), label)
    return shells


def compact_f_shells(shells: list[Shell]) -> list[Shell]:
    """Those that can polarise a 3d shell."""
    return [shell for shell in _contractions(shells) if shell[0] == 3 and _mean_exponent(shell) > LEAST_3D_EXPONENT]


def with_3d_polarisation(shells: list[Shell], element: str) -> list[Shell]:
    """The added exponents are those of Peterson and Yousaf, J. Chem. Phys. 133, 174116."""
    source = _from_exchange(basis_set_exchange.get_basis("cc-pwCVTZ-PP", elements=[element]), element)
    return sorted(shells + compact_f_shells(source), key=lambda shell: shell[0])


def auxiliary_basis(settings: Hamiltonian, label: str, orbitals: list[Shell]) -> list[Shell]:
    name, element = choice_for(settings.auxbasis, label), element_of(label)
    if name is None:
        return even_tempered(orbitals, atomic_numbers[element], settings.aux_ratio)
    return _load(settings, "auxbasis", name, element)


def even_tempered(orbitals: list[Shell], charge: int, ratio: float) -> list[Shell]:
    """Exponents in geometric progression that span those of the orbital products, for each angular momentum.

    The rule is that of PySCF's `aug_etb` up to its release 2.6, which the method's paper used. It is written out here
    because PySCF's result depends on its release and configuration.
    """
    occupied_types = 1 + (charge > 4) + (charge > 20) + (charge > 57)
    exponents: dict[int, list[float]] = {}
    for l, *primitives in orbitals:
        if l <= occupied_types:
            exponents.setdefault(l, []).extend(p[0] for p in primitives if max(map(abs, p[1:])) > 1e-3)
    shells = []
    for total in range(2 * max(exponents) + 1):
        pairs = [(exponents[l], exponents[total - l]) for l in exponents if total - l in exponents]
        if pairs:
            low = min(2 * math.sqrt(min(a) * min(b)) for a, b in pairs)
            high = max(2 * math.sqrt(max(a) * max(b)) for a, b in pairs)
            count = math.ceil(math.log((high + low) / low, ratio) - 1e-9)
            shells += [[total, [low * ratio**step, 1.0]] for step in reversed(range(count))]
    return shells


def _load(settings: Hamiltonian, key: str, name: str, element: str) -> list[Shell]:
    if name in settings.basis_files:
        shells = _from_text(settings.basis_files[name], name, element, key)
    else:
        shells = _from_library(name, element, key)
    if not shells:
        remedy = (
            "leave it out of an auxbasis table to get even-tempered functions"
            if key == "auxbasis"
            else ("give a table by element that names another set for it")
        )
        raise InputError(f"hamiltonian.{key}: {name} has no functions for {element}; {remedy}")
    return sorted(shells, key=lambda shell: shell[0])


def _from_library(name: str, element: str, key: str) -> list[Shell]:
    short = short_name(name)
    if match := re.fullmatch("gth(dzvp|tzvp|tzv2p)moloptuzh", short):
        return _load_uzh(match[1], element)
    if short in library.ALIAS or short in periodic_library.ALIAS:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                shells = _load_builtin(short, element)
            if shells:
                return shells
        except (RuntimeError, KeyError):
            pass
    known = exchange_names()
    if short in known:
        try:
            return _from_exchange(basis_set_exchange.get_basis(known[short], elements=[element]), element)
        except KeyError:
            return []
    if short in library.ALIAS or short in periodic_library.ALIAS:
        return []
    gth = [f"gth-{alias[3:]}" for alias in periodic_library.ALIAS]
    near = difflib.get_close_matches(name, [*gth, *(full.lower() for full in known.values())], n=1)
    advice = f"did you mean '{near[0]}'?" if near else "see the Basis Set Exchange for names"
    raise InputError(f"hamiltonian.{key}: '{name}' is neither a known basis set nor a file beside the input; {advice}")


def _load_builtin(short: str, element: str) -> list[Shell]:
    # PySCF would read a file of that name in the working folder first, with a parser that evaluates its text.
    # No file name is this long, and the padding is dropped from a basis name.
    return periodic_library.load(short + "-" * 300, element)


def _load_uzh(size: str, element: str) -> list[Shell]:
    """CP2K's BASIS_MOLOPT_UZH, for as many electrons as gth-pbe has."""
    try:
        electrons = sum(pseudo_library.load("gth-pbe", element)[0])
        return periodic_library.load(f"{size.upper()}-MOLOPT-PBE-GTH-q{electrons}", element)
    except (RuntimeError, KeyError):
        return []


def _from_exchange(basis: dict[str, Any], element: str) -> list[Shell]:
    shells = []
    for shell in basis["elements"].get(str(atomic_numbers[element]), {}).get("electron_shells", []):
        momenta, columns = shell["angular_momentum"], shell["coefficients"]
        # A fused sp shell has one column for each momentum.
        groups = [columns] if len(momenta) == 1 else [[column] for column in columns]
        for l, group in zip(momenta, groups, strict=True):
            shells.append(
                [l, *([float(number) for number in row] for row in zip(shell["exponents"], *group, strict=True))]
            )
    return shells


def read_formatted(text: str) -> dict[str, Any] | None:
    """In the Basis Set Exchange's form. PySCF's own file parsers may evaluate what they read, so they are not used."""
    bare = text if re.search(r"(?im)^\s*basis\b", text) else f'BASIS "ao basis" SPHERICAL\n{text}\nEND'
    for form in FILE_FORMATS:
        try:
            basis = readers.read_formatted_basis_str(bare if form == "nwchem" else text, form)
        except Exception:  # the readers fail in many ways on another format
            continue
        if basis["elements"]:
            return basis
    return None


def _from_text(text: str, name: str, element: str, key: str) -> list[Shell]:
    if basis := read_formatted(text):
        return _from_exchange(basis, element)
    try:
        return _from_cp2k(text, element)
    except (ValueError, IndexError):
        raise InputError(
            f"hamiltonian.{key}: the file {PurePath(name).name} is not a basis set that can be read; "
            "save it in the NWChem, Gaussian, Turbomole or CP2K format, with one set for each element"
        ) from None


def _from_cp2k(text: str, element: str) -> list[Shell]:
    """The Basis Set Exchange's reader refuses the layout of CP2K's own files."""
    lines = iter([words for line in text.splitlines() if (words := line.split("#")[0].split()) and words != ["END"]])
    found: dict[str, list[Shell]] = {}
    for header in lines:
        if element_of(header[0]) in found:
            raise ValueError("two sets for one element")
        shells = found[element_of(header[0])] = []
        for _ in range(int(next(lines, [])[0])):
            _, lowest, highest, count, *rest = next(lines, [])
            rows = [[float(word) for word in next(lines, [])] for _ in range(int(count))]
            column = 1
            for l, width in zip(range(int(lowest), int(highest) + 1), map(int, rest), strict=False):
                shells.append([l, *([row[0], *(row[column + c] for c in range(width))] for row in rows)])
                column += width
    if not found:
        raise ValueError("empty")
    return found.get(element, [])


def _lacks_core(settings: Hamiltonian, name: str, element: str, shells: list[Shell]) -> bool:
    # Even STO-3G reaches twice Z² in its steepest s exponent.
    steepest = max((p[0] for shell in shells if shell[0] == 0 for p in shell[1:]), default=0.0)
    if atomic_numbers[element] > 2 and steepest < atomic_numbers[element] ** 2 / 2:
        return True
    if name in settings.basis_files and atomic_numbers[element] > 36:
        return bool(re.search(r"(?i)\becp\b", settings.basis_files[name]))
    return atomic_numbers[element] > 2 and companion_ecp(name, element, settings.basis_files) is not None


def _contractions(shells: list[Shell]) -> list[Shell]:
    """Each as a shell of its own."""
    return [[shell[0], *([p[0], p[c]] for p in shell[1:] if p[c])] for shell in shells for c in range(1, len(shell[1]))]


def _mean_exponent(contraction: Shell) -> float:
    """The geometric mean, weighted by the squared coefficients."""
    primitives = contraction[1:]
    return math.exp(sum(math.log(a) * c * c for a, c in primitives) / sum(c * c for _, c in primitives))


def _without_most_diffuse(shells: list[Shell], l: int, label: str) -> list[Shell]:
    """Drop the contraction of momentum l that is most dominated by the smallest exponent."""
    single = _contractions(shells)
    candidates = [shell for shell in single if shell[0] == l]
    if len(candidates) < 2 and (l == 0 or not candidates):
        raise InputError(
            f"hamiltonian.drop_diffuse: {label} has no {SHELL_LETTERS[l]} shell to spare; "
            "remove that letter, or use a larger basis"
        )
    single.remove(min(candidates, key=_mean_exponent))
    return single
