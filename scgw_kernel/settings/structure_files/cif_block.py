"""The syntax of a CIF, by gemmi: its one structure, as columns of text under normalised tags."""

import re
from dataclasses import dataclass
from typing import Any

import gemmi

from scgw_kernel.settings.structure_files.reading import without_fortran

# A value with spaces and no quotes, which many programs write, and the standard forbids.
UNQUOTED = re.compile(r"""(?m)^([ \t]*_\S+)[ \t]+([^\s'"#_][^\s'"#]*(?:[ \t]+[^\s'"#_][^\s'"#]*)+)[ \t]*$""")
SPACED_OPERATION = re.compile(
    r"(?mi)^([ \t]*(?:\d+[ \t]+)?[-+xyz\d/.]+,)[ \t]*([-+xyz\d/.]+,)[ \t]*(?=[-+xyz\d/.]+[ \t]*$)"
)
# An operation of a magnetic group, whose fourth part says whether it reverses time.
SPACED_MAGNETIC_OPERATION = re.compile(r"(?mi)^([ \t]*(?:\d+[ \t]+)?)((?:[-+xyz\d/.]+,[ \t]*){3}[-+]?1)[ \t]*$")
# A list of numbers in CIF 2, such as a propagation vector. gemmi reads CIF 1.
LIST = re.compile(r"(?<=\s)\[([-+\d./() \t,]*)\](?=\s|$)")


@dataclass(frozen=True)
class Block:
    """Tags are in lower case, with `_` for `.`. A value that the file marks as unknown is None."""

    columns: dict[str, list[str | None]]

    @classmethod
    def parse(cls, text: str) -> "Block":
        text = text.encode("ascii", "replace").decode()
        text = re.sub(r"(?mi)^[ \t]*data_.*", lambda line: f"data_{line.start()}", text)
        text = LIST.sub(lambda found: "_".join(["list", *found[1].split()]), text)
        text = SPACED_MAGNETIC_OPERATION.sub(lambda found: found[1] + "".join(found[2].split()), text)
        text = SPACED_OPERATION.sub(r"\1\2", UNQUOTED.sub(r"\1 '\2'", text))
        try:
            document = gemmi.cif.read_string(text if re.search("(?m)^data_", text) else f"data_0 {text}", 0)
        except ValueError as error:
            raise ValueError(re.sub(r"^string:(\d+):\S*\s*", r"line \1: ", str(error))) from None
        found = [block for block in map(cls._of, document) if block.has("_atom_site_fract_x", "_atom_site_cartn_x")]
        if len(found) != 1:
            raise ValueError(f"it holds {len(found)} structures, and must hold exactly one")
        return found[0]

    @classmethod
    def _of(cls, block: gemmi.cif.Block) -> "Block":
        columns: dict[str, list[str | None]] = {}
        for item in block:
            if item.pair is None and item.loop is None:
                continue
            pair: Any = item.pair
            tags, raw = ([pair[0]], [pair[1]]) if pair else (item.loop.tags, item.loop.values)
            values = [None if gemmi.cif.is_null(own) else gemmi.cif.as_string(own).strip() or None for own in raw]
            for index, tag in enumerate(tags):
                name, column = tag.lower().replace(".", "_"), values[index :: len(tags)]
                is_used = name.startswith(("_cell_", "_atom_site_", "_symmetry_", "_space_group_"))
                if any(column) and columns.setdefault(name, column) != column and is_used:
                    raise ValueError(f"it gives {tag} twice, with different values")
        return cls(columns)

    def has(self, *tags: str) -> bool:
        return any(tag in self.columns for tag in tags)

    def column(self, *tags: str) -> list[str | None]:
        """That of the first tag that is there."""
        return next((self.columns[tag] for tag in tags if tag in self.columns), [])

    def text(self, *tags: str) -> str | None:
        return next(iter(self.column(*tags)), None)

    def figure(self, *tags: str) -> float | None:
        text = self.text(*tags)
        return None if text is None else number(text)


def number(text: str | None) -> float:
    """Without its uncertainty in brackets. It may be a fraction."""
    top, _, bottom = re.sub(r"\(\d+\)?$", "", without_fortran(text or "?")).partition("/")
    try:
        return float(top) / float(bottom or 1)
    except (ValueError, ZeroDivisionError):
        raise ValueError(f"'{text or '?'}' stands where a number is needed") from None
