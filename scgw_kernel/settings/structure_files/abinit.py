"""ABINIT's input. ASE's reader passes over angdeg, scalecart and the unit of xcart, so it is not used here."""

import re
from math import cos, radians, sqrt

import numpy as np
from ase.data import chemical_symbols
from ase.geometry import cellpar_to_cell

from scgw_kernel.settings.structure_files.reading import Reading, arithmetic, placed, require_few_enough
from scgw_kernel.units import BOHR_ANGSTROM

GEOMETRY = ("acell", "rprim", "angdeg", "scalecart", "natom", "ntypat", "typat", "znucl", "xred", "xcart", "xangst")
USED = (*GEOMETRY, "cellcharge", "charge", "spinat", "spinmagntarget", "nsppol", "nspden")
# With these, ABINIT adds atoms, mixes elements, or takes the geometry from elsewhere.
REFUSED = ("spgroup", "natrd", "nobj", "ntypalch", "mixalch", "vacnum", "supercell_latt", "include", "structure")
UNIT = re.compile(r"angstr\w*|ang|bohr|au|nm|ha|hartree|ry|rydbergs?|m?ev|k|kelvin|t|tesla")

Variables = dict[str, list[str]]


def read_input(text: str) -> Reading:
    variables = _variables(text)
    for name, words in variables.items():
        if name in REFUSED and words != ["0"]:
            raise ValueError(f"it builds its structure with {name}, and must list all of it")
        if name not in USED and re.sub(r"[\d?:+*]+$", "", name) in USED:
            raise ValueError(f"its datasets differ in {name}, and it must hold one structure")
    count, kinds = (int(_numbers(variables, name, 1, 1)[0]) for name in ("natom", "ntypat"))
    require_few_enough(count)
    numbers, types = _numbers(variables, "znucl", kinds), _numbers(variables, "typat", count, 1 if kinds == 1 else None)
    if not set(numbers) <= set(range(1, len(chemical_symbols))) or not set(types) <= set(range(1, kinds + 1)):
        raise ValueError("znucl needs atomic numbers, and typat numbers from 1 to ntypat")
    # Two types of one element stay apart.
    species = [
        chemical_symbols[int(number)] + str(kind) * (list(numbers).count(number) > 1)
        for kind, number in enumerate(numbers, start=1)
    ]

    given = [name for name in ("xred", "xcart", "xangst") if name in variables] or ["xred"] * (count == 1)
    if len(given) != 1:
        raise ValueError("it needs exactly one of xred, xcart and xangst")
    unit = _length_unit(variables["xcart"]) if given == ["xcart"] else 1.0
    positions = unit * _numbers(variables, given[0], 3 * count, 0).reshape(-1, 3)
    reading = placed([species[int(kind) - 1] for kind in types], positions, _lattice(variables), given == ["xred"])

    charge = _numbers(variables, "cellcharge" if "cellcharge" in variables else "charge", 1, 0)[0]
    unused = [name for name in variables if name not in USED]
    if max(_numbers(variables, name, 1, 1)[0] for name in ("nsppol", "nspden")) > 1:
        total = _numbers(variables, "spinmagntarget", 1, -99.99)[0]  # ABINIT's mark for a total that is not set
        moments = _numbers(variables, "spinat", 3 * count, 0).reshape(-1, 3)
        reading = reading._replace(moments=moments, magnetisation=None if total == -99.99 else total)
    else:
        unused = [name for name in ("spinat", "spinmagntarget") if name in variables] + unused
    return reading._replace(charge=charge or None, unused=tuple(unused))


def _variables(text: str) -> Variables:
    """The words that follow each name, in lower case."""
    variables: Variables = {}
    words: list[str] = []
    for word in re.sub(r'"[^"]*"|[#!].*|[=,]', " ", text.lower()).split():
        if not word[0].isalpha() or word.startswith("sqrt(") or UNIT.fullmatch(word):
            words.append(word)
        elif word in variables and word in USED:
            raise ValueError(f"it gives {word} twice")
        else:
            variables[word] = words = []
    return variables


def _numbers(variables: Variables, name: str, count: int, default: float | None = None) -> np.ndarray:
    """The `count` values of a variable. '3*0.5' repeats a value, and '*0.5' fills the rest with it."""
    if name not in variables:
        if default is None:
            raise ValueError(f"it lacks {name}")
        return np.full(count, float(default))
    values: list[float] = []
    for word in variables[name]:
        if not UNIT.fullmatch(word):
            repeats, star, value = word.rpartition("*")
            values += [arithmetic(value)] * (min(int(repeats or count - len(values)), count + 1) if star else 1)
    if len(values) != count:
        raise ValueError(f"{name} needs {count} number(s), not {len(values)}")
    return np.array(values)


def _length_unit(words: list[str]) -> float:
    """In Å."""
    return 1.0 if any(word.startswith("ang") for word in words) else 10.0 if "nm" in words else BOHR_ANGSTROM


def _lattice(variables: Variables) -> np.ndarray:
    """The vectors as rows, in Å: `acell` scales each row of `rprim`, and `scalecart` each column."""
    angles = _numbers(variables, "angdeg", 3, 90)
    if "rprim" in variables:
        if "angdeg" in variables:
            raise ValueError("it gives both rprim and angdeg")
        shape = _numbers(variables, "rprim", 9).reshape(3, 3)
    elif np.ptp(angles) == 0 and angles[0] != 90:
        # ABINIT then puts the threefold axis along z.
        radius, turns = sqrt(2 / 3 * (1 - cos(radians(angles[0])))), np.radians([0, 120, 240])
        shape = np.transpose([radius * np.cos(turns), radius * np.sin(turns), np.full(3, sqrt(1 - radius**2))])
    else:
        shape = cellpar_to_cell([1, 1, 1, *angles])
    lengths = _numbers(variables, "acell", 3, 1) * _length_unit(variables.get("acell", []))
    return lengths[:, None] * shape * _numbers(variables, "scalecart", 3, 1)
