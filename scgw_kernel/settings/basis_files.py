"""Reading the files of basis sets and potentials that an input names."""

from collections.abc import Container
from pathlib import Path
from typing import Any

from scgw_kernel.settings.text import file_beside, is_file, read_text

BASIS_KEYS = ("basis", "auxbasis", "ecp")


def read_basis_files(section: dict[str, Any], folder: Path, only: Container[str] = BASIS_KEYS) -> None:
    """Put the text of each basis that names a file into `basis_files`, so that the settings stand alone."""
    known = section.get("basis_files", {})
    for key, value in list(section.items()):
        if key.lower() in BASIS_KEYS and key.lower() in only and isinstance(known, dict):
            for name in value.values() if isinstance(value, dict) else [value]:
                if isinstance(name, str) and name not in known and is_file(path := file_beside(folder, name)):
                    known[name] = read_text(path).content
                    section["basis_files"] = known
