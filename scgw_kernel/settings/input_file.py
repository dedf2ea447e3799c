"""The TOML input file, with the structure and basis files that it names."""

import logging
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import tomli_w
from ase import Atoms

from scgw_kernel.errors import InputError
from scgw_kernel.settings.base import parse, unknown_key
from scgw_kernel.settings.basis_files import read_basis_files
from scgw_kernel.settings.computed_cell import symmetry_notes
from scgw_kernel.settings.overrides import Overrides, merged
from scgw_kernel.settings.sections import Settings
from scgw_kernel.settings.stated_electrons import sections_from
from scgw_kernel.settings.structure import Structure
from scgw_kernel.settings.structure_files import ATOMS_OBJECT, Note, read_atoms, read_structure
from scgw_kernel.settings.structure_files.formats import WHAT_IS_READ, format_of
from scgw_kernel.settings.text import file_beside, is_file, read_text

log = logging.getLogger(__name__)


def load_input(source: Path | Atoms, changes: Overrides | None = None, note: Note = log.warning) -> Settings:
    """From an input file, or from a bare structure, which is reduced to its primitive cell."""
    values = read_input(source, note, changes)
    values = merged({"structure": {"primitive": True}}, values) if _is_bare(source) else values
    values = changed(values, changes) if changes else values
    settings = parse(Settings, values)
    for sentence in symmetry_notes({name.strip().lower(): section for name, section in values.items()}):
        note(sentence)
    return settings


def read_input(source: Path | Atoms, note: Note, changes: Overrides | None = None) -> dict[str, Any]:
    """The sections as they are given, with the files that they name read in.

    The `changes` are not applied, but a structure file's charge and moments give way to those that they set.
    """
    values: dict[str, Any] = {}
    if isinstance(source, Atoms):
        name, stated = ATOMS_OBJECT, read_atoms(source, note)
    elif _is_bare(source):
        name, stated = source.name, read_structure(source, note)
    else:
        values = _from_toml(source)
        if (path := _take_structure_file(values, source.parent)) is None:
            return values
        try:
            name, stated = path.name, read_structure(path, note)
        except InputError as error:
            raise InputError(f"structure.file: {error}") from None
    added = sections_from(stated, _keys_of(values, changes or {}), name, note)
    # The input's own keys stay as they are spelled, so that their faults are still found.
    for title, section in added.items():
        own = values.setdefault(next((key for key in values if key.lower() == title), title), {})
        if isinstance(own, dict):
            own.update({key: value for key, value in section.items() if key not in map(str.lower, own)})
    return values


def _keys_of(*parts: Overrides) -> dict[str, dict[str, Any]]:
    """All the keys that these set, in lower case. Unlike `merged`, it keeps those that are set to None."""
    keys: dict[str, dict[str, Any]] = {}
    for part in parts:
        for name, section in part.items():
            if isinstance(section, Mapping):
                keys.setdefault(name.lower(), {}).update({str(key).lower(): value for key, value in section.items()})
    return keys


def changed(values: Overrides, changes: Overrides) -> dict[str, Any]:
    """`merged`, with the basis files that the changes name read from the working folder."""
    result = merged(merged({}, values), changes)
    read_basis_files(result.get("hamiltonian", {}), Path.cwd(), only=merged({}, changes).get("hamiltonian", {}))
    return result


def _is_bare(source: Path | Atoms) -> bool:
    return isinstance(source, Atoms) or format_of(source) is not None


def _from_toml(path: Path) -> dict[str, Any]:
    may_be_structure = path.suffix.lower() != ".toml" and is_file(path)
    try:
        text = read_text(path)
        values = tomllib.loads(text.content)
    except InputError as error:
        raise InputError(f"{error}. {WHAT_IS_READ}" if may_be_structure else str(error)) from None
    except tomllib.TOMLDecodeError as error:
        if may_be_structure:
            raise InputError(
                f"{path} is no structure file of a known format, and as an input file it is not valid TOML: {error}. "
                + WHAT_IS_READ
            ) from None
        raise InputError(
            f"{path} is not valid TOML: {error}. Names need straight quotes, numbers a decimal point, and true "
            "is lower case"
        ) from None
    if text.is_guessed and not repr(values).isascii():
        raise InputError(
            f"{path} is in an unknown code page, and has a non-ASCII letter outside its comments; save it as UTF-8"
        )
    for name, section in values.items():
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


def _take_structure_file(values: dict[str, Any], folder: Path) -> Path | None:
    """Remove the key `structure.file`, and return its path."""
    section = next((own for name, own in values.items() if name.lower() == "structure" and isinstance(own, dict)), {})
    keys = {key.lower(): key for key in section}
    if "file" not in keys:
        for key in keys.keys() - Structure.model_fields.keys():
            if "'file'?" in (message := unknown_key(key, [*Structure.model_fields, "file"])):
                raise InputError(f"structure: {message}")
        return None
    if keys.keys() & {"atoms", "lattice"}:
        raise InputError("structure.file: it takes the place of 'lattice' and 'atoms'; give one or the other")
    name = section.pop(keys["file"])
    if not isinstance(name, str) or "\0" in name:
        raise InputError(f"structure.file: needs a path in quotes, not {name!r}")
    return file_beside(folder, name)
