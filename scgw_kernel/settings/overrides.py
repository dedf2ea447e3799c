"""Changing some keys of an input."""

import copy
import tomllib
from collections.abc import Iterable, Mapping
from typing import Any

from scgw_kernel.errors import InputError
from scgw_kernel.settings.base import unknown_key
from scgw_kernel.settings.sections import Settings

Overrides = Mapping[str, Mapping[str, Any]]
SECTION_OF = {
    key: name
    for name, section in Settings.model_fields.items()
    for key in section.annotation.model_fields  # type: ignore[union-attr]
}


def merged(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Change keys section by section. A table of bases is replaced whole, and None restores a default."""
    result = {str(name).lower(): copy.deepcopy(section) for name, section in base.items()}
    for name, section in changes.items():
        if not isinstance(section, Mapping):
            raise InputError(f"{name}: needs a section of keys, such as {{'solver': {{'beta': 100}}}}")
        values = {
            str(key).lower(): value for part in (result.get(name.lower(), {}), section) for key, value in part.items()
        }
        result[name.lower()] = {key: value for key, value in values.items() if value is not None}
    return result


def assignment(text: str) -> tuple[str, Any]:
    """The value is read as TOML, and as a bare name if it is none."""
    key, equals, value = (part.strip() for part in text.partition("="))
    if not equals:
        raise InputError(f"'{text}' has no value; write KEY=VALUE")
    try:
        return key, tomllib.loads(f"value = {value}")["value"]
    except tomllib.TOMLDecodeError:
        return key, value


def from_assignments(texts: Iterable[str]) -> dict[str, dict[str, Any]]:
    """Sections from texts such as `solver.beta=100`. No two sections share a key, so `beta=100` will do."""
    sections: dict[str, dict[str, Any]] = {}
    for key, value in map(assignment, texts):
        section, dot, name = key.lower().partition(".")
        if not dot:
            if section not in SECTION_OF:
                raise InputError(f"{unknown_key(section, SECTION_OF)} Write, for instance, solver.beta=100")
            section, name = SECTION_OF[section], section
        sections.setdefault(section, {})[name] = value
    return sections
