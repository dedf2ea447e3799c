"""The BibTeX that a text cites: from references.bib, and for basis sets from the Basis Set Exchange."""

import re
from collections.abc import Iterable
from importlib import resources

import basis_set_exchange
from basis_set_exchange.refconverters.bib import write_bib


class Bibliography:
    def __init__(self) -> None:
        text = resources.files(__package__).joinpath("references.bib").read_text(encoding="utf-8")
        self._known = {found[1]: found[0] for found in re.finditer(r"(?ms)^@\w+\{(\w+),$.*?^\}$", text)}
        self._cited: dict[str, str] = {}

    def cite(self, *keys: str) -> str:
        """The mark for the text, with its leading space. It is empty without keys."""
        self._cited |= {key: self._known[key] for key in keys}
        return f" [{', '.join(dict.fromkeys(keys))}]" if keys else ""

    def keys_of_set(self, name: str, elements: Iterable[str]) -> list[str]:
        """Of a basis set or core potential, for these elements. There are none if the exchange does not have it."""
        try:
            groups = basis_set_exchange.get_references(name, sorted(elements))
        except KeyError:
            return []
        entries = dict(
            entry for group in groups for part in group["reference_info"] for entry in part["reference_data"]
        )
        self._known |= {key: write_bib(key, entry) for key, entry in entries.items()}
        return list(entries)

    @property
    def bibtex(self) -> str:
        """In the order of their first citation."""
        return "\n\n".join(self._cited.values())
