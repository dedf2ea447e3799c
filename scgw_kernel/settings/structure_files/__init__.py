"""Structure files. A file is read as the crystal that it describes, or refused: never as another crystal."""

import logging
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ase import Atoms

from scgw_kernel.errors import InputError
from scgw_kernel.settings.base import parse
from scgw_kernel.settings.geometry import tidy_numbers
from scgw_kernel.settings.structure import Structure
from scgw_kernel.settings.structure_files.ase_atoms import reading_of, tagged_labels
from scgw_kernel.settings.structure_files.formats import WHAT_IS_READ, format_of
from scgw_kernel.settings.structure_files.neighbours import unread_neighbour
from scgw_kernel.settings.structure_files.reading import Reading
from scgw_kernel.settings.text import is_file

ATOMS_OBJECT = "The Atoms object"
# A note names up to this many things that are not used, and counts the rest.
MOST_NAMES = 12

# Takes a sentence about something that was changed or left out in reading.
Note = Callable[[str], object]

log = logging.getLogger(__name__)


def read_structure(path: Path, note: Note = log.warning) -> dict[str, Any]:
    """`atoms`, and `lattice` unless it is a molecule, as the [structure] section has them.

    `charge`, `moments` (a number or a vector for each atom) and `magnetisation` follow, where the file gives them.
    """
    if (form := format_of(path)) is None:
        if not is_file(path):
            raise InputError(f"{path} cannot be read (there is no such file); check the path")
        raise InputError(f"the format of {path} is unknown. {WHAT_IS_READ}")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            reading = form.read(path)
    except InputError:
        raise
    except Exception as error:  # the libraries' readers fail in many ways
        reason = f"it lacks {error}" if type(error) is KeyError else str(error).strip() or "it is incomplete"
        raise InputError(f"{path} is not a valid {form.name} file: {reason}; correct it, or export it again") from None
    section = _geometry(reading, str(path))
    parse(Structure, section | {"kmesh": 1}, str(path))
    if reading.moved:
        note(f"{path.name} rounds special positions; atoms were moved onto them, by up to {reading.moved:.1e} Å.")
    if sentence := unread_neighbour(path, form.name):
        note(sentence)
    return section | _the_rest(reading, path.name, note)


def read_atoms(atoms: Atoms, note: Note) -> dict[str, Any]:
    """The same as `read_structure` gives. Tags become labels."""
    try:
        reading = reading_of(atoms, tagged_labels(atoms), is_file=False)
    except ValueError as error:
        raise InputError(f"the Atoms object cannot be used: {error}; correct it") from None
    return _geometry(reading, "the Atoms object") | _the_rest(reading, ATOMS_OBJECT, note)


def _geometry(reading: Reading, source: str) -> dict[str, Any]:
    atoms = reading.atoms
    occupancies = atoms.info.get("occupancy")
    for shares in occupancies.values() if isinstance(occupancies, dict) else ():
        if len(shares) > 1 or any(not isinstance(share, str) and abs(share - 1) > 1e-3 for share in shares.values()):
            raise InputError(f"{source} has a site with partial occupancy, {shares}; build an ordered supercell")
    if atoms.pbc.any() and not atoms.pbc.all():
        raise InputError(
            f"{source} is a slab or wire (pbc = {atoms.pbc.tolist()}); only bulk crystals and molecules are treated"
        )
    positions = tidy_numbers(atoms.positions)
    section = {"atoms": [[label, *xyz] for label, xyz in zip(reading.labels, positions, strict=True)]}
    return section | ({"lattice": tidy_numbers(atoms.cell.array)} if atoms.pbc.all() else {})


def _the_rest(reading: Reading, name: str, note: Note) -> dict[str, Any]:
    """The keys about the electrons. All else that was read goes into notes."""
    for remark in reading.remarks:
        note(f"{name} {remark}")
    if unused := reading.unused:
        more = f", and {len(unused) - MOST_NAMES} more" * (len(unused) > MOST_NAMES)
        note(f"{name} also gives what is not used: {', '.join(unused[:MOST_NAMES])}{more}.")
    figures = {"charge": reading.charge, "magnetisation": reading.magnetisation}
    stated: dict[str, Any] = {key: float(value) for key, value in figures.items() if value is not None}
    return stated | (
        {"moments": reading.moments.tolist()} if reading.moments is not None and reading.moments.any() else {}
    )
