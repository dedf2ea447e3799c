"""The effective core potential (ECP) that a basis set was made for."""

import functools
import re
from collections.abc import Mapping

from ase.data import atomic_numbers

# Sets that PySCF has and the Basis Set Exchange lacks: the name's pattern, the ECP, and its first element.
OTHER_FAMILIES = (
    (r"(ccecp(?:he|reg|28|36)?)(?:aug)?ccpv.z", r"\1", 1),
    (r"bfdv.z", "bfd", 1),
    (r"(?:ma)?def2.*", "def2-ecp", 37),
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
    if basis in files:
        # The headings of NWChem, Gaussian and Turbomole.
        return basis if re.search(rf"(?im)^\s*{element}(\s+nelec\b|-ecp\b|\s+\S*ecp\s*$)", files[basis]) else None
    return None if re.search("gth|^x2c", basis) else _from_library(basis, atomic_numbers[element])


@functools.cache
def _from_library(basis: str, number: int) -> str | None:
    import basis_set_exchange

    if full := exchange_names().get(short := short_name(basis)):
        try:
            entry = basis_set_exchange.get_basis(full, elements=[number])["elements"][str(number)]
            return basis if "ecp_potentials" in entry else None
        except KeyError:
            pass
    for pattern, ecp, first in OTHER_FAMILIES:
        if (match := re.fullmatch(pattern, short)) and number >= first:
            return match.expand(ecp)
    return None
