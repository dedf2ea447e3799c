"""The input and the output of Quantum ESPRESSO's pw.x.

ASE refuses any `ibrav` but 0, and merges species such as Fe1 and Fe2 with their moments, so it is not used here.
"""

import re
from typing import NamedTuple

import numpy as np
from ase.data import ground_state_magnetic_moments

from scgw_kernel.settings.structure_files.electrons import nuclear_charges, without_noise
from scgw_kernel.settings.structure_files.espresso_lattices import bravais_lattice
from scgw_kernel.settings.structure_files.reading import (
    NO_SITE_MOMENTS,
    REST_OF_RUN,
    UNFINISHED,
    Reading,
    arithmetic,
    placed,
    species_label,
    vectors,
)
from scgw_kernel.units import BOHR_ANGSTROM

CARD = re.compile(
    r"(?i)\s*(ATOMIC_(?:SPECIES|POSITIONS|VELOCITIES|FORCES)|(?:ADDITIONAL_)?K_POINTS|(?:REF_)?CELL_PARAMETERS|"
    r"CONSTRAINTS|OCCUPATIONS|SOLVENTS|HUBBARD)(?![a-z_])(.*)"
)
STRUCTURE_CARDS = ("ATOMIC_SPECIES", "ATOMIC_POSITIONS", "CELL_PARAMETERS")
STRUCTURE_KEYS = re.compile(
    r"ibrav|celldm.*|[abc]|cos[abc]{2}|nat|ntyp|tot_charge|tot_magnetization|nspin|noncolin|starting_mag.*|angle[12].*"
)
NOBLE_GASES = np.array([0, 2, 10, 18, 36, 54, 86])
NUMBER = r"[-+]?\d*\.\d+"


class Card(NamedTuple):
    option: str  # in lower case
    rows: list[list[str]]


def read_input(text: str) -> Reading:
    if re.search(r"""(?i)calculation\s*=\s*['"](vc-)?cp""", text):
        raise ValueError("it is for cp.x, whose units differ from those of pw.x")
    text = re.sub(r"""'[^'\n]*'|"[^"\n]*"|([!#].*)""", lambda found: "" if found[1] else "''", text)
    system, cards = _system_namelist(text), _cards(text)
    if missing := [key for key in ("ibrav", "nat") if key not in system] + [
        name for name in STRUCTURE_CARDS[:2] if name not in cards
    ]:
        raise ValueError(f"it lacks {missing[0]}")
    if _figure(system, "space_group") or "crystal_sg" in cards["ATOMIC_POSITIONS"].option:
        raise ValueError("it lists only the sites of a space_group; pw.x's output has all the atoms")
    lattice, alat = _lattice(system, cards.get("CELL_PARAMETERS"))
    if len(rows := cards["ATOMIC_POSITIONS"].rows) != _figure(system, "nat"):
        raise ValueError(f"it has nat = {system['nat']}, and lists {len(rows)} positions")
    reading = _atoms(cards["ATOMIC_POSITIONS"], lattice, alat)

    species = [species_label(row[0]) for row in cards["ATOMIC_SPECIES"].rows]
    if strangers := set(reading.labels) - set(species):
        raise ValueError(f"{min(strangers)} is not among its ATOMIC_SPECIES")
    unused = [key for key in system if not STRUCTURE_KEYS.fullmatch(key)]
    unused += ["pseudopotentials", *(name for name in cards if name not in STRUCTURE_CARDS), "the other namelists"]
    remarks = ["has ibrav = -13, which was read as pw.x 6.5 and later define it."] * (_figure(system, "ibrav") == -13)
    reading = reading._replace(charge=_figure(system, "tot_charge") or None, remarks=tuple(remarks))
    if _figure(system, "nspin") in (2, 4) or _is_noncollinear(system):
        reading = _with_moments(reading, system, [1 + species.index(label) for label in reading.labels])
    else:
        unused += [key for key in system if "magnetization" in key]
    return reading._replace(unused=tuple(unused))


