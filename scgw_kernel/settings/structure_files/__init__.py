"""Structure files. A file is read as the crystal that it describes, or refused: never as another crystal."""

import logging
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ase import Atoms

from scgw_kernel.errors import InputError
from scgw_kernel.settings.base import parse
from scgw_kernel.settings.geometry import tidy_numbers
from scgw_kernel.settings.structure import Structure
from scgw_kernel.settings.structure_files import tables
from scgw_kernel.settings.structure_files.cif import read_cif
from scgw_kernel.settings.text import read_text

# Plain-text formats only: some others that ASE reads can hold code.
FORMATS = {".cif": "CIF", ".xyz": "XYZ", ".extxyz": "XYZ", ".vasp": "POSCAR", ".poscar": "POSCAR", ".xsf": "XSF"}
READERS = {"CIF": read_cif, "XYZ": tables.read_xyz, "POSCAR": tables.read_poscar, "XSF": tables.read_xsf}

# Takes a sentence about something that was changed in reading.
Note = Callable[[str], object]

log = logging.getLogger(__name__)


def format_of(path: Path) -> str | None:
    return FORMATS.get(path.suffix.lower()) or ("POSCAR" if re.search("POSCAR|CONTCAR", path.name.upper()) else None)


def read_structure(path: Path, note: Note = log.warning) -> dict[str, Any]:
    """`atoms`, and `lattice` unless it is a molecule, as the [structure] section has them."""
    if (form := format_of(path)) is None:
        raise InputError(f"the format of {path} is unknown; name it *.cif, *.xyz, *.xsf, *.vasp or POSCAR")
    text = read_text(path).content.replace("\u2212", "-")
    try:
        reading = READERS[form](text)
    except Exception as error:  # the libraries' readers fail in many ways
        reason = str(error).strip() or "it is incomplete"
        raise InputError(f"{path} is not a valid {form} file: {reason}; correct it, or export it again") from None
    section = as_section(reading.atoms, reading.labels, str(path))
    parse(Structure, section | {"kmesh": 1}, str(path))
    if reading.moved:
        note(f"{path.name} rounds special positions; atoms were moved onto them, by up to {reading.moved:.1e} Å.")
    return section


def as_section(atoms: Atoms, labels: list[str], source: str) -> dict[str, Any]:
    for shares in atoms.info.get("occupancy", {}).values():
        if len(shares) > 1 or any(not isinstance(share, str) and abs(share - 1) > 1e-3 for share in shares.values()):
            raise InputError(f"{source} has a site with partial occupancy, {shares}; build an ordered supercell")
    if atoms.pbc.any() and not atoms.pbc.all():
        raise InputError(
            f"{source} is a slab or wire (pbc = {atoms.pbc.tolist()}); only bulk crystals and molecules are treated"
        )
    section = {"atoms": [[label, *xyz] for label, xyz in zip(labels, tidy_numbers(atoms.positions), strict=True)]}
    return section | ({"lattice": tidy_numbers(atoms.cell.array)} if atoms.pbc.all() else {})
