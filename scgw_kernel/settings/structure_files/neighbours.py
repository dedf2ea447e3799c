"""Some codes keep the charge and the spin in a second file. It may belong to another run, so it is only named."""

import re
from pathlib import Path

from scgw_kernel.errors import InputError
from scgw_kernel.settings.text import is_file, read_text

# By the structure's format: the other file's name, and its keys.
NEIGHBOURS = {
    "POSCAR": ("INCAR", "NELECT|MAGMOM|NUPDOWN"),
    "FHI-aims geometry": ("control.in", "charge|default_initial_moment|fixed_spin_moment|multiplicity"),
    "CASTEP cell": ("{stem}.param", "charge|spin|nelectrons|nup|ndown"),
}


def unread_neighbour(path: Path, format_name: str) -> str | None:
    """A sentence about a file beside this one that sets a charge or a spin, if there is one."""
    if format_name not in NEIGHBOURS:
        return None
    name, keys = NEIGHBOURS[format_name]
    if not is_file(neighbour := path.with_name(name.format(stem=path.stem))):
        return None
    try:
        text = re.sub("[#!].*", "", read_text(neighbour).content)
    except InputError:
        return None
    found = re.findall(rf"(?im)(?:^|;)[ \t]*({keys})[ \t=:]+([-+.\d][^;\n]*)", text)
    if not (stated := [key for key, value in found if re.search("[1-9]", value)]):
        return None
    return (
        f"{neighbour.name}, beside {path.name}, sets {' and '.join(stated)}, and is not read; "
        "structure.charge and hamiltonian.moments take its place."
    )
