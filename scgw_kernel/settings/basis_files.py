"""Reading the files of basis sets and potentials that an input names."""

from collections.abc import Container, Iterator, Mapping
from pathlib import Path
from typing import Any

from scgw_kernel.errors import InputError
from scgw_kernel.settings.text import file_beside, is_file, read_text

BASIS_KEYS = ("basis", "auxbasis", "ecp", "pseudo")


def _readings(name: str) -> list[tuple[str, str | None]]:
    """A name may be a file's, or FILE:SET for one of the sets in a file."""
    file, _, wanted = (part.strip() for part in name.rpartition(":"))
    return [(name.strip(), None), (file, wanted)] if file and wanted else [(name.strip(), None)]


def file_and_set(name: str, files: Container[str]) -> tuple[str, str | None] | None:
    """Which of the files a name means, and which set in it. None for the name of a published set."""
    return next((reading for reading in _readings(name) if reading[0] in files), None)


def names_in(section: Mapping[str, Any], only: Container[str] = BASIS_KEYS) -> Iterator[tuple[str, str]]:
    """The keys and names of the basis sets and potentials in a [hamiltonian] section that is not validated yet."""
    for key, value in section.items():
        if key.lower() in BASIS_KEYS and key.lower() in only:
            for name in value.values() if isinstance(value, dict) else [value]:
                if isinstance(name, str):
                    yield key.lower(), name


def read_basis_files(section: dict[str, Any], folder: Path, only: Container[str] = BASIS_KEYS) -> None:
    """Put the text of each file that is named into `basis_files`, so that the settings stand alone."""
    given = section.get("basis_files", {})
    if not isinstance(given, dict):
        return
    known, texts = {str(file).strip().lower() for file in given}, dict[str, str]()
    for key, name in names_in(section, only):
        found = [file for file, _ in _readings(name) if is_file(file_beside(folder, file))]
        if found and not file_and_set(name.lower(), known):
            texts[found[0]] = read_text(file_beside(folder, found[0])).content
            if len({text for file, text in texts.items() if file.lower() == found[0].lower()}) > 1:
                raise InputError(f"hamiltonian.{key}: two files are called {found[0]} but for letter case; rename one")
    if texts:
        section["basis_files"] = given | texts
