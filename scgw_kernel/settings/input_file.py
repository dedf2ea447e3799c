"""The TOML input file, with the structure and basis files that it names."""

import tomllib
from pathlib import Path
from typing import Any

import tomli_w

from scgw_kernel.errors import InputError
from scgw_kernel.settings.base import parse, unknown_key
from scgw_kernel.settings.sections import Settings
from scgw_kernel.settings.structure import Structure
from scgw_kernel.settings.structure_files import read_structure
from scgw_kernel.settings.text import read_text


def load_input(path: Path) -> Settings:
    text = read_text(path)
    try:
        values = tomllib.loads(text.content)
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{path} is not valid TOML: {error}. Names need straight quotes, numbers a decimal point, and true "
            "is lower case"
        ) from None
    if text.is_guessed and not repr(values).isascii():
        raise InputError(
            f"{path} is in an unknown code page, and has a non-ASCII letter outside its comments; save it as UTF-8"
        )
    for name, section in values.items():
        if isinstance(section, dict) and name.lower() == "structure":
            _read_structure_file(section, path.parent)
        if isinstance(section, dict) and name.lower() == "hamiltonian":
            read_basis_files(section, path.parent)
    return parse(Settings, values)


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


def _beside(folder: Path, name: str) -> Path:
    """Windows users write backslashes."""
    path = folder / Path(name.strip()).expanduser()
    return path if _is_file(path) else folder / name.strip().replace("\\", "/")


def _is_file(path: Path) -> bool:
    try:
        return path.is_file()
    except (OSError, ValueError):
        return False


def _read_structure_file(section: dict[str, Any], folder: Path) -> None:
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
        section.update(read_structure(_beside(folder, name)))
    except InputError as error:
        raise InputError(f"structure.file: {error}") from None


def read_basis_files(section: dict[str, Any], folder: Path) -> None:
    """Put the text of each basis that names a file into `basis_files`, so that the settings stand alone."""
    known = section.get("basis_files", {})
    for key, value in list(section.items()):
        if key.lower() in ("basis", "auxbasis") and isinstance(known, dict):
            for name in value.values() if isinstance(value, dict) else [value]:
                if isinstance(name, str) and name not in known and _is_file(path := _beside(folder, name)):
                    known[name] = read_text(path).content
                    section["basis_files"] = known
