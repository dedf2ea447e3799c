"""GTH pseudopotentials and effective core potentials (ECPs), by name or from a file, in PySCF's nested-list form.

An ECP is [core electrons, [[l, terms by n], ...]], where a term is [α, factor] or [α, factor, spin-orbit factor].
"""

from typing import Any

import numpy as np
from ase.data import atomic_numbers

from scgw_kernel.errors import InputError
from scgw_kernel.settings import Hamiltonian
from scgw_kernel.settings.basis_formats.entries import Entry
from scgw_kernel.system import named_sets, set_files


def pseudopotential(settings: Hamiltonian, name: str, element: str, valence: int | None) -> Entry | None:
    """If it comes in several valences, this one is preferred. None if there is none for the element."""
    if set_files.is_from_file(settings, name):
        entry = set_files.from_file(settings, "pseudo", name, element, valence)
        if entry and entry.content is None:
            raise InputError(
                f"hamiltonian.pseudo: {name} has a non-linear core correction (NLCC) for {element}, which belongs to "
                "a density functional and has no place in GW; choose a pseudopotential without one"
            )
        if entry and not 0 < sum(entry.content[0]) <= atomic_numbers[element]:
            raise InputError(f"hamiltonian.pseudo: {name} gives {element} {entry.valence} electrons; correct the file")
        return entry
    pseudo = named_sets.pseudopotential(name, element)
    if valence and not (pseudo and sum(pseudo[0]) == valence):
        pseudo = named_sets.pseudopotential(name, element, valence) or pseudo
    return Entry("pseudo", pseudo, valence=sum(pseudo[0])) if pseudo else None


def effective_core(settings: Hamiltonian, name: str, element: str) -> Entry | None:
    """None if there is none for the element."""
    if set_files.is_from_file(settings, name):
        entry = set_files.from_file(settings, "ecp", name, element)
    else:
        ecp = named_sets.effective_core(name, element)
        entry = Entry("ecp", ecp, valence=atomic_numbers[element] - ecp[0]) if ecp else None
    if entry and not 0 <= entry.content[0] < atomic_numbers[element]:
        raise InputError(f"hamiltonian.ecp: {name} takes {entry.content[0]} electrons from {element}; correct the file")
    return entry


def has_coupling(pseudo: Any, ecp: Any) -> bool:
    """Whether either has spin-orbit terms."""
    if pseudo:
        return any(np.any(projector[3:]) for projector in pseudo[5:])
    return bool(ecp) and any(any(term[2:]) for _, by_power in ecp[1] for terms in by_power for term in terms)


def radial_parts(ecp: Any, r: np.ndarray) -> dict[int, np.ndarray]:
    """U and U^SO as (2, r), by l. The local part has l = −1."""
    parts: dict[int, np.ndarray] = {}
    for l, by_power in ecp[1]:
        for power, terms in enumerate(by_power):
            for exponent, *factors in terms:
                term = np.outer([*factors, 0.0][:2], r ** (power - 2.0) * np.exp(-exponent * r * r))
                parts[l] = parts.get(l, 0) + term
    # As in PySCF, a coupling that is listed with the local part belongs to the first l without a projector.
    if -1 in parts and parts[-1][1].any():
        parts[max(parts) + 1] = parts[-1] * [[0], [1]]
    return parts
