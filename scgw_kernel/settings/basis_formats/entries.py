"""What a file of basis sets and potentials holds for one element, and how one of several is chosen."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from ase.data import atomic_numbers

SHELL_LETTERS = "spdfghi"
# A term of an effective core potential is r^(n − 2) exp(−α r²), for n below this.
POWERS = 7
CARTESIAN = (
    "asks for Cartesian functions, and spherical ones are used: five d for six, and seven f for ten. "
    "The results differ from those of a code that follows the file"
)

# [l, [exponent, c1, c2, ...], ...]
Shell = list[Any]
Role = Literal["orbitals", "fitting", "ecp", "pseudo"]


class FormatError(ValueError):
    """The message says what is wrong with a text, and reads on from 'it cannot be read: '."""

    def __init__(self, fault: str, remedy: str | None = None) -> None:
        """`remedy` is for a fault that saving the file again would not mend."""
        super().__init__(fault)
        self.remedy = remedy


@dataclass(frozen=True)
class Entry:
    """One element's basis set or potential."""

    role: Role
    content: Any  # in PySCF's nested lists
    names: tuple[str, ...] = ()
    valence: int | None = None  # the electrons that it was made for, if the file says so
    remarks: tuple[str, ...] = ()  # what the file says and is not followed; each reads on from the file's name


def number(word: str) -> float:
    """A finite number, which may have Fortran's D for its exponent."""
    try:
        value = float(word.lower().replace("d", "e"))
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise FormatError(f"'{word[:40]}' stands where a number belongs")
    return value


def element_in(word: str) -> str | None:
    return word.capitalize() if atomic_numbers.get(word.capitalize()) else None


def rows_of(text: str, comment: str) -> list[list[str]]:
    """The words of each line that has any outside its comment."""
    return [words for line in text.splitlines() if (words := line.split(comment)[0].split())]


def blocks_of(rows: Sequence[Any], is_heading: Callable[[Any], object]) -> list[list[Any]]:
    """Each heading with the rows below it. Rows before the first heading are a block too."""
    blocks: list[list[Any]] = []
    for row in rows:
        if is_heading(row) or not blocks:
            blocks.append([])
        blocks[-1].append(row)
    return blocks


def checked_shell(l: int, primitives: list[list[float]]) -> Shell:
    widths = {len(row) for row in primitives}
    if len(widths) != 1 or widths == {1}:
        raise FormatError("a shell lacks numbers, so the file may be cut short")
    exponents, *columns = zip(*primitives, strict=True)
    # Some published sets are padded with a column of zeros.
    columns = [column for column in columns if any(column)]
    if min(exponents) <= 0 or not columns:
        raise FormatError("a shell has an exponent that is not positive, or coefficients that all vanish")
    return [l, *map(list, zip(exponents, *columns, strict=True))]


def cartesian_remarks(shells: list[Shell], is_cartesian: bool) -> tuple[str, ...]:
    """Cartesian s and p functions are the spherical ones."""
    return (CARTESIAN,) if is_cartesian and any(shell[0] > 1 for shell in shells) else ()


def require_promised_shells(text: str) -> None:
    """For a format without a closing line: the last comment such as `-> [3s,2p]` must be followed by that much."""
    if not (promises := list(re.finditer(r"->\s*\[((?:\d+[a-z],?)+)\]", text))):
        return
    letter, rest = promises[-1][1][-1], text[promises[-1].end() :]
    # The headings of a shell in NWChem's and in Dalton's format. Beyond i, the formats differ in their letters.
    if letter in SHELL_LETTERS and not re.search(
        rf"(?im)^\s*([a-z]{{1,2}}\s+s?p?{letter}p?|!\s*{letter}[ -].*\n.*\d)\s*$", rest
    ):
        raise FormatError(f"it is cut short before the {letter} functions that its last comment lists")


def answers_to(entry: Entry, wanted: str) -> bool:
    """CP2K's names may be given without their ending, such as -q4."""
    return any(wanted in (name.lower(), re.sub(r"-q\d+$", "", name.lower())) for name in entry.names)


def best_entries(entries: list[Entry], wanted: str | None, valence: int | None) -> list[Entry]:
    """Those that are left by the name or number that is `wanted`, and then by the valence. One is a clear choice."""
    if wanted and wanted.isdecimal():
        return entries[int(wanted) - 1 : int(wanted)]
    named = [entry for entry in entries if not wanted or answers_to(entry, wanted)]
    suited = [entry for entry in named if valence is not None and entry.valence == valence] or named
    return [entry for entry in suited if wanted in [name.lower() for name in entry.names]] or suited


def titles_of(entries: list[Entry]) -> list[str]:
    """What chooses each: its name, or its number if no name tells it from the others."""
    names = [entry.names[0] if entry.names else "" for entry in entries]
    return [name if name and names.count(name) == 1 else str(place) for place, name in enumerate(names, start=1)]
