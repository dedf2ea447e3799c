"""Basis sets, by name or from a file, in PySCF's nested-list form."""

import math
from dataclasses import replace

from ase.data import atomic_numbers

from scgw_kernel.errors import InputError
from scgw_kernel.settings import Hamiltonian
from scgw_kernel.settings.basis_formats.entries import SHELL_LETTERS, Entry, Shell
from scgw_kernel.settings.hamiltonian import METAL_POLARISATION, SEMICORE_D_SHELLS, choice_for
from scgw_kernel.settings.labels import element_of
from scgw_kernel.system import named_sets, set_files

# In 1/bohr², by the d shell's principal quantum number. The f functions that serve the valence shell beyond it have
# smaller exponents.
LEAST_SEMICORE_EXPONENT = {3: 1.1, 4: 0.7, 5: 0.7}


def load(settings: Hamiltonian, key: str, name: str, element: str, valence: int | None = None) -> Entry:
    """The set that `basis` or `auxbasis` names. If it comes in several valences, this one is preferred."""
    if set_files.is_from_file(settings, name):
        entry = set_files.from_file(settings, key, name, element, valence)
    else:
        entry = named_sets.basis(key, name, element, valence)
    if entry is None:
        remedy = (
            "leave it out of an auxbasis table to get even-tempered functions"
            if key == "auxbasis"
            else "give a table by element that names another set for it"
        )
        raise InputError(f"hamiltonian.{key}: {name} has no functions for {element}; {remedy}")
    return replace(entry, content=sorted(entry.content, key=lambda shell: shell[0]))


def without_diffuse(settings: Hamiltonian, label: str, shells: list[Shell]) -> list[Shell]:
    for letter in choice_for(settings.drop_diffuse, label) or "":
        shells = _without_most_diffuse(shells, SHELL_LETTERS.index(letter), label)
    return shells


def compact_f_shells(shells: list[Shell], element: str) -> list[Shell]:
    """Those that can polarise the element's semicore d shell."""
    least = LEAST_SEMICORE_EXPONENT[SEMICORE_D_SHELLS[element]]
    return [shell for shell in _contractions(shells) if shell[0] == 3 and _mean_exponent(shell) > least]


def with_semicore_polarisation(shells: list[Shell], element: str) -> list[Shell]:
    """The added exponents are those of cc-pwCVTZ-PP, by Peterson and co-workers. A third would serve deeper shells."""
    compact = compact_f_shells(named_sets.from_exchange("cc-pwCVTZ-PP", element)[0].content, element)
    widest = sorted(compact, key=_mean_exponent)[:2]
    return sorted(shells + [shell for shell in compact if shell in widest], key=lambda shell: shell[0])


def missing_metal_polarisation(shells: list[Shell], element: str) -> list[Shell]:
    """The shells of `METAL_POLARISATION`, if the element needs them and these have none of that l."""
    l, source = METAL_POLARISATION.get(element, (None, ""))
    if l is None or any(shell[0] == l for shell in shells):
        return []
    return [shell for shell in named_sets.from_exchange(source, element)[0].content if shell[0] == l]


def auxiliary_basis(settings: Hamiltonian, label: str, orbitals: list[Shell], is_molecule: bool) -> Entry:
    name, element = choice_for(settings.auxbasis, label), element_of(label)
    if name is not None:
        return load(settings, "auxbasis", name, element)
    ranges = _product_ranges(orbitals, atomic_numbers[element])
    return Entry("fitting", _even_tempered(_widened(ranges) if is_molecule else ranges, settings.aux_ratio))


def _product_ranges(orbitals: list[Shell], charge: int) -> dict[int, tuple[float, float]]:
    """The least and the greatest exponent of the products of two orbitals, by the sum of their angular momenta.

    The rule is that of PySCF's `aug_etb` up to its release 2.6, which the method's paper used. It is written out here
    because PySCF's result depends on its release and configuration.
    """
    occupied_types = 1 + (charge > 4) + (charge > 20) + (charge > 57)
    exponents: dict[int, list[float]] = {}
    for l, *primitives in orbitals:
        if l <= occupied_types:
            exponents.setdefault(l, []).extend(p[0] for p in primitives if max(map(abs, p[1:])) > 1e-3)
    ranges = {}
    for total in range(2 * max(exponents) + 1):
        pairs = [(exponents[l], exponents[total - l]) for l in exponents if total - l in exponents]
        if pairs:
            low = min(2 * math.sqrt(min(a) * min(b)) for a, b in pairs)
            ranges[total] = low, max(2 * math.sqrt(max(a) * max(b)) for a, b in pairs)
    return ranges


def _widened(ranges: dict[int, tuple[float, float]]) -> dict[int, tuple[float, float]]:
    """For a molecule, whose atoms have few neighbours to lend them functions. Without this, a level may be 0.2 eV off.

    A product such as p times p has an s part too, the tails need one more step outwards, and a bond needs p and d
    functions even on an atom that has s orbitals alone.
    """
    wider = {}
    for total, (_, high) in ranges.items():
        lows = [ranges[other][0] for other in ranges if other >= total and (other - total) % 2 == 0]
        wider[total] = min(lows) / 2, high
    low = wider[max(wider)][0]
    return wider | dict.fromkeys(range(max(wider) + 1, 3), (low, 16 * low))


def _even_tempered(ranges: dict[int, tuple[float, float]], ratio: float) -> list[Shell]:
    """Exponents in geometric progression that span the range of each angular momentum."""
    shells = []
    for l, (low, high) in ranges.items():
        count = math.ceil(math.log((high + low) / low, ratio) - 1e-9)
        shells += [[l, [low * ratio**step, 1.0]] for step in reversed(range(count))]
    return shells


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
