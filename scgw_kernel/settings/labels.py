"""The labels of atoms."""

import re

from ase.data import atomic_numbers


def element_of(label: str) -> str:
    """'Mn' for 'Mn', 'MN2' or 'mn_up'."""
    match = re.fullmatch(r"([A-Za-z]{1,2})([0-9_][A-Za-z0-9_+-]*)?", label.strip())
    if not match or not atomic_numbers.get(match[1].capitalize()):
        raise ValueError(f"'{label}' is not an element; write a symbol such as 'Si', or a labelled one such as 'Si1'")
    return match[1].capitalize()


def normal_label(label: str) -> str:
    element = element_of(label)
    return element + label.strip()[len(element) :].lower()
