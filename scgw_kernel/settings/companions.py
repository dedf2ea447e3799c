"""The effective core potential (ECP) that a basis set was made for."""

import functools
import re
from collections.abc import Mapping

from ase.data import atomic_numbers

from scgw_kernel.settings.basis_files import file_and_set
from scgw_kernel.settings.basis_formats import read_entries
from scgw_kernel.settings.basis_formats.entries import FormatError, answers_to

# Sets that the Basis Set Exchange lacks, or has without their ECP: the name's pattern, the ECP, and its first element.
OTHER_FAMILIES = (
    (r"(ccecp(?:he|reg|28|36)?)(?:aug)?ccpv.z", r"\1", 1),
    (r"bfdv.z", "bfd", 1),
    (r"(?:ma)?def2.*", "def2-ecp", 37),
    (r"qavgvszps", "ecp-q-vszp", 3),
    (r"stuttgart.*|sbkjc", r"\g<0>", 3),
)


def short_name(name: str) -> str:
    return re.sub(r"[-_ ]", "", name.lower())


@functools.cache
def exchange_names() -> dict[str, str]:
    """The names in the Basis Set Exchange, by their short ones."""
    import basis_set_exchange  # slow to import

    return {short_name(name): name for name in basis_set_exchange.get_all_basis_names()}


def companion_ecp(basis: str, element: str, files: Mapping[str, str]) -> str | None:
    """Its name, or that of the basis file which holds it. None if the set has functions for all electrons."""
    if source := file_and_set(basis, files):
        return _from_file(*source, files, element)
    return None if re.search("gth|^x2c", basis) else _from_library(basis, atomic_numbers[element])


def _from_file(file: str, wanted: str | None, files: Mapping[str, str], element: str) -> str | None:
    try:
        potentials = [entry for entry in read_entries(files[file], element) if entry.role == "ecp"]
    except FormatError:
        return None  # the fault is reported when the basis is loaded
    if wanted and any(answers_to(entry, wanted) for entry in potentials):
        return f"{file}:{wanted}"
    return file if potentials else None


@functools.cache
def _from_library(basis: str, number: int) -> str | None:
    import basis_set_exchange

    if full := exchange_names().get(short := short_name(basis)):
        try:
            entry = basis_set_exchange.get_basis(full, elements=[number])["elements"][str(number)]
            if "ecp_potentials" in entry:
                return basis
        except KeyError:
            pass
    for pattern, ecp, first in OTHER_FAMILIES:
        if (match := re.fullmatch(pattern, short)) and number >= first:
            return match.expand(ecp)
    return None
