"""CASTEP's .cell file. ASE's reader tries to start CASTEP, and takes an unknown unit as Å, so it is not used here."""

import re

import numpy as np
from ase.geometry import cellpar_to_cell

from scgw_kernel.settings.structure_files.reading import Reading, arithmetic, placed, species_label, vectors
from scgw_kernel.units import BOHR_ANGSTROM

BLOCK = re.compile(r"(?ims)^\s*%block\s+(\w+)(.*?)^\s*%endblock\s+\1\b")
UNITS = {"ang": 1.0, "bohr": BOHR_ANGSTROM, "a0": BOHR_ANGSTROM, "nm": 10.0, "pm": 0.01, "cm": 1e8, "m": 1e10}
STRUCTURE_BLOCKS = ("lattice_cart", "lattice_abc", "positions_frac", "positions_abs")
SPIN = re.compile(r"(?i)\b(?:spin|magmom)\s*[=:]?((?:\s*[-+]?[\d.]+(?:[de][-+]?\d+)?)+)")


def read_cell(text: str) -> Reading:
    text = re.sub("[#!;].*", "", text)
    blocks: dict[str, list[list[str]]] = {}
    for name, body in BLOCK.findall(text):
        if name.lower() in blocks:
            raise ValueError(f"it gives the block {name} twice")
        blocks[name.lower()] = [line.replace(",", " ").split() for line in body.split("\n") if line.strip()]
    keywords = re.findall(r"(?m)^\s*(%?\w+)", BLOCK.sub("", text).lower())
    if "%block" in keywords:
        raise ValueError("a %BLOCK lacks its %ENDBLOCK")

    name, rows, unit = _one_of(blocks, *STRUCTURE_BLOCKS[:2])
    if len(rows) != (3 if name == "lattice_cart" else 2):
        raise ValueError(f"its {name.upper()} has {len(rows)} rows")
    numbers = vectors(rows)
    lattice = unit * (numbers if name == "lattice_cart" else cellpar_to_cell(numbers.ravel()))

    name, rows, unit = _one_of(blocks, *STRUCTURE_BLOCKS[2:])
    if any("mixture" in " ".join(row).lower() for row in rows):
        raise ValueError("a MIXTURE is a site with partial occupancy, and needs an ordered supercell")
    labels = [species_label(row[0]) for row in rows]
    reading = placed(labels, unit * vectors([row[1:] for row in rows]), lattice, name == "positions_frac")
    unused = [own.upper() for own in (*blocks, *keywords) if own not in STRUCTURE_BLOCKS]
    return reading._replace(moments=_moments(rows), unused=tuple(unused))


def _one_of(blocks: dict[str, list[list[str]]], *names: str) -> tuple[str, list[list[str]], float]:
    """The name of the block that is there, its rows, and its unit in Å."""
    if len(present := [name for name in names if blocks.get(name)]) != 1:
        raise ValueError(f"it needs exactly one of the blocks {' and '.join(names).upper().replace('AND', 'and')}")
    first, *rest = blocks[present[0]]
    if len(first) > 1:
        return present[0], [first, *rest], 1.0
    if first[0].lower() not in UNITS or present[0] == "positions_frac":
        raise ValueError(f"its {present[0].upper()} cannot have the unit '{first[0]}'")
    return present[0], rest, UNITS[first[0].lower()]


def _moments(rows: list[list[str]]) -> np.ndarray:
    """Vectors (A, 3). A single number lies along z."""
    moments = np.zeros((len(rows), 3))
    for moment, row in zip(moments, rows, strict=True):
        if found := SPIN.search(" ".join(row[4:])):
            if len(components := found[1].split()) not in (1, 3):
                raise ValueError(f"a SPIN needs one number or three, not '{found[1].strip()}'")
            moment[-len(components) :] = list(map(arithmetic, components))
    return moments
