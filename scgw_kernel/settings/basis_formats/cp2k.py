"""CP2K's files of basis sets and of GTH pseudopotentials.

The Basis Set Exchange's reader refuses the layout of CP2K's own files, and PySCF's may evaluate what it reads.
"""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from scgw_kernel.settings.basis_formats import nwchem
from scgw_kernel.settings.basis_formats.entries import (
    Entry,
    FormatError,
    Shell,
    blocks_of,
    checked_shell,
    element_in,
    number,
    rows_of,
)

# The Basis Set Exchange puts effective core potentials below such a line, in NWChem's format.
ECP_HEADING = re.compile(r"(?im)^[ \t]*\S+_ECP[ \t]*$")
FRAMES = ("END", "PSEUDOPOTENTIAL")

Rows = list[list[str]]


def read(text: str, element: str) -> list[Entry]:
    """Only this element's entries and the last are looked at: a flaw in another's does not spoil a whole library."""
    own_text, *potentials = ECP_HEADING.split(text)
    rows = [row for row in rows_of(own_text, "#") if row[0].upper() not in FRAMES]
    blocks = blocks_of(rows, lambda row: row[0][0].isalpha() and row[0].upper() != "NLCC")
    if blocks and not potentials and element_in(blocks[-1][0][0]) != element:
        _entry(blocks[-1])
    entries = [_entry(block) for block in blocks if element_in(block[0][0]) == element]
    for potential in potentials:
        entries += nwchem.read(f"ECP\n{potential}", element)
    return [entry for entry in entries if entry]


def _entry(block: Rows) -> Entry | None:
    (symbol, *names), *rows = block
    if {"ALL", "ALLELECTRON"} & set(map(str.upper, names)):
        return None
    try:
        # A basis goes on with the counts of its first set, and a pseudopotential with a radius.
        if rows[1][0].isdecimal():
            stated = [int(match[1]) for name in names if (match := re.search(r"(?i)-q(\d+)$", name))]
            return Entry("orbitals", _shells(rows), tuple(names), stated[0] if stated else None)
        if any(row[0].upper() == "NLCC" for row in rows):
            return Entry("pseudo", None, tuple(names), sum(map(int, rows[0])))
        pseudo = _pseudopotential(rows)
        return Entry("pseudo", pseudo, tuple(names), sum(pseudo[0]))
    except FormatError:
        raise
    except (ValueError, IndexError, StopIteration):
        raise FormatError(
            f"'{' '.join([symbol, *names])[:60]}' has not as many numbers as it counts, so it may be cut short"
        ) from None


def _shells(rows: Rows) -> list[Shell]:
    lines, shells = iter(rows[1:]), []
    for _ in range(int(rows[0][0])):
        counts = next(lines)
        lowest, highest, size = map(int, counts[1:4])
        table = [list(map(number, next(lines))) for _ in range(size)]
        column = 1
        for l in range(lowest, highest + 1):
            columns = range(column, column + int(counts[4 + l - lowest]))
            if columns:
                shells.append(checked_shell(l, [[row[0], *(row[c] for c in columns)] for row in table]))
            column = columns.stop
    if next(lines, None):
        raise FormatError("a basis set has more lines than it counts")
    return shells


def _pseudopotential(rows: Rows) -> list[Any]:
    """[electrons by l, r_loc, count, C_i, projectors, then (r_l, size, h) or (r_l, size, h, k) for each l]."""
    radius, count, *factors = rows[1]
    has_coupling = [word.upper() for word in rows[2][1:]] == ["SOC"]
    channels, words = int(rows[2][0]), (word for row in rows[3:] for word in row)
    if len(factors) != int(count) or number(radius) <= 0:
        raise ValueError("the local part is not whole")
    pseudo = [list(map(int, rows[0])), number(radius), int(count), list(map(number, factors))]
    pseudo.append((channels, "SOC") if has_coupling else channels)
    for l in range(channels):
        radius, size = next(words), int(next(words))
        matrices = [_symmetric(words, size)]
        if has_coupling:
            matrices.append(_symmetric(words, size if l else 0))
        pseudo.append((number(radius), size, *matrices))
    if next(words, None):
        raise FormatError("a pseudopotential has more numbers than it counts; spin-orbit terms need the word SOC")
    return pseudo


def _symmetric(words: Iterator[str], size: int) -> list[list[float]]:
    """The matrix whose upper triangle comes next."""
    matrix = np.zeros((size, size))
    for row, column in zip(*np.triu_indices(size), strict=True):
        matrix[row, column] = matrix[column, row] = number(next(words))
    return matrix.tolist()
