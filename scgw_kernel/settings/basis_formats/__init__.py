"""Reading the text of a file of basis sets and potentials. Its content tells the format, whatever its name."""

import functools
import re
from collections.abc import Callable
from dataclasses import replace

from scgw_kernel.settings.basis_formats import cp2k, exchange, nwchem
from scgw_kernel.settings.basis_formats.entries import Entry, FormatError, rows_of

FORMATS = "NWChem, Gaussian, Turbomole or CP2K"
# A line that marks each format. What has none of them is tried as NWChem's.
READERS: tuple[tuple[str, Callable[[str, str], list[Entry]]], ...] = (
    (r"\A\s*\{", exchange.read_json),
    (r"^ *\$(basis|ecp|cbas|jbas|jkbas)\b", exchange.read_turbomole),
    (r"^/[a-z]{1,3}\.", exchange.read_molcas),
    (r"^ *(\*{4}|-?[a-z]{1,2} +0) *(!.*)?$", exchange.read_gaussian),
    (r"^ *(a +\d+|! +[a-z]+ +\(.*\) *-> *\[.*\]) *$", exchange.read_dalton),
    (r"^ *(\d+( +\d+)*|\S+_ecp) *(#.*)?$", cp2k.read),
)
# The same for formats that are not read, and would be taken for a damaged file of another.
UNREAD = {
    "Molpro's": r"^ *basis *= *\{|^ *(ecp|[spdfghi]) *, *[a-z]{1,2} *,",
    "GAMESS's or ORCA's": r"^ *(\$data\b|newgto\b|newecp\b|\S+-ecp +gen\b)",
    "CRYSTAL's": r"^ *99 +0\s*\Z",
}
OPEN_END = "ends on a number with no line break, so it may be cut short; end it with one if it is whole"


@functools.lru_cache(maxsize=64)
def read_entries(text: str, element: str) -> tuple[Entry, ...]:
    """All that a file holds for an element. Raises `FormatError`."""
    text = text.expandtabs().replace("\r\n", "\n")
    for name, mark in UNREAD.items():
        if re.search(mark, text, re.IGNORECASE | re.MULTILINE):
            raise FormatError(f"it is in {name} format, which is not read", f"Get it in the {FORMATS} format")
    reader = next((read for mark, read in READERS if re.search(mark, text, re.IGNORECASE | re.MULTILINE)), nwchem.read)
    entries = reader(text, element)
    if _ends_on_a_number(text):
        _require_whole_number(text)
        entries = [replace(entry, remarks=(*entry.remarks, OPEN_END)) for entry in entries]
    return tuple(entries)


def _ends_on_a_number(text: str) -> bool:
    return bool(re.fullmatch(r"[-+.,\deEdD ]*\d[-+.eEdD]*", text.rpartition("\n")[2]))


def _require_whole_number(text: str) -> None:
    """A last number with fewer digits than each of those above it has lost some."""
    *above, last = rows_of(text.replace(",", " ").replace(";", " "), "#")
    lengths = [len(row[-1].partition(".")[2]) for row in above[-6:] if "." in row[-1]]
    # A shell of one primitive is often typed by hand, and the size of its coefficient does not matter.
    is_lone = len(last) == 2 and bool(above) and "." not in above[-1][0]
    is_round = re.fullmatch(r"1\.0+|0\.0{5,}", last[-1])
    if len(lengths) > 1 and min(lengths) > max(4, len(last[-1].partition(".")[2])) and not (is_lone or is_round):
        raise FormatError(
            f"it is cut short inside its last number, {last[-1]}; if it is whole, end it with a line break"
        )
