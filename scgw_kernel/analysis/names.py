"""How a stored result names its system. The AiiDA plugin uses this too."""

import functools

from ase.formula import Formula

from scgw_kernel.settings.labels import formula_of


@functools.cache
def conventional_formula(formula: str) -> str:
    """'ZnS' for 'SZn', which is how AiiDA and the formats up to 4 write it."""
    try:
        return formula_of(symbol for symbol in Formula(formula) if symbol != "X")  # AiiDA's symbol for a ghost
    except ValueError:  # AiiDA writes an alloy or a vacancy in braces
        return formula


def system_name(formula: str, charge: float | None) -> str:
    """'F (charge -1)', or the formula alone if the system is neutral."""
    return conventional_formula(formula) + (f" (charge {charge:+g})" if charge else "")