def _system_namelist(text: str) -> dict[str, str]:
    """The values by their keys in lower case. Each entry of an array has a key of its own, such as 'celldm(3)'."""
    if not (namelist := re.search(r"(?is)&system\b(.*?)(?:/(?![\d.])|&end)", text)):
        raise ValueError("it has no complete namelist &system")
    _, *parts = re.split(r"([A-Za-z]\w*\s*(?:\([\d\s,]+\))?)\s*=", namelist[1])
    system: dict[str, str] = {}
    for spelling, entries in zip(parts[::2], parts[1::2], strict=True):
        key, values = "".join(spelling.lower().split()), []
        for word in entries.replace(",", " ").split():
            count, _, value = word.rpartition("*")
            values += [value] * int(count or 1)
        if array := re.fullmatch(r"(celldm|starting_magnetization|angle[12])(?:\((\d+)\))?", key):
            system |= {f"{array[1]}({index})": own for index, own in enumerate(values, start=int(array[2] or 1))}
        elif values:
            system[key] = " ".join(values)
    return system


def _figure(system: dict[str, str], key: str) -> float:
    return arithmetic(system.get(key, "0"))


def _is_noncollinear(system: dict[str, str]) -> bool:
    return system.get("noncolin", "").lower().lstrip(".").startswith("t")


def _cards(text: str) -> dict[str, Card]:
    cards: dict[str, Card] = {}
    rows: list[list[str]] = []
    for line in text.split("\n"):
        if heading := CARD.match(line):
            if heading[1].upper() in cards:
                raise ValueError(f"it gives {heading[1]} twice")
            cards[heading[1].upper()] = Card(heading[2].lower(), rows := [])
        elif line.strip().startswith(("&", "/")) or line.strip() == "EOF":
            rows = []
        elif line.strip():
            rows.append(line.replace(",", " ").split())
    return cards


def _lattice(system: dict[str, str], card: Card | None) -> tuple[np.ndarray, float]:
    """The vectors as rows, and the length that pw.x calls alat, both in Å."""
    ibrav = int(_figure(system, "ibrav"))
    celldm = {index: _figure(system, f"celldm({index})") for index in range(1, 7)}
    alat = celldm[1] * BOHR_ANGSTROM
    if a := _figure(system, "a"):
        if alat:
            raise ValueError("it gives both celldm(1) and A")
        cosines = ("cosbc", "cosac", "cosab") if ibrav == 14 else ("cosab", "cosac")
        alat, celldm = a, {2: _figure(system, "b") / a, 3: _figure(system, "c") / a}
        celldm |= {index: _figure(system, key) for index, key in enumerate(cosines, start=4)}
    if ibrav:
        if card or not alat:
            raise ValueError(f"ibrav = {ibrav} needs celldm(1) or A, and no CELL_PARAMETERS")
        return alat * bravais_lattice(ibrav, celldm), alat
    if card is None or len(card.rows) != 3:
        raise ValueError("ibrav = 0 needs CELL_PARAMETERS with three vectors")
    if alat and re.search("bohr|angstrom", card.option):
        raise ValueError("it gives the lattice parameter twice, in &system and by the unit of CELL_PARAMETERS")
    if "alat" in card.option and "=" not in card.option and not alat:
        raise ValueError("CELL_PARAMETERS in units of alat need celldm(1) or A")
    lattice = vectors(card.rows) * _unit(card, alat or BOHR_ANGSTROM)
    return lattice, alat or float(np.linalg.norm(lattice[0]))


def _unit(card: Card, alat: float) -> float:
    """The card's unit of length, in Å."""
    name, _, value = card.option.strip(" \t(){}").partition("=")
    units = {"": alat, "alat": alat, "bohr": BOHR_ANGSTROM, "angstrom": 1.0}
    if name.strip() not in units:
        raise ValueError(f"the unit '{name}' is unknown")
    return arithmetic(value.strip()) * BOHR_ANGSTROM if value else units[name.strip()]


def _atoms(card: Card, lattice: np.ndarray, alat: float) -> Reading:
    is_fractional = "crystal" in card.option
    positions = vectors([row[1:] for row in card.rows]) * (1 if is_fractional else _unit(card, alat))
    return placed([species_label(row[0]) for row in card.rows], positions, lattice, is_fractional)


