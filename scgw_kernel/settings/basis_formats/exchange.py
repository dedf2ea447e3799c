"""The formats that the Basis Set Exchange reads. Its readers take one set, so they get a library in parts."""

import json
import re
from dataclasses import replace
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


def entries_of(basis: dict[str, Any], element: str) -> list[Entry]:
    """From the Exchange's own form of a set."""
    data, entries = basis["elements"].get(str(atomic_numbers[element]), {}), []
    valence = atomic_numbers[element] - data["ecp_electrons"] if "ecp_electrons" in data else None
    if shells := _shells(data):
        is_cartesian = any(shell["function_type"] == "gto_cartesian" for shell in data["electron_shells"])
        entries.append(Entry("orbitals", shells, valence=valence, remarks=cartesian_remarks(shells, is_cartesian)))
    if data.get("ecp_potentials"):
        entries.append(Entry("ecp", _potential(data), valence=valence))
    return entries


def _shells(data: dict[str, Any]) -> list[Shell]:
    shells = []
    for shell in data.get("electron_shells", []):
        momenta, columns = shell["angular_momentum"], shell["coefficients"]
        # A fused sp shell has one column for each momentum.
        groups = [columns] if len(momenta) == 1 else [[column] for column in columns]
        for l, group in zip(momenta, groups, strict=True):
            rows = zip(shell["exponents"], *group, strict=True)
            shells.append(checked_shell(l, [[number(str(word)) for word in row] for row in rows]))
    return shells


def _potential(data: dict[str, Any]) -> Any:
    parts = data["ecp_potentials"]
    local, channels = max(part["angular_momentum"][0] for part in parts), []
    for part in parts:
        by_power: list[list[list[float]]] = [[] for _ in range(POWERS)]
        for power, *term in zip(part["r_exponents"], part["gaussian_exponents"], part["coefficients"][0], strict=True):
            by_power[power].append([number(str(word)) for word in term])
        channels.append([-1 if (l := part["angular_momentum"][0]) == local else l, by_power])
    return [data["ecp_electrons"], sorted(channels, key=lambda channel: channel[0])]


def _read(lines: list[str], form: str, element: str) -> list[Entry]:
    from basis_set_exchange import readers  # slow to import

    try:
        return entries_of(readers.read_formatted_basis_str("\n".join(lines), form), element)
    except FormatError:
        raise
    except Exception as error:  # the readers fail in many ways
        raise FormatError(f"it is cut short or garbled ({str(error)[:120]})") from None


def read_gaussian(text: str, element: str) -> list[Entry]:
    """Gaussian's own libraries and Psi4's open with ****, and Psi4's say first whether they are Cartesian."""
    lines = [" ".join(row) for row in rows_of(text, "!")]
    is_cartesian = lines[0].lower() == "cartesian"
    while lines and lines[0].lower() in ("****", "cartesian", "spherical"):
        del lines[0]
    # Above each count of a potential's terms stands a free comment, which may look like an element.
    lines = ["terms" if below.isdecimal() else line for line, below in zip(lines, [*lines[1:], ""], strict=False)]

    def elements(line: str) -> list[str | None]:
        """Those of a heading, such as 'C H 0'."""
        found = [element_in(word.lstrip("-")) for word in line.removesuffix(" 0").split()]
        return found if all(found) and (line.endswith(" 0") or len(found) == 1) else []

    entries, blocks = [], blocks_of(lines, elements)
    for block in blocks:
        if not elements(block[0]):
            raise FormatError(f"'{block[0][:40]}' stands where an element belongs")
        if element in elements(block[0]) or block is blocks[-1]:
            body = block[1:]
            if body[1:2] == ["terms"]:  # a potential, whose title is free too
                body = [" ".join(["ecp", *body[0].split()[-2:]]), *(line for line in body[1:] if line != "****")]
            found = _read([f"{element} 0", *body], "gaussian94", element)
            entries += found * (element in elements(block[0]))
    return [
        replace(entry, remarks=cartesian_remarks(entry.content, is_cartesian)) if entry.role == "orbitals" else entry
        for entry in entries
    ]


def read_turbomole(text: str, element: str) -> list[Entry]:
    """Each entry is its names between two lines of *, and then its numbers."""
    lines, entries = [" ".join(row) for row in rows_of(text, "#")], []
    if lines[-1].lower() != "$end":
        raise FormatError("its last line is not $end, so it is cut short")
    for heading, *body in blocks_of(lines[:-1], lambda line: line.startswith("$")):
        if (group := heading.lower().split()[0]) not in ("$basis", "$ecp", "$cbas", "$jbas", "$jkbas"):
            continue
        parts = [part for block in blocks_of(body, lambda line: line == "*") if (part := block[block[0] == "*" :])]
        if len(parts) % 2:
            raise FormatError(f"an entry of {group} lacks its name or its numbers")
        for titles, numbers in zip(parts[::2], parts[1::2], strict=True):
            if element_in(titles[0].split()[0]) == element:
                own = "$ecp" if group == "$ecp" else "$basis"
                for entry in _read([own, "*", f"{element} set", "*", *numbers, "*", "$end"], "turbomole", element):
                    names = tuple(title.partition(" ")[2] for title in titles)
                    entries.append(replace(entry, names=names, role=entry.role if group == own else "fitting"))
    return entries


def read_molcas(text: str, element: str) -> list[Entry]:
    """Molcas's basis library, whose entries have a heading such as /H.ANO-S.author.7s3p.2s1p."""
    blocks = [block for block in blocks_of(text.splitlines(), lambda line: line[:1] == "/") if block[0][:1] == "/"]
    entries = []
    for block in blocks:
        symbol, _, name = block[0][1:].strip().partition(".")
        if element_in(symbol) == element or block is blocks[-1]:
            entries += [replace(entry, names=(name,)) for entry in _read(block, "molcas", element)]
    return entries


def read_dalton(text: str, element: str) -> list[Entry]:
    if re.search(r"(?im)^\s*ecp\s*$", text):
        raise FormatError("Dalton's effective core potentials are not read")
    require_promised_shells(text)
    return _read(text.splitlines(), "dalton", element)


def read_json(text: str, element: str) -> list[Entry]:
    try:
        return entries_of(json.loads(text), element)
    except FormatError:
        raise
    except (ValueError, LookupError, TypeError, AttributeError):
        raise FormatError("it is cut short, or is not the JSON of the Basis Set Exchange") from None
