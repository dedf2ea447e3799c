"""The TOML input file, with the structure and basis files that it names."""

import logging
import tomllib
from pathlib import Path
from typing import Any

import tomli_w
from ase import Atoms

from scgw_kernel.errors import InputError
from scgw_kernel.settings.base import parse, unknown_key
from scgw_kernel.settings.basis_files import read_basis_files
from scgw_kernel.settings.overrides import Overrides, merged
from scgw_kernel.settings.sections import Settings
from scgw_kernel.settings.structure import Structure
from scgw_kernel.settings.structure_files import Note, as_section, format_of, read_structure
from scgw_kernel.settings.text import file_beside, read_text

log = logging.getLogger(__name__)


def load_input(source: Path | Atoms, changes: Overrides | None = None, note: Note = log.warning) -> Settings:
    """From an input file, or from a bare structure, which is reduced to its primitive cell."""
    values = read_input(source, note)
    values = merged({"structure": {"primitive": True}}, values) if _is_bare(source) else values
    return parse(Settings, changed(values, changes) if changes else values)


def read_input(source: Path | Atoms, note: Note) -> dict[str, Any]:
    """The sections as they are given, with the files that they name read in."""
    if isinstance(source, Atoms):
        return _from_atoms(source)
    return {"structure": read_structure(source, note)} if _is_bare(source) else _from_toml(source, note)


def changed(values: Overrides, changes: Overrides) -> dict[str, Any]:
    """`merged`, with the basis files that the changes name read from the working folder."""
    result = merged(merged({}, values), changes)
    read_basis_files(result.get("hamiltonian", {}), Path.cwd(), only=merged({}, changes).get("hamiltonian", {}))
    return result


def _is_bare(source: Path | Atoms) -> bool:
    return isinstance(source, Atoms) or (source.suffix.lower() != ".toml" and format_of(source) is not None)


def _from_atoms(atoms: Atoms) -> dict[str, Any]:
    """Tags become labels, and initial magnetic moments the starting ones."""
    labels = [f"{atom.symbol}{abs(atom.tag) or ''}" for atom in atoms]
    values, moments = {"structure": as_section(atoms, labels, "the Atoms object")}, atoms.get_initial_magnetic_moments()
    if moments.ndim > 1:
        raise InputError("the Atoms object has non-collinear moments; give one number for each atom")
    return values | ({"hamiltonian": {"unrestricted": True, "moments": moments.tolist()}} if moments.any() else {})


def _from_toml(path: Path, note: Note) -> dict[str, Any]:
    text = read_text(path)
    try:
        values = tomllib.loads(text.content)
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{path} is not valid TOML: {error}. Names need straight quotes, numbers a decimal point, and true "
            "is lower case. A structure file is named *.cif, *.xyz, *.xsf, *.vasp or POSCAR"
        ) from None
    if text.is_guessed and not repr(values).isascii():
        raise InputError(
            f"{path} is in an unknown code page, and has a non-ASCII letter outside its comments; save it as UTF-8"
        )
    for name, section in values.items():
        if isinstance(section, dict) and name.lower() == "structure":
            _read_structure_file(section, path.parent, note)
        if isinstance(section, dict) and name.lower() == "hamiltonian":
            read_basis_files(section, path.parent)
    return values


def as_toml(settings: Settings) -> str:
    """An input file that means the same, with every default written out."""
    lines = []
    for name, section in settings.understood().items():
        lines += [f"[{name}]", *(f"{key} = {_inline(value)}" for key, value in section.items()), ""]
    return "\n".join(lines)


def _inline(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_inline(key)} = {_inline(entry)}" for key, entry in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_inline, value)) + "]"
    return tomli_w.dumps({"x": value}).removeprefix("x = ").strip()


def _read_structure_file(section: dict[str, Any], folder: Path, note: Note) -> None:
    keys = {key.lower(): key for key in section}
    if "file" not in keys:
        for key in keys.keys() - Structure.model_fields.keys():
            if "'file'?" in (message := unknown_key(key, [*Structure.model_fields, "file"])):
                raise InputError(f"structure: {message}")
        return
    if keys.keys() & {"atoms", "lattice"}:
        raise InputError("structure.file: it takes the place of 'lattice' and 'atoms'; give one or the other")
    name = section.pop(keys["file"])
    if not isinstance(name, str) or "\0" in name:
        raise InputError(f"structure.file: needs a path in quotes, not {name!r}")
    try:
        section.update(read_structure(file_beside(folder, name), note))
    except InputError as error:
        raise InputError(f"structure.file: {error}") from None