def _with_moments(reading: Reading, system: dict[str, str], species: list[int]) -> Reading:
    """`species` has each atom's number in ATOMIC_SPECIES."""
    starts, polar, azimuth = (
        np.array([_figure(system, f"{key}({number})") for number in species])
        for key in ("starting_magnetization", "angle1", "angle2")
    )
    # pw.x marks a total that is not set by −10000, and formerly by −1.
    total = _figure(system, "tot_magnetization") if "tot_magnetization" in system else -1
    magnetisation = None if total in (-1, -10000) else total
    moments, remarks = starts, reading.remarks
    if 0 < np.abs(starts).max() <= 1:
        # These are shares of the valence electrons, and most inputs overshoot on purpose.
        numbers = nuclear_charges(reading.labels)
        valence = numbers - NOBLE_GASES[np.searchsorted(NOBLE_GASES, numbers) - 1]
        largest = np.fmax(1, ground_state_magnetic_moments[numbers])
        moments = np.clip(starts * valence, -largest, largest)
        if magnetisation and moments.sum() * magnetisation > 0 and starts.min() * starts.max() >= 0:
            moments *= magnetisation / moments.sum()
        by_species = ", ".join(
            f"{own} {size:.3g}" for own, size in dict(zip(reading.labels, moments, strict=True)).items()
        )
        remarks += (f"gives starting_magnetization as shares of the valence, which became the moments {by_species}.",)
    if _is_noncollinear(system):
        polar, azimuth = np.radians([polar, azimuth])
        directions = np.sin(polar) * np.cos(azimuth), np.sin(polar) * np.sin(azimuth), np.cos(polar)
        moments = np.transpose(moments * directions)
    return reading._replace(moments=moments.round(10), magnetisation=magnetisation, remarks=remarks)


def read_output(text: str) -> Reading:
    """The last structure that it prints, with the moments that were computed last."""
    if (start := text.rfind("bravais-lattice index")) < 0:
        raise ValueError("it ends before the structure")
    run = text[start:]
    alat = float(_last(rf"celldm\(1\)=\s*({NUMBER})", run, "celldm(1)")) * BOHR_ANGSTROM
    count = int(_last(r"number of atoms/cell\s*=\s*(\d+)", run, "the number of atoms"))
    axes = re.findall(r"\ba\([123]\) = \((.*)\)", run)[:3]
    lattice = alat * vectors([re.findall(NUMBER, axis) for axis in axes])
    sites = re.findall(r"(\S+)\s+tau\(\s*\d+\)\s*=\s*\((.*)\)", run)[:count]
    card = Card("alat", [[name, *re.findall(NUMBER, position)] for name, position in sites])
    if cell := _last_card("CELL_PARAMETERS", run, 3):
        lattice = vectors(cell.rows) * _unit(cell, alat)
    card = _last_card("ATOMIC_POSITIONS", run, count) or card
    if len(card.rows) != count or lattice.shape != (3, 3):
        raise ValueError("it ends within a structure")
    reading = _atoms(card, lattice, alat)

    remarks = [UNFINISHED] * ("JOB DONE" not in run)
    table = _last(r"atomic species\s+valence.*\n((?:.*\S.*\n)+)", run, "the table of species")
    valences = {species_label(row.split()[0]): float(row.split()[1]) for row in table.strip().split("\n")}
    electrons = float(_last(rf"number of electrons\s*=\s*({NUMBER})", run, "the number of electrons"))
    charge = round(sum(valences[label] for label in reading.labels) - electrons, 6)
    moments, magnetisation = _computed_moments(run, count), None
    if totals := re.findall(rf"total magnetization\s*=\s*({NUMBER}) Bohr", run):
        magnetisation = float(totals[-1])
    if moments is None and float([0, *re.findall(rf"absolute magnetization\s*=\s*({NUMBER})", run)][-1]) > 0.05:
        remarks.append(NO_SITE_MOMENTS)
    return reading._replace(
        charge=charge or None,
        moments=None if moments is None else without_noise(moments, reading.labels),
        magnetisation=magnetisation,
        unused=(REST_OF_RUN,),
        remarks=tuple(remarks),
    )


def _last(pattern: str, text: str, name: str) -> str:
    if not (found := re.findall(pattern, text)):
        raise ValueError(f"it lacks {name}")
    return found[-1]


def _last_card(name: str, text: str, count: int) -> Card | None:
    if (start := text.rfind(f"\n{name}")) < 0:
        return None
    # What follows the last line break may be cut short.
    option, *lines = text[start + 1 + len(name) :].split("\n", count + 1)[:-1]
    return Card(option.lower(), [line.split() for line in lines])


def _computed_moments(text: str, count: int) -> np.ndarray | None:
    """Numbers (A,) from a collinear run, and vectors (A, 3) from another."""
    if found := re.findall(rf"(?m)^\s*atom\b.*\bmagn[:=]\s*({NUMBER})", text)[-count:]:
        moments = np.array(found, float)
    else:
        moments = vectors([row.split() for row in re.findall(r"(?m)^\s*magnetization :(.*)", text)[-count:]])
    return moments if len(moments) == count else None
