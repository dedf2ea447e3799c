"""NWChem's format, with its blocks, or as the bare shells and potentials that PySCF takes.

The Basis Set Exchange's reader merges the blocks, needs no END, and refuses PySCF's column of spin-orbit factors.
"""

import re
from typing import Any

from ase.data import atomic_numbers

from scgw_kernel.settings.basis_formats.entries import (
    POWERS,
    Entry,
    FormatError,
    Shell,
    blocks_of,
    cartesian_remarks,
    checked_shell,
    element_in,
    number,
    require_promised_shells,
    rows_of,
)

# NWChem has no j shell.
LETTERS = "spdfghiklm"
KEYWORDS = ("spherical", "cartesian", "print", "noprint", "segment", "nosegment", "rel", "bse")
DIRECTIVES = ("start", "restart", "geometry", "task")
UNUSED_COUPLING = "has an SO block, which is not read; give the spin-orbit factors as a fourth column of the ECP"

Rows = list[list[str]]


def read(text: str, element: str) -> list[Entry]:
    entries: list[Entry] = []
    sections = _sections(text)
    coupled = {element_in(row[0]) for heading, rows in sections if heading[:1] == ["so"] for row in rows}
    remarks = (UNUSED_COUPLING,) if element in coupled else ()
    for heading, rows in sections:
        if heading[:1] == ["so"]:
            continue
        if heading[:1] != ["ecp"]:
            first = next((place for place, row in enumerate(rows) if row[1:2] == ["nelec"]), len(rows))
            entries += _basis(heading, rows[:first], element)
            rows = rows[first:]
        for block in blocks_of(rows, lambda row: row[1:2] == ["nelec"]):
            potential = _potential(block)
            if element_in(block[0][0]) == element:
                valence = atomic_numbers[element] - potential[0]
                entries.append(Entry("ecp", potential, _names(heading, element), valence, remarks))
    return entries


def _sections(text: str) -> list[tuple[list[str], Rows]]:
    """Each block's heading and rows, in lower case. Bare rows have an empty heading."""
    sections: list[tuple[list[str], Rows]] = []
    is_open = False
    for row in rows_of(text.lower(), "#"):
        if row[0] in DIRECTIVES:
            raise FormatError(
                f"it is a whole input of NWChem, with a line '{' '.join(row)[:40]}'",
                "Copy its BASIS and ECP blocks to a file of their own",
            )
        if row[0] in ("basis", "ecp", "so"):
            if is_open and sections[-1][0]:
                raise FormatError(f"its {sections[-1][0][0].upper()} block has no END, so it is cut short")
            sections.append((row, []))
        elif row[0] == "associated_ecp":
            continue
        elif row[0] != "end":
            if not is_open:
                sections.append(([], []))
            sections[-1][1].append(row)
        is_open = row[0] != "end"
    if is_open:
        heading, rows = sections[-1]
        if heading:
            raise FormatError(f"its {heading[0].upper()} block has no END, so it is cut short")
        if rows[-1][0][0].isalpha() and len(rows[-1]) <= 2:
            raise FormatError(f"no numbers follow '{' '.join(rows[-1])[:40]}', so it may be cut short")
        require_promised_shells(text)
    return sections


def _names(heading: list[str], element: str) -> tuple[str, ...]:
    """NWChem's own library has a block for each element, with a name such as "H_cc-pVDZ"."""
    name = " ".join(word for word in heading[1:] if word not in KEYWORDS).strip("\"'")
    return (name.removeprefix(f"{element.lower()}_"),) if name else ()


def _require_no_label(word: str) -> None:
    if (match := re.fullmatch(r"([a-z]{1,2})[0-9_]\S*", word)) and (element := element_in(match[1])):
        raise FormatError(
            f"it has an entry for the labelled atom {word.capitalize()}, and only those of elements are read",
            f'Write {element} there. If atoms differ, give each its own file: {{{word.capitalize()} = "FILE"}}',
        )


def _basis(heading: list[str], rows: Rows, element: str) -> list[Entry]:
    shells: list[Shell] = []
    for first, *lines in blocks_of(rows, lambda row: row[0][0].isalpha() or row[0] == "*"):
        if first[1:2] == ["library"]:
            raise FormatError("it points to NWChem's library, and does not hold the set", "Give the set by its name")
        _require_no_label(first[0])
        if len(first) != 2 or not element_in(first[0]) or not re.fullmatch(f"spd?|[{LETTERS}]", first[1]):
            raise FormatError(f"'{' '.join(first)[:40]}' stands where an element and a shell belong")
        primitives = [list(map(number, line)) for line in lines]
        own = [checked_shell(LETTERS.index(first[1][0]), primitives)]
        if len(first[1]) > 1:
            if len(primitives[0]) != 1 + len(first[1]):
                raise FormatError(f"an {first[1].upper()} shell needs one coefficient for each letter")
            own = [checked_shell(l, [[row[0], row[1 + l]] for row in primitives]) for l in range(len(first[1]))]
        if element_in(first[0]) == element:
            shells += own
    if not shells:
        return []
    names = _names(heading, element)
    is_fitting = bool(names and re.fullmatch(r"(cd|xc|ri\S*|\S*fit\S*|aux\S*) basis", names[0]))
    # Without the keyword, NWChem's functions are Cartesian.
    remarks = cartesian_remarks(shells, bool(heading) and "spherical" not in heading)
    return [Entry("fitting" if is_fitting else "orbitals", shells, names, remarks=remarks)]


def _potential(rows: Rows) -> Any:
    """[core electrons, [[l, terms by n], ...]], where a term is [α, factor] or [α, factor, spin-orbit factor]."""
    _require_no_label(rows[0][0])
    if len(rows[0]) != 3 or rows[0][1] != "nelec" or not rows[0][2].isdecimal():
        raise FormatError(f"'{' '.join(rows[0])[:40]}' stands where an element's 'nelec' belongs")
    channels: dict[int, list[list[list[float]]]] = {}
    for first, *lines in blocks_of(rows[1:], lambda row: row[0][0].isalpha()):
        if len(first) != 2 or first[0] != rows[0][0] or first[1] not in ("ul", *LETTERS):
            raise FormatError(
                f"'{' '.join(first)[:40]}' stands where a part of {rows[0][0].title()}'s potential belongs"
            )
        by_power = channels.setdefault(["ul", *LETTERS].index(first[1]) - 1, [[] for _ in range(POWERS)])
        for power, *term in (list(map(number, line)) for line in lines):
            if power not in range(POWERS) or len(term) not in (2, 3) or term[0] <= 0:
                raise FormatError("a term of a potential is not a power, an exponent and a factor; it may be cut short")
            by_power[int(power)].append(term)
    if not channels:
        raise FormatError(f"the potential of {rows[0][0].title()} has no terms, so it may be cut short")
    return [int(rows[0][2]), [[l, channels[l]] for l in sorted(channels)]]
